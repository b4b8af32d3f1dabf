"""The rank test of Popov, Belevitch and Hautus, which holds for repeated and defective eigenvalues too.

With Δ(s) = sE − A − Σ (Aᵢ − s Hᵢ) e^(−sτᵢ), no input reaches the mode λ if [Δ(λ), B(λ)] lacks full row rank,
and no output sees it if [Δ(λ)ᵀ, C(λ)ᵀ] does.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from lsopt.eigen.fill import SLOWER, fill_of
from lsopt.eigen.group import Group
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Plant
from lsopt.norms.channels import equilibrated
from lsopt.norms.states import Terms

DEFICIENT = 1e-13
"""With rows of unit size, a smaller singular value is a few hundred roundings away from zero."""

SCATTERED, NEWTON_STEPS = 1e-2, 12
"""Rounding scatters a k-fold eigenvalue by ε^(1/k). Below this singular value, which serves up to k = 8,
Newton's method looks for the point nearby at which the rank falls."""

WHOLE = 200
"""Up to this many states every left vector is tried, and beyond that those of a Krylov space."""

OFFSET, KRYLOV_STEPS = 1e-3, 8
"""The distance of its shift from the eigenvalue, as a share of that to the next one, and its blocks."""


def lost_ranks(plant: Plant, value: complex, spacing: float) -> tuple[complex | None, complex | None]:
    """Where, within rounding of this eigenvalue, the inputs and the outputs lose rank; None if they do not.

    `spacing` is about the distance to the next distinct eigenvalue, or zero if none is known.
    """
    if fill_of(plant.A).work > SLOWER:  # A piece of advice is not worth that factorization.
        return None, None
    pencil = _Characteristic(equilibrated(plant), value, spacing)
    return pencil.lost_rank(False), pencil.lost_rank(True)


class _Characteristic:
    """Δ(s) beside one eigenvalue."""

    def __init__(self, plant: Plant, value: complex, spacing: float) -> None:
        self.plant, self.value, self.A = plant, value, sparse.csr_array(plant.A)
        self.E = sparse.csr_array(sparse.eye_array(plant.states) if plant.E is None else plant.E)
        self.sizes = sum((abs(sparse.csr_array(d.A)) for d in plant.delays if d.A is not None), abs(self.A))
        rows, masses = self.sizes.sum(axis=1), abs(self.E).sum(axis=1)
        moving = (rows > 0) & (masses > 0)
        self.rate = float((rows[moving] / masses[moving]).min()) if moving.any() else 1.0
        """That of the slowest equation, which stands in for an integrator's."""
        self.step = OFFSET * (spacing or self.rate)
        self.factors = cache(lambda: splu(sparse.csc_array(self._varying(value + self.step) - self.A)))

    def lost_rank(self, transposed: bool) -> complex | None:
        sizes = (self.sizes + (abs(self.value) + self.rate) * abs(self.E)).sum(axis=int(not transposed))
        sizes = np.where(sizes > 0, sizes, 1.0)
        lengths = np.linalg.norm(self._channels(self.value, transposed) / sizes[:, None], axis=0)
        try:
            U = self._left_vectors(transposed, sizes, lengths.size + 1)
        except RuntimeError:  # SuperLU finds the shift singular.
            return None

        def rows(s: complex) -> Array:
            delta = self._varying(s) - self.A
            channels = self._channels(s, transposed) / np.where(lengths > 0, lengths, 1)
            return np.hstack([dense((delta if transposed else delta.T) @ U).T, U.T @ channels])

        s = self.value
        for _ in range(NEWTON_STEPS):
            left, singular, right = linalg.svd(rows(s), full_matrices=False, lapack_driver="gesvd")
            if singular[-1] <= DEFICIENT:
                # Newton's method must not have left for another eigenvalue.
                between = rows((s + self.value) / 2)[:, : self.plant.states]
                return s if linalg.svdvals(between)[-1] <= 10 * DEFICIENT else None
            slope = left[:, -1].conj() @ (rows(s + self.step) - rows(s - self.step)) @ right[-1].conj()
            if singular[-1] > SCATTERED or abs(slope) < singular[-1] * self.step / (abs(s) + self.rate):
                break
            s -= 2 * self.step * singular[-1] / slope
        return None

    def _left_vectors(self, transposed: bool, sizes: Array, block: int) -> Array:
        """Columns, orthonormal once multiplied by `sizes`, whose span holds left null vectors of Δ(λ).

        They are the fixed points of Δ(σ)⁻ᵀ (Δ(σ) − Δ(λ))ᵀ. One more than there are channels is enough.
        """
        n, group, scale = self.plant.states, Group(), sizes[:, None]
        if n <= WHOLE:
            return np.eye(n) / scale
        change = self._varying(self.value + self.step) - self._varying(self.value)
        U, X = np.empty((n, 0), complex), np.random.default_rng(0).standard_normal((n, block)) + 0j
        for _ in range(KRYLOV_STEPS):
            forcing = (change if transposed else change.T) @ (X / scale)
            X = scale * self.factors().solve(forcing, "N" if transposed else "T")
            X = group.complement(U, group.normalized(X), DEFICIENT / 100)
            if X.shape[1] == 0:
                break
            U = np.hstack([U, X])
        return U / scale

    def _varying(self, s: complex) -> Matrix:
        """Δ(s) + A."""
        total: Any = complex(s) * self.E
        for delay in self.plant.delays:
            for M, factor in ((delay.A, -1), (delay.H, s)):
                if M is not None:
                    total = total + factor * np.exp(-s * delay.tau) * sparse.csr_array(M)
        return total

    def _channels(self, s: complex, transposed: bool) -> Array:
        terms = Terms.at(self.plant, s)
        return terms.C.T if transposed else terms.B
