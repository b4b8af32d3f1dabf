"""The manual's table of what goes with what, against the table of objectives and against what is refused."""

import re
from dataclasses import replace

import pytest
from test_layout import ROOT

from lsopt import Delay, Distributed, InputError, Performance, Plant, Problem, Spec, Structure
from lsopt.model.objective_table import KINDS, OBJECTIVES, PLANT_OBJECTIVES, REASONS
from lsopt.run.preparation import prepare

SECTION = (ROOT / "docs" / "norms.md").read_text().split("## What goes with what")[1].split("\n## ")[0]
HEAD, _, *ROWS = (
    [cell.strip() for cell in re.sub(r"\[(.*?)\]\(.*?\)|`", r"\1", line).split("|")[1:-1]]
    for line in re.search(r"(\|.*\n)+", SECTION)[0].splitlines()
)
NOTES = dict(re.findall(r"^- \((\w)\) (.*)\.$", SECTION, re.MULTILINE))

PLANT = Plant([[-1, 1], [1, -2]], [[1], [0]], [[1, 0]], performance=Performance([[1], [0]], [[1, 0]]))
EXAMPLES = {
    "Discrete time": ("discrete", Problem(replace(PLANT, dt=1))),
    "Delays": ("delayed", Problem(replace(PLANT, input_delay=1))),
    "Neutral delays": ("delayed", Problem(replace(PLANT, delays=[Delay(1, H=[[0.5, 0], [0, 0]])]))),
    "Distributed delays, with unchecked norms": (
        "delayed",
        Problem(replace(PLANT, distributed=[Distributed(0, 1, A=PLANT.A)])),
    ),
    "A singular E": ("singular", Problem(replace(PLANT, E=[[1, 0], [0, 0]]))),
    "An ideal PID": ("ideal-pid", Problem(PLANT, Structure(pid_filter=0))),
    "A designed delay": ("designed-delay", Problem(PLANT, Structure(delay=(1, 2)))),
}


def is_accepted(objective, problem):
    options = {name: 0.1 for name in ("delta", "epsilon") if name in OBJECTIVES[objective].needs}
    try:
        if objective == "specs":
            prepare("solve", replace(problem, specs=[Spec("peak", "hinf", good=1, bad=2)]), {})
        else:
            prepare("stabilize", problem, options | {"objective": objective})
    except InputError:
        return False
    return True


def test_the_table_is_whole():
    assert sorted(HEAD[1:]) == sorted([*PLANT_OBJECTIVES, "specs"])
    assert {EXAMPLES[row[0]][0] for row in ROWS} == set(KINDS)
    assert set(REASONS) == {
        (name, kind) for name in HEAD[1:] for kind in KINDS.keys() - OBJECTIVES[name].takes
    }


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_cell_is_what_lsopt_does(row):
    kind, problem = EXAMPLES[row[0]]
    for objective, cell in zip(HEAD[1:], row[1:], strict=True):
        assert (cell == "yes") == (kind in OBJECTIVES[objective].takes) == is_accepted(objective, problem), (
            objective
        )
        if cell != "yes":
            assert NOTES[re.fullmatch(r"no \((\w)\)", cell)[1]].lower() == REASONS[objective, kind].lower()
