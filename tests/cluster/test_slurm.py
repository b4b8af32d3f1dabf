"""Jobs on a real Slurm of two nodes."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest
from running import DESIGN, MIDWAY, assert_as_unbroken, fault, stored_result, struck, wait_for
from slurm_cluster import slurm_cluster
from support import LSOPT, lsopt_json

from lsopt import resume

pytestmark = pytest.mark.mpi

DEFAULTS = {"SBATCH_PARTITION": "other", "SBATCH_WAIT": "1", "SQUEUE_NAMES": "other", "SCANCEL_NAME": "other"}
"""A user's defaults for other jobs, each of which would lose, hide or hold up one of these."""

SPARSE = ("stabilize", "heat2d:grid=20", "--starts", 4, "--max-gain", 5)
"""A group's rounding varies from run to run. So small a bound leaves a minimum that hardly depends on it."""


class Cluster:
    def __init__(self, inside):
        self.run = inside

    def lsopt(self, command, *arguments, **variables):
        return json.loads(self.run(*LSOPT, command, "--json", *arguments, **DEFAULTS, **variables))

    def submit(self, *arguments, **variables):
        request = "--time", "1h", "--partition", "main", "--memory", "900M", "--nodes", 2
        return self.lsopt("submit", *request, *arguments, **variables)["job_id"]

    def shows(self, job, *facts):
        return set(facts) <= set(self.run("scontrol", "show", "job", job).split())

    def wait_until(self, job, *facts):
        wait_for(lambda: self.shows(job, *facts), facts, pause=0.5)


@pytest.fixture
def cluster():
    with slurm_cluster() as inside:
        yield Cluster(inside)


def test_one_group_on_two_nodes_survives_its_wall_time_a_kill_and_scancel(cluster, tmp_path):
    run = tmp_path / "it's $a 100%j run"

    def next_fault():
        """The fault strikes the rank on the second node, once in each start of the job."""
        pid = struck(run)
        Path(f"{run}.struck").unlink()
        return pid

    command = *SPARSE, "--group-size", 2, "--out", run
    job = cluster.submit("--launcher", "srun", "--", *command, **fault(run, "linger", rank=1, count=5))
    next_fault()
    cluster.run("scontrol", "update", f"job={job}", "TimeLimit=2")  # Slurm's warning is now due.
    cluster.wait_until(job, "JobState=PENDING", "Restarts=1")
    cluster.run("scontrol", "update", f"job={job}", "TimeLimit=60")
    first = stored_result(run)
    assert (first["status"], first["ranks"]) == ("interrupted", 2)

    cluster.run("srun", "--nodelist=n2", "--mem=10M", "bash", "-c", f"kill -KILL {next_fault()}")
    cluster.wait_until(job, "Restarts=2")
    assert "rank 1 on n2 ended early (Killed)" in (run / "job.log").read_text()

    next_fault()
    cluster.run("scancel", job)
    cluster.wait_until(job, "JobState=CANCELLED", "Restarts=2")
    found = cluster.lsopt("status", run)
    assert (found["state"], found["reason"], found["error"]) == ("interrupted", "CANCELLED", None)
    assert stored_result(run)["evaluations"] > first["evaluations"]

    job = cluster.submit("--launcher", "srun", "--", "resume", run, "--group-size", 2)
    cluster.wait_until(job, "JobState=COMPLETED")
    expected = lsopt_json(*SPARSE, "--out", tmp_path / "unbroken")["value"]
    assert stored_result(run)["value"] == pytest.approx(expected, rel=1e-6)


def test_jobs_under_mpiexec_are_cancelled_by_lsopt_and_by_slurm(cluster, tmp_path):
    runs = asked, waiting, removed = [tmp_path / name for name in ("asked", "waiting", "removed")]
    jobs = [
        cluster.submit("--directive=--exclusive", "--", *DESIGN, "--out", run, **fault(run, "linger", 1))
        for run in runs
    ]
    struck(asked)
    assert [cluster.lsopt("status", run)["state"] for run in (asked, waiting)] == ["running", "queued"]
    assert cluster.lsopt("cancel", waiting)["state"] == "interrupted"
    assert cluster.shows(jobs[1], "JobState=CANCELLED")
    assert cluster.lsopt("cancel", asked)["state"] == "interrupted"
    assert cluster.shows(jobs[0], "Restarts=0", "ExitCode=75:0")

    struck(removed)
    cluster.run("scancel", jobs[2])
    cluster.wait_until(jobs[2], "JobState=CANCELLED", "Restarts=0")
    assert stored_result(removed)["evaluations"] >= MIDWAY - 1
    assert_as_unbroken(resume(removed))


def test_ranks_are_spread_evenly_and_in_order(cluster, tmp_path):
    job = cluster.lsopt("submit", "--dry-run", "--nodes", 2, "--ranks", 5, "--", *DESIGN, "--out", tmp_path)
    program = """
import os, subprocess
from lsopt.parallel.launch import mpiexec_command, srun_command
for command, variables in (mpiexec_command(5), srun_command(5)):
    command += ["sh", "-c", "echo $PMIX_RANK $(hostname)"]
    lines = subprocess.check_output(command, env=os.environ | variables)
    print(*(line.split()[1].decode() for line in sorted(lines.splitlines())))
"""
    header = Path(job["script"]).read_text().partition("\n\n")[0]
    (tmp_path / "places.sh").write_text(f"{header}\n{shlex.join([sys.executable, '-c', program])}\n")
    number = cluster.run("sbatch", "--parsable", f"--output={tmp_path}/places", tmp_path / "places.sh")
    cluster.wait_until(number, "JobState=COMPLETED")
    assert re.findall(r"(?m)^n\d.*", (tmp_path / "places").read_text()) == ["n1 n1 n1 n2 n2"] * 2


def test_the_users_own_srun_gives_one_run_or_is_refused(cluster, tmp_path):
    def design(name, *options):
        return *LSOPT, *DESIGN, "--json", "--out", tmp_path / name, *options

    assert "started 2 tasks without MPI" in cluster.run("srun", "-n2", *design("plain"), code=2)
    assert not (tmp_path / "plain").exists()
    assert json.loads(cluster.run("srun", "-N2", "--mpi=pmix", *design("pmix")))["ranks"] == 2
    shell = shlex.join(map(str, design("shell", "--ranks", 2))) + "; exit"
    assert json.loads(cluster.run("srun", "-n1", "-c2", "--mpi=pmi2", "bash", "-c", shell))["ranks"] == 2
