"""Start MPI ranks for `--ranks N`, and learn how they ended.

A launcher's own exit codes overlap lsopt's: Open MPI exits with 1 for most failures. So the exit code is
taken only from what a rank says, and whatever else ends the launcher is a failure.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lsopt.model.errors import InputError
from lsopt.model.options import FAILED, STOPPED
from lsopt.parallel import rank, shield
from lsopt.parallel.libraries import OPEN_MPI, family, find_mpiexec, is_foreign, launcher_version, srun_plugin
from lsopt.parallel.signals import STOP_SIGNALS

_JOBS = {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"}
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

_DAEMONS = {"orted": "OMPI_MCA_orte_launch_agent", "prted": "PRTE_MCA_prte_launch_agent"}
"""Those of Open MPI 4 and 5, and the variable that says how each is started."""

_LOSSES = (
    r"process rank (?P<rank>\d+) with PID \d+ on node (?P<node>\S+) exited on\s+signal \d+ \((?P<why>.+?)\)",
    r"srun: error: (?P<node>\S+): tasks? (?P<rank>[\d,-]+): (?P<why>.+)",
    r"Process name: \[\S+,(?P<rank>\d+)\]\s+(?P<why>Exit code: +\d+)",
)
"""How Open MPI and srun name the rank that ended first."""

_KEPT_LINES = 200


class Ending(NamedTuple):
    code: int
    fault: str | None = None
    """What went wrong, unless a rank has said so itself."""
    run: str | None = None
    """The run's folder, if the ranks got as far as naming it."""


def mpiexec_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts so many ranks, and the variables that it needs."""
    rank.require_mpi4py()
    program = find_mpiexec()
    if program is None:
        raise InputError("--ranks needs mpiexec, which is not on the PATH; see `lsopt doctor`")
    command, variables = [program, "-n", str(ranks)], dict(_ONE_THREAD)
    version = launcher_version(program)
    if (major := re.search(r"\(Open MPI\) (\d+)", version)) and int(major[1]) >= 5:
        # It would hold back the start of a long line, and put it before the next line of either stream.
        command += ["--output", ":raw"]
    if family(version) == OPEN_MPI:
        # Unbound, because two runs on one machine would otherwise be pinned to the same cores.
        command += ["--oversubscribe", "--bind-to", "none"]
        variables |= {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            # Ranks that have lost one of their number can write no checkpoint, so they need no grace.
            "OMPI_MCA_odls_base_sigkill_timeout": "0",
        }
        if os.environ.keys() & _JOBS:
            # As many on each node as on any other, and the ranks of a group side by side.
            command += ["--map-by", "node", "--rank-by", "slot"]
            variables |= _daemon_variables(program)
        else:
            # Outside a job all ranks are on this machine, which spares them the search for networks.
            variables |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_mtl": "^psm,psm2,ofi"}
            variables["OMPI_MCA_osc"] = "^ucx,pt2pt"
            # Open MPI would have ranks yield whenever it takes hardware threads for too few cores.
            variables["OMPI_MCA_mpi_yield_when_idle"] = str(int(ranks > (os.cpu_count() or 1)))
    return command, variables


def srun_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    rank.require_mpi4py()
    if "SLURM_JOB_ID" not in os.environ or shutil.which("srun") is None:
        raise InputError("the launcher srun works only inside a Slurm job: use `lsopt submit`, or salloc")
    # A site's default may be to leave the others waiting for a dead rank, or to export no variables.
    command = ["srun", f"--ntasks={ranks}", "--kill-on-bad-exit=1", "--export=ALL", "--distribution=block"]
    if plugin := srun_plugin():
        command.append(f"--mpi={plugin}")
    return command, dict(_ONE_THREAD)


def run_on_ranks(ranks: int, arguments: Sequence[str], launcher: str = "auto") -> Ending:
    """Run `lsopt ARGUMENTS` under mpiexec or srun."""
    if launcher == "auto":
        launcher = "srun" if "SLURM_JOB_ID" in os.environ and not _has_mpiexec() else "mpiexec"
    command, variables = (srun_command if launcher == "srun" else mpiexec_command)(ranks)
    # Ctrl-C and SIGTERM make a launcher kill its ranks at once. So it gets a process group of its own, out of
    # the terminal's reach, and is sent SIGUSR1 instead, which it just passes on.
    try:
        child = subprocess.Popen(
            [*command, sys.executable, "-P", "-m", "lsopt", *arguments],
            env=variables | dict(os.environ) | {rank.LAUNCHED: "1"},
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=_prepare_child,
        )
    except OSError as error:
        return Ending(FAILED, f"{command[0]} cannot start: {error.strerror}")
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        child.send_signal(signal.SIGHUP if number == signal.SIGINT and received else signal.SIGUSR1)
        received.append(number)

    for number in STOP_SIGNALS:
        signal.signal(number, forward)
    with child:
        facts, last_words = _relay(child.stderr or ())
    if "code" in facts:
        return Ending(facts["code"])
    if received:
        return Ending(STOPPED, "the ranks were ended before they could stop in order", facts.get("run"))
    return Ending(FAILED, explain(launcher, child.returncode, last_words), facts.get("run"))


def explain(launcher: str, code: int, last_words: str) -> str:
    """Why a launcher ended without an answer from its ranks."""
    if lost := next(filter(None, (re.search(pattern, last_words) for pattern in _LOSSES)), None):
        node = lost.groupdict().get("node")
        who, why = f"rank {lost['rank']}" + (f" on {node}" if node else ""), " ".join(lost["why"].split())
    elif code < 0:
        who, why = launcher, signal.strsignal(-code) or f"signal {-code}"
    elif code in (signal.SIGKILL, 128 + signal.SIGKILL):  # MPICH names the process, but not its rank.
        who, why = "a rank", "Killed"
    else:
        return f"{launcher} exited with {code} before the ranks had finished; any message of its own is above"
    advice = ", most often for lack of memory: try more, or a larger --group-size"
    return f"{who} ended early ({why})" + (advice if re.match("Killed|Out Of Memory", why) else "")


def _has_mpiexec() -> bool:
    program = find_mpiexec()
    return program is not None and not is_foreign(program)


def _relay(lines: Iterable[bytes]) -> tuple[dict[str, Any], str]:
    """Pass on the launcher's standard error until a rank has given the exit code, after which it is noise.

    Returns what the ranks have told, and the last of the rest.
    """
    facts: dict[str, Any] = {}
    kept: deque[bytes] = deque(maxlen=_KEPT_LINES)
    for line in lines:
        text, mark, told = line.partition(rank.MARK.encode())
        if "code" not in facts:
            kept.append(text)
            with suppress(OSError):  # A reader that has left must not end the run.
                sys.stderr.buffer.write(text)
                sys.stderr.buffer.flush()
            with suppress(ValueError):
                facts |= json.loads(told) if mark else {}
    return facts, b"".join(kept).decode(errors="replace")


def _daemon_variables(mpiexec: str) -> dict[str, str]:
    """Have Open MPI start its daemons on the other nodes through `shield`. It splits at every space."""
    variables = {}
    for name, variable in _DAEMONS.items():
        daemon = shutil.which(name, path=Path(mpiexec).parent)
        if daemon is not None and re.fullmatch(r"[\w./+@-]+", sys.executable + daemon):
            variables[variable] = f"{sys.executable} -P -m {shield.__name__} {daemon}"
    return variables


def _prepare_child() -> None:
    shield.block()
    rank.die_with_parent()
