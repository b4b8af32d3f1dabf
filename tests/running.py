"""Runs in other processes, for the tests that stop, kill and queue them."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest
from support import ENVIRONMENT, LSOPT

from lsopt import stabilize
from lsopt.parallel.launch import mpiexec_command
from lsopt.store.folder import RunFolder

SMALL = "heat2d:grid=4"
DESIGN = ("stabilize", SMALL, "--starts", 2)
"""A short run that still takes well over `MIDWAY` evaluations on each of two ranks."""

MIDWAY = 20

ONE_AND_TWO = [1, pytest.param(2, marks=pytest.mark.mpi)]


def design(problem=SMALL, **options):
    """`DESIGN`, in this process."""
    return stabilize(problem, starts=2, **options)


@cache
def unbroken():
    return design()


def assert_as_unbroken(result):
    assert result.status == "converged"
    assert result.value == pytest.approx(unbroken().value, rel=1e-8)


def stored_result(run):
    return json.loads((run / "result.json").read_text())


def wait_for(condition, what, seconds=120, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def wait_until_free(run):
    wait_for(lambda: not RunFolder(run).is_live(), "the last rank to end")


def fault(run, action, rank=0, count=MIDWAY):
    """The variables that plant a fault in a run; see faults/sitecustomize.py."""
    path = [str(Path(__file__).with_name("faults")), *filter(None, [ENVIRONMENT.get("PYTHONPATH")])]
    return {
        "PYTHONPATH": os.pathsep.join(path),
        "FAULT": f"{action}:{rank}:{count}",
        "FAULT_MARK": f"{run}.struck",
        "FAULT_STOP": str(run / "stop"),
        "OPENBLAS_NUM_THREADS": "1",
        "OMPI_MCA_btl_vader_backing_directory": str(run.parent),  # Killed ranks leave their segments.
    }


def struck(run):
    """Wait for the run's fault, and return the number of the process that met it."""
    mark = Path(f"{run}.struck")
    wait_for(mark.exists, "the planted fault")
    return int(mark.read_text())


@contextmanager
def held(run, *options, launcher=(), action="hold", **variables):
    """`DESIGN` in a process group of its own, in the middle of its search until it is asked to stop."""
    command = [*launcher, *LSOPT, *map(str, (*DESIGN, "--out", run, "--json", *options))]
    environment = ENVIRONMENT | variables | fault(run, action)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, text=True, start_new_session=True, **pipes) as process:
        try:
            wait_for(lambda: process.poll() is not None or Path(f"{run}.struck").exists(), "the search")
            assert process.poll() is None, process.stderr.read()
            yield process
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def on_ranks(ranks, program, folder):
    """Run a Python program under mpiexec, and return the JSON that it prints."""
    (folder / "program.py").write_text(program)
    command, variables = mpiexec_command(ranks)
    done = subprocess.run(
        [*command, sys.executable, "-P", "program.py"],
        cwd=folder,
        env=variables | ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
