"""Diagonal scaling, so that norms mean something whatever the units of the states and equations."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Delay, Performance, Plant

SWEEPS = 20
FEW = 12
"""With no more states than this, Osborne's iteration reaches across all of them."""

HARMLESS, LARGEST_LOG = 7.0, 150.0
"""The logarithms of a condition number that is not worth mending, and of the largest scaling."""


def balanced(plant: Plant) -> Plant:
    """An equivalent plant whose scalings are powers of two, so that nothing is rounded."""
    plant = rescaled(plant, *scalings(plant.A, plant.E))
    logs = symmetrizing_logs(plant.A) if plant.states > FEW else np.zeros(1)
    if np.ptp(logs) < HARMLESS:
        return plant
    if plant.B.any() and plant.C.any():
        # Feedback from downstream would grow with the tilt, so leave the stretch that it bridges level.
        upstream, downstream = -_log_size(plant.B, -logs), _log_size(plant.C.T, logs)
        logs = logs - np.clip(logs - upstream, 0, max(downstream - upstream - HARMLESS, 0))
    scale = _power_of_two(np.exp(logs))
    return rescaled(plant, 1 / scale, scale)


def symmetrizing_logs(A: Matrix) -> Array:
    """log d such that D⁻¹ A D has |aᵢⱼ| = |aⱼᵢ| along a spanning forest; zeros if that does not shrink A.

    Convection makes eigenvalues ill-conditioned, exponentially in the Péclet number. This undoes it, where
    Osborne's iteration sees nothing to do, since each row is as large as its column.
    """
    A = abs(sparse.csr_array(A))
    n, mirror = A.shape[0], sparse.csr_array(A.T)
    both = sparse.csr_array(A.multiply(mirror))
    if A.data @ A.data <= both.sum() * (1 + 1e-14):  # It is symmetric already.
        return np.zeros(n)
    # An extra node, joined to one node of each component, makes the forest a tree.
    roots = np.unique(csgraph.connected_components(both, directed=False)[1], return_index=True)[1]
    edges = (
        np.ones(both.nnz + roots.size),
        np.append(both.indices, roots),
        np.append(both.indptr, both.nnz + roots.size),
    )
    above = csgraph.breadth_first_order(sparse.csr_array(edges, shape=(n + 1, n + 1)), n)[1]
    above[n], logs = n, np.zeros(n + 1)
    if (children := np.flatnonzero(above < n)).size:
        logs[children] = np.log(A[children, above[children]] / mirror[children, above[children]]) / 2
    for _ in range(n.bit_length()):  # Sum along the paths to the root, by doubling.
        logs, above = logs + logs[above], above[above]
    logs = np.clip(logs[:n] - (logs[:n].max() + logs[:n].min()) / 2, -LARGEST_LOG, LARGEST_LOG)
    with np.errstate(over="ignore"):
        tilted = scaled(A, np.exp(-logs), np.exp(logs)).data
        return logs if tilted @ tilted < A.data @ A.data else np.zeros(n)


def rescaled(plant: Plant, left: Array, right: Array) -> Plant:
    """(L A R, L B, C R, D, L E R) for diagonal L and R, and likewise its delayed terms and its channels."""
    if (left == 1).all() and (right == 1).all():
        return plant

    def terms(part: Plant | Delay | Performance, squares: str, into: str, out_of: str) -> dict[str, Matrix]:
        changed = {name: scaled(M, left, right) for name in squares if (M := getattr(part, name)) is not None}
        if (B := getattr(part, into)) is not None:
            changed[into] = scaled(B, left, np.ones(B.shape[1]))
        if (C := getattr(part, out_of)) is not None:
            changed[out_of] = scaled(C, np.ones(C.shape[0]), right)
        return changed

    channels = plant.performance
    return replace(
        plant,
        **terms(plant, "AE", "B", "C"),
        delays=tuple(replace(delay, **terms(delay, "AH", "B", "C")) for delay in plant.delays),
        performance=channels and replace(channels, **terms(channels, "", "B1", "C1")),
        actuators=None,  # The last states are no longer their positions.
    )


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


def _log_size(channels: Array, logs: Array) -> float:
    """The logarithm of the most that a column grows when its rows are scaled."""
    used = channels[:, channels.any(axis=0)]
    return float(np.log((np.abs(used) * np.exp(logs)[:, None]).max(axis=0) / np.abs(used).max(axis=0)).max())


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.ones(len(b)), where=(a > 0) & (b > 0))


def _power_of_two(x: Array) -> Array:
    return np.exp2(np.rint(np.log2(x)))
