"""How nearly a point is stationary, in a sense that suits kinks."""

import numpy as np

from lsopt.methods.metric import sizes
from lsopt.methods.subproblem import open_directions, steepest_descent
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space

RADIUS = 1e-4
"""The relative distance from x within which gradients are sampled."""

NEGLIGIBLE = 1e-8
"""A measure this small, relative to the value, is not improved further."""

SHORTER, NEARER = 0.999, 4.0
"""A sample that fails to shorten the measure to this share is taken again, this many times nearer."""

MOST_SAMPLES = 120
"""Each sample makes the next program larger, so that their cost grows faster than their number."""


def most_samples(x: Array) -> int:
    return min(4 * x.size + 20, MOST_SAMPLES)


def stationarity(objective: Objective, space: Space, x: Array) -> tuple[float, float]:
    """Return the length of the shortest convex combination of gradients found near x, and their radius.

    This is the optimality measure of Burke, Lewis and Overton (2002), less any part that pushes against a
    bound within the radius. Both numbers measure each variable by its size, max(|xⱼ|, scaleⱼ): the radius is
    a relative change, and the measure is in units of the objective. A small one certifies that x is nearly
    stationary. A large one may also mean that the samples missed the right gradients.

    Each sample lies along the steepest descent of those before it, where a kink would show.
    """
    here, lengths = objective.evaluate(x), sizes(space, x)
    if here.value == np.inf:
        return np.inf, RADIUS
    lower, upper = open_directions(space, x, RADIUS)
    gradients = [lengths * here.gradients[0]]
    descent = np.clip(-gradients[0], lower, upper)
    distance = RADIUS
    for _ in range(most_samples(x)):
        measure = np.linalg.norm(descent)
        if measure <= NEGLIGIBLE * abs(here.value):
            break
        there = objective.evaluate(space.clip(x + distance * lengths * descent / measure))
        if there.value < np.inf:
            gradients.append(lengths * there.gradients[0])
        shorter = steepest_descent(np.array([-descent, *gradients]), lower, upper)
        if np.linalg.norm(shorter) < SHORTER * measure:
            descent, distance = shorter, RADIUS
        else:
            distance /= NEARER
    return float(np.linalg.norm(descent)), RADIUS
