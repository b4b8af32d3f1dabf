"""The test that a triple (level, K, P) must pass, on the user's own matrices, before it is reported."""

import numpy as np
from scipy import linalg

from lsopt.bmi.control import Inequality
from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array


def is_proof(inequality: Inequality, level: float, K: Array, P: Array, delta: float = 0.0) -> bool:
    """Whether F(level, K, P) ≺ 0 and P ≻ δ‖P‖I, in exact arithmetic and as a plain computation sees it.

    A sum of k products is wrong by at most k EPS / 2 times the sum of their magnitudes, in any order. There
    is room for this twice: once for the matrix formed here, and once for that of whoever checks it.
    """
    if not (np.isfinite(level) and np.isfinite(P).all() and (P == P.T).all()):
        return False
    sizes = inequality.magnitudes()
    terms = sum(int((M != 0).sum(axis=0).max()) for M in (sizes.dynamics(1, abs(K)), sizes.E)) + sum(K.shape)
    error = (terms + 4) * EPS * sizes.matrix(abs(level), abs(K), abs(P))
    return _is_positive(-inequality.matrix(level, K, P), error, 0.0) and _is_positive(P, None, delta)


def _is_positive(X: Array, error: Array | None, ratio: float) -> bool:
    """Whether X is definite under any change within `error`, with a condition number below 1 / ratio."""
    if not (np.isfinite(X).all() and (X.diagonal() > 0).all()):
        return False
    # Scaling to a unit diagonal keeps the inertia, and frees the test from the units of the states.
    d = np.exp2(-np.rint(np.log2(X.diagonal()) / 2))
    scaled = linalg.eigvalsh(d[:, None] * X * d, overwrite_a=True)
    room = 0.0 if error is None else (d * (error @ d)).max()
    if not scaled[0] > room + len(X) * EPS * scaled[-1]:
        return False
    # Where the units are far apart, a plain solver may still miss the sign, and by either triangle.
    spectra = (np.linalg.eigvalsh(X, triangle) for triangle in ("L", "U"))
    return all(values[0] > ratio * values[-1] for values in spectra)
