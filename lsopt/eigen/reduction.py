"""Shrink a small descriptor model to a smaller one with E = I and nearly the same transfer function.

With T = (σE − A)⁻¹E and b = (σE − A)⁻¹B, the transfer function is C (I + (s − σ) T)⁻¹ b + D. In this form
the slow modes are the large eigenvalues θ = 1/(σ − λ) of T, and the infinite ones are harmless zeros.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

INSTANT = 1e-10
"""A mode that is this much faster than the slowest is replaced by its static gain."""


@dataclass(frozen=True, eq=False)
class _Part:
    """One term C (I + (s − σ) T)⁻¹ b of the transfer function, with T in real Schur form."""

    T: Array
    b: Array
    C: Array

    def split(self, choose: Callable[[Array], Array]) -> tuple["_Part", "_Part"]:
        """Two terms that add up to this one; the first has the eigenvalues of T that `choose` marks."""
        n = len(self.T)
        chosen = choose(_schur_eigenvalues(self.T)) if n else np.zeros(0, bool)
        if chosen.all() or not chosen.any():
            nothing = _Part(self.T[:0, :0], self.b[:0], self.C[:, :0])
            return (self, nothing) if chosen.all() else (nothing, self)
        T, Z, _, _, k, _, _, _ = lapack.dtrsen(chosen, self.T, np.eye(n), job="N")
        X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
        X, b, C = X / scale, Z.T @ self.b, self.C @ Z
        return _Part(T[:k, :k], b[:k] - X @ b[k:], C[:, :k]), _Part(T[k:, k:], b[k:], C[:, :k] @ X + C[:, k:])

    def state_space(self, shift: float) -> tuple[Array, Array, Array]:
        inverse = np.linalg.inv(self.T)
        return shift * np.eye(len(inverse)) - inverse, inverse @ self.b, self.C


def reduced(model: Plant, shift: float, poles: Array, tolerance: float) -> Plant:
    """Keep the `poles`, which are the rightmost ones of the true plant, and compress the rest.

    A projection can have further poles among them. These are artefacts, and are removed. What lies further
    left undergoes balanced truncation to the relative `tolerance`; with 0, all of it stays.
    """
    E = np.eye(model.states) if model.E is None else dense(model.E)
    factors = linalg.lu_factor(shift * E - dense(model.A))
    T, Z = linalg.schur(linalg.lu_solve(factors, E))
    whole = _Part(T, Z.T @ linalg.lu_solve(factors, model.B), model.C @ Z)
    kept, rest = whole.split(lambda theta: _nearest(theta, 1 / (shift - poles)))
    floor = INSTANT * np.abs(1 / (shift - poles)).max()
    line = poles.real.min() + 1e-4 * np.abs(poles).min()  # A copy of the last pole is no artefact.
    rest, static = rest.split(
        lambda theta: (np.abs(theta) > floor) & (theta.real > (shift - line) * np.abs(theta) ** 2)
    )
    A, B, C = kept.state_space(shift)
    if len(rest.T):
        A2, B2, C2 = rest.state_space(shift)
        if tolerance:
            edge = (shift - 1 / _schur_eigenvalues(rest.T)).real.max()
            axis = (edge + poles.real.max()) / 2
            A2, B2, C2 = _truncated(A2, B2, C2, max(axis, edge + 0.01 * abs(edge)), tolerance)
        A, B, C = linalg.block_diag(A, A2), np.vstack([B, B2]), np.hstack([C, C2])
    return Plant(A, B, C, model.D + static.C @ static.b)


def _truncated(A: Array, B: Array, C: Array, axis: float, tolerance: float) -> tuple[Array, Array, Array]:
    """Moore's balanced truncation along Re s = axis, of A in real Schur form, with channels weighted alike."""
    stable = A - axis * np.eye(len(A))
    response = np.linalg.solve(stable, B), np.linalg.solve(stable.T, C.T)
    roots = []
    for F, G, sides in ((B, response[0], ("N", "T")), (C.T, response[1], ("T", "N"))):
        weights = np.linalg.norm(G, axis=0)
        F = F / np.where(weights > 0, weights, 1)
        gramian, scale, _ = lapack.dtrsyl(stable, stable, -F @ F.T, *sides)
        values, vectors = np.linalg.eigh((gramian + gramian.T) / (2 * scale))
        roots.append(vectors * np.sqrt(np.abs(values)))
    U, hankel, Vt = linalg.svd(roots[1].T @ roots[0], lapack_driver="gesvd")
    k = int((hankel > tolerance * hankel[0]).sum())
    W, V = roots[1] @ U[:, :k] / np.sqrt(hankel[:k]), roots[0] @ Vt[:k].T / np.sqrt(hankel[:k])
    return W.T @ A @ V, W.T @ B, C @ V


def _nearest(candidates: Array, targets: Array) -> Array:
    """Mark one candidate for each target."""
    taken = np.zeros(candidates.size, bool)
    for target in targets[: candidates.size]:
        taken[np.where(taken, np.inf, np.abs(candidates - target)).argmin()] = True
    return taken


def _schur_eigenvalues(T: Array) -> Array:
    """The eigenvalues of a quasi-triangular matrix, in the order of its diagonal."""
    values = T.diagonal().astype(complex)
    for i in np.flatnonzero(np.abs(T.diagonal(-1)) > 0):
        values[i : i + 2] = np.linalg.eigvals(T[i : i + 2, i : i + 2])
    return values
