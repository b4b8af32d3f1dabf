"""A variable metric, kept as a factor J of the inverse Hessian J Jᵀ so that it stays definite."""

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Space


def sizes(space: Space, x: Array) -> Array:
    """The length by which to measure a change of each variable at x."""
    return np.maximum(space.scale, np.abs(x))


def first_metric(lengths: Array, gradient: Array) -> Array:
    """The diagonal J whose first step has unit length when each variable is measured by `lengths`."""
    slope = float(np.linalg.norm(lengths * gradient))
    return np.diag(lengths / np.sqrt(slope or 1.0))


def bfgs_update(J: Array, z: Array, y: Array) -> Array:
    """The BFGS update for the step s = J z and the change of gradient y; J itself unless sᵀy > 0.

    J₊ = J + s (z √(sᵀy) / ‖z‖ − Jᵀy)ᵀ / sᵀy  (Brodlie, Gourlay and Greenstadt, 1973).
    """
    s = J @ z
    curvature = float(s @ y)
    if not curvature > 0:
        return J
    return J + np.outer(s / curvature, z * np.sqrt(curvature / (z @ z)) - y @ J)


def scaled_along(J: Array, r: Array, factor: float) -> Array:
    """J (I + (factor − 1) r rᵀ / rᵀr), which scales steps along J r by `factor`."""
    scaled = (J @ r)[:, None] * (r * ((factor - 1) / (r @ r)))
    scaled += J
    return scaled
