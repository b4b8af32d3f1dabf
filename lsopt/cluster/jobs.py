"""Queue a run, watch it and stop it. Nothing here loads NumPy, so that `lsopt status` answers at once."""

import os
import time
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
        memory: An estimate of the bytes that the job needs on its fullest node.
    """

    run: str
    scheduler: str
    job_id: str | None
    script: str
    log: str
    memory: int | None = None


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
        reason: The scheduler's own words for how the last job of an unfinished run ended, such as `TIMEOUT`.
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
    reason: str | None = None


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
    noted, error, reason = facts.get("state"), None, None
    if live:
        state = "running"
    elif result.get("status") not in (None, *RESUMABLE):
        state, facts = "finished", result | {"checked": result.get("check") != "none"}
    elif place:
        state = "queued" if noted == "queued" else place
    else:
        reason = scheduler.ending(job) if scheduler else None
        state, error = (
            _ended(folder, facts, reason) if scheduler or noted != "queued" else ("interrupted", None)
        )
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
        reason=reason,
    )


def _ended(folder: RunFolder, facts: dict[str, Any], reason: str | None) -> tuple[str, str | None]:
    """The state and the error of an unfinished run on which nothing works."""
    noted, error = facts.get("state"), facts.get("error")
    is_cancelled = folder.stop.exists() or (reason or "").startswith("CANCELLED")
    if noted == "queued" and not (is_cancelled or error or facts.get("status")):
        if folder.holds_run():
            return "interrupted", f"the last job added nothing to the checkpoint; see {folder.log}"
        return "failed", f"the job ended before lsopt began its work; see {folder.log}"
    if noted == "running" and reason and not (is_cancelled or error):
        error = f"the run was killed, and its last job ended with {reason}"
    return "failed" if noted == "failed" else "interrupted", error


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


def hand_over(scheduler: Scheduler, folder: RunFolder) -> str:
    """Give the folder's script to the scheduler, and record the job."""
    job = scheduler.enqueue(folder)
    record = {"run": str(folder.path.resolve()), "scheduler": scheduler.name, "id": job}
    folder.write_json(folder.job, {"format_version": JOB_VERSION, **record}, durable=True)
    return job


def enqueue(scheduler: Scheduler, folder: RunFolder) -> str:
    """Queue the first job of a submission. The caller holds the lock."""
    job = hand_over(scheduler, folder)
    work = folder.read_json(folder.progress).get("saved_work", 0)
    folder.note(state="queued", status=None, error=None, idle_jobs=0, work_when_queued=work)
    return job


def _job_of(folder: RunFolder) -> tuple[Scheduler | None, str]:
    """The run's last job. A copy of the folder has none, so that it cannot cancel the original's."""
    record = folder.read_json(folder.job)
    if record.get("run") != str(folder.path.resolve()):
        return None, ""
    return SCHEDULERS.get(record["scheduler"]), record["id"]
