"""Two levels of MPI: ranks form groups that share one matrix, and groups take work from a shared queue."""

import json
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from lsopt.eigen.group import Group
from lsopt.model import errors
from lsopt.model.errors import LsoptError
from lsopt.model.records import flatten, rebuild

T = TypeVar("T")

_PIECE = 2**30
"""MPI counts are 32-bit integers, so long arrays travel in pieces of this many bytes."""


class Team:
    """All ranks of a run. Without a communicator this is one process, and MPI is never loaded.

    Every method is collective over all ranks.
    """

    def __init__(self, comm: Any = None, group_size: int = 1) -> None:
        self.everyone = Group(comm)
        self.ranks, self.leads = self.everyone.size, self.everyone.rank == 0
        self.groups = self.ranks // group_size
        self.index, place = divmod(self.everyone.rank, group_size)
        self.group = Group(comm.Split(self.index, place) if group_size > 1 else None)
        # This rank and its counterparts in the other groups, which hold the same rows.
        self._peers = comm.Split(place, self.index) if self.groups > 1 else None
        self._counter = _Counter.shared_by(comm) if self.groups > 1 else None
        self._owners: dict[Hashable, int] = {}

    def close(self) -> None:
        if self._counter is not None:
            self._counter.window.Free()
        for comm in (self._peers, self.group.comm):  # MPI has a limited number of communicators to give.
            if comm is not None:
                comm.Free()

    def share(self, value: T) -> list[T]:
        """Each group's value, in order. A value is anything that a record may hold."""
        if self._peers is None:
            return [value]
        return [_broadcast(self._peers, value, root) for root in range(self.groups)]

    def decide(self, action: Callable[[], T]) -> T:
        """Let the first rank act, and give every rank its result or its error."""
        if self.everyone.comm is None:
            return action()
        outcome: tuple[Any, ...] = ()
        if self.leads:
            try:
                outcome = None, action()
            except LsoptError as error:
                outcome = type(error).__name__, str(error)
        failure, result = _broadcast(self.everyone.comm, outcome, 0)
        if failure:
            raise getattr(errors, failure)(result)
        return result

    def agree(self, action: Callable[[], T]) -> T:
        """Let every rank act. If any fails, all raise the error of the first that did."""
        failure: tuple[str, str] | None = None
        try:
            result = action()
        except LsoptError as error:
            if self.everyone.comm is None:
                raise
            failure = (
                next(kind.__name__ for kind in type(error).mro() if hasattr(errors, kind.__name__)),
                str(error),
            )
        if (failed := np.flatnonzero(self.everyone.each(int(failure is not None)))).size:
            kind, message = _broadcast(self.everyone.comm, failure, int(failed[0]))
            raise getattr(errors, kind)(message)
        return result

    def queue(self, items: Sequence[T]) -> Iterator[T]:
        """The items that fall to this group, each taken only when the last is done.

        A group may stop early. All groups must `share` something before the next queue.
        """
        if self._counter is None:
            return iter(items[self.index :: self.groups])
        self._counter.restart()
        return self._draw(items, self._counter)

    def spread(self, work: Callable[[Any], T], items: Sequence[Hashable]) -> list[T]:
        """[work(item) for item in items]. An item goes to the group that had it before, if any.

        That group is likely to hold its factorization still.
        """
        places = list(enumerate(items))
        fresh = self.queue([(i, item) for i, item in places if item not in self._owners])
        done = [(i, work(item)) for i, item in places if self._owners.get(item) == self.index]
        done += [(i, work(item)) for i, item in fresh]
        results = {}
        for group, part in enumerate(self.share(done)):
            for i, result in part:
                results[i], self._owners[items[i]] = result, group
        return [results[i] for i, _ in places]

    def _draw(self, items: Sequence[T], counter: "_Counter") -> Iterator[T]:
        position = self.index  # The first item of each group is fixed, so all begin at once.
        while position < len(items):
            yield items[position]
            ticket = counter.next() if self.group.rank == 0 else 0
            position = self.groups + int(self.group.sum(ticket))


class _Counter:
    """A number on the first rank that any rank can take and increase, without that rank's help.

    Queues use two slots in turn, so that the idle one can be cleared while no rank reads it.
    """

    def __init__(self, window: Any, leads: bool) -> None:
        self.window, self.leads, self.slot = window, leads, 0

    @classmethod
    def shared_by(cls, comm: Any) -> "_Counter | None":
        """None where the network has no one-sided operations; work is then dealt out in turn."""
        from mpi4py import MPI

        try:
            counter = cls(MPI.Win.Allocate(16, 8, comm=comm), comm.rank == 0)
        except MPI.Exception:
            return None
        counter.restart()
        comm.Barrier()
        return counter

    def restart(self) -> None:
        """Count from 0 again. Every rank calls this, and all must meet before the next call."""
        if self.leads:
            with self._access():
                self.window.Put(np.zeros(1, np.int64), 0, self.slot)
        self.slot = 1 - self.slot

    def next(self) -> int:
        one, old = np.ones(1, np.int64), np.zeros(1, np.int64)
        with self._access():
            self.window.Fetch_and_op(one, old, 0, self.slot)
        return int(old[0])

    @contextmanager
    def _access(self) -> Iterator[None]:
        """Additions are atomic without a real lock, which MPICH grants only when the first rank calls MPI."""
        from mpi4py import MPI

        self.window.Lock(0, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)
        yield
        self.window.Unlock(0)


def _broadcast(comm: Any, value: Any, root: int) -> Any:
    """Send a value as JSON and raw arrays."""
    sending = comm.rank == root
    arrays: dict[str, Any] = {}
    header = b""
    if sending:
        document = flatten(value, arrays)
        layout = [(name, a.dtype.str, a.shape, bool(np.isfortran(a))) for name, a in arrays.items()]
        header = json.dumps([document, layout]).encode()
    length = np.array([len(header)])
    comm.Bcast(length, root)
    text = bytearray(header if sending else int(length[0]))
    comm.Bcast(text, root)
    document, layout = json.loads(text)
    for name, dtype, shape, by_columns in layout:
        order: Any = "F" if by_columns else "C"
        flat = arrays[name].ravel(order) if sending else np.empty(math.prod(shape), dtype)
        for start in range(0, flat.nbytes, _PIECE):
            comm.Bcast(flat.view(np.uint8)[start : start + _PIECE], root)
        arrays[name] = flat.reshape(shape, order=order)
    return value if sending else rebuild(document, arrays)
