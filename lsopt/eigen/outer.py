"""A bound on the finite eigenvalues of a large loop whose E is singular, by Pryce's structural analysis.

With an offset cᵢ for each equation and dⱼ for each state, diag(λᶜ) (λE − A) diag(λ⁻ᵈ) = J + R₁/λ + R₂/λ² + ….
If the system Jacobian J is regular, the companion operator of this polynomial has the loop's finite
eigenvalues, and otherwise only zeros. So one probe of it bounds them, as one of E⁻¹A does for a regular E.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.group import combine
from lsopt.eigen.loop import Loop
from lsopt.eigen.matching import matched_rows
from lsopt.eigen.memo import remembered
from lsopt.eigen.pencil import SingularShiftError
from lsopt.eigen.probe import Probe, probe
from lsopt.model.errors import InputError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array, Matrix

MAX_INDEX = 5


def outer_probe(loop: Loop, steps: int) -> Probe | None:
    """None if J is singular, or if an input enters an equation that has to be differentiated."""
    return remembered(loop.pencil, ("outer probe", loop.K, steps), lambda: _outer_probe(loop, steps))


def _outer_probe(loop: Loop, steps: int) -> Probe | None:
    pencil, group, plant = loop.pencil, loop.group, loop.pencil.plant
    A, E = sparse.coo_array(plant.A), sparse.coo_array(plant.E)
    if (found := offsets(A, E)) is None or (not loop.open and plant.B[found[0] > 0].any()):
        return None
    (c, d), (m, rows, scale) = found, (loop.inputs, loop.rows, pencil.typical_rate)
    layers = int(max(d.max(), 1))
    # In the time unit 1/scale, so that the layers are of like size.
    J, *R = (pencil.mine(_coefficient(A / scale, E, c, d, k)) for k in range(layers + 1))
    orders = d[pencil.rows] == np.arange(layers + 1)[:, None]
    try:
        jacobian = pencil.solver(J)
        response = jacobian.response(False) / scale
        K = close_feedthrough(loop.K, group.inner(loop.side.Ct, orders[0][:, None] * response)).G
    except (SingularShiftError, InputError):
        return None

    def companion(vector: Array) -> Array:
        """The layers are x/λ, x/λ², …, and the plant's state takes from each the entries of its order."""
        w, z = vector[: layers * rows].reshape(layers, rows), vector[layers * rows :]
        x = -jacobian.solve(np.sum(list(map(pencil.times, R, w)), axis=0), False)
        drive = K @ loop.measure(np.append((orders * np.vstack([x, w])).sum(axis=0), z))
        x += combine(response, drive[:m])
        return np.concatenate([scale * x, scale * w[:-1].ravel(), drive[m:][: loop.tail]])

    g = np.concatenate([*(pencil.gaussian(6, k) for k in range(1, layers)), loop.gaussian(6)])
    return probe(companion, complex(math.inf), np.empty((g.size, 0)), g, steps, group)


def offsets(A: Matrix, E: Matrix) -> tuple[Array, Array] | None:
    """The least c and d for which J has a full diagonal in some order, by Pantelides's algorithm."""
    n = A.shape[0]
    c, d = np.zeros(n, int), (abs(E).sum(axis=0) > 0).astype(int)
    for _ in range(MAX_INDEX):
        J = _coefficient(abs(A), -abs(E), c, d, 0)
        row_of = matched_rows(J)
        if (row_of >= 0).all():
            return c, d
        # Differentiate the equations left over, and all that compete with them for their states.
        matched = np.flatnonzero(row_of >= 0)
        rivals = abs(J) @ sparse.csr_array((np.ones(matched.size), (matched, row_of[matched])), shape=(n, n))
        spare = np.setdiff1d(np.arange(n), row_of)
        reached = np.isfinite(csgraph.dijkstra(rivals, indices=spare, unweighted=True, min_only=True))
        c, d = c + reached, d + ((row_of >= 0) & reached[row_of])
    return None


def _coefficient(A: Matrix, E: Matrix, c: Array, d: Array, power: int) -> Matrix:
    """Of λ^(−power) in diag(λᶜ) (λE − A) diag(λ⁻ᵈ), for matrices in coordinate form."""

    def term(M: Matrix, order: int) -> Matrix:
        kept = d[M.col] - c[M.row] == order
        return sparse.csr_array((M.data[kept], (M.row[kept], M.col[kept])), shape=M.shape)

    return term(E, power + 1) - term(A, power)
