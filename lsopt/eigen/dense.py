"""Eigenvalues of small pencils, by LAPACK."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.eigen.balance import scaled, scalings
from lsopt.eigen.graded import graded_eig, row_rates
from lsopt.eigen.modes import EPS, Modes
from lsopt.eigen.verdict import is_clear, real_drift, verdict
from lsopt.model.feedback import Feedback
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

WELL_CONDITIONED = 1e4
"""Below this condition number E is inverted, which costs the eigenvalues at most as many digits."""

GRADED, STIFF = 1e10, 1e4
"""Ratios of the fastest rate to the slowest. Above the first the QR algorithm is of no use to a search.
Above the second a check tries to do better, unless the abscissa is `ACCURATE`."""

ACCURATE = 1e-9

NEIGHBOURS = 8
"""The eigenpairs nearest to a point whose residuals show the backward error there."""


class NoFiniteEigenvalueError(np.linalg.LinAlgError):
    def __init__(self) -> None:
        super().__init__("the pencil (A, E) has no finite eigenvalue")


class Triples(NamedTuple):
    values: Array
    """Those with Im λ ≥ 0, the leading one first."""
    left: Array
    """The rows uᴴ, scaled to uᴴEv = 1."""
    right: Array
    """The rows vᵀ, of length one."""
    horizon: float | None = None


class DenseLoop:
    """A plant augmented by the states of a controller, so that the closed loop is (A + B K C, E)."""

    def __init__(self, plant: Plant, order: int) -> None:
        identity, self.discrete = np.eye(order), plant.dt is not None
        self.A = linalg.block_diag(dense(plant.A), 0 * identity)
        self.B, self.C = linalg.block_diag(plant.B, identity), linalg.block_diag(plant.C, identity)
        self.E = None if plant.E is None else linalg.block_diag(dense(plant.E), identity)
        self.pencil = self.A, self.B, np.eye(len(self.A)) if self.E is None else self.E
        """A, B and E as they are given, against which errors are measured."""
        if _spread(self.A, self.E) > GRADED:
            self.E = self.pencil[2]
        elif self.E is not None and np.linalg.cond(self.E) < WELL_CONDITIONED:
            self.A, self.B, self.E = np.linalg.solve(self.E, self.A), np.linalg.solve(self.E, self.B), None

    def closed(self, K: Array) -> Array:
        return self.A + self.B @ K @ self.C

    def modes(self, feedback: Feedback, judged: bool = True) -> tuple[Modes, Array, Array]:
        """All finite eigenvalues, a verdict if `judged`, and the rows uᴴ and vᵀ. Raises LinAlgError."""
        (A, B, E), K = self.pencil, feedback.G
        # Rounding while the loop is formed counts too, so sizes are taken before its terms cancel.
        size = np.abs(A) + feedback.amplification * np.abs(B) @ np.abs(K) @ np.abs(self.C)
        A = A + B @ K @ self.C
        found = _triples(self.closed(K), self.E, len(A), self.discrete)
        if self.E is None and (E.diagonal() != 1).any() | (np.count_nonzero(E) > len(E)):
            found = found._replace(left=np.linalg.solve(E.T, found.left.T).T)
        modes = self._modes(found, A, E, size, judged)
        if judged and self.E is None and _is_rough(modes) and _spread(A, E) > STIFF:
            again = _triples(A, E, len(A), self.discrete)
            other = self._modes(again, A, E, size, judged)
            if (other.error or 0.0) < (modes.error or 0.0):
                modes, found = other, again
        return modes, found.left, found.right

    def _modes(self, found: Triples, A: Array, E: Array, size: Array, judged: bool) -> Modes:
        values, left, right, horizon = found
        residuals = np.abs(right @ A.T - values[:, None] * (right @ E.T))
        rounding = EPS * (np.abs(right) @ size.T + np.abs(values[:, None]) * (np.abs(right) @ np.abs(E).T))
        errors = (np.abs(left) * (residuals + rounding)).sum(axis=1)
        inputs, outputs, conditions = left @ self.pencil[1], right @ self.C.T, np.linalg.norm(left, axis=1)
        modes = Modes(
            values, inputs, outputs, conditions, errors, -np.inf, "none", None, discrete=self.discrete
        )
        if not judged:
            return modes

        def is_clear_at(s: complex) -> bool:
            rows = (size + abs(s) * np.abs(E)).sum(axis=1) + 1e-300
            nearest = np.argsort(np.abs(values - s))[:NEIGHBOURS]
            noise = float(np.linalg.norm(residuals[nearest] / rows, axis=1).max())
            start = np.random.default_rng(0).standard_normal(len(A))
            return is_clear(*_solvers((s * E - A) / rows[:, None]), start, np.linalg.norm, noise)

        def drift(i: int) -> float:
            M, terms = A - values[i] * E, size + abs(values[i]) * np.abs(E)
            return real_drift(values[i], left[i], right[i], M.__matmul__, terms.__matmul__, self.discrete)

        error, stable = verdict(values, errors, is_clear_at, self.discrete, drift=drift)
        check = "dense" if error < np.inf else "none"
        return replace(modes, check=check, stable=stable, error=error, horizon=horizon)


def leading_modes(
    A: Array, E: Array | None, count: int, discrete: bool = False
) -> tuple[Array, Array, Array]:
    """Return up to `count` rightmost finite eigenvalues with Im λ ≥ 0, and the rows uᴴ and vᵀ of each.

    The vectors are scaled to uᴴEv = 1. Raises LinAlgError if the pencil is singular or LAPACK fails.
    """
    return _triples(A, E, count, discrete)[:3]


def _triples(A: Array, E: Array | None, count: int, discrete: bool) -> Triples:
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("the closed loop overflows")
    values, left, right, horizon = (
        _by_qr(A, count, discrete) if E is None else _by_shifts(A, E, count, discrete)
    )
    overlap = ((left if E is None else left @ E) * right).sum(axis=1)
    overlap[np.abs(overlap) < EPS**2] = EPS**2  # An exactly defective eigenvalue has no finite gradient.
    return Triples(values, left / overlap[:, None], right, horizon)


def _by_qr(A: Array, count: int, discrete: bool) -> Triples:
    # The default workspace is the smallest, which rules out the blocked code.
    real, imaginary, U, V, info = (
        lapack.dgeev(A, lwork=max(64 * len(A), 8192)) if len(A) > 75 else lapack.dgeev(A)
    )
    if info:
        raise np.linalg.LinAlgError("LAPACK's iteration does not converge")
    upper = np.flatnonzero(imaginary >= 0)
    leads = np.hypot(real, imaginary) if discrete else real
    chosen = upper[np.argsort(-leads[upper], kind="stable")[:count]]
    # LAPACK keeps the imaginary part of a complex vector in the next column.
    paired = imaginary[chosen] > 0
    partner, weight = chosen + paired, 1j * paired[:, None]
    left, right = U.T[chosen] - weight * U.T[partner], V.T[chosen] + weight * V.T[partner]
    return Triples(real[chosen] + 1j * imaginary[chosen], left, right)


def _by_shifts(A: Array, E: Array, count: int, discrete: bool) -> Triples:
    rows, columns = scalings(A, E)
    values, left, right, horizon = graded_eig(scaled(A, rows, columns), scaled(E, rows, columns))
    if values.size == 0:
        raise NoFiniteEigenvalueError
    chosen = np.argsort(-np.abs(values) if discrete else -values.real, kind="stable")[:count]
    left, right = _unit(left[chosen] * rows), _unit(right[chosen] * columns)
    return Triples(values[chosen], _unit(left, E), right, horizon)


def _unit(rows: Array, E: Array | None = None) -> Array:
    """Rows u of length one, or with u E of length one."""
    rows = rows / np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    return rows / np.linalg.norm(rows if E is None else rows @ E, axis=1, keepdims=True).clip(1e-140)


def _spread(A: Array, E: Array | None) -> float:
    rates = row_rates(A, E)
    return float(rates.max() / rates.min())


def _is_rough(modes: Modes) -> bool:
    return modes.error is not None and modes.error > ACCURATE * abs(modes.figure - modes.discrete)


def _solvers(M: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """With M and with its transpose."""
    with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
        solve = partial(linalg.lu_solve, linalg.lu_factor(M, check_finite=False), check_finite=False)
    return solve, partial(solve, trans=1)
