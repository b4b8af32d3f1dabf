"""The step that minimizes the largest of several planes plus a quadratic term, within bounds."""

from typing import NamedTuple

import daqp
import numpy as np

from lsopt.model.matrices import Array

LEVEL_CURVATURE = 1e-2
"""DAQP needs a definite Hessian. This curvature in the normalized level γ shortens a step by at most 1%."""

FEASIBILITY = 1e-12
"""How far DAQP may violate a constraint, in units of the unconstrained step of the first plane."""


class Step(NamedTuple):
    """The step d = J z, the weights of the planes, which sum to one, and the decrease that they predict."""

    d: Array
    z: Array
    weights: Array
    decrease: float


def minimax_step(gaps: Array, gradients: Array, J: Array, lower: Array, upper: Array) -> Step | None:
    """Minimize  maxᵢ (gᵢᵀd − gapᵢ) + ½‖z‖²  over  lower ≤ d = J z ≤ upper.

    J Jᵀ stands for the inverse Hessian. The gaps are not negative, and the first is zero. Returns None if no
    step descends, or if the program is too ill-conditioned to solve.
    """
    n, slopes = len(J), gradients @ J
    unit = float(np.sqrt(slopes[0] @ slopes[0]))
    if not 1e-150 < unit < 1e150:
        return None
    # With z = unit·w and γ = unit²·v the solution has ‖w‖ ≤ 1 and −1 ≤ v ≤ 0, whatever the units.
    rows = np.zeros((n + len(gaps), n + 1))
    rows[:n, :n], rows[n:, :n], rows[n:, n] = J, slopes / unit, -(LEVEL_CURVATURE**-0.5)
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + np.finfo(float).tiny
    above = np.concatenate([upper / unit, gaps / unit**2]) / norms
    below = np.full(len(rows), -1e30)
    below[:n] = lower / unit / norms[:n]
    cost = np.zeros(n + 1)
    cost[n] = LEVEL_CURVATURE**-0.5
    w, _, status, details = daqp.solve(
        np.eye(n + 1), cost, rows / norms[:, None], above, below, primal_tol=FEASIBILITY
    )
    if status < 1:
        return None
    z = unit * w[:n]
    weights = np.maximum(details["lam"][n:], 0) / norms[n:]
    decrease = float((gaps - slopes @ z).min())
    if not (decrease > 0 and weights.any()):
        return None
    return Step(np.minimum(np.maximum(J @ z, lower), upper), z, weights / weights.sum(), decrease)
