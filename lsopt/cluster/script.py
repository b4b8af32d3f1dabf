"""The text of a job's script."""

import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from lsopt.cluster.resources import Resources
from lsopt.cluster.schedulers import Scheduler
from lsopt.model.errors import InputError
from lsopt.model.options import FAILED, STOPPED
from lsopt.parallel.launch import RANK_VARIABLES
from lsopt.store.folder import RunFolder

_TRAPS = """\
# Slurm warns this shell alone, with USR1. A TERM without that warning is scancel or a preemption, after
# which the job must not requeue itself. A TERM after it is the wall time, and the last chance to do so.
# The warning may come a minute early, which in a short job is while the modules load.
warned= removed= child=
trap 'warned=yes; kill -USR1 $child 2>/dev/null' USR1
trap 'if [[ $warned ]]; then kill -KILL $child; else removed=yes; kill -TERM $child; fi 2>/dev/null' TERM
"""

_REQUEUING = f"""\
code={STOPPED}
if [[ ! $warned && ! $removed ]]; then
    "$python" -P -m lsopt "${{command[@]}}" &
    child=$!
    while kill -0 $child 2>/dev/null; do wait $child; done
    wait $child
    code=$?
fi

if "$python" -P -m lsopt.cluster.requeue "$run" $code && [[ ! $removed ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code"""


def compose(
    scheduler: Scheduler, resources: Resources, folder: RunFolder, start: Sequence[str], resume: Sequence[str]
) -> str:
    """`start` is the command that begins the run, if any, and `resume` the options of `lsopt resume`."""
    ranks = [f"--ranks={resources.ranks}"] if resources.ranks > 1 else []
    lines = [
        "#!/bin/bash",
        *scheduler.directives(folder, resources),
        "",
        "# Written by `lsopt submit`. It can be run again: it goes on from the checkpoint, if there is one.",
        *([_TRAPS] if scheduler.requeues else []),
        "# A shell under srun passes these on, but this job is not one of its ranks.",
        "unset " + " ".join(RANK_VARIABLES),
        f"run={_quote(folder.path)}",
        f"python={_quote(sys.executable)}",
        f'exec >>"$run/{folder.log.name}" 2>&1',
        f"cd {_quote(Path.cwd())} || exit {FAILED}",
    ]
    if resources.modules:
        lines.append("type module >/dev/null 2>&1 || source /etc/profile")
        lines += [f"module load {_quote(module)} || exit {FAILED}" for module in resources.modules]
    lines += ["", "command=(" + " ".join(["resume", '"$run"', *map(_quote, [*resume, *ranks])]) + ")"]
    if start:
        lines += [
            f'if [[ ! -e "$run/{folder.checkpoint.name}" && ! -e "$run/{folder.previous.name}" ]]; then',
            "    command=(" + " ".join(map(_quote, [*start, *ranks])) + ' --out "$run")',
            "fi",
        ]
    lines += ["", _REQUEUING if scheduler.requeues else _once(resources)]
    return "\n".join(lines) + "\n"


def _once(resources: Resources) -> str:
    command = '"$python" -P -m lsopt "${command[@]}"'
    if resources.seconds is None:
        return f"exec {command}"
    seconds = resources.seconds - resources.warning
    return (
        "# No scheduler warns of the wall time here, so the job sends its own warning.\n"
        f"exec timeout --foreground --preserve-status --signal=USR1 {seconds} {command}"
    )


def _quote(word: str | Path) -> str:
    """A scheduler reads the script by lines and knows no quotes, so a word must stay on its line."""
    if re.search(r"[\x00-\x1f\x7f]", str(word)):
        raise InputError(f"a job's script cannot hold a line break or control character, as in {str(word)!r}")
    return shlex.quote(str(word))
