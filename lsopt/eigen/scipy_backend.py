"""SuperLU and ARPACK, for installations without PETSc."""

import inspect
import math

import numpy as np
from scipy.sparse import linalg

from lsopt.eigen.backend import MAX_RESTARTS, Factorizer, Factors, Operator, basis_size
from lsopt.eigen.group import Group, real_parts
from lsopt.model.matrices import Array, Matrix

SEEDED = {"rng": 0} if "rng" in inspect.signature(linalg.eigs).parameters else {}
"""For `eigs`, which from SciPy 1.17 on draws from the system's entropy when its Krylov space closes."""

PIVOT, OFF_DIAGONAL = 1e-3, 0.15
"""The least pivot on the diagonal, relative to its column, and the share of columns that may lack one."""


class ScipyBackend:
    name, solver, memory, has_iterated = "scipy", "direct", math.inf, False

    def __init__(self, group: Group) -> None:
        self.group = group

    def preconditioned(self, matrix: Matrix, tolerances: tuple[float, float]) -> Factors:
        raise np.linalg.LinAlgError("SciPy has no multigrid")

    def factorizers(self, heavy: bool) -> tuple[Factorizer, ...]:
        return _mostly_diagonal_pivots, _SuperLU

    def dominant(self, operator: Operator, start: Array, count: int, tolerance: float) -> Array:
        n = start.size
        try:
            values, vectors = linalg.eigs(
                linalg.LinearOperator((n, n), operator, dtype=start.dtype),
                k=min(count, n - 2),
                ncv=min(basis_size(count), n),
                v0=start,
                tol=tolerance,
                maxiter=MAX_RESTARTS,
                **SEEDED,
            )
        except linalg.ArpackNoConvergence as partial_result:
            values, vectors = partial_result.eigenvalues, partial_result.eigenvectors
        except linalg.ArpackError:
            return np.empty((n, 0))
        if not np.iscomplexobj(start):
            repeated = (values.imag < 0) & np.isin(values.conj(), values)
            vectors = real_parts(vectors[:, ~repeated])
        return np.linalg.qr(self.group.normalized(vectors))[0]


def _mostly_diagonal_pivots(matrix: Matrix) -> Factors:
    """These keep a symmetric ordering, which halves the fill on grids. Too many others would ruin it."""
    largest = abs(matrix).max(axis=0).toarray().ravel()
    if np.mean(np.abs(matrix.diagonal()) < PIVOT * largest) > OFF_DIAGONAL:
        raise np.linalg.LinAlgError("the diagonal is too weak")
    return _SuperLU(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT, options={"SymmetricMode": True}
    )


class _SuperLU:
    def __init__(self, matrix: Matrix, **options: object) -> None:
        try:
            self.lu = linalg.splu(matrix.tocsc(), **options)
        except RuntimeError as error:
            if "malloc" in str(error).lower():  # SuperLU reports only some failed allocations as MemoryError.
                raise MemoryError("SuperLU could not allocate the factors") from None
            raise np.linalg.LinAlgError(str(error)) from None
        self.nbytes = self.lu.nnz * (matrix.dtype.itemsize + 4)

    def solve(self, b: Array, transposed: bool) -> Array:
        return self.lu.solve(b, "T" if transposed else "N")
