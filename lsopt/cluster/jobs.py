"""Queue a run, watch it and stop it. Nothing here loads NumPy, so that `lsopt status` answers at once."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lsopt.cluster.schedulers import SCHEDULERS, Scheduler
from lsopt.model.errors import InputError
from lsopt.model.options import RESUMABLE
from lsopt.store.folder import RunFolder

JOB_VERSION = 1

CANCEL_PATIENCE = 60.0
"""Seconds that `cancel` waits for a run to stop."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """A submitted run.

    Attributes:
        run: The run's folder.
        scheduler: `slurm`, `pbs` or `local`.
        job_id: The scheduler's name for the job; None after a dry run.
        script: The path of the job's script.
        log: The path of its output.
    """

    run: str
    scheduler: str
    job_id: str | None
    script: str
    log: str


@dataclass(frozen=True, kw_only=True)
class Status:
    """How a run stands.

    Attributes:
        run: The run's folder.
        state: `queued`, `running`, `interrupted`, `finished` or `failed`.
        value: The best so far.
        checked: Whether that value has been checked on the full problem.
        evaluations: Of the objective, so far.
        full_solves: Eigensolves of the full sparse plant.
        seconds: The run's wall time so far.
        error: Why the run, or its last job, failed.
        scheduler: Of the last job submitted for the run.
        job_id: Of that job.
        specs: How the best design so far stands against each specification, under the keys of a result's.
    """

    run: str
    state: str
    value: float | None
    checked: bool
    evaluations: int
    full_solves: int
    seconds: float
    error: str | None
    scheduler: str | None
    job_id: str | None
    specs: list[dict[str, Any]] | None = None


def status(run: str | os.PathLike[str]) -> Status:
    """Report on a run, from any process and without disturbing it.

    Args:
        run: The run's folder.
    """
    folder = RunFolder(run)
    scheduler, job = _job_of(folder)
    # The files are read last, so that a run which ends meanwhile is not taken for a killed one.
    live = folder.is_live()
    place = scheduler.state(folder, job) if scheduler and not live else None
    facts, result = folder.read_json(folder.progress), folder.read_json(folder.result)
    if not (live or place or facts or folder.was_claimed() or folder.holds_run()):
        raise InputError(f"{folder.path} holds no lsopt run")
    noted, error = facts.get("state"), None
    if live:
        state = "running"
    elif result.get("status") not in (None, *RESUMABLE):
        state, facts = "finished", result | {"checked": result.get("check") != "none"}
    elif place:
        state = "queued" if noted == "queued" else place
    elif noted == "failed":
        state, error = "failed", facts.get("error")
    elif noted == "queued" and scheduler and not folder.stop.exists():
        state = "interrupted" if folder.holds_run() else "failed"
        error = f"the job ended before lsopt began its work; see {folder.log}"
    else:
        state = "interrupted"
    return Status(
        run=str(folder.path),
        state=state,
        value=facts.get("value"),
        checked=facts.get("checked", False),
        evaluations=facts.get("evaluations", 0),
        full_solves=facts.get("full_solves", 0),
        seconds=facts.get("seconds", 0.0),
        error=error,
        scheduler=scheduler.name if scheduler else None,
        job_id=job or None,
        specs=facts.get("specs"),
    )


def cancel(run: str | os.PathLike[str]) -> Status:
    """Have the run write a checkpoint and stop, and take its job from the queue. It can be resumed.

    A run that is still `running` after a minute's wait stops as soon as its present step ends.

    Args:
        run: The run's folder.
    """
    folder = RunFolder(run)
    scheduler, job = _job_of(folder)
    deadline, pause = time.monotonic() + CANCEL_PATIENCE, 0.05
    while (found := status(run)).state in ("queued", "running") and time.monotonic() < deadline:
        folder.ask_to_stop()  # Each time, since a run that is just starting clears old requests.
        if scheduler and found.state == "queued":
            scheduler.remove(job)
        time.sleep(pause)
        pause = min(1.5 * pause, 2.0)
    return found


def require_idle(folder: RunFolder) -> None:
    scheduler, job = _job_of(folder)
    if scheduler and scheduler.state(folder, job):
        raise InputError(f"{folder.path} already has the job {job}: wait for it, or use `lsopt cancel`")


def enqueue(scheduler: Scheduler, folder: RunFolder, start: Sequence[str]) -> str:
    """Hand the folder's script to the scheduler, and record the job. The caller holds the lock."""
    job = scheduler.enqueue(folder)
    record = {"run": str(folder.path.resolve()), "scheduler": scheduler.name, "id": job, "start": list(start)}
    folder.write_json(folder.job, {"format_version": JOB_VERSION, **record}, durable=True)
    work = folder.read_json(folder.progress).get("saved_work", 0)
    folder.note(state="queued", status=None, error=None, idle_jobs=0, work_when_queued=work)
    return job


def _job_of(folder: RunFolder) -> tuple[Scheduler | None, str]:
    """The run's last job. A copy of the folder has none, so that it cannot cancel the original's."""
    record = folder.read_json(folder.job)
    if record.get("run") != str(folder.path.resolve()):
        return None, ""
    return SCHEDULERS.get(record["scheduler"]), record["id"]
