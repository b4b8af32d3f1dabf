"""Budgets, and what `resume` accepts and refuses."""

import errno
import fcntl
import os
import socket
import sys

import numpy as np
import pytest
from running import DESIGN, MIDWAY, SMALL, assert_as_unbroken, design, held, unbroken
from support import full, lsopt_json

from lsopt import InputError, problems, resume, stabilize, status
from lsopt.model.options import METHOD_NAMES
from lsopt.store import claim
from lsopt.store.folder import RunFolder


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(claim, "PATIENCE", 0.0)


def test_evaluations_count_from_the_beginning_of_the_run(run):
    first = design(out=run, max_evaluations=MIDWAY)
    second = resume(run, max_evaluations=2 * MIDWAY)
    assert (first.status, second.status) == ("budget", "budget")
    assert first.evaluations <= MIDWAY < second.evaluations <= 2 * MIDWAY
    assert_as_unbroken(resume(run))


def test_a_time_limit_stops_the_run_and_is_lifted(run):
    assert lsopt_json(*DESIGN, "--out", run, "--time-limit", 1e-6, code=75)["status"] == "budget"
    assert status(run).state == "interrupted"
    assert_as_unbroken(resume(run))


@pytest.mark.mpi
def test_the_number_of_ranks_may_change(run):
    lsopt_json(*DESIGN, "--out", run, "--ranks", 2, "--max-evaluations", MIDWAY, code=75)
    resume(run, max_evaluations=2 * MIDWAY)
    result = lsopt_json("resume", run, "--ranks", 3)
    assert result["ranks"] == 3
    assert result["value"] == pytest.approx(unbroken().value, rel=1e-8)


def save_plant(path, shift=0.0):
    plant = problems.load(SMALL).plant
    matrices = {name: full(getattr(plant, name)) for name in "ABCE" if getattr(plant, name) is not None}
    np.savez(path, **matrices | {"A": matrices["A"] + shift})
    return path


def test_the_folder_may_move_and_the_problem_file_may_go(run, tmp_path):
    source = save_plant(tmp_path / "plant.npz")
    expected = design(source).value
    design(source, out=run, max_evaluations=MIDWAY)
    source.unlink()
    result = resume(run.rename(tmp_path / "moved"))
    assert result.value == pytest.approx(expected, rel=1e-8)
    assert result.run == str(tmp_path / "moved")
    assert not run.exists()


def test_a_changed_plant_is_refused_but_not_one_saved_again(run, tmp_path):
    source = save_plant(tmp_path / "plant.npz")
    design(source, out=run, max_evaluations=MIDWAY)
    save_plant(source, shift=1e-9)
    with pytest.raises(InputError, match="has changed"):
        resume(run)
    save_plant(source)
    assert resume(run).status == "converged"


def test_a_finished_run_gives_its_result_again_without_work(run):
    first, again = design(out=run), resume(run)
    assert (again.status, again.value, again.evaluations) == (first.status, first.value, first.evaluations)
    assert (again.controller.D == first.controller.D).all()


def test_a_folder_without_a_run_is_refused(run):
    with pytest.raises(InputError, match="no checkpoint"):
        resume(run)
    assert not run.exists()


def test_a_run_is_overwritten_only_when_asked(run):
    design(out=run, max_evaluations=MIDWAY)
    before = {path: path.read_bytes() for path in run.iterdir()}
    with pytest.raises(InputError, match="already holds a run"):
        design(out=run)
    with pytest.raises(InputError, match="group size"):
        design(out=run, overwrite=True, group_size=2)
    assert {path: path.read_bytes() for path in run.iterdir()} == before
    (run / "report.html").touch()
    assert design(out=run, overwrite=True).evaluations == unbroken().evaluations
    assert not (run / "report.html").exists()


def test_the_first_checkpoint_comes_before_the_back_end_loads(run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("lsopt.parallel.layout._thread_pools", lambda *_: sys.exit())
        design(out=run)
    assert_as_unbroken(resume(run))


def test_a_second_process_is_refused_until_the_first_is_dead(run, impatient):
    with held(run) as process:
        for second in (lambda: resume(run), lambda: design(out=run, overwrite=True)):
            with pytest.raises(InputError, match=f"in use .*process {process.pid} "):
                second()
        assert status(run).state == "running"
        process.kill()
        process.wait()
    assert status(run).state == "interrupted"
    assert_as_unbroken(resume(run))


def test_without_locks_a_claim_of_version_0_1_goes_by_its_owner(run, impatient, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks")

    design(out=run, max_evaluations=MIDWAY)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    for owner in (f"{socket.gethostname()} {os.getpid()}", "another-host 1"):
        (run / "lock").write_text(owner)
        with pytest.raises(InputError, match="in use"):
            resume(run)
    for name in ("lock", "progress.json"):
        os.utime(run / name, (0, 0))
    assert not RunFolder(run).is_live()
    assert_as_unbroken(resume(run))


@pytest.mark.parametrize(
    "method", [name for name in METHOD_NAMES if name not in ("overton", "barrier", "bmi")]
)
def test_every_method_goes_on_to_the_last_bit(run, method):
    stabilize(SMALL, method=method, starts=1, out=run, max_evaluations=3)
    for budget in (7, 15, 30):
        resume(run, max_evaluations=budget)
    assert resume(run).value == stabilize(SMALL, method=method, starts=1).value
