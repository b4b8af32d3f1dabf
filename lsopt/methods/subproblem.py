"""The step that minimizes the largest of several planes plus a quadratic term, within bounds."""

import math
from typing import NamedTuple

import daqp
import numpy as np
from scipy import linalg

from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Space

LEVEL_CURVATURE = 1e-2
"""DAQP needs a definite Hessian. This curvature in the normalized level γ shortens a step by at most 1%."""

FEASIBILITY = 1e-12
"""How far DAQP may violate a constraint, in units of the unconstrained step of the first plane."""

HUGE = 1e100
"""Lengths between this and its reciprocal can be squared and divided safely."""

TOUCHING = 1e-12
"""A variable this near a bound, relative to its size, is on it but for rounding."""

FEW, PASSES = 50, 6
"""A program in more variables is first solved without its bounds, and so often with those that it breaks."""


class Step(NamedTuple):
    """The step d = J z, and the decrease that the planes predict for it."""

    d: Array
    z: Array
    decrease: float


def minimax_step(gaps: Array, gradients: Array, J: Array, lower: Array, upper: Array) -> Step | None:
    """Minimize  maxᵢ (gᵢᵀd − gapᵢ) + ½‖z‖²  over  lower ≤ d = J z ≤ upper.

    J Jᵀ stands for the inverse Hessian. The gaps are not negative, and the first is zero. Returns None if no
    step descends, or if the program is too ill-conditioned to solve.
    """
    slopes = gradients @ J
    unit = math.sqrt(slopes[0] @ slopes[0])
    if not 1 / HUGE < unit < HUGE:
        return None
    z = -slopes[0]  # This is the solution, unless it meets another plane or a bound.
    d, drops = J @ z, gaps - slopes @ z
    if drops.argmin() != 0 or (d < lower).any() or (d > upper).any():
        # With z = unit·w and γ = unit²·v the solution has ‖w‖ ≤ 1 and −1 ≤ v ≤ 0, whatever the units.
        solution = solve_normalized(gaps / unit**2, slopes / unit, J, lower / unit, upper / unit)
        if solution is None:
            return None
        z = unit * solution[0]
        d, drops = np.minimum(np.maximum(J @ z, lower), upper), gaps - slopes @ z
    decrease = float(drops.min())
    return Step(d, z, decrease) if decrease > 0 else None


def solve_normalized(
    gaps: Array, slopes: Array, J: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimize  v + ½‖w‖²  such that  slopes · w − gaps ≤ v  and  lower ≤ J w ≤ upper.

    The first slope has unit length. Returns w and the multipliers of the planes, or None if DAQP fails.
    """
    held = np.zeros(len(J), bool)
    for _ in range(PASSES if len(J) > FEW else 0):
        if 2 * (count := held.sum()) + len(slopes) >= len(J):
            break
        # The solution is a combination of the rows that constrain it, so their span is room enough.
        Q, R = linalg.qr(np.vstack([J[held], slopes]).T, mode="economic", check_finite=False)
        solution = _solve(gaps, R.T[count:], R.T[:count], lower[held], upper[held])
        if solution is None:
            return None
        d = J @ (w := Q @ solution[0])
        broken = ((d < lower) | (d > upper)) & ~held
        if not broken.any():
            return w, solution[1]
        held |= broken
    return _solve(gaps, slopes, J, lower, upper)


def _solve(gaps: Array, slopes: Array, J: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    (m, n), stretch = J.shape, LEVEL_CURVATURE**-0.5  # The last unknown is v / stretch, so the Hessian is I.
    rows = np.zeros((m + len(gaps), n + 1))
    rows[:m, :n], rows[m:, :n], rows[m:, n] = J, slopes, -stretch
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + 1 / HUGE
    rows /= norms[:, None]
    above, below = np.concatenate([upper, gaps]) / norms, np.full(len(rows), -np.inf)
    below[:m] = lower / norms[:m]
    cost = np.zeros(n + 1)
    cost[n] = stretch
    w, _, status, details = daqp.solve(np.eye(n + 1), cost, rows, above, below, primal_tol=FEASIBILITY)
    return (w[:n], details["lam"][m:] / norms[m:]) if status > 0 else None


def steepest_descent(gradients: Array, lower: Array, upper: Array) -> Array:
    """Minus the shortest convex combination of the rows, clipped to the directions that the bounds allow."""
    count, n = gradients.shape
    unit = np.linalg.norm(gradients[0])
    if unit == 0:
        return np.zeros(n)
    slopes = gradients / unit
    solution = solve_normalized(np.zeros(count), slopes, np.eye(n), lower, upper)
    # The combination is formed here, so the measure is an upper bound however well DAQP did.
    weights = np.zeros(count) if solution is None else np.maximum(solution[1], 0)
    combination = weights @ gradients / weights.sum() if weights.any() else gradients[0]
    return np.clip(-combination, lower, upper)


def open_directions(space: Space, x: Array, margin: float = TOUCHING) -> tuple[Array, Array]:
    """Limits on a direction from x: zero towards a bound within the relative `margin`, else infinite."""
    near = margin * sizes(space, x)
    return np.where(x - space.lower <= near, 0.0, -np.inf), np.where(space.upper - x <= near, 0.0, np.inf)


def longest_step(space: Space, x: Array, d: Array) -> float:
    """The largest t for which x + t d is within the bounds."""
    room = np.where(d > 0, space.upper - x, space.lower - x)
    return float(np.divide(room, d, out=np.full(x.size, np.inf), where=d != 0).min())
