"""The barrier function of the robust spectral abscissa, with its gradient and Hessian.

With G = F − γI and S = −(PG + GᵀP), the function of Burke, Lewis and Overton (2002, section 4), over μ, is

    B = γ/μ − log det(I − P) − log det(P − δI) − log det S.

At every point γ minimizes B, so that S ≻ 0 never shortens a step.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack

from lsopt.model.matrices import Array
from lsopt.model.objective import Jet

LEAST_CURVATURE = 1e-2
"""Of the modified Hessian in γ and P, relative to its convex part."""

GAMMA_STEPS = 30
"""Newton's iteration for γ is monotone, and needs about five."""


@dataclass(frozen=True, eq=False)
class Point:
    """B at P = V diag(p) Vᵀ."""

    F: Array
    P: Array
    delta: float
    mu: float
    p: Array
    V: Array
    rate: float
    """The least γ with 2γP ⪰ PF + FᵀP."""
    gamma: float
    W: Array
    """The basis in which WᵀS W = I."""
    height: float

    @classmethod
    def at(cls, F: Array, P: Array, delta: float, mu: float) -> "Point | None":
        """None unless δI ≺ P ≺ I."""
        p, V, failed = lapack.dsyev(P)
        if failed or not delta < p[0] <= p[-1] < 1:
            return None
        roots = np.sqrt(p)
        similar = (V * roots).T @ F @ (V / roots)
        rates, Y, failed = lapack.dsyev((similar + similar.T) / 2)
        if failed or not np.isfinite(rates).all():
            return None
        gaps = 2 * mu * _gaps((rates[-1] - rates) / mu)  # The eigenvalues of the pencil (S, P).
        rate, gamma = float(rates[-1]), float(rates[-1] + gaps[-1] / 2)
        height = gamma / mu - float(np.log([1 - p, p - delta, p, gaps]).sum())
        return cls(F, P, delta, mu, p, V, rate, gamma, (V / roots) @ (Y / np.sqrt(gaps)), height)


class Model:
    """Newton's model of B in y = (γ, P): Appendix A of the paper, in coordinates that suit rounding.

    A change of P is a combination of the matrices cᵢⱼ(vᵢvⱼᵀ + vⱼvᵢᵀ), whose scales c give the Hessian I to
    the two barriers on P. The whole Hessian is diag(0, I) + JᵀJ + C, where J is the derivative of WᵀS W, and
    C, of rank two, comes from the product γP. Its condition grows like 1/μ², so it is never formed: a QR
    factorization turns the first two terms into RᵀR, and R⁻ᵀC R⁻¹ is diagonalized in its range.
    """

    def __init__(self, point: Point) -> None:
        self.point, p, V, W = point, point.p, point.V, point.W
        i, j, weights = _triangle(p.size)
        above, below = 1 / (1 - p), 1 / (p - point.delta)
        self._scales = weights / (2 * np.sqrt(above[i] * above[j] + below[i] * below[j]))
        a, b = W.T @ V, (point.F @ W - point.gamma * W).T @ V
        products = np.stack([a[i], a[j]], axis=2) @ np.stack([b[j], b[i]], axis=1)
        by_gamma, self._C = self._couplings(-W[None])
        self._J = np.hstack([by_gamma, -weights[:, None] * _folded(products) * self._scales])
        self.gradient = np.append(1 / point.mu, 2 * self._scales * (i == j) * (above - below)[i])
        self.gradient -= self._J[i == j].sum(axis=0)

        top = np.eye(i.size + 1)
        top[0, 0] = 0
        self._R = lapack.dtpqrt(0, min(len(top), 32), top, self._J)[0]
        basis, T = np.linalg.qr(self._whitened(np.hstack([np.eye(len(top), 1), self._C])))
        half = np.outer(*T.T)
        bends, turn = np.linalg.eigh(half + half.T)
        self._axes, self._curvatures = basis @ turn, np.maximum(np.abs(1 + bends), LEAST_CURVATURE)
        self.newton = -self.solve(self.gradient)

    def solve(self, columns: Array) -> Array:
        """Apply the inverse of the Hessian, whose negative curvature, if any, has changed its sign."""
        y = self._whitened(columns)
        return lapack.dtrtrs(self._R, y + self._axes * (1 / self._curvatures - 1) @ (self._axes.T @ y))[0]

    def change(self, d: Array) -> Array:
        """What a direction adds to P."""
        V = self.point.V
        i, j, _ = _triangle(len(V))
        upper = np.zeros(V.shape)
        upper[i, j] = self._scales * d[1:]
        half = V @ upper @ V.T
        return half + half.T

    def reduced(self, jet: Jet) -> tuple[Array, Array, Array]:
        """Near the minimum over y, the gradient and Hessian in x of that minimum, and the matrix dy/dx."""
        W, PW = self.point.W, self.point.P @ self.point.W
        i, j, _ = _triangle(len(W))
        J, crossed = self._couplings(jet.first @ W)
        drift = -self.solve(self._J.T @ J + crossed)
        # The Schur complement as a quadratic form along the drift, in which the terms of size 1/μ² cancel
        # before they are squared.
        moved = J + self._J @ drift
        half = drift.T @ (crossed + self._C * drift[0])
        hessian = moved.T @ moved + drift[1:].T @ drift[1:] + half + half.T
        if jet.second is not None:
            hessian += 2 * sum(jet.second(u, v).real for u, v in zip(PW.T, W.T, strict=True))
        return drift.T @ self.gradient - J[i == j].sum(axis=0), hessian, drift

    def _couplings(self, slopes: Array) -> tuple[Array, Array]:
        """For variables with (∂G/∂xₖ) W = slopes[k], their columns of J and of C."""
        P, V, W = self.point.P, self.point.V, self.point.W
        J = -_triangle(len(P))[2] * _folded((P @ W).T @ slopes)
        crossed = 2 * self._scales * _folded(V.T @ slopes @ (W.T @ V))
        return J.T, np.vstack([np.zeros(len(slopes)), crossed.T])

    def _whitened(self, columns: Array) -> Array:
        return lapack.dtrtrs(self._R, columns, trans=1)[0]


def _gaps(depths: Array) -> Array:
    """Return depths + t, for the t ≥ 1 at which their reciprocals sum to one. That is ∂B/∂γ = 0."""
    gaps = depths + 1
    for _ in range(GAMMA_STEPS):
        inverses = 1 / gaps
        total = inverses.sum()
        gaps += total * (total - 1) / (inverses @ inverses)  # Newton on 1/total, which is nearly linear.
        if total - 1 < 1e-6:
            break
    return gaps


@cache
def _triangle(n: int) -> tuple[Array, Array, Array]:
    """The places i ≤ j, and the weights that make their entries an isometry of symmetric matrices."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 1, math.sqrt(2))


def _folded(M: Array) -> Array:
    """The upper triangle of M + Mᵀ, over the last two axes."""
    i, j, _ = _triangle(M.shape[-1])
    return M[..., i, j] + M[..., j, i]
