"""Whether a Slurm job goes back into the queue. Its script runs this module with the arguments RUN CODE."""

import sys

from lsopt.model.options import BAD_INPUT, FAILED, STOPPED
from lsopt.store.folder import RunFolder

MAX_IDLE_JOBS = 3
"""A run is given up after this many jobs in a row have added nothing to its checkpoint."""

_KILLED = 128
"""A shell adds this to the number of the signal that killed a command."""


def should_requeue(folder: RunFolder, code: int) -> bool:
    """Decide for a job whose command ended with the exit code, and record the decision."""
    progress = folder.read_json(folder.progress)
    if code in (BAD_INPUT, FAILED) and progress.get("state") != "failed":
        folder.note(state="failed", error=f"lsopt exited with {code}; see {folder.log}")
    if code != STOPPED and code <= _KILLED:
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


if __name__ == "__main__":
    sys.exit(not should_requeue(RunFolder(sys.argv[1]), int(sys.argv[2])))
