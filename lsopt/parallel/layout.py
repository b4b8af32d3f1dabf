"""Where a computation runs: the groups of ranks, the back end and the BLAS threads."""

import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from lsopt.eigen.backend import Backend
from lsopt.eigen.loading import can_distribute, has_slepc, open_backend
from lsopt.model.errors import InputError, LsoptError
from lsopt.model.options import BAD_INPUT, FAILED
from lsopt.model.settings import require_whole
from lsopt.parallel import rank
from lsopt.parallel.team import Team

BYTES_PER_STATE = 6000
"""About the peak memory of a design on one rank, for a plant on a two-dimensional grid."""

NO_GROUPS = (
    "this plant may not fit the memory of one rank, and ranks can share its factors only with a PETSc that"
    " has MUMPS: if memory runs out, use fewer ranks on each node, or --solver iterative"
)

PATIENCE = 2.0
"""Seconds that a failed rank waits for the others to fail alike, before it ends them all."""


@dataclass(frozen=True)
class Layout:
    team: Team
    singles: Team
    """The same ranks in groups of one."""
    backend: Backend | None
    """None where LAPACK does everything."""

    @property
    def backend_name(self) -> str:
        return "lapack" if self.backend is None else self.backend.name

    @property
    def solver_name(self) -> str:
        """Collective."""
        has_iterated = self.team.everyone.sum(int(self.backend is not None and self.backend.has_iterated))
        return "iterative" if has_iterated else "direct"


@contextmanager
def all_ranks(comm: Any) -> Iterator[Team]:
    """The ranks of `comm` in groups of one. An exception that only some of them raise ends them all."""
    if comm is None or comm.size == 1:
        yield Team()
        return
    work, failures = comm.Dup(), comm.Dup()
    team = Team(work)
    try:
        yield team
    except BaseException as error:
        _meet_or_abort(failures, error)
        raise
    finally:
        team.close()
        work.Free()
        failures.Free()


@contextmanager
def laid_out(
    singles: Team, states: int, backend: str, group_size: int | None, solver: str = "auto"
) -> Iterator[Layout]:
    """Form the groups and load the back end for so many states, or for none if LAPACK does everything."""
    per_rank, per_node = nodes_of(singles)
    if group_size is None:
        distributable = singles.ranks > 1 and backend != "scipy" and has_slepc()
        group_size = singles.decide(
            lambda: default_group_size(states, singles.ranks, per_rank, per_node) if distributable else 1
        )
        if group_size > 1 and solver != "iterative" and singles.everyone.sum(int(not can_distribute())):
            group_size = 1
            warnings.warn(NO_GROUPS, stacklevel=2)
    require_layout(singles.ranks, group_size, backend)
    shared = group_size > 1 and states > group_size
    team = Team(singles.everyone.comm, group_size) if shared else singles
    opened = open_backend(backend, team.group, solver, team.group.size * per_rank) if states else None
    # More threads would fight the other ranks for cores, and make the last bits depend on their number.
    with _thread_pools(opened.name if opened else None).limit(limits=1):
        yield Layout(team, singles, opened)
    if team is not singles:
        team.close()


@cache
def _thread_pools(backend: str | None) -> Any:
    """Finding the loaded libraries takes milliseconds, so do it once for each back end."""
    return ThreadpoolController()


def require_layout(ranks: int, group_size: int | None, backend: str) -> None:
    if backend == "slepc" and not has_slepc():
        raise InputError(
            "the slepc back end needs petsc4py and slepc4py, which are missing; see `lsopt doctor`"
        )
    if group_size is not None:
        require_whole("group_size", group_size, 1)
        if ranks % group_size:
            raise InputError(f"the group size, {group_size}, must divide the number of ranks, {ranks}")


def default_group_size(states: int, ranks: int, per_rank: float, per_node: int) -> int:
    """The smallest group that holds the plant in memory, since separate groups need not communicate.

    Each rank has `per_rank` bytes. A group lies within one node of `per_node` ranks, or fills whole ones.
    """
    divisors = (size for size in range(1, ranks + 1) if ranks % size == 0)
    sizes = (size for size in divisors if size % per_node == 0 or per_node % size == 0)
    return next((size for size in sizes if BYTES_PER_STATE * states / size < 0.7 * per_rank), ranks)


def nodes_of(ranks: Team) -> tuple[float, int]:
    """The least memory that any rank has of its node or its job, and the most ranks on a node. Collective."""
    everyone, here = ranks.everyone, 1
    if everyone.comm is not None:
        from mpi4py import MPI

        node = everyone.comm.Split_type(MPI.COMM_TYPE_SHARED)
        here = node.size
        node.Free()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / here
    return float(everyone.each(float(min(memory, _granted_memory(ranks.ranks)))).min()), int(
        everyone.each(here).max()
    )


def _granted_memory(ranks: int) -> float:
    """The bytes that a Slurm job allows each rank. Slurm counts in MiB, and 0 stands for the whole node."""
    names = "MEM_PER_NODE", "JOB_NUM_NODES", "MEM_PER_CPU", "CPUS_PER_TASK"
    words = (os.environ.get(f"SLURM_{name}", "") for name in names)
    per_node, nodes, per_cpu, cpus = (int(word) if word.isdecimal() else 0 for word in words)
    return 2**20 * (per_node / math.ceil(ranks / (nodes or 1)) or per_cpu * (cpus or 1) or math.inf)


def _meet_or_abort(comm: Any, error: BaseException) -> None:
    """Return if every rank has failed. Otherwise the others would wait for ever, so report and abort."""
    meeting = comm.Ibarrier()
    # Lower ranks give up first, so that just one of several failed ranks speaks.
    deadline = time.monotonic() + PATIENCE + 0.5 * min(comm.rank, 20)
    while time.monotonic() < deadline:
        if meeting.Test():
            return
        time.sleep(0.005)
    if isinstance(error, LsoptError):
        print(f"lsopt: error on rank {comm.rank}: {error}", file=sys.stderr, flush=True)
    else:
        report = "".join(traceback.format_exception(error))
        print(f"lsopt: internal error on rank {comm.rank}:\n{report}", file=sys.stderr, flush=True)
    code = BAD_INPUT if isinstance(error, InputError) else FAILED
    rank.tell(code=code)
    comm.Abort(code)
