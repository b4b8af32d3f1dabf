"""How many eigenvalues of a small pencil are finite.

An eigensolver cannot tell: rounding turns an infinite eigenvalue of index k into one of size ε^(−1/k).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array

SINGULAR_PENCIL = "the pencil (A, E) is singular: det(sE − A) is zero for every s"

ROUNDING = 8 * EPS
"""Times √n, the relative size below which a sum of n terms cannot be told from zero."""

MAX_GROWTH = 1e3
"""The most by which one elimination is taken to magnify the errors in the data."""

SWEEPS = 12
"""Each halves the exponents that are out of balance, so these reach across the floating-point range."""


class Degree(NamedTuple):
    finite: int
    """The degree of det(sE − A)."""
    horizon: float | None
    """Relative to the pencil's own rates, the modulus beyond which an eigenvalue was taken for infinite.
    None if the pattern of zeros alone has decided every rank."""


def degree_of(A: Array, E: Array) -> Degree:
    """By Luenberger's shuffle algorithm: differentiate the equations that have no derivative, until all do.

    Each rank is decided on an equilibrated matrix, and each cancellation against the terms that cancel, so
    that neither depends on the units. Raises LinAlgError for a singular pencil.
    """
    A, E, n = A.copy(), E.copy(), len(A)
    finite, tolerance, is_exact = n, ROUNDING * np.sqrt(n), True
    for index in range(n + 1):
        left, right = _equilibration(E)
        R, order = linalg.qr((left[:, None] * E * right).T, mode="r", pivoting=True, check_finite=False)
        pivots = np.abs(R.diagonal())
        rank = int((pivots > tolerance * pivots[0]).sum())
        if rank == n:
            return Degree(finite, None if is_exact else tolerance ** (-1 / index))
        kept, dependent = order[:rank], order[rank:]
        weights = linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T if rank else np.empty((n, 0))
        growth = pivots[0] / pivots[rank - 1] if weights.any() else 1.0
        tolerance *= min(growth, MAX_GROWTH)
        weights[np.abs(weights) < tolerance * np.abs(weights).max(axis=1, keepdims=True, initial=0)] = 0
        weights *= left[kept] / left[dependent, None]
        rows, terms = (
            A[dependent] - weights @ A[kept],
            np.abs(A[dependent]) + np.abs(weights) @ np.abs(A[kept]),
        )
        cancelled = (np.abs(rows) <= tolerance * terms) & (terms > 0)
        rows[cancelled] = 0
        finite -= n - rank
        if finite < 0 or not rows.any(axis=1).all():
            break
        is_exact &= csgraph.structural_rank(sparse.csr_matrix(E)) == rank
        is_exact &= not (cancelled.any(axis=0) & ~E.any(axis=0)).any()
        # What is left of a row after cancellation is known less well.
        tolerance *= min(
            np.min(terms / np.maximum(np.abs(rows), 1e-300), 1, where=rows != 0, initial=np.inf).max(),
            MAX_GROWTH,
        )
        E[dependent], A[dependent] = rows, 0
    raise np.linalg.LinAlgError(SINGULAR_PENCIL)


def finite_count(A: Array, E: Array) -> int:
    return degree_of(A, E).finite


def _equilibration(M: Array) -> tuple[Array, Array]:
    """Ruiz's scalings, after which the largest entry of each row and column that has any is about one."""
    M, left, right = np.abs(M), np.ones(len(M)), np.ones(len(M))
    for _ in range(SWEEPS):
        rows, columns = (np.exp2(-(np.frexp(M.max(axis=axis))[1] // 2)) for axis in (1, 0))
        if (rows == 1).all() and (columns == 1).all():
            break
        M, left, right = rows[:, None] * M * columns, left * rows, right * columns
    return left, right
