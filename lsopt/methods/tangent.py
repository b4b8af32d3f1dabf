"""The tangent program of ε-enlarged descent, whose size is the ε-multiplicity alone."""

from collections.abc import Sequence

import clarabel
import numpy as np
from scipy import sparse

from lsopt.model.matrices import Array
from lsopt.model.symmetric import svec, unpacked

TOLERANCE = 1e-9
MAX_ITERATIONS = 60

FAR = 1e4
"""Gaps are cut to this many times the program's value, since such an eigenvalue takes no part anyway."""


def lagrange_matrices(gram: Array, gaps: Sequence[Array]) -> Array | None:
    """Minimize  ½ yᵀ gram y + Σᵦ diag(gapsᵦ) • Yᵦ  over  Yᵦ ⪰ 0, Σᵦ tr Yᵦ = 1,  where y lists each svec Yᵦ.

    With gram = t J Jᵀ this is the dual of  min λ₁(J d − diag(gaps)) + ‖d‖² / 2t,  and d = −t Jᵀy. Without
    gaps, it is the minimum-norm problem (14) of Thevenet, Noll and Apkarian. Returns None if Clarabel fails.
    """
    gaps = [gap for gap in gaps if gap.size]
    orders, size = [gap.size for gap in gaps], len(gram)
    trace = np.concatenate([svec(np.eye(order)) for order in orders])
    linear = np.concatenate([svec(np.diag(gap)) for gap in gaps])
    unit = (gram.diagonal() / 2 + linear)[trace > 0].min()  # The value at the best single eigenvector.
    if not 0 < unit < np.inf:
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, MAX_ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    settings.dynamic_regularization_enable = False  # It breaks down where the Gram matrix is singular.
    if hasattr(settings, "max_threads"):
        settings.max_threads = 1
    cones = [clarabel.ZeroConeT(1), *map(clarabel.PSDTriangleConeT, orders)]
    rows = sparse.vstack([sparse.csc_matrix(trace), -sparse.identity(size)], format="csc")
    hessian = sparse.csc_matrix(np.triu(gram / unit))
    linear, bound = np.minimum(linear / unit, FAR), np.eye(1, size + 1)[0]
    try:
        solution = clarabel.DefaultSolver(hessian, linear, rows, bound, cones, settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's own failure, which cannot be imported.
            raise
        return None
    y = np.array(solution.s[1:])  # The slack lies in the cones, however far the solver came.
    total = trace @ y
    return y / total if np.isfinite(y).all() and total > 0 else None


def rank_of(y: Array, orders: Sequence[int], threshold: float = 1e-4) -> int:
    """The multiplicity that the Lagrange matrices foresee: how many of their eigenvalues count."""
    return sum(int((np.linalg.eigvalsh(Y) > threshold).sum()) for Y in unpacked(y, orders) if Y.size)
