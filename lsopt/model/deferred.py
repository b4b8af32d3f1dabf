"""Large matrices that stay in their file, or on their ranks, until a block of them is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

LARGE = 20_000
"""A plant with up to so many states is always whole on every rank."""


@dataclass(frozen=True, eq=False)
class Deferred:
    shape: tuple[int, int]
    block: Callable[[slice, slice], Any]
    """The dense or sparse entries in these rows and columns, whose slices have a start and a stop."""
    is_distributed: bool = False
    """Whether the ranks hold one matrix between them, and not a copy each."""
    ndim = 2

    @classmethod
    def of(cls, matrix: Any) -> "Deferred":
        if isinstance(matrix, Deferred):
            return matrix
        return cls(matrix.shape, lambda rows, columns: matrix[rows][:, columns])

    def transposed(self) -> "Deferred":
        return Deferred(
            self.shape[::-1], lambda rows, columns: self.block(columns, rows).T, self.is_distributed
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
    """A matrix whose rows lie on the ranks of `comm` in order. This one has its `own`, from the `first`.

    All must ask together, each for a block of its choice.
    """
    return Deferred(shape, partial(_block, comm, own, slice(first, first + own.shape[0])), True)


def exchange(comm: Any, pieces: Sequence[NDArray[Any]], dtype: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Send a piece to each rank. Returns those that arrive, joined in the senders' order, and their sizes."""
    sent, sizes = np.array([piece.size for piece in pieces]), np.empty(comm.size, int)
    comm.Alltoall(sent, sizes)
    received = np.empty(sizes.sum(), dtype)
    comm.Alltoallv((np.concatenate(pieces, dtype=dtype), sent), (received, sizes))
    return received, sizes


def _block(comm: Any, own: Any, held: slice, rows: slice, columns: slice) -> Any:
    asked = np.empty((comm.size, 4), int)
    comm.Allgather(np.array([rows.start, rows.stop, columns.start, columns.stop]), asked)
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
