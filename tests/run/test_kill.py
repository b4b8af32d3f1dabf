"""Signals, kills and crashes, on one rank and on two."""

import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from running import (
    DESIGN,
    MIDWAY,
    ONE_AND_TWO,
    assert_as_unbroken,
    fault,
    held,
    struck,
    wait_until_free,
)
from support import ENVIRONMENT, lsopt, lsopt_json

from lsopt import resume, status
from lsopt.parallel.launch import mpiexec_command
from lsopt.store import checkpoint

SPARSE = ("stabilize", "heat2d:grid=20", "--starts", 2)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


def saved(run):
    return checkpoint.read(run / "checkpoint.h5").search


def assert_stopped_midway(process, run):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 75, errors
    assert "Traceback" not in errors
    result = json.loads(output)
    assert result["status"] == status(run).state == "interrupted"
    assert saved(run).evaluations == result["evaluations"] >= MIDWAY - 1
    assert_as_unbroken(resume(run))


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
@pytest.mark.parametrize(
    ("number", "send"),
    [
        (signal.SIGUSR1, os.kill),
        (signal.SIGTERM, os.killpg),
        (signal.SIGINT, os.killpg),
    ],
    ids=["USR1", "TERM to the group", "Ctrl-C"],
)
def test_a_signal_stops_the_run_at_a_checkpoint(run, ranks, number, send):
    with held(run, "--ranks", ranks) as process:
        send(process.pid, number)
        assert_stopped_midway(process, run)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_process_alone_stops_it_too(run, number):
    with held(run) as process:
        process.send_signal(number)
        assert_stopped_midway(process, run)


@pytest.mark.mpi
@pytest.mark.parametrize("target", ["mpiexec", "one rank"])
def test_a_signal_under_the_users_own_mpiexec(run, target):
    launcher, variables = mpiexec_command(2)
    with held(run, launcher=launcher, **variables) as process:
        if target == "mpiexec":
            process.send_signal(signal.SIGUSR1)
        else:
            os.kill(struck(run), signal.SIGTERM)
        assert_stopped_midway(process, run)


@pytest.mark.mpi
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_mpiexec_that_kills_its_ranks_leaves_the_run_resumable(run, number):
    launcher, variables = mpiexec_command(2)
    with held(run, launcher=launcher, **variables) as process:
        os.killpg(process.pid, number)
        process.communicate(timeout=120)
    wait_until_free(run)
    assert_as_unbroken(resume(run))


@pytest.mark.mpi
def test_a_kill_of_the_command_reaches_its_ranks(run):
    with held(run, "--ranks", 2) as process:
        process.kill()
        wait_until_free(run)
    assert status(run).state == "interrupted"
    assert_as_unbroken(resume(run))


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
@pytest.mark.parametrize("action", ["kill", "tear"])
def test_a_kill_loses_only_the_step_under_way(run, ranks, action):
    count = random.Random(f"{ranks}{action}").randrange(MIDWAY, 2 * MIDWAY) if action == "kill" else 12
    planted = fault(run, action, ranks - 1 if action == "kill" else 0, count)
    done = lsopt(*DESIGN, "--out", run, "--ranks", ranks, "--checkpoint-every", 0, **planted)
    assert done.returncode == (-signal.SIGKILL if ranks == 1 else 70)
    wait_until_free(run)
    assert status(run).state == "interrupted"
    if ranks > 1:
        assert status(run).error.startswith(f"rank {int(action == 'kill')} on ")
        assert all(words in done.stderr for words in (status(run).error, "(Killed)", f"lsopt resume {run}"))
    assert action == "kill" or (run / "checkpoint.h5.tmp").exists()
    assert saved(run).evaluations >= (count - 3 if action == "kill" else count // 2)
    assert_as_unbroken(resume(run, checkpoint_every=30))


@pytest.mark.mpi
def test_a_projected_plant_is_killed_twice_and_changes_its_layout(run, tmp_path):
    expected = lsopt_json(*SPARSE, "--out", tmp_path / "unbroken")["value"]
    lsopt(*SPARSE, "--out", run, "--checkpoint-every", 0, **fault(run, "kill"))
    first = saved(run)
    assert first.view.kind == "projection"
    Path(f"{run}.struck").unlink()
    lsopt("resume", run, "--ranks", 2, "--group-size", 2, **fault(run, "tear", count=4))
    wait_until_free(run)
    assert first.evaluations < saved(run).evaluations
    assert saved(run).outcome is None
    result = lsopt_json("resume", run, "--ranks", 2, "--checkpoint-every", 30)
    assert result["value"] == pytest.approx(expected, rel=1e-8)


def test_a_kill_before_the_first_checkpoint_does_not_block_a_new_start(run):
    lsopt(*DESIGN, "--out", run, **fault(run, "tear", count=1))
    assert sorted(path.name for path in run.iterdir()) == ["checkpoint.h5.tmp", "lock"]
    assert status(run).state == "interrupted"
    assert lsopt_json(*DESIGN, "--out", run)["status"] == "converged"


@pytest.mark.mpi
@pytest.mark.parametrize("rank", [0, 1])
def test_an_exception_on_one_rank_prints_once_and_ends_all(run, rank):
    done = lsopt(*DESIGN, "--out", run, "--ranks", 2, **fault(run, "fail", rank))
    assert done.returncode == 70
    assert done.stderr.count("Traceback") == done.stderr.count("ZeroDivisionError: the planted") == 1
    wait_until_free(run)
    assert (status(run).state, status(run).error) == ("failed", "the planted fault")
    assert_as_unbroken(resume(run))


@pytest.mark.mpi
def test_kills_at_random_moments():
    script = Path(__file__).parents[2] / "scripts" / "benchmark_kills.py"
    command = [sys.executable, script, "--kills", "4", "--two-ranks", "0.3", "--only", "sparse", "delay"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "4 kills lost 0 runs" in done.stdout
