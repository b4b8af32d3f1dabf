"""The characteristic matrix of a loop of any size, as a sparse sum of terms s^k e^(−sτ) M with k ≤ 1."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from lsopt.delay.network import terms_of
from lsopt.delay.sweep import log_determinants
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

DENSE = 120
"""Up to this order a batch of dense determinants is quicker than a sparse factorization for each."""

_BATCH_ENTRIES = 2**21


class LoopMatrix:
    """Δ(s) acts on the state, u, the controller's state and y. Its determinant is entire.

    Nothing is eliminated or collocated, so it serves neutral, advanced and descriptor systems alike.
    """

    def __init__(self, plant: Plant, K: Array) -> None:
        is_open = not K.any() and len(K) == plant.inputs
        self.size = plant.states + (0 if is_open else len(K) + plant.outputs)
        table = np.vstack([*_plant_entries(plant, len(K)), *_gain_entries(plant, K)])
        table = table[table[:, :2].max(axis=1) < self.size]
        places, place = np.unique(table[:, 1] * self.size + table[:, 0], return_inverse=True)
        kinds, kind = np.unique(table[:, 3] + 1j * table[:, 4], return_inverse=True)
        self.columns, self.rows = np.divmod(places.astype(int), self.size)
        self.taus, self.powers = kinds.real, kinds.imag
        self.terms = sparse.csr_array((table[:, 2], (place, kind)), shape=(places.size, kinds.size))
        self.longest = float(self.taus.max())

    def __call__(self, s: complex) -> Matrix:
        return self._assembled(self.terms @ self._weights(np.array([s]))[:, 0])

    def derivative(self, s: complex) -> Matrix:
        weights = (self.powers - self.taus * s**self.powers) * np.exp(-s * self.taus)
        return self._assembled(self.terms @ weights)

    def magnitudes(self, s: complex) -> Matrix:
        """For each entry of Δ, the size of the terms that it is made of."""
        return self._assembled(abs(self.terms) @ np.abs(self._weights(np.array([s]))[:, 0]))

    def solver(self, s: complex) -> Callable[..., Array]:
        """SuperLU's `solve` for Δ(s). Raises LinAlgError if that is exactly singular."""
        return self._factors(s).solve

    def logarithms(self, s: Array) -> Array:
        """log det Δ at each point, with any branch of the phase."""
        if self.size > DENSE:
            return np.array([self._logarithm(point) for point in s])
        found = []
        for batch in np.array_split(s, s.size * self.size**2 // _BATCH_ENTRIES + 1):
            matrices = np.zeros((batch.size, self.size, self.size), complex)
            matrices[:, self.rows, self.columns] = (self.terms @ self._weights(batch)).T
            found.append(log_determinants(matrices))
        return np.concatenate(found)

    def _weights(self, s: Array) -> Array:
        return np.where(self.powers[:, None], s, 1 + 0j) * np.exp(-s * self.taus[:, None])

    def _assembled(self, data: Array) -> Matrix:
        starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        return sparse.csc_array((np.ascontiguousarray(data), self.rows, starts), shape=(self.size,) * 2)

    def _factors(self, s: complex) -> linalg.SuperLU:
        try:
            return linalg.splu(self(s))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def _logarithm(self, s: complex) -> complex:
        try:
            factors = self._factors(s)
        except np.linalg.LinAlgError:
            return complex(-np.inf)
        swaps = _swaps(factors.perm_r) + _swaps(factors.perm_c)
        return complex(np.log(factors.U.diagonal()).sum() + 1j * np.pi * (swaps % 2))


def _swaps(order: Array) -> int:
    """The exchanges that make up a permutation: one fewer than its length, for each cycle."""
    n = order.size
    cycles = csgraph.connected_components(sparse.csr_array((np.ones(n), order, np.arange(n + 1))))[0]
    return n - int(cycles)


def _entries(M: Matrix, row: int, column: int, tau: float | Array, power: int = 0) -> Array:
    """A line (row, column, value, τ, k) for each entry. `tau` is one for all, or has the shape of M."""
    M = sparse.coo_array(M)
    taus = np.broadcast_to(tau, M.shape)[M.row, M.col]
    return np.column_stack([M.row + row, M.col + column, M.data, taus, np.full(M.nnz, power)])


def _plant_entries(plant: Plant, gain_rows: int) -> Iterator[Array]:
    u, y = plant.states, plant.states + gain_rows
    for terms in terms_of(plant):
        if terms.H is not None:
            yield _entries(terms.H, 0, 0, terms.tau, 1)
        for M, row, column in ((terms.A, 0, 0), (terms.B, 0, u), (terms.C, y, 0), (terms.D, y, u)):
            if M is not None:
                yield _entries(-M, row, column, terms.tau)
    yield _entries(np.eye(plant.outputs), y, y, 0.0)


def _gain_entries(plant: Plant, K: Array) -> Iterator[Array]:
    """(u, s z) − K (y, z), with the delays of the inputs and the outputs on the entries of K."""
    m, p, u = plant.inputs, plant.outputs, plant.states
    taus = np.zeros(K.shape)
    taus[:m] += 0 if plant.input_delay is None else plant.input_delay[:, None]
    taus[:, :p] += 0 if plant.output_delay is None else plant.output_delay
    yield _entries(np.eye(m), u, u, 0.0)
    yield _entries(np.eye(len(K) - m), u + m, u + m, 0.0, 1)
    yield _entries(-K[:, :p], u, u + len(K), taus[:, :p])
    yield _entries(-K[:, p:], u, u + m, taus[:, p:])
