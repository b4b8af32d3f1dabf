"""The characteristic matrix of a loop with many states and few channels, through the eigenvectors of A.

With A = V diag(p) V⁻¹, det Δ(s) = Π (s − pᵢ) · det(I − (M + G(s)) Θ), and G is a sum of partial fractions. So
after one eigendecomposition a point costs O(n), and a root's error, taken on the given matrices, O(n²).
"""

from dataclasses import dataclass, field, fields

import numpy as np
from scipy import linalg

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.chebyshev import Disc
from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array

FEWEST_STATES, STATES_PER_CHANNEL = 60, 10
"""With fewer, the whole matrix costs no more."""

WORST_CONDITION = 1e5
"""Of a pole. The count needs G to far more digits than the eleven that this leaves beside a simple pole."""

NEAR, MOMENTS = 3.0, 24
"""A disc's model has the poles within so many radii, and so many moments of the rest: an error of 3⁻²⁴."""

REAL = 1e-7
"""An estimate this near to the real axis, in radii, is real but for the rounding of complex arithmetic."""

_BATCH_ENTRIES = 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagonal(Characteristic):
    values: Array
    V: Array
    inverse: Array
    L: Array = field(repr=False)
    """V⁻¹L."""
    R: Array = field(repr=False)
    """R V."""

    @classmethod
    def of(cls, system: Characteristic) -> "Diagonal | None":
        """None if it does not pay, or A is nearly defective."""
        A, L, R, _ = system.blocks
        if len(A) < max(FEWEST_STATES, STATES_PER_CHANNEL * len(R)) or len(R) == 0:
            return None
        values, V = linalg.eig(A)
        # Invert the real basis of the same subspaces, at a quarter of the cost.
        first = np.flatnonzero(values.imag > 0)
        try:
            inverse = np.linalg.inv(np.where(values.imag < 0, -V.imag, V.real)).astype(complex)
        except np.linalg.LinAlgError:
            return None
        inverse[first] = (inverse[first] - 1j * inverse[first + 1]) / 2
        inverse[first + 1] = inverse[first].conj()
        if not np.linalg.norm(inverse, axis=1).max() < WORST_CONDITION:
            return None
        given = {own.name: getattr(system, own.name) for own in fields(Characteristic)}
        return cls(**given, values=values, V=V, inverse=inverse, L=inverse @ L, R=R @ V)

    @property
    def poles(self) -> Array:
        return self.values

    @property
    def cost(self) -> int:
        return self.states + 4 * self.channels.size**2

    def only(self, chosen: Array) -> Characteristic:
        given = vars(super().only(chosen))
        return Diagonal(
            **given, values=self.values, V=self.V, inverse=self.inverse, L=self.L[:, chosen], R=self.R[chosen]
        )

    def transfer(self, s: Array, power: int = 1) -> Array:
        q = self.channels.size
        residues = (self.R.T[:, :, None] * self.L[:, None, :]).reshape(self.states, -1)
        batches = np.array_split(s, s.size * self.states // _BATCH_ENTRIES + 1)
        return np.vstack([self._fractions(b) ** power @ residues for b in batches]).reshape(s.size, q, q)

    def estimates(self, disc: Disc) -> Array:
        is_near = np.abs(self.values - disc.centre) < NEAR * disc.radius
        T, R = 1 / (disc.centre - self.values[~is_near]), self.R[:, ~is_near]
        B = T[:, None] * self.L[~is_near]
        # The far part is R (I + (s − c) T)⁻¹B. As T is normal, its projection has no pole near the disc.
        powers = (T * NEAR * disc.radius)[:, None] ** np.arange(MOMENTS)
        Q = linalg.qr(
            (powers[:, :, None] * B[:, None]).reshape(T.size, -1 if T.size else 0), mode="economic"
        )[0]
        inverse = np.linalg.inv(Q.conj().T @ (T[:, None] * Q))
        A = linalg.block_diag(np.diag(self.values[is_near]), disc.centre * np.eye(len(inverse)) - inverse)
        L, R = (
            np.vstack([self.L[is_near], inverse @ (Q.conj().T @ B)]),
            np.hstack([self.R[:, is_near], R @ Q]),
        )
        found = linalg.eigvals(self.channels.closed(A, L, R, self.blocks[3], disc)[0])
        return np.where(np.abs(found.imag) < REAL * disc.radius, found.real, found)

    def newton_steps(self, s: Array) -> Array:
        theta, taus = self.weights(s)[:, None, self.states :], self.channels.taus
        loop = (self.blocks[3] + self.transfer(s)) * theta
        slope, difference = self.transfer(s, 2) * theta + loop * taus, np.eye(taus.size) - loop
        steps, inexact = np.zeros(s.size, complex), np.linalg.slogdet(difference)[0] != 0
        traces = np.linalg.solve(difference[inexact], slope[inexact]).trace(axis1=1, axis2=2)
        steps[inexact] = 1 / (traces + self._fractions(s[inexact]).sum(axis=1))
        return steps

    def distances(self, s: Array) -> Array:
        """The relative distance to a root, which says nothing of how sensitive that is."""
        return np.abs(self.newton_steps(s)) / (np.abs(s) + 1 / self.channels.taus.max()) / 16

    def is_clear(self, s: complex, root: complex) -> bool:
        return False

    def couplings(self, roots: Array) -> tuple[Array, Array, Array, Array]:
        n, weights, random = self.states, self.weights(roots), np.random.default_rng(0)
        left, right = random.standard_normal((2, roots.size, len(self.S))) + 0j
        # Inverse iteration, beside each root so that the matrix is regular.
        near = roots + 8 * EPS * (np.abs(roots) + 1 / self.channels.taus.max())
        fractions, theta = self._fractions(near), self.weights(near)[:, n:]
        difference = np.eye(len(self.R)) - (self.blocks[3] + self.transfer(near)) * theta[:, None]
        for _ in range(2):
            x, y = fractions * right[:, :n], fractions * left[:, :n]
            v = np.linalg.solve(difference, (right[:, n:] + x @ self.R.T)[..., None])[..., 0]
            z = np.linalg.solve(difference.transpose(0, 2, 1), (left[:, n:] + y @ self.L * theta)[..., None])[
                ..., 0
            ]
            x, y = x + fractions * ((theta * v) @ self.L.T), y + fractions * (z @ self.R)
            found = np.hstack([y @ self.inverse, z]), np.hstack([x @ self.V.T, v])
            left, right = (np.hstack([M / np.abs(M).max(axis=1, keepdims=True), 0 * v]) for M in (y, x))
        left, right = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in found)
        taus = np.append(np.zeros(n), self.channels.taus)
        overlap = (left * (right * (taus == 0) + (weights * taus * right) @ self.S.T)).sum(axis=1)
        left = left / np.where(np.abs(overlap) > EPS**2, overlap, EPS**2)[:, None]
        diagonal = right * np.where(taus == 0, roots[:, None], 1)
        rounding = EPS * (np.abs(diagonal) + np.abs(weights * right) @ self.size.T)
        errors = (np.abs(left) * (np.abs(diagonal - (weights * right) @ self.S.T) + rounding)).sum(axis=1)
        return left @ self.drive, (weights * right) @ self.sense.T, np.linalg.norm(left, axis=1), errors

    def _fractions(self, s: Array) -> Array:
        """1/(s − p), where a point on a pole is moved off it by a rounding."""
        offsets = s[:, None] - self.values
        if not offsets.all():
            offsets = np.where(
                offsets == 0, EPS * (np.abs(self.values) + 1 / self.channels.taus.max()), offsets
            )
        return 1 / offsets
