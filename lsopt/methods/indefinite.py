"""The trust-region subproblem of SQP, whose Hessian may be indefinite."""

import daqp
import numpy as np

from lsopt.methods.subproblem import FEASIBILITY, LEVEL_CURVATURE
from lsopt.model.matrices import Array

PROXIMITY = 1e-4
"""The curvature, in units of the box and the slopes, that makes each convex program definite."""

CONDITION = 1e10
"""The largest condition number that the convex part of H is given."""

ROUNDS, SETTLED = 50, 1e-8
"""The most convex programs to solve, and the relative change of the solution that ends them."""


def indefinite_step(gaps: Array, slopes: Array, H: Array, lower: Array, upper: Array) -> Array | None:
    """Locally minimize  maxᵢ (slopeᵢᵀw − gapᵢ) + ½ wᵀH w  over  lower ≤ w ≤ upper,  a box of size one.

    This is the difference-of-convex algorithm of Pham Dinh and Le Thi. In z = (w, level) the Hessian is split
    into P − Q with P definite and Q semidefinite, and each round solves the convex program in which −½ zᵀQ z
    is replaced by its tangent at the last z. That program lies above the model and touches it at z, so every
    round lowers the model itself, and a fixed point satisfies its first-order conditions. Returns None if
    DAQP cannot solve the first round.
    """
    n = len(H)
    curvatures, V = np.linalg.eigh(H)
    least = max(PROXIMITY, curvatures[-1] / CONDITION)
    P, Q = np.zeros((2, n + 1, n + 1))
    P[:n, :n] = V * np.maximum(curvatures, least) @ V.T
    Q[:n, :n] = V * np.maximum(least - curvatures, 0) @ V.T
    P[n, n] = Q[n, n] = LEVEL_CURVATURE
    rows = np.column_stack([slopes, np.full(len(gaps), -1.0)])
    norms = np.abs(rows).max(axis=1)
    rows = np.vstack([np.eye(n, n + 1), rows / norms[:, None]])
    above, below = np.append(upper, gaps / norms), np.append(lower, np.full(len(gaps), -np.inf))
    level = np.eye(n + 1)[n]
    z, w = -gaps.min() * level, None
    for _ in range(ROUNDS):
        new, _, status, _ = daqp.solve(P, level - Q @ z, rows, above, below, primal_tol=FEASIBILITY)
        if status <= 0 or not np.isfinite(new).all():
            break
        change, z, w = np.abs(new - z).max(), new, np.clip(new[:n], lower, upper)
        if change <= SETTLED * np.abs(z).max():
            break
    return w
