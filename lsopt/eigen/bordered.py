"""Factors of a sparse matrix with a few full rows or columns, which would ruin a fill-reducing ordering."""

import math
import warnings

import numpy as np
from scipy import linalg, sparse

from lsopt.eigen.backend import Factorizer, Factors
from lsopt.model.matrices import Array, Matrix

FULL = 10.0
"""A row or column is full with more entries than this times √n, as in the ordering AMD."""

WIDEST = 300


def bordering(factor: Factorizer, M: Matrix) -> Factors:
    """Factor M, all of which is on this rank, with any full rows and columns eliminated last."""
    is_full = border_of(M := sparse.csr_array(M))
    return _Bordered(factor, M, is_full) if is_full.any() else factor(M)


def border_of(M: Matrix) -> Array:
    """Which unknowns of a CSR matrix have a full row or column; none if they are too many to set aside."""
    n = M.shape[0]
    is_full = np.maximum(np.diff(M.indptr), np.bincount(M.indices, minlength=n)) > FULL * math.sqrt(n)
    return is_full & (is_full.sum() <= min(WIDEST, n / FULL))


class _Bordered:
    """M = [P Q; R S], by the factors of P and of the Schur complement S − R P⁻¹Q."""

    def __init__(self, factor: Factorizer, M: Matrix, is_full: Array) -> None:
        self.inner, self.border = np.flatnonzero(~is_full), np.flatnonzero(is_full)
        upper, lower = M[self.inner], M[self.border]
        self.factors, self.R = factor(upper[:, self.inner]), lower[:, self.inner]
        columns = np.ascontiguousarray(upper[:, self.border].toarray().T)
        self.X = np.column_stack([self.factors.solve(column, False) for column in columns])
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            self.corner = linalg.lu_factor(lower[:, self.border] - self.R @ self.X, check_finite=False)
        self.nbytes = self.factors.nbytes + self.X.nbytes

    def solve(self, b: Array, transposed: bool) -> Array:
        x, first, last = np.empty_like(b), b[self.inner], b[self.border]
        if transposed:
            x[self.border] = z = linalg.lu_solve(self.corner, last - first @ self.X, 1, check_finite=False)
            x[self.inner] = self.factors.solve(first - z @ self.R, True)
        else:
            y = self.factors.solve(first, False)
            x[self.border] = z = linalg.lu_solve(self.corner, last - self.R @ y, check_finite=False)
            x[self.inner] = y - self.X @ z
        return x
