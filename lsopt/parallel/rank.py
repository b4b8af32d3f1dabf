"""This process as one of a launcher's ranks: lsopt's own launcher, or the user's mpiexec or srun."""

import ctypes
import importlib.util
import json
import os
import signal
import sys
import warnings
from typing import Any

from lsopt.model.errors import InputError

LAUNCHED = "LSOPT_LAUNCHED"
"""Is set in the ranks that `--ranks` starts."""

MARK = "lsopt-to-launcher: "
"""On standard error, this begins a line of JSON for the lsopt that started the ranks."""

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID")
_STEP = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_TASK_PID")
_PR_SET_PDEATHSIG = 1

RANK_VARIABLES = (*_RANKS, *_SIZES, "PMIX_NAMESPACE", "PMI_FD", *_STEP, "SLURM_PTY_PORT")
"""What tells lsopt and MPI that a process is one of a launcher's ranks."""


def is_launched() -> bool:
    """Whether this process is one of the ranks of mpiexec or srun."""
    return any(name in os.environ for name in (*_RANKS, LAUNCHED))


def number() -> int:
    """This process's rank, known even before MPI has started."""
    return _first_of(*_RANKS, "SLURM_PROCID") or 0


def is_first() -> bool:
    """Whether this process speaks for all."""
    return not is_launched() or number() == 0


def settle(ranks: int | None) -> None:
    """Find out whether this process is a rank, given `--ranks`. If not, drop the variables that say so.

    A shell under srun hands them to every command, and MPI would then wait for ranks that never come, or
    abort. The tasks of an srun that has no MPI cannot meet, and would each do the whole work.
    """
    size = _size()
    if "SLURM_STEP_ID" in os.environ and not os.environ.keys() & {LAUNCHED, "OMPI_COMM_WORLD_SIZE"}:
        is_task = _first_of("SLURM_TASK_PID") == os.getpid()
        is_typed = "SLURM_PTY_PORT" in os.environ and not is_task and (os.isatty(0) or os.isatty(2))
        is_alone = is_typed or size in (None, 1)
        if not (is_alone or is_launched() or ranks == 1):
            fault = (
                f"srun started {size} tasks without MPI, so each would be a run of its own: for one run, use"
                " `srun --mpi=pmix` (see `srun --mpi=list`), or `lsopt --ranks N` without srun; for separate"
                " runs, give each `--ranks 1`"
            )
            if is_task or ranks:
                raise InputError(fault)
            warnings.warn(fault, stacklevel=2)  # A script may well give each task its own problem.
        if is_alone or not is_launched():
            for name in RANK_VARIABLES:
                os.environ.pop(name, None)
            os.environ.setdefault("SLURM_OVERLAP", "1")  # The step that holds this process holds cores too.
    if is_launched() and ranks and size and ranks != size:
        warnings.warn(f"--ranks {ranks} is ignored, since a launcher has started {size}", stacklevel=2)


def world() -> Any:
    """The communicator of the launcher that started this process, or None."""
    if not is_launched():
        # PETSc starts MPI even for one process. This spares Open MPI a daemon and a search for networks.
        for name, value in (("ess_singleton_isolated", "1"), ("pml", "ob1"), ("btl", "self")):
            os.environ.setdefault(f"OMPI_MCA_{name}", value)
        return None
    if LAUNCHED in os.environ:
        die_with_parent()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # The launcher may hand down its mask.
    require_mpi4py()
    from mpi4py import MPI

    if (_size() or 1) > MPI.COMM_WORLD.size:
        raise InputError(
            "the ranks cannot meet: their mpiexec, or srun's --mpi, is for another MPI than that of mpi4py;"
            " see `lsopt doctor`"
        )
    return MPI.COMM_WORLD


def tell(**facts: Any) -> None:
    """Send facts to the lsopt that started the ranks, if there is one."""
    if LAUNCHED in os.environ:
        sys.stderr.write(f"{MARK}{json.dumps(facts)}\n")
        sys.stderr.flush()


def die_with_parent() -> None:
    """On Linux, have a SIGKILL of the command reach its ranks, which would otherwise keep the run locked."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def require_mpi4py() -> None:
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError("running on several ranks needs mpi4py, which is not installed; see `lsopt doctor`")


def _size() -> int | None:
    """The number of ranks. An mpiexec inside a step of srun has the last word."""
    return _first_of(*_SIZES, "SLURM_STEP_NUM_TASKS")


def _first_of(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), None)
