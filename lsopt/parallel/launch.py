"""Start MPI ranks for `--ranks N`, or join those of the user's own launcher."""

import ctypes
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from lsopt.model.errors import InputError
from lsopt.model.options import BAD_INPUT, DONE, FAILED, NOT_MET, STOPPED

_LAUNCHED = "LSOPT_LAUNCHED"
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_PR_SET_PDEATHSIG = 1

RANK_VARIABLES = (*_RANKS, *_SIZES, "PMIX_NAMESPACE", "PMI_FD")
"""What tells lsopt and MPI that a process is one of a launcher's ranks."""


def is_launched() -> bool:
    """Whether this process is one of the ranks of mpiexec or srun."""
    return any(name in os.environ for name in _RANKS)


def is_first() -> bool:
    """Whether this process speaks for all, known even before MPI has started."""
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def world() -> Any:
    """The communicator of the launcher that started this process, or None."""
    if not is_launched():
        # PETSc starts MPI even for one process. This spares Open MPI a daemon and a search for networks.
        for name, value in (("ess_singleton_isolated", "1"), ("pml", "ob1"), ("btl", "self")):
            os.environ.setdefault(f"OMPI_MCA_{name}", value)
        return None
    if _LAUNCHED in os.environ:
        _die_with_parent()
    _require_mpi4py()
    from mpi4py import MPI

    size = max(int(os.environ.get(name, 0)) for name in _SIZES)
    if size > MPI.COMM_WORLD.size:
        raise InputError("this mpiexec belongs to another MPI than mpi4py does, so the ranks cannot meet")
    return MPI.COMM_WORLD


def find_mpiexec() -> str | None:
    return shutil.which("mpiexec") or shutil.which("mpirun")


def mpiexec_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts so many ranks, and the variables that it needs."""
    _require_mpi4py()
    program = find_mpiexec()
    if program is None:
        raise InputError("--ranks needs mpiexec, which is not on the PATH; see `lsopt doctor`")
    version = subprocess.run([program, "--version"], capture_output=True, text=True, check=False, timeout=60)
    command, variables = [program, "-n", str(ranks)], {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    if "open-mpi" in version.stdout.lower().replace(" ", "-") or "OpenRTE" in version.stdout:
        # Unbound, because two runs on one machine would otherwise be pinned to the same cores.
        command += ["--oversubscribe", "--bind-to", "none"]
        variables |= {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            # An exit code such as 75 is an answer, and needs neither a banner nor a wait for a kill.
            "OMPI_MCA_orte_execute_quiet": "1",
            "OMPI_MCA_odls_base_sigkill_timeout": "0",
            # Open MPI would have ranks yield whenever it takes hardware threads for too few cores.
            "OMPI_MCA_mpi_yield_when_idle": str(int(ranks > (os.cpu_count() or 1))),
        }
        if not os.environ.keys() & {"SLURM_JOB_ID", "PBS_JOBID"}:
            # Outside a job all ranks are on this machine, which spares them the search for networks.
            variables |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_mtl": "^psm,psm2,ofi"}
    return command, variables


def run_on_ranks(ranks: int, arguments: Sequence[str]) -> int:
    """Run `lsopt ARGUMENTS` under mpiexec, and return its exit code."""
    command, variables = mpiexec_command(ranks)
    # Ctrl-C and SIGTERM make mpiexec kill its ranks within a second. So it gets a process group of its own,
    # out of the terminal's reach, and is sent SIGUSR1 instead, which it just passes on.
    child = subprocess.Popen(
        [*command, sys.executable, "-P", "-m", "lsopt", *arguments],
        env=variables | dict(os.environ) | {_LAUNCHED: "1"},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=_die_with_parent,
    )
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        child.send_signal(signal.SIGTERM if number == signal.SIGINT and received else signal.SIGUSR1)
        received.append(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, forward)
    code = child.wait()
    return code if code in (DONE, NOT_MET, BAD_INPUT, FAILED, STOPPED) else STOPPED if received else FAILED


def _die_with_parent() -> None:
    """On Linux, have a SIGKILL of the command reach its ranks, which would otherwise keep the run locked."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _require_mpi4py() -> None:
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError("running on several ranks needs mpi4py, which is not installed; see `lsopt doctor`")
