"""Diagonal scaling, so that norms mean something whatever the units of the states and equations."""

import numpy as np
from scipy import sparse

from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

SWEEPS = 20


def balanced(plant: Plant) -> Plant:
    """An equivalent plant (L A R, L B, C R, D, L E R). L and R hold powers of two, so nothing is rounded."""
    left, right = scalings(plant.A, plant.E)
    if (left == 1).all() and (right == 1).all():
        return plant
    E = None if plant.E is None else scaled(plant.E, left, right)
    return Plant(scaled(plant.A, left, right), left[:, None] * plant.B, plant.C * right, plant.D, E=E)


def scalings(A: Matrix, E: Matrix | None) -> tuple[Array, Array]:
    """L and R that give E's rows and columns unit size, and each row of A the size of its column."""
    A = abs(sparse.csr_array(A))
    left, right = np.ones(A.shape[0]), np.ones(A.shape[0])
    if E is not None:
        E = abs(sparse.csr_array(E))
        rows, columns = E.sum(axis=1) > 0, E.sum(axis=0) > 0
        left, right = _equilibrate(E, left, right, rows, columns, 1.0)
        if not (rows.all() and columns.all()):
            # Algebraic equations and variables get the size of a typical differential equation.
            sizes = (left * (A @ (right * columns)))[rows]
            typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
            left, right = _equilibrate(A, left, right, ~rows, ~columns, typical)
        if (E.diagonal() != 0).tolist() != rows.tolist():
            return left, right  # Equation i is not that of state i, so a similarity means nothing.
    for _ in range(SWEEPS):  # Osborne's iteration, on all states at once and therefore damped.
        step = _power_of_two(_ratio(left * (A @ right), right * (A.T @ left)) ** 0.25)
        if (step == 1).all():
            break
        left, right = left / step, right * step
    return left, right


def scaled(M: Matrix, left: Array, right: Array) -> Matrix:
    if sparse.issparse(M):
        return sparse.csr_array(sparse.diags_array(left) @ M @ sparse.diags_array(right))
    return left[:, None] * M * right


def _equilibrate(
    M: Matrix, left: Array, right: Array, rows: Array, columns: Array, size: float
) -> tuple[Array, Array]:
    """Ruiz's iteration on the chosen rows and columns of M ≥ 0. It keeps a symmetric matrix symmetric."""
    for _ in range(SWEEPS):
        row_step = _power_of_two(np.sqrt(_ratio(size * rows, left * (M @ right))))
        column_step = _power_of_two(np.sqrt(_ratio(size * columns, right * (M.T @ left))))
        if (row_step == 1).all() and (column_step == 1).all():
            break
        left, right = left * row_step, right * column_step
    return left, right


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.ones(len(b)), where=(a > 0) & (b > 0))


def _power_of_two(x: Array) -> Array:
    return np.exp2(np.rint(np.log2(x)))
