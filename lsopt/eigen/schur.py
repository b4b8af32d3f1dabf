"""Small real Schur forms: their eigenvalues, and moving chosen ones to the front."""

import numpy as np
from scipy.linalg import lapack

from lsopt.model.matrices import Array


def diagonal_eigenvalues(T: Array) -> Array:
    """The eigenvalues of a quasi-triangular matrix, in the order of its diagonal."""
    values = T.diagonal().astype(complex)
    for i in np.flatnonzero(T.diagonal(-1)):
        values[i : i + 2] = np.linalg.eigvals(T[i : i + 2, i : i + 2])
    return values


def reordered(T: Array, Z: Array, chosen: Array) -> tuple[Array, Array, int]:
    """The Schur form Z T Zᵀ with the chosen eigenvalues and their conjugates first, and their number."""
    if chosen.all() or not chosen.any():
        return T, Z, int(chosen.sum())
    T, Z, _, _, count, _, _, _ = lapack.dtrsen(chosen, T, Z, job="N")
    return T, Z, count


def matched(first: Array, second: Array, tolerance: float = np.inf) -> tuple[Array, Array]:
    """Pair the numbers of two lists, closest pairs first. Marks, in each list, those that found a partner."""
    distances = np.abs(first[:, None] - second)
    taken = np.zeros(first.size, bool), np.zeros(second.size, bool)
    for _ in range(min(distances.shape)):
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[i, j] > tolerance:
            break
        taken[0][i] = taken[1][j] = True
        distances[i], distances[:, j] = np.inf, np.inf
    return taken
