"""For a fixed gain, the matrix P of a control BMI from a Lyapunov or a Riccati equation."""

import math
from functools import cache

import numpy as np
import scipy  # It loads `optimize` on first use, which spares other runs 20 MB.
from scipy import linalg

from lsopt.bmi.control import Inequality
from lsopt.eigen import sylvester
from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array

ROOT_TOLERANCE = 1e-7
"""Of the distance from the abscissa to the level, relative to itself."""


class DecayEquation:
    """Well conditioned solutions of  He(P (M − αI)) ⪯ −σI:  P = I + X,  where X ⪰ 0 solves

        He(X (M − αI)) + (He M − 2αI + σI)₊ = 0,

    and (·)₊ keeps the positive eigenvalues. X mends only the directions in which the identity fails, where
    the usual right side I would make P as ill-conditioned as M is stiff. The condition number of P is at
    most 1 + tr X, which falls as α rises. The α at which it meets a limit is thus a smoothed abscissa.
    """

    def __init__(self, M: Array) -> None:
        balanced, (scale, _) = linalg.matrix_balance(M, permute=False, separate=True)
        self.T, Z = linalg.schur(balanced)
        self.inverse = Z.T / scale  # M = V T V⁻¹ with V = diag(scale) Z.
        self.growth, self.U = linalg.eigh(M + M.T, driver="evd")
        self.UV, self.metric = (self.U.T * scale) @ Z, self.inverse @ self.inverse.T

    def level(self, limit: float, sigma: float) -> float:
        """The α, rounded upwards, at which 1 + tr X is `limit`."""
        abscissa = float(self.T.diagonal().max())

        @cache
        def excess(log_distance: float) -> float:
            trace = np.vdot(self._solution(abscissa + math.exp(log_distance), sigma), self.metric)
            return math.log((1 + abs(trace)) / limit) if math.isfinite(trace) else -math.log(EPS)

        # Nearer than this, the leading mode alone exceeds the limit. Beyond the other end X is zero.
        near = math.log(max(sigma / limit / 4, 4 * EPS * abs(abscissa)))
        far = math.log(max(self.growth[-1] / 2 - abscissa, 0) + sigma + math.exp(near))
        if excess(near) <= 0:
            return abscissa + math.exp(near)
        root = scipy.optimize.brentq(excess, near, far, xtol=ROOT_TOLERANCE, disp=False)
        return abscissa + math.exp(root + 2 * ROOT_TOLERANCE)

    def lyapunov(self, alpha: float, sigma: float) -> Array:
        """P."""
        X = self.inverse.T @ self._solution(alpha, sigma) @ self.inverse
        return (X + X.T) / 2 + np.eye(len(X))

    def gradient(self, alpha: float, sigma: float) -> Array:
        """The gradient of `level` in M, from the adjoint equation  He((M − αI) Y) + I = 0."""
        Y = sylvester.adjoint_lyapunov(self._shifted(alpha), -self.metric)
        w = self.growth - 2 * alpha + sigma
        rise, run = np.subtract.outer(w.clip(0), w.clip(0)), np.subtract.outer(w, w)
        slopes = np.divide(rise, run, out=np.outer(w > 0, w > 0).astype(float), where=run != 0)
        G = self.inverse.T @ self._solution(alpha, sigma) @ Y @ self.UV.T
        G = (G + self.U @ (slopes * (self.UV @ Y @ self.UV.T))) @ self.U.T
        return G / (G.trace() or 1.0)  # Adding tI to M adds t to the level.

    def _shifted(self, alpha: float) -> Array:
        return self.T - alpha * np.eye(len(self.T))

    def _solution(self, alpha: float, sigma: float) -> Array:
        """Vᵀ X V."""
        w = self.growth - 2 * alpha + sigma
        root = np.sqrt(w[w > 0, None]) * self.UV[w > 0]
        return sylvester.lyapunov(self._shifted(alpha), -root.T @ root)


def hamiltonian(inequality: Inequality, level: float, K: Array, sigma: float = 0.0) -> Array:
    """That of the Riccati equation which says that the Schur complement of F + σI is zero.

    E must be the identity. Raises LinAlgError if the level is below the gain at infinite frequency.
    """
    n, W, G = inequality.states, inequality.dynamics(level, K), inequality.supply(level, K)
    G[np.diag_indices_from(G)] += sigma
    root = linalg.cholesky(-G[n:, n:], lower=True)
    B, S = (linalg.solve_triangular(root, M.T, lower=True) for M in (W[:, n:], G[:n, n:]))
    A = W[:, :n] + B.T @ S
    return np.block([[A, B.T @ B], [-G[:n, :n] - S.T @ S, -A.T]])


def riccati(inequality: Inequality, level: float, K: Array, sigma: float) -> Array:
    """The least P with F ⪯ −σI: equations (30) to (35) of Thevenet, Noll and Apkarian, by Laub's method.

    Raises LinAlgError if there is none.
    """
    n, H = inequality.states, hamiltonian(inequality, level, K, sigma)
    H, (scale, _) = linalg.matrix_balance(H, permute=False, separate=True)
    _, Z, stable = linalg.schur(H, sort="lhp")
    if stable != n:
        raise np.linalg.LinAlgError("the Hamiltonian has imaginary eigenvalues")
    P = np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T) * scale[n:] / scale[:n, None]
    return (P + P.T) / 2
