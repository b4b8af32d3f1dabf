"""An eigensolve that is stopped between two solves, saved and resumed."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from running import on_ranks
from stopping import counted, in_short_jobs

from lsopt import problems, resume, stabilize
from lsopt.eigen import memo
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.modes import Wanted
from lsopt.eigen.system import System
from lsopt.run.execution import NO_MARGINS, NOT_APPRAISED
from lsopt.search import driver

PLANT = "heat2d:grid=23"
QUICK = {"starts": 1, "target": -0.1}


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@cache
def unbroken():
    return counted(lambda: stabilize(PLANT, **QUICK))


def test_jobs_shorter_than_one_harvest_end_at_the_unbroken_result(run, monkeypatch):
    expected, solves = unbroken()
    monkeypatch.setattr(driver, "GRACE_SECONDS", 0.0)
    result, counts = in_short_jobs(PLANT, run, 30, **QUICK)
    assert (result.value, result.check) == (pytest.approx(expected.value, rel=1e-8), "covered")
    assert len(counts) > 5
    assert max(counts) == 30, "a signal is answered before the next solve"
    assert sum(counts) < 1.3 * solves
    assert NO_MARGINS in resume(run, time_limit=1e-9).warnings
    assert resume(run, time_limit=1e6).margins.disk == pytest.approx(expected.margins.disk)


def test_several_plants_are_kept_apart(run):
    plant = problems.load(PLANT).plant
    plants = [plant, replace(plant, A=1.01 * plant.A)]
    expected, solves = counted(lambda: stabilize(plants, order=1, max_evaluations=1))
    result, counts = in_short_jobs(plants, run, solves // 6, order=1, max_evaluations=1)
    assert len(counts) > 2
    assert result.plant_values == pytest.approx(expected.plant_values, rel=1e-8)


def test_steps_serve_only_the_loop_that_they_came_from():
    plant, kept = problems.load(PLANT).plant, memo.Memo(Group(), (), 1)
    K, backend = np.zeros(plant.D.shape[::-1]), open_backend("scipy", Group())
    with kept.active(lambda: None):
        first, again = (counted(lambda: System.of(plant, backend).modes(K, Wanted(2))) for _ in range(2))
        assert again[1] < first[1] / 10
        for own, gain in ((plant, K + 0.01), (replace(plant, A=1.01 * plant.A), K)):
            dense = np.linalg.eigvals(own.A.toarray() + own.B @ gain @ own.C).real.max()
            assert System.of(own, backend).modes(gain, Wanted(2)).abscissa == pytest.approx(dense)


def test_damaged_steps_are_dropped(run):
    counted(lambda: stabilize(PLANT, out=run, **QUICK), 100)
    with h5py.File(run / "checkpoint.h5", "r+") as file:
        next(own for name, own in file["steps"].items() if name.startswith("vectors"))[0, 0] += 1
    with pytest.warns(UserWarning, match="begins again"):
        assert resume(run).value == pytest.approx(unbroken()[0].value, rel=1e-8)


@pytest.mark.parametrize("grace", [0.0, 1e6])
def test_after_the_time_limit_the_leader_is_confirmed_only_if_that_is_quick(run, monkeypatch, grace):
    first = stabilize(PLANT, out=run, starts=1, max_evaluations=10)
    monkeypatch.setattr(driver, "GRACE_SECONDS", grace)
    result, solves = counted(lambda: resume(run, time_limit=1e-9))
    assert (result.status, result.check) == ("budget", "covered")
    assert (solves > 0) == (result.value == pytest.approx(first.value)) == (grace > 0)


def test_an_appraisal_that_is_cut_short_says_so(run, monkeypatch):
    expected = stabilize("heat2d:grid=4", out=run, starts=1)
    monkeypatch.setattr(driver, "GRACE_SECONDS", 0.0)
    result = resume(run, time_limit=1e-9)
    assert (result.value, result.sensitivity) == (expected.value, None)
    assert NOT_APPRAISED in result.warnings
    assert resume(run, time_limit=1e6).sensitivity == expected.sensitivity


@pytest.mark.mpi
def test_the_layout_may_change_within_an_eigensolve(tmp_path):
    """Only the second rank is signalled. The controller's state lies on the last rank of a group."""
    program = f"""
import json, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from mpi4py import MPI
from lsopt import stabilize
from stopping import in_short_jobs
comm, options = MPI.COMM_WORLD, dict(order=1, max_evaluations=1)
places = [dict(comm=comm, group_size=size) for size in (1, 2)]
result, counts = in_short_jobs({PLANT!r}, "run", 70 if comm.rank else None, places, **options)
if comm.rank == 0:
    print(json.dumps([result.value, stabilize({PLANT!r}, **options).value, result.check, len(counts)]))
"""
    value, expected, check, jobs = on_ranks(2, program, tmp_path)
    assert (value, check) == (pytest.approx(expected, rel=1e-6), "covered")
    assert 2 < jobs < 100
