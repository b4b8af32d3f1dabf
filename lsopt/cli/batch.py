"""The commands `submit`, `status` and `cancel`. Only the first loads a numerical library."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lsopt.cli.output import Answer, Command
from lsopt.cluster import jobs
from lsopt.model.options import DONE, FORMAT_VERSION
from lsopt.reporting.plain_text import spec_chart, table


def _submit(arguments: list[str], **options: Any) -> Answer:
    from lsopt.cli.submission import submit

    job = submit(arguments[1:] if arguments[:1] == ["--"] else arguments, **options)
    if job.job_id is None:
        text = Path(job.script).read_text(errors="replace").rstrip()
    else:
        needs = f"It needs roughly {job.memory / 1e9:.1f} GB on each node\n" if job.memory else ""
        text = (
            f"Submitted {job.scheduler} job {job.job_id}, with its output in {job.log}\n{needs}"
            f"Watch it with: lsopt status {shlex.quote(job.run)}"
        )
    return {"format_version": FORMAT_VERSION, **asdict(job)}, text, DONE


def _standing(found: jobs.Status) -> Answer:
    quality = "checked" if found.checked else "not yet checked"
    effort = f"{found.evaluations:,} evaluations, {found.full_solves} full solves"
    resume = f"lsopt resume {shlex.quote(found.run)}"
    rows = {
        "state": found.state,
        "job": found.job_id and f"{found.job_id} ({found.scheduler})",
        "job ended": found.reason,
        "best value": "none yet" if found.value is None else f"{found.value:.6g} ({quality})",
        "effort": f"{effort}, {found.seconds:.1f} s",
        "error": found.error,
        "to go on": resume if found.state == "interrupted" else None,
    }
    text = table([(name, value) for name, value in rows.items() if value])
    chart = f"\n\n{spec_chart(found.specs)}" if found.specs else ""
    return {"format_version": FORMAT_VERSION, **asdict(found)}, text + chart, DONE


COMMANDS: dict[str, Command] = {
    "submit": _submit,
    "status": lambda run: _standing(jobs.status(run)),
    "cancel": lambda run: _standing(jobs.cancel(run)),
}
