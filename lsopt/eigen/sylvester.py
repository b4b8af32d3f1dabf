"""Sylvester and Lyapunov equations in real Schur forms, halved so that matrix products do the work.

An equation is singular if two of its eigenvalues add up to zero. LAPACK perturbs every sum that is small
beside the largest entry, as those of a stiff plant's slow modes are. With `strict`, such an equation is
halved until each sum is judged by its own two terms, and LinAlgError is raised if they cancel.
"""

import numpy as np
from scipy.linalg import lapack

from lsopt.model.matrices import Array

LEAF = 48
"""Up to this order LAPACK's solver, which goes entry by entry, is faster than further halving."""

CANCELLED = 4 * float(np.finfo(float).eps)
"""A sum this small beside its terms is their rounding."""


def lyapunov(T: Array, C: Array, strict: bool = False) -> Array:
    """Solve  TᵀX + X T = C  for a symmetric C."""
    if len(T) <= LEAF:
        return _transposed_sylvester(T, T, C, strict)
    a, b = _halves(T)
    X = np.empty_like(C)
    X[a, a] = lyapunov(T[a, a], C[a, a], strict)
    X[a, b] = _transposed_sylvester(T[a, a], T[b, b], C[a, b] - X[a, a] @ T[a, b], strict)
    X[b, a] = X[a, b].T
    coupling = X[b, a] @ T[a, b]
    X[b, b] = lyapunov(T[b, b], C[b, b] - coupling - coupling.T, strict)
    return X


def adjoint_lyapunov(T: Array, C: Array, strict: bool = False) -> Array:
    """Solve  T X + X Tᵀ = C  for a symmetric C."""
    return _reversed(lyapunov(_reversed(T.T), _reversed(C), strict))


def sylvester(S: Array, T: Array, C: Array, strict: bool = False) -> Array:
    """Solve  S X + X T = C."""
    return _transposed_sylvester(_reversed(S.T), T, C[::-1], strict)[::-1]


def _transposed_sylvester(S: Array, T: Array, C: Array, strict: bool) -> Array:
    """Solve  SᵀX + X T = C."""
    if max(C.shape) <= LEAF:
        X, scale, is_perturbed = lapack.dtrsyl(S, T, C, trana="T")
        if not strict or (not is_perturbed and np.isfinite(X).all()):
            return X / scale
        if _is_one_block(S) and _is_one_block(T):
            return _between_blocks(S, T, C)
    if _is_one_block(T) or (len(S) > len(T) and not _is_one_block(S)):
        return _transposed_sylvester(T, S, C.T, strict).T
    a, b = _halves(T)
    first = _transposed_sylvester(S, T[a, a], C[:, a], strict)
    return np.hstack([first, _transposed_sylvester(S, T[b, b], C[:, b] - first @ T[a, b], strict)])


def _between_blocks(S: Array, T: Array, C: Array) -> Array:
    """Solve  SᵀX + X T = C  where each of S and T holds one real eigenvalue or one conjugate pair."""
    first, second = np.linalg.eigvals(S)[:, None], np.linalg.eigvals(T)
    if (np.abs(first + second) <= CANCELLED * (np.abs(first) + np.abs(second))).any():
        raise np.linalg.LinAlgError("two eigenvalues add up to zero")
    system = np.kron(S.T, np.eye(len(T))) + np.kron(np.eye(len(S)), T.T)
    X = np.linalg.solve(system, C.ravel()).reshape(C.shape)
    if not np.isfinite(X).all():
        raise np.linalg.LinAlgError("the solution overflows")
    return X


def _is_one_block(T: Array) -> bool:
    return len(T) == 1 or (len(T) == 2 and T[1, 0] != 0)


def _reversed(M: Array) -> Array:
    """With its rows and columns in the opposite order, which makes a lower triangle an upper one."""
    return np.ascontiguousarray(M[::-1, ::-1])


def _halves(T: Array) -> tuple[slice, slice]:
    """A cut near the middle that splits no conjugate pair."""
    k = len(T) // 2
    k += int(T[k, k - 1] != 0)
    return slice(k), slice(k, None)
