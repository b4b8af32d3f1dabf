"""The matrices of a structure,  M q'' + D q' + K q = B u,  as those of a plant with the state (q, q')."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix, as_dense, as_matrix, require_shape, shape_of
from lsopt.model.settings import is_finite_number


@dataclass(frozen=True)
class FirstOrder:
    """E = diag(c I, M) and A = [[0, c I], [−K, −D]]."""

    A: Matrix
    E: Matrix
    scale: float
    """The factor c, which gives the equation q' = q' the size of the others whatever the unit of mass."""

    @classmethod
    def of(cls, M: Any, D: Any, K: Any, rayleigh: Any = None) -> "FirstOrder":
        K = sparse.csr_array(as_matrix("the stiffness K", K))
        n = K.shape[0]
        if n == 0 or K.shape != (n, n):
            raise InputError(f"the stiffness K is {shape_of(K)}, but must be square and not empty")
        M, D = _like_stiffness("the mass M", M, n), _like_stiffness("the damping D", 0 if D is None else D, n)
        if rayleigh is not None:
            factors = np.ravel(np.array(rayleigh, dtype=object)).tolist()
            if len(factors) != 2 or not all(map(is_finite_number, factors)):
                raise InputError("rayleigh must be two numbers [alpha, beta], for D = alpha M + beta K")
            D = D + factors[0] * M + factors[1] * K
        scale = 2.0 ** min(round(math.log2(abs(M).max() or 1.0)), sys.float_info.max_exp - 1)
        unit = scale * sparse.eye_array(n)
        A = sparse.block_array([[None, unit], [-K, -D]], format="csr")
        return cls(A, sparse.block_diag([unit, M], format="csr"), scale)

    @property
    def freedoms(self) -> int:
        return self.A.shape[0] // 2

    def rows(self, name: str, X: Matrix | None) -> Matrix | None:
        """With a row for each state. One that has a row for each degree of freedom gives forces."""
        if X is None:
            return None
        n, X = self.freedoms, sparse.csr_array(X)
        if X.shape[0] == 2 * n:
            return sparse.vstack([self.scale * X[:n], X[n:]], format="csr")
        require_shape(name, X, (n, X.shape[1]), f"for forces on the {n} degrees of freedom")
        return sparse.vstack([sparse.csr_array(X.shape), X], format="csr")

    def columns(self, name: str, X: Matrix | None) -> Matrix | None:
        """With a column for each state. One that has a column for each degree of freedom reads positions."""
        n = self.freedoms
        if X is None or X.shape[1] == 2 * n:
            return X
        require_shape(name, X, (X.shape[0], n), f"for the positions, or have {2 * n} columns for (q, q')")
        return side_by_side({name: X, "velocity": None})


def side_by_side(halves: dict[str, Any]) -> Matrix | None:
    """[P, V], for  P q + V q'.  `halves` holds P and then V by their names, with None for zero."""
    given = {name: sparse.csr_array(as_matrix(name, X)) for name, X in halves.items() if X is not None}
    if not given:
        return None
    first, last = min(given), max(given)
    require_shape(
        last, given[last], shape := given[first].shape, f"like {first}, since their terms are added"
    )
    return sparse.hstack([given.get(name, sparse.csr_array(shape)) for name in halves], format="csr")


def _like_stiffness(name: str, value: Any, n: int) -> Matrix:
    """A vector is the diagonal, as lumped masses are stored, and 0 fits any shape."""
    X = sparse.csr_array(as_matrix(name, value))
    if X.shape == (1, 1) and not X.nnz:
        return sparse.csr_array((n, n))
    if X.shape in ((1, n), (n, 1)):
        return sparse.diags_array(X.toarray().ravel(), format="csr")
    require_shape(name, X, (n, n), "like the stiffness K")
    return X


def sensors(n: int, Cp: Any, Cv: Any, position: Any, velocity: Any) -> Matrix | None:
    """The C of a structure with n degrees of freedom."""
    is_sum = Cp is not None or Cv is not None
    if not is_sum and position is None and velocity is None:
        return None
    if is_sum and (position is not None or velocity is not None):
        raise InputError("give the outputs as Cp and Cv, or else as position and velocity")
    names, halves = ("position (Cp)", "velocity (Cv)") if is_sum else ("position", "velocity"), []
    for name, given in zip(names, (Cp, Cv) if is_sum else (position, velocity), strict=True):
        halves.append(rows := None if given is None else as_dense(name, given))
        if rows is not None:
            require_shape(name, rows, (len(rows), n), f"because K has {n} columns")
    if is_sum:
        return side_by_side(dict(zip(names, halves, strict=True)))
    return linalg.block_diag(*(np.zeros((0, n)) if rows is None else rows for rows in halves))
