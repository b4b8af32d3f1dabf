"""The history of a search: bounded, and the same however the search was divided."""

import pytest
from support import lsopt_json

from lsopt import resume, stabilize
from lsopt.search.multistart import Multistart, Retired, Runner
from lsopt.search.state import KEPT_ROUNDS, KEPT_TRAILS, Search, Surrogate, whole_history
from lsopt.store import checkpoint

PROBLEM, OPTIONS = "heat2d:grid=4", {"starts": 2, "target": -15}


def history_of(run):
    return [vars(heat) for heat in checkpoint.read(run / "checkpoint.h5").search.history]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    stabilize(PROBLEM, **OPTIONS, out=(run := tmp_path_factory.mktemp("unbroken")))
    assert len(history_of(run)[0]["trails"][0]) > 5
    return history_of(run)


def test_it_survives_a_checkpoint(unbroken, tmp_path):
    assert stabilize(PROBLEM, **OPTIONS, max_evaluations=10, out=tmp_path).status == "budget"
    resume(tmp_path)
    assert history_of(tmp_path) == unbroken


@pytest.mark.mpi
def test_it_does_not_depend_on_the_ranks(unbroken, tmp_path):
    options = (part for key, value in OPTIONS.items() for part in (f"--{key}", value))
    lsopt_json("stabilize", PROBLEM, *options, "--ranks", 2, "--out", tmp_path)
    assert history_of(tmp_path) == unbroken


def test_it_keeps_the_first_and_last_multistarts_and_the_best_starts():
    runners = tuple(Runner(None, 0, 9, 7, Retired(None, -i), trail=((1, 0.0),)) for i in range(100))
    surrogate, history = Surrogate(None, "exact", None, offset=1.0), ()
    for _ in range(40):
        history = whole_history(Search(surrogate, Multistart(runners, 0), history=history))
    assert [heat.number for heat in history] == [*range(1, KEPT_ROUNDS + 1), *range(41 - KEPT_ROUNDS, 41)]
    assert (history[0].starts, len(history[0].trails)) == (100, KEPT_TRAILS)
    assert history[0].trails[0] == ((1, 1.0), (7, -98.0))
