"""Long vectors whose rows are spread over the ranks of a group."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from lsopt.model.matrices import Array

_DRAW = 2**14
"""Random vectors are drawn in pieces of this length, so that they do not depend on the group's size."""


class Group:
    """The ranks that share one matrix. Each holds a contiguous slice of the rows of every long vector.

    Without a communicator this is one process that holds everything. Every method is collective.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = 0 if self.comm is None else comm.rank
        self.size: int = 1 if self.comm is None else comm.size

    def slices(self, n: int) -> list[slice]:
        return [slice(a, b) for a, b in pairwise(n * rank // self.size for rank in range(self.size + 1))]

    def rows(self, n: int) -> slice:
        """This rank's share of n rows."""
        return self.slices(n)[self.rank]

    def sum(self, local: Any) -> Any:
        if self.comm is None:
            return local
        part = np.array(local, order="C")
        total = np.empty_like(part)
        self.comm.Allreduce(part, total)
        return total[()]

    def each(self, number: float) -> Array:
        """The number of each rank."""
        return self.gather(np.array([number]), self.size)

    def all(self, local: Array) -> bool:
        return not self.sum(int(not local.all()))

    def max(self, local: Array) -> float:
        return float(self.each(local.astype(float, copy=False).max(initial=-np.inf)).max())

    def quantile(self, local: Array, share: float) -> float:
        """The entry that this share of some positive numbers lies below, by bisection on their bits."""
        bits, place = np.sort(local).view(np.int64), int(share * (self.sum(local.size) - 1))
        found = 0
        if not self.sum(local.size):
            return 0.0
        for bit in reversed(range(63)):
            if self.sum(np.searchsorted(bits, found + 2**bit)) <= place:
                found += 2**bit
        return float(np.int64(found).view(float))

    def gather(self, local: Array, n: int) -> Array:
        """The whole of one vector, on every rank."""
        if self.comm is None:
            return local
        whole = np.empty(n, local.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(local), (whole, [s.stop - s.start for s in self.slices(n)]))
        return whole

    def inner(self, X: Array, Y: Array) -> Array:
        """XᴴY."""
        return self.sum((Y.conj().T @ X).conj().T if np.iscomplexobj(X) else real_times(X.T, Y))

    def norm(self, X: Array) -> Any:
        """The length of a vector, or of each column."""
        squares = np.vdot(X, X).real if X.ndim == 1 else np.einsum("ij,ij->j", X.conj(), X).real
        return np.sqrt(self.sum(squares))

    def triangle(self, X: Array) -> Array:
        """R in X = QR, from the triangles of blocks of rows, which fit the cache."""
        k = X.shape[1]
        block = max(4096, 8 * k)
        stack = np.zeros((self.size, k, k), X.dtype)
        R = _triangle(np.vstack([_triangle(X[i : i + block]) for i in range(0, len(X), block)]))
        stack[self.rank, : len(R)] = R
        return _triangle(self.sum(stack).reshape(-1, k))

    def gaussian(self, n: int, *seed: int) -> Array:
        """This rank's rows of a standard normal vector."""
        rows = self.rows(n)
        first, last = rows.start // _DRAW, (rows.stop - 1) // _DRAW
        pieces = [
            np.random.default_rng([*seed, piece]).standard_normal(min(_DRAW, n - piece * _DRAW))
            for piece in range(first, last + 1)
        ]
        return np.concatenate(pieces)[rows.start - first * _DRAW : rows.stop - first * _DRAW]

    def project_out(self, Q: Array, X: Array) -> Array:
        """X − Q QᴴX."""
        return X - combine(Q, self.inner(Q, X)) if Q.shape[1] else X

    def complement(self, Q: Array, X: Array, tolerance: float) -> Array:
        """Orthonormal columns that extend Q to span X, but for directions of weight below `tolerance`."""
        for floor in (tolerance, 0.5):  # The second pass restores what the first loses to cancellation.
            if X.shape[1] == 0:
                break
            X = self.project_out(Q, X)
            _, weights, directions = linalg.svd(self.triangle(X), lapack_driver="gesvd")
            kept = weights > floor
            X = combine(X, directions[kept].conj().T / weights[kept])
        return X

    def normalized(self, X: Array) -> Array:
        """The nonzero columns of X, scaled to length one."""
        lengths = self.norm(X)
        return X[:, lengths > 0] / lengths[lengths > 0]


def real_times(M: Array, X: Array) -> Array:
    """M X for real M, without the complex copy of M that NumPy would make for complex X."""
    return M @ X.real + 1j * (M @ X.imag) if np.iscomplexobj(X) else M @ X


def combine(Q: Array, weights: Array) -> Array:
    """Q · weights, with each long column contiguous in memory."""
    if np.iscomplexobj(weights) and not np.iscomplexobj(Q):
        return combine(Q, weights.real) + 1j * combine(Q, weights.imag)
    return (np.ascontiguousarray(weights.T) @ Q.T).T


def real_parts(X: Array) -> Array:
    """Real columns whose span holds X and its conjugate."""
    return np.hstack([X.real, X.imag]) if np.iscomplexobj(X) else X


def _triangle(X: Array) -> Array:
    return np.asarray(np.linalg.qr(X, mode="r"))
