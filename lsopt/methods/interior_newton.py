"""Newton's equations for  min gᵀy  such that  S = −G(y) ≻ 0,  with the multiplier Z ≻ 0.

They linearize  g + G'(y)*Z = 0  and  SZ = μI  in the manner of Helmberg, Rendl, Vanderbei and Wolkowicz, "An
interior-point method for semidefinite programming" (1996).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import linalg

from lsopt.model.matrices import Array

Blocks: TypeAlias = Sequence[Array]
"""A block diagonal matrix. Each array holds blocks of one order along its first axis."""

FLAT = 1e-15
"""The least curvature of the equilibrated equations, which makes a step along a null vector long."""

BATCHED = 8
"""Up to this order, NumPy's loops over many blocks beat LAPACK's special routines."""


class Constraint(Protocol):
    """G, with its derivatives."""

    is_affine: bool

    def matrix(self, x: Array) -> Blocks: ...

    def derivative(self, x: Array, d: Array) -> Blocks: ...

    def adjoint(self, x: Array, Z: Blocks) -> Array: ...

    def curvature(self, x: Array, Z: Blocks) -> Array: ...

    def schur(self, x: Array, A: Blocks, Z: Blocks) -> Array: ...


class Direction(NamedTuple):
    dy: Array
    dS: Blocks
    dZ: Blocks


class Newton:
    """The equations at (y, Z), factored. Raises LinAlgError if rounding has made S or Z indefinite."""

    def __init__(self, G: Constraint, y: Array, Z: Blocks, damping: Array | float = 0.0) -> None:
        self.G, self.y, self.Z = G, y, Z
        self.S = [-part for part in G.matrix(y)]
        self._roots = [_inverse_root(part) for part in self.S], [_inverse_root(part) for part in Z]
        self.inverse = [R.transpose(0, 2, 1) @ R for R in self._roots[0]]
        H = G.schur(y, self.inverse, Z)
        H[np.diag_indices_from(H)] += damping
        self._unit = np.where(H.diagonal() > 0, H.diagonal(), 1.0) ** -0.5
        if not G.is_affine:
            H += G.curvature(y, Z)
        H *= self._unit * self._unit[:, None]
        if not np.isfinite(H).all():
            raise np.linalg.LinAlgError("the Schur complement has overflowed")
        self.descending = np.zeros(y.size)
        """A direction of the curvature −1, or zero if there is none."""
        try:
            self._cholesky = linalg.cho_factor(H, check_finite=False)
        except np.linalg.LinAlgError:
            self._cholesky = None
            values, self._vectors = np.linalg.eigh(H)
            self._values = np.maximum(np.abs(values), FLAT)
            if values[0] < -(FLAT**0.5):
                self.descending = self._unit * self._vectors[:, 0] / np.sqrt(-values[0])

    def solve(self, b: Array) -> Array:
        """H⁻¹b, with the negative eigenvalues of H reflected."""
        b = self._unit * b
        if self._cholesky is None:
            return self._unit * (self._vectors @ (b @ self._vectors / self._values))
        return self._unit * linalg.cho_solve(self._cholesky, b, check_finite=False)

    def towards(self, g: Array, aim: Blocks) -> Direction:
        """The step to  S Z = S aim;  on the central path `aim` is μS⁻¹."""
        return self.along(-self.solve(g + self.G.adjoint(self.y, aim)), aim)

    def along(self, dy: Array, aim: Blocks) -> Direction:
        dS = self.G.derivative(self.y, -dy)
        changes = [C - Z - A @ D @ Z for C, Z, A, D in zip(aim, self.Z, self.inverse, dS, strict=True)]
        return Direction(dy, dS, [(X + X.transpose(0, 2, 1)) / 2 for X in changes])

    def lengths(self, direction: Direction, share: float) -> tuple[float, float]:
        """For S and for Z, that share of the way to the boundary, and at most 1."""
        primal, dual = (
            max(share, *(-_least(R @ D @ R.transpose(0, 2, 1)) for R, D in zip(roots, changes, strict=True)))
            for roots, changes in zip(self._roots, (direction.dS, direction.dZ), strict=True)
        )
        return share / primal, share / dual


def inner(A: Blocks, B: Blocks) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(A, B, strict=True)))


def moved(A: Blocks, length: float, D: Blocks) -> tuple[Array, ...]:
    return tuple(a + length * d for a, d in zip(A, D, strict=True))


def barrier(G: Constraint, y: Array) -> float:
    """−log det(−G(y)), or +∞ outside."""
    try:
        roots = [np.linalg.cholesky(-part) for part in G.matrix(y)]
    except np.linalg.LinAlgError:
        return np.inf
    return -2 * float(sum(np.log(np.diagonal(L, axis1=1, axis2=2)).sum() for L in roots))


def _inverse_root(A: Array) -> Array:
    """L⁻¹, where A = LLᵀ."""
    L = np.linalg.cholesky(A)
    return np.linalg.inv(L) if A.shape[1] <= BATCHED else np.array([linalg.lapack.dtrtri(M, 1)[0] for M in L])


def _least(A: Array) -> float:
    return float(np.linalg.eigvalsh(A).min())
