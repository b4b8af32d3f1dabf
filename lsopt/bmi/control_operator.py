"""A control BMI as a symmetric operator in x = (level, gains, svec P), without its coefficient matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lsopt.bmi.control import Inequality
from lsopt.bmi.leading import leading_pairs
from lsopt.eigen.backend import Backend
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.symmetric import Eigenpairs, Jacobian, smat, svec


def joined(level: float, gains: Array, P: Array) -> Array:
    return np.concatenate([[level], gains, svec(P)])


def split(x: Array, gains: Gains) -> tuple[float, Array, Array]:
    """Invert `joined`."""
    return float(x[0]), x[1 : 1 + gains.size], smat(x[1 + gains.size :])


class ControlOperator:
    """B(x) = diag(F / rate, floor · I − P, P − I), with the level as its cost.

    The last block is there only if F is homogeneous in P. The `rate` gives F the units of P.
    """

    def __init__(
        self, inequality: Inequality, gains: Gains, floor: float, rate: float, backend: Backend | None = None
    ) -> None:
        self.inequality, self.gains, self.floor, self.rate = inequality, gains, floor, rate
        n = inequality.states
        self.cost = np.eye(1, 1 + gains.size + n * (n + 1) // 2)[0]
        self.backend = backend
        self.operator = self  # It is its own objective.

    def evaluate(self, x: Array) -> Surfaces:
        spectra = self.leading(x, 1)
        top = int(np.argmax([values[0] for values, _ in spectra]))
        bases = [vectors[:, : int(block == top)] for block, (_, vectors) in enumerate(spectra)]
        return Surfaces(spectra[top].values, self.compressed(x, bases).adjoint(np.ones(1))[None])

    def leading(self, x: Array, count: int) -> list[Eigenpairs]:
        level, gains, P = split(x, self.gains)
        identity = np.eye(len(P))
        blocks = [self.inequality.matrix(level, self.gains.matrix(gains), P) / self.rate]
        blocks += [self.floor * identity - P] + [P - identity] * (not self.inequality.disturbances)
        return [leading_pairs(block, count, self.backend) for block in blocks]

    def compressed(self, x: Array, bases: Sequence[Array]) -> "_Compression":
        """In every block, dP enters as He(Uᵀ dP W) for thin U and W, so only their span matters."""
        (level, gains, P), bmi, Q = split(x, self.gains), self.inequality, bases[0]
        U, seen = bmi.E @ Q, bmi.C @ Q
        W = bmi.A @ Q + bmi.B @ (self.gains.matrix(gains) @ seen) - bmi.shift * level * U
        pairs = [
            (U, W / self.rate),
            *((V, half * V) for V, half in zip(bases[1:], (-0.5, 0.5), strict=False)),
        ]
        Z = np.linalg.qr(np.hstack([U, W, *bases[1:]]))[0]
        by_lyapunov = np.vstack([_product_rows(Z.T @ left, Z.T @ right) for left, right in pairs])

        PU, (i, j) = P @ U, np.tril_indices(Q.shape[1])
        driven = PU.T @ bmi.B + Q.T @ bmi.D
        by_gains = self.gains.gradients(driven[i], seen.T[j]) + self.gains.gradients(driven[j], seen.T[i])
        by_level = (Q.T * bmi.F1) @ Q - 2 * bmi.shift * U.T @ PU
        own = np.column_stack([svec(by_level), _weights(Q.shape[1])[:, None] * by_gains]) / self.rate
        own = np.pad(own, ((0, len(by_lyapunov) - len(own)), (0, 0)))
        return _Compression(Jacobian(np.hstack([own, by_lyapunov])), own.shape[1], Z)


@dataclass(frozen=True, eq=False)
class _Compression:
    """A stored Jacobian in the first `few` variables and svec ZᵀP Z, where Z has orthonormal columns."""

    small: Jacobian
    few: int
    Z: Array

    def apply(self, d: Array) -> Array:
        return self.small.apply(
            np.concatenate([d[: self.few], svec(self.Z.T @ smat(d[self.few :]) @ self.Z)])
        )

    def adjoint(self, y: Array) -> Array:
        g = self.small.adjoint(y)
        return np.concatenate([g[: self.few], svec(self.Z @ smat(g[self.few :]) @ self.Z.T)])

    def gram(self, scale: Array) -> Array:
        return self.small.gram(scale[: self.small.J.shape[1]])


def _product_rows(U: Array, W: Array) -> Array:
    """The matrix of  svec S ↦ svec He(Uᵀ S W)."""
    i, j = np.tril_indices(U.shape[1])
    half = U.T[i, :, None] * W.T[j, None, :] + U.T[j, :, None] * W.T[i, None, :]
    return _weights(U.shape[1])[:, None] * svec((half + half.swapaxes(1, 2)) / 2)


def _weights(order: int) -> Array:
    return svec(np.ones((order, order)))
