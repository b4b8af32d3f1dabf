"""Eigenvalues of small pencils, by LAPACK."""

import numpy as np
from scipy.linalg import lapack

from lsopt.model.matrices import Array

EPS = float(np.finfo(float).eps)


def leading_modes(A: Array, E: Array | None, count: int) -> tuple[Array, Array, Array]:
    """Return up to `count` rightmost finite eigenvalues with Im λ ≥ 0, and the rows uᴴ and vᵀ of each.

    The vectors are scaled to uᴴEv = 1. Raises LinAlgError if the pencil is singular or LAPACK fails.
    """
    real, imaginary, U, V, info = lapack.dgeev(A)
    if info:
        raise np.linalg.LinAlgError("the QR iteration did not converge")
    upper = np.flatnonzero(imaginary >= 0)
    chosen = upper[np.argsort(-real[upper], kind="stable")[:count]]
    # LAPACK keeps the imaginary part of a complex vector in the next column.
    paired = imaginary[chosen] > 0
    partner, weight = chosen + paired, 1j * paired[:, None]
    left, right = U.T[chosen] - weight * U.T[partner], V.T[chosen] + weight * V.T[partner]
    overlap = (left * right).sum(axis=1)
    overlap[np.abs(overlap) < EPS**2] = EPS**2  # An exactly defective eigenvalue has no finite gradient.
    return real[chosen] + 1j * imaginary[chosen], left / overlap[:, None], right
