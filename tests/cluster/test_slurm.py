"""Jobs on a real Slurm."""

import json
import os
import shutil

import pytest
from conftest import require
from running import DESIGN, MIDWAY, assert_as_unbroken, fault, stored_result, struck, unbroken, wait_for
from slurm_cluster import PROGRAMS, slurm_cluster
from support import LSOPT

from lsopt import resume

DEFAULTS = {"SBATCH_PARTITION": "other", "SBATCH_WAIT": "1", "SQUEUE_NAMES": "other", "SCANCEL_NAME": "other"}
"""A user's defaults for other jobs, each of which would lose, hide or hold up one of these."""


@pytest.mark.mpi
def test_a_job_is_signalled_requeued_and_finished_and_others_are_cancelled(tmp_path):
    require(all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0, "Slurm, with the rights to start it,")
    long, waiting, cancelled = (tmp_path / name for name in ("it's $a 100%j run", "waiting", "cancelled"))
    with slurm_cluster() as inside:

        def lsopt(command, *arguments, **variables):
            return json.loads(inside(*LSOPT, command, "--json", *arguments, **DEFAULTS, **variables))

        def submit(run, *options):
            request = ("--time", "1h", "--partition", "main", "--memory", "500M", *options)
            return lsopt("submit", *request, "--", *DESIGN, "--out", run, **fault(run, "hold"))["job_id"]

        def shown(job):
            return inside("scontrol", "show", "job", job).split()

        job = submit(long, "--ranks", 2)
        dropped = submit(waiting, "--ranks", 2)
        struck(long)
        assert [lsopt("status", run)["state"] for run in (long, waiting)] == ["running", "queued"]
        assert lsopt("cancel", waiting)["state"] == "interrupted"
        assert "JobState=CANCELLED" in shown(dropped)

        inside("scancel", "--batch", "--signal=USR1", job)
        wait_for(lambda: {"JobState=PENDING", "Restarts=1"} <= set(shown(job)), "the requeue")
        assert stored_result(long)["status"] == "interrupted"
        assert stored_result(long)["evaluations"] >= MIDWAY - 1

        # Slurm holds a requeued job back until its old credential has expired, which leaves time for another.
        other = submit(cancelled)
        struck(cancelled)
        assert lsopt("cancel", cancelled)["state"] == "interrupted"
        assert {"Restarts=0", "ExitCode=75:0"} <= set(shown(other))
        assert_as_unbroken(resume(cancelled))

        wait_for(lambda: "JobState=COMPLETED" in shown(job), "the requeued job")
        found = lsopt("status", long)
    assert (found["state"], found["scheduler"], stored_result(long)["ranks"]) == ("finished", "slurm", 2)
    assert found["value"] == pytest.approx(unbroken().value, rel=1e-8)
    assert (long / "job.log").read_text().count("status ") == 2
