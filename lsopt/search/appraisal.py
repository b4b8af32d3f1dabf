"""How good a finished design is, beyond its value: how stationary, and how sensitive."""

import numpy as np

from lsopt.eigen.memo import pause
from lsopt.methods.stationarity import most_samples, stationarity
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.results import Sensitivity, Stationarity
from lsopt.search.state import Design, Surrogate

CHANGE, DIRECTIONS = 1e-4, 4
"""The relative change of each variable by which sensitivity is measured, and the patterns of its signs."""

DIGITS = 4
"""The significant digits to which a user may be expected to round the variables."""


class Appraiser:
    """Works on the surrogate's objective, so for a large plant its figures are those of the projection."""

    def __init__(self, objective: Objective, surrogate: Surrogate, design: Design) -> None:
        self.objective, self.surrogate, self.design, self.evaluations = objective, surrogate, design, 0

    def most_evaluations(self) -> int:
        return (1 + most_samples(self.design.x)) + (2 + 2 * DIRECTIONS)

    def evaluate(self, x: Array) -> Surfaces:
        pause()
        self.evaluations += 1
        return self.objective.evaluate(x)

    def stationarity(self) -> Stationarity | None:
        if self.surrogate.kind == "glance":  # It would cost as many full eigensolves as a short search.
            return None
        measure, radius = stationarity(self, self.surrogate.space, self.design.x)
        return Stationarity(measure=measure, radius=radius)

    def sensitivity(self) -> Sensitivity:
        """Changes every variable up or down, as the leading gradient suggests and in a few random ways."""
        x, offset = self.design.x, self.surrogate.offset
        here = self.evaluate(x)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (DIRECTIONS, x.size))
        signs[0] = np.sign(here.gradients[0] * x)
        worst = max(self.evaluate(x * (1 + side * CHANGE * row)).value for row in signs for side in (1, -1))
        rounded = self.evaluate(rounded_to_digits(x)).value
        return Sensitivity(
            change=CHANGE, value=max(worst, self.design.value) + offset, rounded_value=rounded + offset
        )


def rounded_to_digits(x: Array) -> Array:
    return np.array([float(f"{entry:.{DIGITS}g}") for entry in x])
