"""The diagonal blocks that sparse symmetric matrices M₀, M₁, … share, and sums over their entries."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from lsopt.bmi.leading import dominant_basis
from lsopt.eigen.backend import Backend
from lsopt.eigen.system import DENSE_POSSIBLE
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.symmetric import Eigenpairs

STACKED = 8
"""Blocks up to this order share an array with their like, since a call costs more than their arithmetic."""

MAX_PAIRS = 2**24
"""The most pairs of places for which a Schur complement is formed all at once."""

SPARSE_ORDER, SPARSE_FILL = 600, 0.02
"""Above this order and below this share of nonzeros, the back end finds leading eigenvalues faster."""

RESIDUAL = 1e-9
"""Of an eigenvector from the back end, relative to the spread of the spectrum."""


class Entries(NamedTuple):
    """M[term] has the `value` at (`row`, `column`). Both triangles are listed, and repeats add up."""

    term: Array
    row: Array
    column: Array
    value: Array

    @classmethod
    def joined(cls, *parts: "Entries") -> "Entries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, chosen: Array | slice) -> "Entries":
        return Entries(*(array[chosen] for array in self))


class Stack:
    """Blocks of one order. Their values travel as an array of the shape (blocks, order, order).

    `rows` has a line for each block, with its rows in the whole matrix. The `entries` count rows within their
    `block`, and are sorted by it.
    """

    def __init__(self, rows: Array, block: Array, entries: Entries, terms: int) -> None:
        self.rows, self.block, self.entries, self.terms = rows, block, entries, terms
        self.count, self.order = rows.shape
        self._places = (block * self.order + entries.row) * self.order + entries.column

    def combined(self, weights: Array) -> Array:
        """Σₜ weights[t] Mₜ."""
        values = self.entries.value * weights[self.entries.term]
        sums = np.bincount(self._places, values, self.count * self.order**2)
        return sums.astype(float, copy=False).reshape(self.count, self.order, self.order)

    def traces(self, Z: Array) -> Array:
        """tr(MₜZ) for each t: the adjoint of `combined`."""
        return np.bincount(self.entries.term, self.entries.value * Z.ravel()[self._places], self.terms)

    def projected(self, block: int, P: Array, Q: Array) -> Array:
        """PᵀMₜQ in one block, for each t."""
        term, row, column, value = self.entries.at(slice(*np.searchsorted(self.block, [block, block + 1])))
        products = np.empty((self.terms, P.shape[1], Q.shape[1]))
        for j, q in enumerate(Q.T):
            images = sparse.coo_array((value * q[column], (term, row)), (self.terms, self.order))
            products[:, :, j] = images @ P
        return products

    def add_schur(self, H: Array, A: Array, B: Array) -> None:
        """Add tr(MₛAMₜB) to H[s, t] for s, t > 0 (Fujisawa, Kojima and Nakata, 1997, formulas 3 and 2)."""
        terms, r, c, C = self._varying
        if self.order <= STACKED or r.size**2 <= min(MAX_PAIRS, 2 * terms.size * self.order**2):
            K = A[:, c[:, None], r] * B[:, r[:, None], c]
            if self.count == 1:
                H[np.ix_(terms, terms)] += C @ (C @ K[0]).T
            elif r.size:
                diagonal = np.arange(self.count + 1)
                H[np.ix_(terms, terms)] += (
                    C @ sparse.bsr_array((K, diagonal[:-1], diagonal)) @ C.T
                ).toarray()
            return
        for t, first, last in zip(terms, C.indptr[:-1], C.indptr[1:], strict=True):
            places = C.indices[first:last]
            used, local = np.unique([r[places], c[places]], return_inverse=True)
            M = np.zeros((used.size, used.size))
            M[tuple(local.reshape(2, -1))] = C.data[first:last]
            H[t, terms] += C @ (A[0][:, used] @ M @ B[0][used])[r, c]

    def leading(self, weights: Array, count: int, backend: Backend | None) -> list[Eigenpairs]:
        """For each block of Σₜ weights[t] Mₜ, its `count` leading eigenpairs."""
        if backend is not None and self.is_sparse and 20 * count < self.order:
            try:
                return [_sparse_leading(self.as_sparse(weights), count, backend)]
            except (SolverError, linalg.LinAlgError) as error:
                if self.order > DENSE_POSSIBLE:
                    raise SolverError(
                        f"the eigensolve of a block of order {self.order:,} failed: {error}"
                    ) from None
        blocks, n = self.combined(weights), self.order
        if n > max(STACKED, 4 * count):
            with suppress(linalg.LinAlgError):  # In a tight cluster, LAPACK may fail to tell a subset apart.
                values, vectors = linalg.eigh(blocks[0], subset_by_index=(n - count, n - 1))
                if values.size == count:
                    return [Eigenpairs(values[::-1], vectors[:, ::-1])]
        values, vectors = np.linalg.eigh(blocks)
        return list(map(Eigenpairs, values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]))

    @property
    def is_sparse(self) -> bool:
        return self.order > SPARSE_ORDER and self.block.size < SPARSE_FILL * self.order**2

    def as_sparse(self, weights: Array) -> Matrix:
        """Σₜ weights[t] Mₜ, in a stack of one block."""
        term, row, column, value = self.entries
        return sparse.csr_array((value * weights[term], (row, column)), (self.order, self.order))

    @cached_property
    def _varying(self) -> tuple[Array, Array, Array, Matrix]:
        """The terms t > 0 that occur, the places (r, c) that they fill, and a row of values for each term."""
        varies = self.entries.term > 0
        term, row, column, value = self.entries.at(varies)
        terms, term = np.unique(term, return_inverse=True)
        places, place = np.unique(row * self.order + column, return_inverse=True)
        shape = terms.size, self.count * places.size
        C = sparse.csr_array((value, (term, self.block[varies] * places.size + place)), shape)
        return terms, places // self.order, places % self.order, C


def stacks_of(entries: Entries, order: int, terms: int) -> list[Stack]:
    """Split the matrices along the connected components of their joint pattern."""
    pattern = sparse.coo_array((np.ones(entries.row.size), (entries.row, entries.column)), (order, order))
    _, component = connected_components(pattern, directed=False)
    size = np.bincount(component)[component]
    _, stack = np.unique(np.where(size <= STACKED, size, STACKED + 1 + component), return_inverse=True)
    rows = np.lexsort((component, stack))
    position = np.argsort(rows)
    entries = entries.at(np.argsort(position[entries.row], kind="stable"))
    row, column = position[entries.row], position[entries.column]

    stacks, first = [], 0
    for last in np.bincount(stack).cumsum():
        n, inside = size[rows[first]], slice(*np.searchsorted(row, [first, last]))
        block, local = np.divmod(row[inside] - first, n)
        own = Entries(entries.term[inside], local, (column[inside] - first) % n, entries.value[inside])
        stacks.append(Stack(rows[first:last].reshape(-1, n), block, own, terms))
        first = last
    return stacks


def _sparse_leading(M: Matrix, count: int, backend: Backend) -> Eigenpairs:
    """By shift and invert from above Gershgorin's bound, and then from just above the first estimate."""
    n, diagonal = M.shape[0], M.diagonal()
    radii = abs(M).sum(axis=1) - np.abs(diagonal)
    top = (diagonal + radii).max()
    spread = top - (diagonal - radii).min() or abs(top) or 1.0

    def nearest(shift: float, wanted: int, tolerance: float) -> tuple[Eigenpairs, Array]:
        factors = backend.factorizers(False)[0](sparse.csr_array(shift * sparse.eye_array(n) - M))
        Q = dominant_basis(lambda b: factors.solve(b, False), n, wanted, tolerance, backend)
        if not Q.size:
            raise SolverError("no eigenvalue converged")
        values, U = np.linalg.eigh(Q.T @ (M @ Q))
        values, Q = values[::-1][:wanted], Q @ U[:, ::-1][:, :wanted]
        return Eigenpairs(values, Q), np.linalg.norm(M @ Q - Q * values, axis=0)

    (values, _), residuals = nearest(top + 1e-6 * spread, 1, 1e-3)
    return nearest(values[0] + 4 * residuals[0] + 1e-6 * spread, count, RESIDUAL)[0]
