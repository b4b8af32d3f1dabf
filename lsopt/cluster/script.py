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
from lsopt.parallel.rank import RANK_VARIABLES
from lsopt.store.folder import RunFolder

_TRAPS = """\
# USR1 is the warning of the wall time. A TERM without that warning is a cancellation or a preemption, after
# which the job must not requeue itself. A TERM after it is the wall time, and the last chance to do so.
# Slurm warns this shell alone, and up to a minute early, which in a short job is while the modules load.
warned= removed= child=
trap 'warned=yes; kill -USR1 $child 2>/dev/null' USR1
trap 'if [[ {late} ]]; then kill -KILL $child; else removed=yes; kill -TERM $child; fi 2>/dev/null' TERM
"""

_REQUEUING = """\
code={stopped}
if [[ ! $warned && ! $removed ]]; then
    {command} &
    child=$!
    while kill -0 $child 2>/dev/null; do wait $child; done
    wait $child
    code=$?
fi

[[ ! $removed ]] && "$python" -P -m lsopt.cluster.requeue "$run" $code {again}
exit $code"""

_AGAIN = {"slurm": '&& scontrol requeue "$SLURM_JOB_ID"', "pbs": "pbs"}
"""How a job goes on. Only an operator may rerun a PBS job, so a new one is submitted."""


def compose(scheduler: Scheduler, resources: Resources, folder: RunFolder, resume: Sequence[str]) -> str:
    """`resume` has the options of `lsopt resume`, which also begins a submitted problem."""
    ranks = [f"--ranks={resources.ranks}"] if resources.ranks > 1 else []
    if ranks and resources.launcher != "auto":
        ranks.append(f"--launcher={resources.launcher}")
    command, late = '"$python" -P -m lsopt "${command[@]}"', "$warned"
    if scheduler.name != "slurm" and resources.seconds is not None:  # The job must send its own warning.
        seconds = resources.seconds - resources.warning
        command = f"timeout --foreground --preserve-status --signal=USR1 {seconds} {command}"
        late += f" || $SECONDS -gt {seconds}"
    again = _AGAIN.get(scheduler.name)
    lines = [
        "#!/bin/bash",
        *scheduler.directives(folder, resources),
        "",
        "# Written by `lsopt submit`. It can be run again: it goes on from the checkpoint, if there is one.",
        *([_TRAPS.format(late=late)] if again else []),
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
    lines += [
        "# Python itself would exit with 1, which is one of lsopt's answers.",
        f"\"$python\" -P -c 'import lsopt.cli.main' || exit {FAILED}",
    ]
    lines += ["", "command=(" + " ".join(["resume", '"$run"', *map(_quote, [*resume, *ranks])]) + ")"]
    lines += [
        "",
        _REQUEUING.format(stopped=STOPPED, command=command, again=again) if again else f"exec {command}",
    ]
    return "\n".join(lines) + "\n"


def _quote(word: str | Path) -> str:
    """A scheduler reads the script by lines and knows no quotes, so a word must stay on its line."""
    if re.search(r"[\x00-\x1f\x7f]", str(word)):
        raise InputError(f"a job's script cannot hold a line break or control character, as in {str(word)!r}")
    return shlex.quote(str(word))
