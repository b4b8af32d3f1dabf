"""The proof, in floating-point arithmetic, that a matrix P bounds the robust spectral abscissa."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.eigen.modes import EPS
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

ATTEMPTS = 30
"""Each doubles the allowance for rounding. The first nearly always succeeds."""

UNDERFLOW = 1e-290
"""An absolute allowance, for errors that are not relative to anything."""


def proven_bound(F: Array, terms: Array, P: Array, delta: float) -> tuple[float, Array]:
    """Return γ and a matrix within rounding of P that satisfy δI ⪯ P ⪯ I and 2γP ⪰ PF + FᵀP.

    `terms` ≥ |F| holds the size of each entry of F before its terms cancel.
    """
    n, identity = len(F), np.eye(len(F))
    inward = min(4 * (n + 2) * n * EPS / (1 - delta), 1)
    P = (1 - inward) * (P + P.T) / 2 + inward * (1 + delta) / 2 * identity
    if _is_definite(P - delta * identity, EPS) and _is_definite(identity - P, EPS):
        growth = P @ F + (P @ F).T
        rate = float(linalg.eigvalsh(growth, 2 * P)[-1])
        noise = UNDERFLOW + (n + 2) * EPS * float(
            np.linalg.norm(np.abs(P) @ (terms + abs(rate) * identity), 2)
        )
        allowance = noise + _cholesky_error(2 * rate * P - growth)
        for k in range(ATTEMPTS):
            rate = float(linalg.eigvalsh(growth + 1.5 * 2**k * allowance * identity, 2 * P)[-1])
            if _is_definite(2 * rate * P - growth, noise):
                return rate, P
    raise SolverError(f"rounding errors hide whether P proves a bound: try a delta other than {delta:g}")


def _is_definite(M: Array, noise: float) -> bool:
    """Whether every symmetric matrix within `noise` of M, in the 2-norm, is positive definite."""
    shifted = M - (noise + _cholesky_error(M)) * np.eye(len(M))
    return bool(np.isfinite(shifted).all()) and lapack.dpotrf(shifted)[1] == 0


def _cholesky_error(M: Array) -> float:
    """A computed Cholesky factor is exact for a matrix this near, since |ΔMᵢⱼ| ≤ (n + 1) ε √(MᵢᵢMⱼⱼ)."""
    return (len(M) + 1) * EPS * abs(float(M.trace()))
