"""Large matrices that stay in their file, or on their ranks, until a block of them is asked for."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

LARGE = 20_000
"""A plant with up to so many states is always whole on every rank."""

PATIENCE = 30.0
"""Seconds after which a rank says that it waits for the others."""

WAITING = (
    "this plant's matrices lie on several ranks, and some of those have not come to use it; to use it on"
    " only some ranks, first read plant.A on all of them, which gathers it"
)


@dataclass(frozen=True, eq=False)
class Deferred:
    shape: tuple[int, int]
    block: Callable[[slice, slice], Any]
    """The dense or sparse entries in these rows and columns, whose slices have a start and a stop."""
    is_collective: bool = False
    """Whether all the ranks that hold the matrix must ask together, each for a block of its choice."""
    ndim = 2

    @classmethod
    def of(cls, matrix: Any) -> "Deferred":
        if isinstance(matrix, Deferred):
            return matrix
        return cls(matrix.shape, lambda rows, columns: matrix[rows][:, columns])

    def transposed(self) -> "Deferred":
        return Deferred(
            self.shape[::-1], lambda rows, columns: self.block(columns, rows).T, self.is_collective
        )

    def rows(self, rows: slice) -> Any:
        return self.block(rows, slice(0, self.shape[1]))

    def whole(self) -> Any:
        return self.rows(slice(0, self.shape[0]))


def whole(value: Any) -> Any:
    return value.whole() if isinstance(value, Deferred) else value


def overlap(wanted: slice, held: slice) -> slice:
    """The wanted rows among those held, counted from the first of the latter."""
    start, stop = np.clip([wanted.start, wanted.stop], held.start, held.stop) - held.start
    return slice(int(start), int(stop))


def on_ranks(comm: Any, own: Any, first: int, shape: tuple[int, int]) -> Deferred:
    """A matrix whose rows lie on the ranks of `comm` in order. This one has its `own`, from the `first`."""
    return Deferred(shape, partial(_block, comm, own, slice(first, first + own.shape[0])), True)


def lasting(comm: Any) -> Any:
    """A copy of a communicator that PETSc may free. That of all ranks is made once, since MPI has few."""
    from mpi4py import MPI

    return _world() if MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT) else comm.Dup()


def exchange(comm: Any, pieces: Sequence[NDArray[Any]], dtype: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Send a piece to each rank. Returns those that arrive, joined in the senders' order, and their sizes."""
    sent, sizes = np.array([piece.size for piece in pieces]), np.empty(comm.size, int)
    comm.Alltoall(sent, sizes)
    received = np.empty(sizes.sum(), dtype)
    comm.Alltoallv((np.concatenate(pieces, dtype=dtype), sent), (received, sizes))
    return received, sizes


@cache
def _world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _block(comm: Any, own: Any, held: slice, rows: slice, columns: slice) -> Any:
    asked, mine = (
        np.empty((comm.size, 4), int),
        np.array([rows.start, rows.stop, columns.start, columns.stop]),
    )
    request, due = comm.Iallgather(mine, asked), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > due:
            warnings.warn(WAITING, stacklevel=2)
            request.Wait()
        time.sleep(1e-3)
    pieces = [sparse.csr_array(own[overlap(slice(a, b), held)][:, c:d]) for a, b, c, d in asked]
    lengths = exchange(comm, [np.diff(piece.indptr) for piece in pieces], int)[0]
    indices = exchange(comm, [piece.indices for piece in pieces], int)[0]
    entries = exchange(comm, [piece.data for piece in pieces], own.dtype)[0]
    return compact(entries, indices, np.append(0, lengths.cumsum()), columns.stop - columns.start)


def compact(entries: NDArray[Any], indices: NDArray[Any], starts: NDArray[Any], columns: int) -> Any:
    """A CSR array with the narrowest indices that serve."""
    index = np.int32 if max(entries.size, columns) < 2**31 else np.int64
    parts = entries, indices.astype(index, copy=False), starts.astype(index, copy=False)
    return sparse.csr_array(parts, shape=(starts.size - 1, columns))
