"""Shrink a small descriptor model to a smaller one with E = I and nearly the same transfer function.

With T = (σE − A)⁻¹E and b = (σE − A)⁻¹B, the transfer function is C (I + (s − σ) T)⁻¹ b + D. In this form
the slow modes are the large eigenvalues θ = 1/(σ − λ) of T, and the infinite ones are harmless zeros.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.eigen.dense import leading_modes
from lsopt.eigen.schur import diagonal_eigenvalues, matched, reordered
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

INSTANT = 1e-10
"""A mode that is this much faster than the slowest is replaced by its static gain."""


@dataclass(frozen=True, eq=False)
class Part:
    """One term C (I + (s − σ) T)⁻¹ b of the transfer function, with T in real Schur form."""

    T: Array
    b: Array
    C: Array

    @classmethod
    def of(cls, E: Array, A: Array, B: Array, C: Array, shift: float) -> "Part":
        if len(A) == 0:
            return cls(A, B, C)
        factors = linalg.lu_factor(shift * E - A)
        T, Z = linalg.schur(linalg.lu_solve(factors, E))
        return cls(T, Z.T @ linalg.lu_solve(factors, B), C @ Z)

    def split(self, choose: Callable[[Array], Array]) -> tuple["Part", "Part"]:
        """Two terms that add up to this one; the first has the eigenvalues of T that `choose` marks."""
        n = len(self.T)
        T, Z, k = reordered(self.T, np.eye(n), choose(diagonal_eigenvalues(self.T)))
        if k in (0, n):
            nothing = Part(self.T[:0, :0], self.b[:0], self.C[:, :0])
            return (self, nothing) if k else (nothing, self)
        X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
        X, b, C = X / scale, Z.T @ self.b, self.C @ Z
        return Part(T[:k, :k], b[:k] - X @ b[k:], C[:, :k]), Part(T[k:, k:], b[k:], C[:, :k] @ X + C[:, k:])

    def state_space(self, shift: float) -> tuple[Array, Array, Array]:
        inverse = np.linalg.inv(self.T)
        return shift * np.eye(len(inverse)) - inverse, inverse @ self.b, self.C


def reduced(model: Plant, shift: float, poles: Array, tolerance: float = 0.0, size: int = 0) -> Plant:
    """Keep the `poles`, which are the rightmost ones of the true plant, and compress the rest.

    A projection can have further poles among them. These are artefacts, and are removed. The rest undergoes
    balanced truncation, to the relative `tolerance` or to `size` states, whichever leaves fewer.
    """
    E = np.eye(model.states) if model.E is None else dense(model.E)
    if model.dt is not None:
        return _reduced_discrete(model, E, poles, tolerance, size)
    whole = Part.of(E, dense(model.A), model.B, model.C, shift)
    kept, rest = whole.split(lambda theta: matched(theta, 1 / (shift - poles))[0])
    floor = INSTANT * np.abs(1 / (shift - poles)).max()
    line = poles.real.min() + 1e-4 * np.abs(poles).min()  # A copy of the last pole is no artefact.

    def genuine(theta: Array) -> Array:
        return (np.abs(theta) > floor) & (theta.real > (shift - line) * np.abs(theta) ** 2)

    rest, static = rest.split(genuine)
    D = model.D + static.C @ static.b
    if len(rest.T) > size or (tolerance and len(rest.T)):
        axis = max((line + poles.real.max()) / 2, line + 0.01 * np.abs(poles).min()) or shift
        A, B, C = _truncated(*rest.state_space(shift), axis, tolerance, size)
        # Rounding in the Gramians can make artefacts of its own.
        exact = rest.C @ rest.b
        rest, static = Part.of(np.eye(len(A)), A, B, C, shift).split(genuine)
        # Keep the value at the shift exact, since a zero there may be what limits every design.
        rest = Part(rest.T, rest.b, rest.C + (exact - rest.C @ rest.b) @ np.linalg.pinv(rest.b, rcond=1e-6))
    (A, B, C), (A2, B2, C2) = kept.state_space(shift), rest.state_space(shift)
    return Plant(linalg.block_diag(A, A2), np.vstack([B, B2]), np.hstack([C, C2]), D)


def compressed(model: Plant, count: int, tolerance: float = 0.0, size: int = 0) -> Plant:
    """Like `reduced`, for a model whose own `count` rightmost poles are the ones to keep."""
    poles = leading_modes(
        dense(model.A), None if model.E is None else dense(model.E), count, model.dt is not None
    )[0]
    poles = np.append(poles, poles[poles.imag > 0].conj())
    shift = max(poles.real.max(), 0) + (float(np.median(np.abs(poles))) or 1.0)
    return reduced(model, shift, poles, tolerance, size)


def _reduced_discrete(model: Plant, E: Array, poles: Array, tolerance: float, size: int) -> Plant:
    """Reduce in s = (z − ρ)/(z + ρ), which turns the circle through the last pole into a line."""
    radius, A = float(np.abs(poles).min()) * (1 - 1e-9) or 1e-3, dense(model.A)
    A, B = np.hsplit(np.linalg.solve(radius * E + A, np.hstack([A - radius * E, model.B])), [len(E)])
    mapped = (poles - radius) / (poles + radius)
    shift = max(mapped.real.max(), 0) + float(np.median(np.abs(mapped))) + 1e-12
    small = reduced(Plant(A, B, model.C - model.C @ A, model.D - model.C @ B), shift, mapped, tolerance, size)
    inverse = np.linalg.inv(np.eye(small.states) - small.A)
    A, B, C = radius * (2 * inverse - np.eye(small.states)), 2 * radius * inverse @ small.B, small.C @ inverse
    return Plant(A, B, C, small.D + C @ small.B, dt=model.dt)


def _truncated(
    A: Array, B: Array, C: Array, axis: float, tolerance: float, size: int
) -> tuple[Array, Array, Array]:
    """Moore's balanced truncation along Re s = axis, for quasi-triangular A; channels weigh alike."""
    stable = A - axis * np.eye(len(A))
    roots = []
    for M, F, sides in ((stable, B, "NT"), (stable.T, C.T, "TN")):
        weights = np.linalg.norm(np.linalg.solve(M, F), axis=0)
        F = F / np.where(weights > 0, weights, 1)
        gramian, scale, _ = lapack.dtrsyl(stable, stable, -F @ F.T, *sides)
        values, vectors = np.linalg.eigh((gramian + gramian.T) / (2 * scale))
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    U, hankel, Vt = linalg.svd(roots[1].T @ roots[0], lapack_driver="gesvd")
    k = min(int((hankel > max(tolerance, 1e-14) * hankel[0]).sum()), size)
    W, V = roots[1] @ U[:, :k] / np.sqrt(hankel[:k]), roots[0] @ Vt[:k].T / np.sqrt(hankel[:k])
    return W.T @ A @ V, W.T @ B, C @ V
