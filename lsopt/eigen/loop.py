"""The closed loop of a large plant, as operators. A + B K C is never formed."""

import math

import numpy as np

from lsopt.eigen.backend import Operator
from lsopt.eigen.group import combine, real_times
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.model.matrices import Array

SINGULAR = 1e13
"""The small system of the feedback counts as singular if its terms cancel to this ratio."""


class Loop:
    """The pencil of  E x' = A x + B u,  [u; z'] = K [C x; z],  or its transpose.

    A vector holds this rank's rows of x, followed on the group's last rank by the controller's states z.
    """

    def __init__(self, pencil: Pencil, K: Array, transposed: bool = False) -> None:
        self.pencil, self.group, self.transposed = pencil, pencil.group, transposed
        self.side = pencil.sides[transposed]
        self.K = K.T if transposed else K
        self.inputs, self.outputs = self.side.B.shape[1], self.side.Ct.shape[1]
        self.order = len(self.K) - self.inputs
        self.open = self.order == 0 and not K.any()
        self.rows = len(self.side.B)
        self.tail = self.order if self.group.rank == self.group.size - 1 else 0
        self.n = pencil.n + self.order
        into, out_of = (
            np.append(self.group.norm(M), np.ones(self.order)) for M in (self.side.B, self.side.Ct)
        )
        self.gain_norm = float(into @ np.abs(self.K) @ out_of)
        """A bound on the norm of the feedback's part in the closed loop's A."""

    def empty(self) -> Array:
        return np.empty((self.rows + self.tail, 0), order="F")

    def gaussian(self, *seed: int) -> Array:
        z = np.random.default_rng([*seed, 2**32]).standard_normal(self.tail)
        return np.concatenate([self.pencil.gaussian(*seed), z])

    def measure(self, X: Array) -> Array:
        """[C x; z], on every rank."""
        y = real_times(self.side.Ct.T, X[: self.rows])
        if self.order:
            y = np.concatenate([y, X[self.rows :] if self.tail else np.zeros((self.order, *X.shape[1:]))])
        return self.group.sum(y)

    def A(self, X: Array) -> Array:
        x = self.pencil.times(self.side.A, X[: self.rows])
        if self.open:
            return x
        drive = self.K @ self.measure(X)
        return self._join(x + combine(self.side.B, drive[: self.inputs]), drive[self.inputs :])

    def E(self, X: Array) -> Array:
        if self.side.E is None:
            return X
        return self._join(self.pencil.times(self.side.E, X[: self.rows]), X[self.rows :])

    def magnitudes(self, x: Array, size: float) -> Array:
        """(|A| + |B| |K| |C| + size |E|) x, for x ≥ 0."""
        own, z = self.pencil.magnitudes(x[: self.rows], size), x[self.rows :]
        if self.open:
            return own
        y = np.append(x[: self.rows] @ np.abs(self.side.Ct), z if self.tail else np.zeros(self.order))
        drive = np.abs(self.K) @ self.group.sum(y)
        return self._join(
            own + np.abs(self.side.B) @ drive[: self.inputs], drive[self.inputs :][: self.tail] + size * z
        )

    def resolvent(self, shift: complex) -> Operator:
        """f ↦ (σE − A − B K C)⁻¹ f, by Sherman, Morrison and Woodbury. Raises SingularShiftError.

        With F = (σE − A)⁻¹ the state is x = F f + F B u, which leaves a small system for u and z.
        """
        shifted, transposed = self.pencil.shifted(shift), self.transposed
        if self.open:
            return lambda f: shifted.solve(f, transposed)
        m, p, K = self.inputs, self.outputs, self.K
        response = shifted.response(transposed)
        G = self.group.sum(real_times(self.side.Ct.T, response))
        diagonal = np.append(np.ones(m), np.full(self.order, shift.real if shifted.real else shift))
        coupling = np.hstack([K[:, :p] @ G, K[:, p:]])
        inverse = _inverse(np.diag(diagonal) - coupling, np.diag(np.abs(diagonal)) + np.abs(coupling))
        gain = inverse @ np.hstack([K[:, :p], np.eye(len(K))[:, m:]])

        def solve(f: Array) -> Array:
            x = shifted.solve(f[: self.rows], transposed)
            drive = gain @ self.measure(self._join(x, f[self.rows :]))
            x += combine(response, drive[:m])
            return self._join(x, drive[m:])

        return solve

    def transform(self, shift: complex) -> Operator:
        """The operator whose eigenvalues are θ = 1/(σ − λ), or θ = λ for σ = ∞."""
        if shift != math.inf:
            solve = self.resolvent(shift)
            return lambda x: solve(self.E(x))
        if self.side.E is None:
            return self.A
        mass = self.pencil.shifted(shift)

        def apply(x: Array) -> Array:
            f = self.A(x)
            return self._join(mass.solve(f[: self.rows], self.transposed), f[self.rows :])

        return apply

    def _join(self, x: Array, z: Array) -> Array:
        return np.concatenate([x, z]) if self.tail else x


def _inverse(M: Array, size: Array) -> Array:
    """Invert M, a sum of terms whose magnitudes add up to `size`, unless they cancel."""
    try:
        inverse = np.linalg.inv(M)
    except np.linalg.LinAlgError:
        inverse = np.full_like(M, np.nan)
    if not (np.abs(inverse) @ size).trace() < SINGULAR:
        raise SingularShiftError("the shift is an eigenvalue of the closed loop")
    return inverse
