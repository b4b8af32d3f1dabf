"""Sylvester and Lyapunov equations in real Schur forms, halved so that matrix products do the work.

An equation is singular if two of its eigenvalues add up to zero. LAPACK then perturbs them, which gives a
huge solution; with `strict`, LinAlgError is raised instead.
"""

import numpy as np
from scipy.linalg import lapack

from lsopt.model.matrices import Array

LEAF = 48
"""Up to this order LAPACK's solver, which goes entry by entry, is faster than further halving."""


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
        if strict and (is_perturbed or not np.isfinite(X).all()):
            raise np.linalg.LinAlgError("two eigenvalues add up to zero")
        return X / scale
    if len(S) > len(T):
        return _transposed_sylvester(T, S, C.T, strict).T
    a, b = _halves(T)
    first = _transposed_sylvester(S, T[a, a], C[:, a], strict)
    return np.hstack([first, _transposed_sylvester(S, T[b, b], C[:, b] - first @ T[a, b], strict)])


def _reversed(M: Array) -> Array:
    """With its rows and columns in the opposite order, which makes a lower triangle an upper one."""
    return np.ascontiguousarray(M[::-1, ::-1])


def _halves(T: Array) -> tuple[slice, slice]:
    """A cut near the middle that splits no conjugate pair."""
    k = len(T) // 2
    k += int(T[k, k - 1] != 0)
    return slice(k), slice(k, None)
