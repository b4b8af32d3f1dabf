"""The table of objectives, against the tables that build what it names."""

import pytest

from lsopt import InputError, Performance, Plant, Problem, evaluate
from lsopt.methods.registry import METHODS, STRUCTURED
from lsopt.model.objective_table import KINDS, OBJECTIVES, objectives_of, objectives_taking
from lsopt.model.options import GENERAL_METHODS, METHOD_NAMES
from lsopt.model.settings import Settings
from lsopt.norms.support import QUANTITIES
from lsopt.tasks.assembly import PARAMETERS, TASKS, require_supported
from lsopt.tasks.bmi_task import INEQUALITIES

LAG = Plant([[-2]], [[1]], [[1]], performance=Performance([[1]], [[3]]))


def test_every_name_is_wired():
    assert {entry.task for entry in OBJECTIVES.values()} == set(TASKS)
    assert set(objectives_of("norm")) == set(QUANTITIES)
    assert {name for name in objectives_taking("plant") if "bmi" in OBJECTIVES[name].methods} == set(
        INEQUALITIES
    )
    assert set(GENERAL_METHODS) == set(METHODS)
    assert {name for entry in OBJECTIVES.values() for name in entry.methods} == set(METHOD_NAMES)
    assert set(METHOD_NAMES) <= {*METHODS, *STRUCTURED}


def test_the_entries_use_only_the_known_words():
    for entry in OBJECTIVES.values():
        assert entry.takes <= {"plant", "family", *KINDS}
        assert {*entry.needs, *entry.allows} <= {*PARAMETERS, "channels", "strictly-proper"}


def test_a_norm_that_is_listed_but_not_wired_gives_no_value(monkeypatch):
    monkeypatch.delitem(QUANTITIES, "h2")
    with pytest.raises(KeyError, match="h2"):
        evaluate(LAG, objective="h2")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "pseudospectral"}, "needs epsilon"),
        ({"objective": "robust"}, "needs delta"),
        ({"objective": "robust", "delta": 0.1, "epsilon": 0.1}, "epsilon does not go"),
        ({"objective": "hinf", "delta": 0.1, "method": "bmi"}, "delta does not go"),
        ({"epsilon": 0.1}, "epsilon does not go"),
        ({"delta": 0.1}, "only under the method bmi"),
        ({"method": "barrier"}, "barrier is not for the objective abscissa; use auto"),
    ],
)
def test_parameters_and_methods_that_do_not_fit(options, words):
    with pytest.raises(InputError, match=words):
        require_supported(Problem(LAG), Settings(**options))
