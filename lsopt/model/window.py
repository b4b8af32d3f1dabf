"""A distributed matrix whose rows any rank can fetch without the help of their owners, from an MPI window.

So a plant that all ranks have assembled may be used on only some of them.
"""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lsopt.model.deferred import Deferred, compact, on_ranks, overlap

_opened: list[tuple[Any, "weakref.ref[_Rows]"]] = []
"""Freeing a window is collective, so it waits until the same ranks open another."""


def exposed(comm: Any, own: Any, first: int, shape: tuple[int, int]) -> Any:
    """This rank has its `own` rows, from the `first`. Gathered where MPI has no windows. Collective."""
    from mpi4py import MPI

    _free_unused(comm)
    own = sparse.csr_array(own)
    parts = own.indptr.astype(np.int64), own.data, own.indices.astype(_index_type(shape), copy=False)
    try:
        window = MPI.Win.Allocate(sum(part.nbytes for part in parts), comm=comm)
    except MPI.Exception:
        return on_ranks(comm, own, first, shape).whole()
    window.Lock(comm.rank)
    np.concatenate([part.view(np.uint8) for part in parts], out=np.frombuffer(window.tomemory(), np.uint8))
    window.Unlock(comm.rank)
    holdings = np.empty((comm.size, 3), int)
    comm.Allgather(np.array([first, own.shape[0], own.nnz]), holdings)
    rows = _Rows(window, holdings, shape, own.dtype)
    _opened.append((window, weakref.ref(rows)))
    return Deferred(shape, rows.block, is_distributed=True)


class _Rows:
    """Each rank's part of the window has the row pointers, the entries and the columns of a CSR array."""

    def __init__(self, window: Any, holdings: NDArray[Any], shape: tuple[int, int], dtype: Any) -> None:
        self.window, self.holdings, self.shape, self.dtype = window, holdings, shape, np.dtype(dtype)

    def block(self, rows: slice, columns: slice) -> Any:
        index, pieces = _index_type(self.shape), []
        for owner, (first, count, total) in enumerate(self.holdings.tolist()):
            own = overlap(rows, slice(first, first + count))
            if own.start < own.stop:
                starts = self._fetch(owner, 0, np.dtype(np.int64), own.start, own.stop + 1)
                offset, span = 8 * (count + 1), (int(starts[0]), int(starts[-1]))
                entries = self._fetch(owner, offset, self.dtype, *span)
                indices = self._fetch(owner, offset + total * self.dtype.itemsize, index, *span)
                pieces.append(compact(entries, indices, starts - starts[0], self.shape[1])[:, columns])
        empty = sparse.csr_array((0, columns.stop - columns.start), dtype=self.dtype)
        return sparse.csr_array(sparse.vstack([empty, *pieces], format="csr"))

    def _fetch(self, owner: int, offset: int, dtype: np.dtype[Any], start: int, stop: int) -> NDArray[Any]:
        from mpi4py import MPI

        values = np.empty(stop - start, dtype)
        if values.size:
            self.window.Lock(owner, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)  # Nobody writes any more.
            self.window.Get(values, owner, offset + start * dtype.itemsize)
            self.window.Unlock(owner)
        return values


def _index_type(shape: tuple[int, int]) -> np.dtype[Any]:
    return np.dtype(np.int32 if shape[1] < 2**31 else np.int64)


def _free_unused(comm: Any) -> None:
    from mpi4py import MPI

    for window, rows in list(_opened):
        groups = window.Get_group(), comm.Get_group()
        is_theirs = MPI.Group.Compare(*groups) == MPI.IDENT
        for group in groups:
            group.Free()
        users = np.array([int(rows() is not None)])
        if is_theirs:
            comm.Allreduce(MPI.IN_PLACE, users)
            if not users[0]:
                _opened[:] = [entry for entry in _opened if entry[0] is not window]
                window.Free()
