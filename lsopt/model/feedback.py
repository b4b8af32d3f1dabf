"""The algebraic loop that a feedthrough makes."""

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

ILL_POSED = 1e10
"""A loop that amplifies its own signals by this much is singular but for rounding."""


def close_feedthrough(K: Array, D: Array) -> tuple[Array, Array, Array]:
    """Solve u = K (w + D u) for u = G w, and return G, L and R such that dG = L dK R.

    K may have further rows and columns, for the states of a controller. Raises LinAlgError if the loop is
    ill-posed.
    """
    padded = np.zeros(K.shape[::-1])
    padded[: len(D), : D.shape[1]] = D
    D = padded
    L = np.linalg.inv(np.eye(len(K)) - K @ D)
    # The trace of |L| (I + |K||D|) measures the condition of the loop, whatever the signals' units.
    amplification = np.abs(L) @ (np.eye(len(K)) + np.abs(K) @ np.abs(D))
    if not amplification.trace() < ILL_POSED:
        raise np.linalg.LinAlgError("I − K D is singular")
    G = L @ K
    return G, L, np.eye(len(D)) + D @ G


def effective_gain(K: Array, D: Array) -> Array:
    """The gain that closes the same loop on the plant without its feedthrough."""
    try:
        return close_feedthrough(K, D)[0] if D.any() else K
    except np.linalg.LinAlgError:
        raise InputError("the loop is ill-posed: I − K D is singular for this controller") from None
