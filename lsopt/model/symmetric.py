"""The seam between symmetric eigenvalue problems and their methods: a block diagonal matrix B(x).

An objective shows its operator as the attribute `operator`, and its own value is λ₁(B(x)), with or without a
cost. Symmetric matrices travel as `svec`, under which the inner product tr(XY) is the usual one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lsopt.model.matrices import Array


class Eigenpairs(NamedTuple):
    """The leading eigenvalues of one block, largest first, with orthonormal vectors as columns."""

    values: Array
    vectors: Array


class Compression(Protocol):
    """The linear map  J: d ↦ (svec Qᵦᵀ Bᵦ'(x)[d] Qᵦ)ᵦ,  for one basis Qᵦ in each block."""

    def apply(self, d: Array) -> Array:
        """J d."""

    def adjoint(self, y: Array) -> Array:
        """Jᵀy: the gradient of Σᵦ tr(Yᵦ Qᵦᵀ Bᵦ(x) Qᵦ), where y lists each svec Yᵦ."""

    def gram(self, scale: Array) -> Array:
        """J diag(scale)² Jᵀ. The entries of a matrix variable share one scale."""


class SymmetricOperator(Protocol):
    @property
    def cost(self) -> Array | None:
        """c in  min cᵀx such that B(x) ⪯ 0;  None for  min λ₁(B(x))."""

    def leading(self, x: Array, count: int) -> Sequence[Eigenpairs]:
        """For each block of B(x), its `count` leading eigenpairs, or all if it has fewer."""

    def compressed(self, x: Array, bases: Sequence[Array]) -> Compression:
        """The derivative at x, seen from one basis in each block. A basis may have no columns."""


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A compression that is small enough to be stored, with one column for each variable."""

    J: Array

    def apply(self, d: Array) -> Array:
        return self.J @ d

    def adjoint(self, y: Array) -> Array:
        return y @ self.J

    def gram(self, scale: Array) -> Array:
        scaled = self.J * scale
        return scaled @ scaled.T


def svec(X: Array) -> Array:
    """The lower triangle of the last two axes, row by row, with √2 off the diagonal, as Clarabel has it."""
    order = X.shape[-1]
    packed = X[..., np.tri(order, dtype=bool)] * math.sqrt(2)
    packed[..., np.arange(1, order + 1).cumsum() - 1] = np.diagonal(X, axis1=-2, axis2=-1)
    return packed


def smat(packed: Array) -> Array:
    """Invert `svec`."""
    order = math.isqrt(2 * packed.shape[-1])
    X = np.zeros((*packed.shape[:-1], order, order))
    X[..., np.tri(order, dtype=bool)] = packed / math.sqrt(2)
    X = X + np.swapaxes(X, -1, -2)
    diagonal = np.arange(order)
    X[..., diagonal, diagonal] = packed[..., (diagonal + 1).cumsum() - 1]
    return X


def unpacked(y: Array, orders: Sequence[int]) -> list[Array]:
    """The matrices of these orders whose `svec` are listed in y."""
    ends = np.cumsum([order * (order + 1) // 2 for order in orders])
    return [smat(part) for part in np.split(y, ends[:-1])]


def value_at(x: Array, top: float, cost: Array | None, slack: float = 0.0) -> float:
    """The objective where λ₁ is `top`: that itself, or else the cost, which is +∞ if λ₁ exceeds `slack`."""
    if cost is None:
        return top
    return float(cost @ x) if top <= slack else math.inf
