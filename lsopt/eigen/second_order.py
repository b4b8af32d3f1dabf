"""The positions and velocities among the states of a first-order plant, and solves that use them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsopt.eigen.backend import Factorizer
from lsopt.model.matrices import Array, Matrix


class Kinematics(NamedTuple):
    """Equation `positions[i]` says that its state's derivative is `factors[i]` times `velocities[i]`."""

    positions: Array
    velocities: Array
    factors: Array


NO_KINEMATICS = Kinematics(np.empty(0, int), np.empty(0, int), np.empty(0))


def kinematics_of(A: Matrix, E: Matrix | None) -> Kinematics:
    """No state is in two pairs."""
    A = sparse.csr_array(A)
    E = sparse.eye_array(A.shape[0], format="csr") if E is None else sparse.csr_array(E)
    masses = E.diagonal()
    positions = np.flatnonzero((np.diff(A.indptr) == 1) & (np.diff(E.indptr) == 1) & (masses != 0))
    velocities = A.indices[A.indptr[positions]]
    uses = np.bincount(np.append(positions, velocities), minlength=A.shape[0])
    paired = (uses[positions] == 1) & (uses[velocities] == 1)
    positions, velocities = positions[paired], velocities[paired]
    return Kinematics(positions, velocities, A.data[A.indptr[positions]] / masses[positions])


class Condensed:
    """Factors of σE − A through σ²M + σD + K, which has half the order and a pattern that orders well.

    Each equation q' = v eliminates q or v, whichever has the larger coefficient.
    """

    def __init__(self, factor: Factorizer, kinematics: Kinematics, M: Matrix) -> None:
        self.rows, velocities, _ = kinematics
        by_position, by_velocity = M.diagonal()[self.rows], M[self.rows, velocities]
        is_slow = np.abs(by_velocity) >= np.abs(by_position)
        self.pivots, self.eliminated = (
            np.where(is_slow, by_velocity, by_position),
            np.where(is_slow, velocities, self.rows),
        )
        self.other_rows, partners = np.setdiff1d(np.arange(M.shape[0]), self.rows), np.arange(M.shape[0])
        partners[velocities] = np.where(is_slow, self.rows, velocities)
        self.kept, others = partners[self.other_rows], M[self.other_rows]
        self.lower, self.upper = (
            others[:, self.eliminated],
            sparse.diags_array(1 / self.pivots) @ M[self.rows][:, self.kept],
        )
        self.factors = factor(sparse.csr_array(others[:, self.kept] - self.lower @ self.upper))
        self.nbytes = self.factors.nbytes
        self.transposes = self.lower.T, self.upper.T

    def solve(self, b: Array, transposed: bool) -> Array:
        x = np.empty_like(b)
        if transposed:
            (lower, upper), own = self.transposes, b[self.eliminated]
            x[self.other_rows] = y = self.factors.solve(b[self.kept] - upper @ own, True)
            x[self.rows] = (own - lower @ y) / self.pivots
        else:
            own = b[self.rows] / self.pivots
            x[self.kept] = y = self.factors.solve(b[self.other_rows] - self.lower @ own, False)
            x[self.eliminated] = own - self.upper @ y
        return x
