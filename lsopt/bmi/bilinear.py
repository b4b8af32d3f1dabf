"""The symmetric operator  B(x) = Σₜ wₜ(x) Mₜ,  where each wₜ is a product of variables and w₀ = 1."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse

from lsopt.bmi.blocks import Stack
from lsopt.eigen.backend import Backend
from lsopt.model.matrices import Array, Matrix
from lsopt.model.symmetric import Eigenpairs, Jacobian, svec

NONE = -1
"""Fills the places of a product that has fewer factors than the longest."""


class Bilinear:
    """Each row of `products` lists the variables of one term. Any degree is allowed, though two is usual.

    A block diagonal matrix travels as a list of arrays, one for each stack.
    """

    def __init__(
        self,
        stacks: Sequence[Stack],
        products: Array,
        size: int,
        cost: Array | None = None,
        backend: Backend | None = None,
    ) -> None:
        self.stacks, self.products, self.size, self.cost, self.backend = stacks, products, size, cost, backend
        self.is_affine = products.shape[1] == 1
        self.blocks = [(stack, block) for stack in stacks for block in range(stack.count)]

    def weights(self, x: Array, without: Sequence[int] = ()) -> Array:
        """Each wₜ(x), with the factors at the given places left out."""
        return np.delete(np.append(x, 1.0)[self.products], list(without), axis=1).prod(axis=1)

    def matrix(self, x: Array) -> list[Array]:
        weights = self.weights(x)
        return [stack.combined(weights) for stack in self.stacks]

    def derivative(self, x: Array, d: Array) -> list[Array]:
        """B'(x)[d]."""
        weights = self._jacobian(x) @ d
        return [stack.combined(weights) for stack in self.stacks]

    def adjoint(self, x: Array, Z: Sequence[Array]) -> Array:
        """The gradient of tr(Z B(x))."""
        return self._traces(Z) @ self._jacobian(x)

    def curvature(self, x: Array, Z: Sequence[Array]) -> Array:
        """The Hessian of tr(Z B(x))."""
        return self._hessian(x, self._traces(Z))

    def schur(self, x: Array, A: Sequence[Array], Z: Sequence[Array]) -> Array:
        """The matrix of tr(∂ᵢB A ∂ⱼB Z), for symmetric A and Z."""
        H, J = np.zeros((len(self.products),) * 2), self._jacobian(x)
        for stack, left, right in zip(self.stacks, A, Z, strict=True):
            stack.add_schur(H, left, right)
        return J.T @ (H @ J)

    def leading(self, x: Array, count: int) -> list[Eigenpairs]:
        weights = self.weights(x)
        return [pairs for stack in self.stacks for pairs in stack.leading(weights, count, self.backend)]

    def projected(self, x: Array, block: int, P: Array, Q: Array) -> Array:
        """Pᵀ ∂ᵢB Q in one block, with i along the first axis."""
        stack, place = self.blocks[block]
        products = stack.projected(place, P, Q)
        return (self._jacobian(x).T @ products.reshape(len(products), -1)).reshape(
            x.size, *products.shape[1:]
        )

    def projected_curvature(self, x: Array, block: int, R: Array) -> Array:
        """The Hessian of tr(RᵀB(x)R) in one block."""
        stack, place = self.blocks[block]
        return self._hessian(x, np.trace(stack.projected(place, R, R), axis1=1, axis2=2))

    def compressed(self, x: Array, bases: Sequence[Array]) -> Jacobian:
        seen = [
            svec(stack.projected(place, Q, Q))
            for (stack, place), Q in zip(self.blocks, bases, strict=True)
            if Q.size
        ]
        return Jacobian(np.hstack([np.empty((len(self.products), 0)), *seen]).T @ self._jacobian(x))

    def _traces(self, Z: Sequence[Array]) -> Array:
        return np.sum([stack.traces(part) for stack, part in zip(self.stacks, Z, strict=True)], axis=0)

    def _jacobian(self, x: Array) -> Matrix:
        """∂wₜ/∂xᵢ."""
        slopes = np.array([self.weights(x, [place]) for place in range(self.products.shape[1])]).T
        used = self.products != NONE
        ends = np.append(0, used.sum(axis=1).cumsum())
        return sparse.csr_array((slopes[used], self.products[used], ends), (len(self.products), self.size))

    def _hessian(self, x: Array, multipliers: Array) -> Array:
        """Of Σₜ multipliers[t] wₜ(x). The last row and column collect what belongs to no variable."""
        H = np.zeros((self.size + 1, self.size + 1))
        for a, b in permutations(range(self.products.shape[1]), 2):
            np.add.at(H, (self.products[:, a], self.products[:, b]), multipliers * self.weights(x, [a, b]))
        return H[:-1, :-1]
