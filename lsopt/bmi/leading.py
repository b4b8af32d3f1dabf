"""The leading eigenpairs of a symmetric block."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from lsopt.eigen.backend import Backend, Operator
from lsopt.eigen.group import real_parts
from lsopt.model.matrices import Array
from lsopt.model.symmetric import Eigenpairs

LARGE = 600
"""Above this order shift-invert pays. It is 3 to 4 times faster than LAPACK at 2,025, and slower at 324."""

TOLERANCE = 1e-9

NOISE = 1e-12
"""Real and imaginary parts that are independent by less than this differ only by rounding."""


def leading_pairs(F: Array, count: int, backend: Backend | None = None) -> Eigenpairs:
    n = len(F)
    if backend is not None and backend.group.size == 1 and n > LARGE:
        Q = _nearest_zero(F, count, backend)
        if Q.shape[1] >= count:
            values, vectors = leading_pairs(Q.T @ F @ Q, count)
            return Eigenpairs(values, Q @ vectors)
    values, vectors = linalg.eigh(F, subset_by_index=(max(n - count, 0), n - 1))
    return Eigenpairs(values[::-1], vectors[:, ::-1])


def dominant_basis(operator: Operator, n: int, count: int, tolerance: float, backend: Backend) -> Array:
    """A real orthonormal basis of the dominant subspace, for an operator that takes only real vectors."""

    def linear(x: Array) -> Array:
        return operator(x.real) + 1j * operator(x.imag) if x.imag.any() else operator(x.real)

    span = backend.dominant(linear, np.random.default_rng(0).standard_normal(n), count, tolerance)
    return linalg.orth(real_parts(span), NOISE) if span.size else span.real


def _nearest_zero(F: Array, count: int, backend: Backend) -> Array:
    """The leading subspace of a negative definite F, and an empty one for any other.

    Cholesky's factorization settles the sign of λ₁, so an eigenvalue that Arnoldi misses cannot make an
    infeasible point look feasible.
    """
    try:
        R = linalg.cho_factor(-F.T, overwrite_a=True)[0]
    except linalg.LinAlgError:
        return F[:, :0]
    return dominant_basis(
        lambda b: blas.dtrsv(R, blas.dtrsv(R, b, trans=1)), len(F), count, TOLERANCE, backend
    )
