"""Square sparse matrices whose rows are spread over a group. No rank ever holds a whole vector."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.group import Group
from lsopt.model.deferred import compact, exchange
from lsopt.model.matrices import Array, Matrix

CROSSINGS = 200
"""A shortest path may pass from rank to rank so often, and four times more for each rank."""


class Halo:
    """The entries at some `indices` of vectors of length n, most of which this rank holds. Collective."""

    def __init__(self, group: Group, n: int, indices: Array) -> None:
        self.comm: Any = group.comm
        rows = group.rows(n)
        is_foreign = (indices < rows.start) | (indices >= rows.stop)
        foreign, numbers = np.unique(indices[is_foreign], return_inverse=True)
        self.places, self.size = indices - rows.start, rows.stop - rows.start + foreign.size
        """Where the indices are in an `extended` vector, and its length."""
        self.places[is_foreign] = rows.stop - rows.start + numbers
        pieces = np.split(foreign, np.searchsorted(foreign, [own.stop for own in group.slices(n)[:-1]]))
        asked, self.sent = exchange(self.comm, pieces, int)
        self.asked, self.received = asked - rows.start, np.array([piece.size for piece in pieces])

    def extended(self, x: Array) -> Array:
        """This rank's rows of x, followed by the other entries."""
        extended = np.empty(self.size, x.dtype)
        extended[: x.size] = x
        self.comm.Alltoallv((x[self.asked], self.sent), (extended[x.size :], self.received))
        return extended

    def __call__(self, x: Array) -> Array:
        return self.extended(x)[self.places]


def product(group: Group, M: Matrix, x: Array) -> Array:
    """M x, given this rank's rows of both. M keeps the plan of the exchange, and so must not change."""
    if group.size == 1:
        return M @ x
    if not hasattr(M, "halo"):
        M.sum_duplicates()  # SciPy may do it at any time, and would reorder the entries that are shared here.
        M.halo = Halo(group, M.shape[1], M.indices)
        M.compact = compact(M.data, M.halo.places, M.indptr, M.halo.size)
    return M.compact @ M.halo.extended(x)


def transpose(group: Group, M: Matrix) -> Matrix:
    """This rank's rows of Mᵀ, given those of M."""
    if group.size == 1:
        return M.T
    n, own = M.shape[1], M.tocoo()
    rows, order = group.rows(n), np.argsort(own.col, kind="stable")
    ends = np.searchsorted(own.col[order], [part.stop for part in group.slices(n)[:-1]])
    i, j, entries = (
        exchange(group.comm, np.split(numbers[order], ends), numbers.dtype)[0]
        for numbers in (own.col.astype(int), own.row.astype(int) + rows.start, own.data)
    )
    mirror = sparse.csr_array((entries, (i - rows.start, j)), shape=M.shape)
    return compact(mirror.data, mirror.indices, mirror.indptr, n)


class RowMatrix:
    """This rank's rows of a matrix, which answers for the whole with this rank's rows of vectors."""

    def __init__(self, group: Group, own: Matrix) -> None:
        self.group, self.own, self.shape = group, own, own.shape

    def __abs__(self) -> "RowMatrix":
        return RowMatrix(self.group, abs(self.own))

    def __matmul__(self, x: Array) -> Array:
        return product(self.group, self.own, x)

    @cached_property
    def T(self) -> "RowMatrix":
        return RowMatrix(self.group, transpose(self.group, self.own))

    def sum(self, axis: int) -> Array:
        return (self if axis else self.T).own.sum(axis=1)

    def max(self) -> float:
        """Of this rank's rows alone."""
        return float(self.own.max())

    def diagonal(self) -> Array:
        return self.own.diagonal(self.group.rows(self.shape[1]).start)


def levels_of(group: Group, graph: Matrix, root: int) -> Array | None:
    """The distance of each node from the root in a symmetric graph, or −1; None if the budget runs out.

    Each rank searches its own nodes from the distances of their neighbours, until none changes.
    """
    size, n = graph.shape
    rows, halo = group.rows(n), Halo(group, n, graph.indices)
    is_foreign = halo.places >= size
    near, far = np.repeat(np.arange(size), np.diff(graph.indptr))[is_foreign], halo.places[is_foreign]
    inner, levels = graph[:, rows], np.full(size, np.inf)
    for _ in range(CROSSINGS + 4 * group.size):
        seeds = np.where(np.arange(rows.start, rows.stop) == root, 0, levels)
        np.minimum.at(seeds, near, halo.extended(levels)[far] + 1)
        nearer = np.flatnonzero(seeds < levels)
        if not group.sum(nearer.size):
            return np.where(np.isfinite(levels), levels, -1).astype(np.int32)
        if nearer.size:  # One more node leads to each of them, at its distance and one.
            lengths, ends = np.append(np.ones(inner.nnz), seeds[nearer] + 1), np.append(inner.indices, nearer)
            edges = compact(lengths, ends, np.append(inner.indptr, lengths.size), size + 1)
            levels = np.minimum(levels, csgraph.dijkstra(edges, indices=size)[:size] - 1)
    return None
