"""Lagrange matrices: one Uᵦ for the leading eigenvectors Qᵦ of each block, such that for every variable

    Σᵦ tr(Uᵦ Qᵦᵀ ∂ᵢBᵦ Qᵦ) = 0  and  Σᵦ tr Uᵦ = 1,    or under a cost    Σᵦ tr(Uᵦ Qᵦᵀ ∂ᵢBᵦ Qᵦ) = −cᵢ.

If they are positive semidefinite, the point is stationary, and a minimum if B is affine: theorem 3.2 of
Overton, "On minimizing the maximum eigenvalue of a symmetric matrix" (1988).
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.symmetric import Eigenpairs, Jacobian, SymmetricOperator, svec, unpacked

STATIONARY = 1e-4
"""The relative residual of a proof. The value is off by about its square."""

ON_BOUND = 1e-6
"""A variable within this share of its size from a bound counts as on it."""

RANK = 1e-9
"""Conditions that are independent by less than this count as one, lest rounding be amplified."""

PROJECTIONS = 100


class Explicit(SymmetricOperator, Protocol):
    def compressed(self, x: Array, bases: Sequence[Array]) -> Jacobian:
        """The compression as a stored matrix."""


def multiplicities(spectra: Sequence[Eigenpairs], level: float) -> tuple[int, ...]:
    """For each block, the number of its eigenvalues at or above the level."""
    return tuple(int((values >= level).sum()) for values, _ in spectra)


def sides(space: Space, x: Array) -> Array:
    """For each variable 1 on its upper bound, −1 on its lower, and otherwise 0."""
    near = ON_BOUND * sizes(space, x)
    return 1.0 * (x >= space.upper - near) - (x <= space.lower + near)


def identity(orders: Sequence[int]) -> Array:
    """The list of svec I for blocks of these orders, whose product with u is Σᵦ tr Uᵦ."""
    return _listed([np.eye(order) for order in orders if order])


class Conditions:
    """The equations above, as  A u = b  for the list u of each svec Uᵦ, in units in which A is about 1.

    A variable on its bound has an inequality in place of its equation. Blocks without vectors are left out.
    """

    def __init__(
        self, operator: Explicit, space: Space, x: Array, bases: Sequence[Array], unit: float
    ) -> None:
        self.orders = [Q.shape[1] for Q in bases if Q.size]
        self.J = operator.compressed(x, bases).J
        side = sides(space, x)
        A = self.J.T * space.scale[:, None] / unit
        if operator.cost is None:
            A, b = np.vstack([A, identity(self.orders)]), np.append(np.zeros(x.size), 1.0)
            side = np.append(side, 0.0)
        else:
            b = -operator.cost * space.scale / unit
        self._A, self._b, self._side = A, b, side
        self._inverse = np.linalg.pinv(A[side == 0], RANK)

    def estimate(self) -> list[Array]:
        """The least-squares solution, which may be indefinite."""
        return self._unpacked(self._inverse @ self._b[self._side == 0])

    def proof(self) -> list[Array] | None:
        """Positive semidefinite matrices that meet the conditions, if alternating projections find them."""
        matrices = self.estimate()
        for _ in range(PROJECTIONS):
            matrices = [R @ R.T for R in map(positive_root, matrices)]
            u = _listed(matrices)
            residual = self._A @ u - self._b
            excess = np.where(self._side == 0, np.abs(residual), self._side * residual)
            if excess.max() <= STATIONARY * np.abs(self._b).max():
                return matrices
            matrices = self._unpacked(u - self._inverse @ residual[self._side == 0])
        return None

    def _unpacked(self, u: Array) -> list[Array]:
        return unpacked(u, self.orders) if self.orders else []


def positive_root(U: Array) -> Array:
    """R such that RRᵀ is the positive semidefinite matrix nearest to U."""
    values, vectors = np.linalg.eigh(U)
    return vectors * np.sqrt(np.maximum(values, 0))


def _listed(matrices: Sequence[Array]) -> Array:
    return np.concatenate([np.empty(0), *map(svec, matrices)])
