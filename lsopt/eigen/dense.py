"""Eigenvalues of small pencils, by LAPACK."""

from functools import cache
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.eigen.balance import scaled, scalings
from lsopt.eigen.modes import EPS, Modes
from lsopt.eigen.verdict import verdict
from lsopt.model.feedback import Feedback
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

WELL_CONDITIONED = 1e4
"""Below this condition number E is inverted, since QR is several times faster than QZ."""


class DenseLoop:
    """A plant augmented by the states of a controller, so that the closed loop is (A + B K C, E)."""

    def __init__(self, plant: Plant, order: int) -> None:
        identity, self.discrete = np.eye(order), plant.dt is not None
        self.A = linalg.block_diag(dense(plant.A), 0 * identity)
        self.B, self.C = linalg.block_diag(plant.B, identity), linalg.block_diag(plant.C, identity)
        self.E = None if plant.E is None else linalg.block_diag(dense(plant.E), identity)
        if self.E is not None and np.linalg.cond(self.E) < WELL_CONDITIONED:
            self.A, self.B, self.E = np.linalg.solve(self.E, self.A), np.linalg.solve(self.E, self.B), None

    def closed(self, K: Array) -> Array:
        return self.A + self.B @ K @ self.C

    def modes(self, feedback: Feedback) -> tuple[Modes, Array, Array]:
        """The whole finite spectrum with a verdict, and the rows uᴴ and vᵀ. Raises LinAlgError."""
        K = feedback.G
        A, E = self.closed(K), np.eye(len(self.A)) if self.E is None else self.E
        values, left, right = leading_modes(A, self.E, len(A), self.discrete)
        lengths = np.linalg.norm(right, axis=1, keepdims=True)
        left, right = left * lengths, right / lengths
        # Rounding while the loop is formed counts too, so sizes are taken before its terms cancel.
        size = np.abs(self.A) + feedback.amplification * np.abs(self.B) @ np.abs(K) @ np.abs(self.C)
        residuals = np.abs(right @ A.T - values[:, None] * (right @ E.T))
        rounding = EPS * (np.abs(right) @ size.T + np.abs(values[:, None]) * (np.abs(right) @ np.abs(E).T))
        errors = (np.abs(left) * (residuals + rounding)).sum(axis=1)

        scales = cache(lambda: scalings(size, self.E))

        @cache
        def is_clear(s: complex) -> bool:
            noise = 4 * EPS * np.linalg.norm(scaled(size + abs(s) * np.abs(E), *scales()))
            return bool(linalg.svdvals(scaled(s * E - A, *scales()))[-1] > noise)

        conditions = np.linalg.norm(left, axis=1)
        error, stable = verdict(values, errors, is_clear, self.discrete)
        check = "dense" if error < np.inf else "none"
        inputs, outputs = left @ self.B, right @ self.C.T
        modes = Modes(
            values, inputs, outputs, conditions, errors, -np.inf, check, stable, None, self.discrete, error
        )
        return modes, left, right


def leading_modes(
    A: Array, E: Array | None, count: int, discrete: bool = False
) -> tuple[Array, Array, Array]:
    """Return up to `count` rightmost finite eigenvalues with Im λ ≥ 0, and the rows uᴴ and vᵀ of each.

    The vectors are scaled to uᴴEv = 1. Raises LinAlgError if the pencil is singular or LAPACK fails.
    """
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("the closed loop overflows")
    real, imaginary, U, V, info = _qr_algorithm(A) if E is None else _qz_algorithm(A, E)
    if info:
        raise np.linalg.LinAlgError("LAPACK's iteration does not converge")
    upper = np.flatnonzero(imaginary >= 0)
    leads = np.hypot(real, imaginary) if discrete else real
    chosen = upper[np.argsort(-leads[upper], kind="stable")[:count]]
    # LAPACK keeps the imaginary part of a complex vector in the next column.
    paired = imaginary[chosen] > 0
    partner, weight = chosen + paired, 1j * paired[:, None]
    left, right = U.T[chosen] - weight * U.T[partner], V.T[chosen] + weight * V.T[partner]
    overlap = ((left if E is None else left @ E) * right).sum(axis=1)
    overlap[np.abs(overlap) < EPS**2] = EPS**2  # An exactly defective eigenvalue has no finite gradient.
    return real[chosen] + 1j * imaginary[chosen], left / overlap[:, None], right


def finite_count(A: Array, E: Array) -> int:
    """The number of finite eigenvalues, by Van Dooren's staircase. Raises LinAlgError for a singular pencil.

    QZ alone cannot tell: rounding turns an infinite eigenvalue of index k into one of size ε^(−1/k).
    """
    tolerance, norm_A, norm_E = 8 * np.sqrt(len(A)) * EPS, np.linalg.norm(A), np.linalg.norm(E, 2)
    while len(A):  # Each pass removes at least one row.
        U, weights, _ = linalg.svd(E, lapack_driver="gesvd")
        rank = int((weights > tolerance * norm_E).sum())
        if rank == len(A):
            break
        # The equations without a derivative confine the state to their null space.
        _, strengths, Vt = linalg.svd(U[:, rank:].T @ A, lapack_driver="gesvd")
        if strengths[-1] <= 10 * len(A) * EPS * norm_A:
            raise np.linalg.LinAlgError("the pencil (A, E) is singular: det(sE − A) is zero for every s")
        inside = Vt[len(A) - rank :].T
        A, E = U[:, :rank].T @ A @ inside, U[:, :rank].T @ E @ inside
        tolerance *= min(norm_A / strengths[-1], 1e3)  # The null space is known no better than this.
    return len(A)


def _qr_algorithm(A: Array) -> tuple[Any, ...]:
    # The default workspace is the smallest, which rules out the blocked code.
    return lapack.dgeev(A, lwork=max(64 * len(A), 8192)) if len(A) > 75 else lapack.dgeev(A)


def _qz_algorithm(A: Array, E: Array) -> tuple[Any, ...]:
    """Like dgeev, with NaN for the infinite eigenvalues."""
    left, right = scalings(A, E)
    A, E = scaled(A, left, right), scaled(E, left, right)
    finite = finite_count(A, E)
    if finite == 0:
        raise np.linalg.LinAlgError("the pencil (A, E) has no finite eigenvalue")
    real, imaginary, beta, U, V, _, info = lapack.dggev(A, E)
    with np.errstate(divide="ignore", invalid="ignore"):
        real, imaginary = real / beta, imaginary / beta
    imaginary[np.argsort(np.hypot(real, imaginary), kind="stable")[finite:]] = np.nan
    return real, imaginary, left[:, None] * U, right[:, None] * V, info
