"""The algebraic loop that a feedthrough makes."""

from dataclasses import dataclass

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

ILL_POSED = 1e10
"""An algebraic loop that amplifies errors by this much is singular but for rounding."""

FRAGILE = 1e4
"""No design may have an algebraic loop that amplifies errors more; it would get round the bound on gains."""


@dataclass(frozen=True, eq=False)
class Feedback:
    """The solution u = G w of u = K (w + D u). A change of K changes G by `before` · dK · `after`."""

    G: Array
    before: Array
    after: Array
    amplification: float
    """By how much the loop magnifies relative errors in K and D."""

    @property
    def is_fragile(self) -> bool:
        return self.amplification > FRAGILE


def close_feedthrough(K: Array, D: Array) -> Feedback:
    """K may have further rows and columns, for the states of a controller."""
    if not D.any():
        return Feedback(K, np.eye(len(K)), np.eye(K.shape[1]), 1.0)
    identity, padded = np.eye(len(K)), np.zeros(K.shape[::-1])
    padded[: len(D), : D.shape[1]] = D
    try:
        L = np.linalg.inv(identity - K @ padded)
    except np.linalg.LinAlgError:
        L = np.full_like(identity, np.nan)
    # The trace, unlike a norm, does not depend on the units of the signals.
    amplification = float((np.abs(L) @ (identity + np.abs(K) @ np.abs(padded))).trace())
    if not amplification < ILL_POSED:
        raise InputError("the loop is ill-posed: I − K D is singular for this controller")
    G = L @ K
    return Feedback(G, L, np.eye(len(padded)) + padded @ G, amplification)
