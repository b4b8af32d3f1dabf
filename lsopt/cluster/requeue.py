"""Whether a job goes back into the queue. Its script runs this module with the arguments RUN CODE.

A Slurm job then requeues itself if the exit code is 0. With a scheduler's name as a third argument, this
module submits the script again.
"""

import sys

from lsopt.cluster import jobs
from lsopt.cluster.schedulers import SCHEDULERS, Scheduler
from lsopt.model.errors import LsoptError
from lsopt.model.options import BAD_INPUT, FAILED, STOPPED
from lsopt.store.folder import RunFolder

MAX_IDLE_JOBS = 3
"""A run is given up after this many jobs in a row have added nothing to its checkpoint."""

_KILLED = 128
"""A shell adds this to the number of the signal that killed a command."""


def should_requeue(folder: RunFolder, code: int) -> bool:
    """Decide for a job whose command ended with the exit code, and record the decision."""
    progress = folder.read_json(folder.progress)
    # A launcher that loses a rank fails, but leaves no error of the run's own.
    killed = code > _KILLED or (code == FAILED and progress.get("state") == "running")
    if code != STOPPED and not killed:
        if code in (BAD_INPUT, FAILED) and progress.get("state") != "failed":
            folder.note(state="failed", error=f"lsopt exited with {code}; see {folder.log}")
        return False
    if folder.stop.exists() or progress.get("status") not in (None, "interrupted"):
        return False
    work = progress.get("saved_work", 0)
    idle = progress.get("idle_jobs", 0) + 1 if work == progress.get("work_when_queued", 0) else 0
    if idle >= MAX_IDLE_JOBS:
        error = f"{idle} jobs in a row ended without progress: submit the run with more --time or --memory"
        print(f"lsopt: error: {error}", file=sys.stderr)
        folder.note(state="failed", error=error)
        return False
    folder.note(state="queued", idle_jobs=idle, work_when_queued=work)
    return True


def submit_again(scheduler: Scheduler, folder: RunFolder) -> None:
    try:
        job = jobs.hand_over(scheduler, folder)
    except LsoptError as refusal:  # Some sites take no job from a compute node.
        error = f"the job could not submit its successor ({refusal}): use `lsopt submit -- resume`"
        print(f"lsopt: error: {error}", file=sys.stderr)
        folder.note(state="interrupted", error=error)
    else:
        print(f"lsopt: the run goes on in job {job}")


def main(run: str, code: str, scheduler: str | None = None) -> int:
    folder = RunFolder(run)
    if not should_requeue(folder, int(code)):
        return 1
    if scheduler is not None:
        submit_again(SCHEDULERS[scheduler], folder)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
