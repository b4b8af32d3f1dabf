"""A delayed term as a product of few columns and rows, each pair of which needs one history."""

import numpy as np
from scipy import linalg, sparse

from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array, Matrix, dense

MAX_RANK = 24

ROUNDINGS = 16
"""An entry of the remainder is zero if it is within so many roundings of the terms that it is made of."""

MIXED = 1e3
"""A change of coordinates leaves a small entry the rounding of the large ones: up to so many of its own."""

MAX_FILL = 4
"""The elimination of a sparse term is given up once a step has so many times the term's entries."""


def occupied(M: Matrix) -> tuple[Array, Array]:
    """The rows and the columns that are not zero."""
    size = abs(M)
    return np.flatnonzero(size.sum(axis=1)), np.flatnonzero(size.sum(axis=0))


def factors(M: Matrix, widest: int) -> tuple[Array, Array] | None:
    """L and R with M = L R to the rounding of each entry, and few columns in L; None if over `widest`."""
    (rows, columns), n = occupied(M), M.shape[0]
    width = min(rows.size, columns.size)
    if found := _eliminated(M[rows][:, columns], min(width - 1, widest, MAX_RANK)):
        L, R = np.zeros((n, len(found[1]))), np.zeros((len(found[1]), n))
        L[rows], R[:, columns] = found
        return L, R
    if width > widest:
        return None
    identity = sparse.eye_array(n, format="csr")
    if rows.size < columns.size:
        return dense(identity[rows]).T, dense(M[rows])
    return dense(M[:, columns]), dense(identity[columns])


def width(M: Matrix) -> int:
    """The number of columns that `factors` gives, without forming many."""
    rows, columns = occupied(M)
    most = min(rows.size, columns.size)
    found = _eliminated(M[rows][:, columns], min(most - 1, MAX_RANK))
    return len(found[1]) if found else most


def spanning_rows(M: Array) -> tuple[Array, Array] | None:
    """The indices of some rows, and P with M = P M[rows]; None if it takes all, or many."""
    if not (M.any() and (found := _eliminated(M, min(len(M) - 1, MAX_RANK)))):
        return None
    L = found[0]
    rows = linalg.qr(L.T, mode="r", pivoting=True)[1][: L.shape[1]]
    return rows, np.linalg.solve(L[rows].T, L.T).T


def _eliminated(M: Matrix, steps: int) -> tuple[Array, Array] | None:
    """Gaussian elimination with complete pivoting, if it ends within so many steps.

    Unlike a truncated SVD it keeps zeros, and judges each entry by its own size, whatever the units.
    """
    if steps < 1:
        return None
    heights = (M != 0).sum(axis=0)
    if M.shape[0] > steps * heights.max():  # So many short columns hold a larger triangular matrix.
        return None
    entries = heights.sum()
    is_dense = MAX_FILL * entries >= M.shape[0] * M.shape[1]
    rest = dense(M) if is_dense else sparse.csr_array(M)
    size, largest, left, right = abs(rest), abs(rest).max(), [], []
    for _ in range(steps):
        i, j = np.unravel_index(abs(rest).argmax(), M.shape)
        column, row = rest[:, [j]] / rest[i, j], rest[[i]]
        if not is_dense and (column != 0).sum() * (row != 0).sum() > MAX_FILL * entries:
            break
        left.append(dense(column))
        right.append(dense(row))
        # The pivot's row and column carry the errors of the earlier steps.
        size = size + (size[:, [j]] @ abs(row)) / abs(rest[i, j]) + abs(column) @ size[[i]]
        rest = rest - column @ row
        excess = abs(rest) / (ROUNDINGS * EPS)
        rest = rest * ((excess > size) * (excess > largest) + (excess > MIXED * size))
        if not abs(rest).max():
            return np.hstack(left), np.vstack(right)
    return None
