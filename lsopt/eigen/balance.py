"""Diagonal scaling, so that norms mean something whatever the units of the states and equations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.group import Group
from lsopt.eigen.penalty import with_damped_penalties
from lsopt.eigen.second_order import kinematics_of
from lsopt.model.matrices import Array, Matrix, NotFiniteError
from lsopt.model.plant import Delay, Performance, Plant

SWEEPS = 20
FEW = 12
"""With no more states than this, Osborne's iteration reaches across all of them."""

HARMLESS, LARGEST_LOG = 7.0, 150.0
"""The logarithms of a condition number that is not worth mending, and of the largest scaling."""

EVENED = 0.7
"""A tilt must leave less than this share of the skew part. One that does less may help only the fast
modes."""

FASTEST = 1e100
"""A tiny mass is scaled up until its equation has this rate, so that squares of the entries do not
overflow."""

_ALONE = Group()


def balanced(plant: Plant) -> Plant:
    """A plant that is equivalent but for the modes of penalties. Scalings by powers of two round nothing."""
    plant = with_damped_penalties(_with_matched_rows(plant))
    plant = rescaled(plant, *scalings(plant.A, plant.E))
    logs = _tilt(plant) if plant.states > FEW else np.zeros(1)
    scale = tilting(logs, plant.B, plant.C.T)
    return plant if scale is None else rescaled(plant, 1 / scale, scale)


def tilting(logs: Array, B: Array, Ct: Array, group: Group = _ALONE) -> Array | None:
    """The scaling of the states for these symmetrizing logarithms; None if it is not worth making."""
    if group.max(logs) + group.max(-logs) < HARMLESS:
        return None
    if not (group.all(B == 0) or group.all(Ct == 0)):
        # Feedback from downstream would grow with the tilt, so leave the stretch that it bridges level.
        upstream, downstream = -_log_size(B, -logs, group), _log_size(Ct, logs, group)
        logs = logs - np.clip(logs - upstream, 0, max(downstream - upstream - HARMLESS, 0))
    return _power_of_two(np.exp(logs))


def _with_matched_rows(plant: Plant) -> Plant:
    """Reorder the equations, if need be, so that equation i is that of the derivative of state i."""
    if plant.E is None:
        return plant
    E = abs(sparse.csr_array(plant.E))
    rows, columns = E.sum(axis=1) > 0, E.sum(axis=0) > 0
    costs = sparse.csr_matrix(E[rows][:, columns])
    if ((E.diagonal() > 0) == rows).all() or not csgraph.structural_rank(
        costs
    ) == rows.sum() == columns.sum():
        return plant
    costs.data = 1100.0 - np.frexp(costs.data)[1]  # Whole and positive, for the largest product of entries.
    order = np.empty(plant.states, int)
    equations, states = csgraph.min_weight_full_bipartite_matching(costs)
    order[np.flatnonzero(columns)[states]], order[~columns] = (
        np.flatnonzero(rows)[equations],
        np.flatnonzero(~rows),
    )
    return transformed(plant, lambda M: M[order], lambda M: M)


def _tilt(plant: Plant) -> Array:
    """`symmetrizing_logs` of A or, for a structure, of its stiffness.

    The slow modes follow the stiffness. A tilt that evens out gyroscopic and damping forces would ruin them.
    """
    A, (positions, velocities, factors) = sparse.csr_array(plant.A), kinematics_of(plant.A, plant.E)
    if plant.dt is not None and plant.E is not None:  # The slow modes lie near z = 1.
        return symmetrizing_logs(A - sparse.csr_array(plant.E))
    if 3 * positions.size < plant.states:
        return symmetrizing_logs(A)
    # With each velocity written as the derivative of its position, A at s = 0 has the stiffness in its place.
    kept, scale = np.setdiff1d(np.arange(plant.states), positions), np.ones(plant.states)
    partners = np.arange(plant.states)
    partners[velocities], scale[velocities] = positions, np.abs(factors) / np.median(np.abs(factors))
    logs = np.zeros(plant.states)
    logs[kept] = symmetrizing_logs(scaled(A[kept][:, partners[kept]], np.ones(kept.size), scale[kept]))
    logs[positions] = logs[velocities]
    return logs


def symmetrizing_logs(A: Matrix) -> Array:
    """log d such that D⁻¹ A D has |aᵢⱼ| = |aⱼᵢ| along a spanning forest; zeros if A stays skew.

    Convection makes eigenvalues ill-conditioned, exponentially in the Péclet number. This undoes it, where
    Osborne's iteration sees nothing to do, since each row is as large as its column.
    """
    A = abs(sparse.csr_array(A))
    n, mirror = A.shape[0], sparse.csr_array(A.T)
    both = sparse.csr_array(A.multiply(mirror))
    if _skew(A) <= 1e-14 * np.median(A.data if A.nnz else 0):  # It is symmetric already.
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
        tilted = scaled(A, np.exp(-logs), np.exp(logs))
        return logs if _skew(tilted) < EVENED * _skew(A) else np.zeros(n)


def _skew(A: Matrix) -> float:
    return float(np.linalg.norm((A - A.T).data))


def rescaled(plant: Plant, left: Array, right: Array) -> Plant:
    """(L A R, L B, C R, D, L E R) for diagonal L and R, and likewise its delayed terms and its channels."""
    if (left == 1).all() and (right == 1).all():
        return plant
    with _within_range(plant.A, plant.E, plant.B, plant.C):
        return transformed(
            plant,
            lambda M: scaled(M, left, np.ones(M.shape[1])),
            lambda M: scaled(M, np.ones(M.shape[0]), right),
        )


@contextmanager
def _within_range(*matrices: Matrix | None) -> Iterator[None]:
    """Finite entries whose sums or products overflow must not be blamed for the NaN that follows."""
    try:
        with np.errstate(over="ignore", invalid="raise"):
            yield
    except (FloatingPointError, NotFiniteError):
        largest = max(abs(M).max() for M in matrices if M is not None and 0 not in M.shape)
        raise NotFiniteError(
            f"the entries reach {largest:.3g}, and arithmetic on them overflows double precision; choose"
            " units that bring them nearer to 1"
        ) from None


def transformed(plant: Plant, rows: Callable[[Matrix], Matrix], columns: Callable[[Matrix], Matrix]) -> Plant:
    """Change the equations by `rows`, and the states by `columns`."""

    def terms(part: Plant | Delay | Performance, squares: str, into: str, out_of: str) -> dict[str, Matrix]:
        changed = {name: columns(rows(M)) for name in squares if (M := getattr(part, name)) is not None}
        if (B := getattr(part, into)) is not None:
            changed[into] = rows(B)
        if (C := getattr(part, out_of)) is not None:
            changed[out_of] = columns(C)
        return changed

    channels = plant.performance
    return replace(
        plant,
        **terms(plant, "AE", "B", "C"),
        delays=tuple(replace(delay, **terms(delay, "AH", "B", "C")) for delay in plant.delays),
        performance=channels and replace(channels, **terms(channels, "", "B1", "C1")),
        actuators=None,  # The last states are no longer their positions.
    )


def scalings(A: Matrix, E: Matrix | None, group: Group = _ALONE) -> tuple[Array, Array]:
    """L and R that give E's rows and columns unit size, and each row of A the size of its column.

    Algebraic equations and variables get the size of a typical differential equation. There are none if a
    `group` shares the matrices.
    """
    with _within_range(A, E):
        return _scalings(abs(A), E, group)


def _scalings(A: Matrix, E: Matrix | None, group: Group) -> tuple[Array, Array]:
    left, right = np.ones(A.shape[0]), np.ones(A.shape[0])
    rows = columns = paired = np.full(A.shape[0], True)
    if E is not None:
        E = abs(E)
        rows, columns = E.sum(axis=1) > 0, E.sum(axis=0) > 0
        left, right = _equilibrate(E, left, right, rows, columns, 1.0, group)
        # Where equation i is not that of state i, a similarity means nothing.
        paired = rows & ((E.diagonal() != 0) == rows).all()
        with np.errstate(over="ignore"):
            excess = _power_of_two(np.sqrt((left * A.diagonal() * right / FASTEST).clip(1, 1e300)))
        left, right = left / excess, right / excess
    is_descriptor = not (rows.all() and columns.all())
    for _ in range(SWEEPS):  # Osborne's iteration, on all states at once and therefore damped.
        if is_descriptor:
            sizes = (left * (A @ (right * columns)))[rows]
            typical = float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else 1.0
            left, right = _equilibrate(A, left, right, ~rows, ~columns, typical, group)
        step = _power_of_two(_ratio(paired * left * (A @ right), right * (A.T @ left)) ** 0.25)
        if group.all(step == 1):
            break
        left, right = left / step, right * step
    return left, right


def scaled(M: Matrix, left: Array, right: Array) -> Matrix:
    if sparse.issparse(M):
        M = sparse.csr_array(M)
        entries = np.repeat(left, np.diff(M.indptr)) * M.data * right[M.indices]
        return sparse.csr_array((entries, M.indices.copy(), M.indptr.copy()), shape=M.shape)
    return left[:, None] * M * right


def _equilibrate(
    M: Matrix, left: Array, right: Array, rows: Array, columns: Array, size: float, group: Group
) -> tuple[Array, Array]:
    """Ruiz's iteration on the chosen rows and columns of M ≥ 0. It keeps a symmetric matrix symmetric."""
    for _ in range(SWEEPS):
        row_step = _power_of_two(np.sqrt(_ratio(size * rows, left * (M @ right))))
        column_step = _power_of_two(np.sqrt(_ratio(size * columns, right * (M.T @ left))))
        if group.all((row_step == 1) & (column_step == 1)):
            break
        left, right = left * row_step, right * column_step
    return left, right


def _log_size(channels: Array, logs: Array, group: Group) -> float:
    """The logarithm of the most that a column grows when its rows are scaled."""
    sizes = [(group.max(column * np.exp(logs)), group.max(column)) for column in np.abs(channels.T)]
    return float(np.log(max(after / before for after, before in sizes if before)))


def _ratio(a: Array, b: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.divide(a, b, out=np.ones(len(b)), where=(a > 0) & (b > 0)).clip(1e-300, 1e300)


def _power_of_two(x: Array) -> Array:
    return np.exp2(np.rint(np.log2(x)))
