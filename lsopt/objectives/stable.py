"""An objective under the constraint that the loop is stable."""

import math

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces

WATCHED = 6
"""The leading eigenvalues that each step must respect."""


class WhileStable:
    """+∞ unless the abscissa is negative. An exact penalty keeps it left of −margin.

    A norm rises without limit as a pole nears the axis, but only if its channels see that pole.
    """

    def __init__(self, objective: Objective, abscissa: Objective, gains: int, margin: float) -> None:
        """The abscissa is a function of the first so many variables."""
        self.objective, self.abscissa, self.gains, self.margin = objective, abscissa, gains, margin

    def evaluate(self, x: Array) -> Surfaces:
        poles = self.abscissa.evaluate(x[: self.gains])
        if x.size > self.gains:
            poles = Surfaces(poles.values, np.pad(poles.gradients, ((0, 0), (0, x.size - self.gains))))
        if poles.value == math.inf:
            return poles
        if poles.value >= -self.margin / 4:
            return Surfaces.outside(poles)
        own = self.objective.evaluate(x)
        if own.value == math.inf:
            return own
        weight = max(abs(own.value), float(np.abs(own.gradients[0] * x).sum())) / self.margin
        walls = Surfaces(
            own.value + weight * (poles.values[:WATCHED] + self.margin),
            own.gradients[0] + weight * poles.gradients[:WATCHED],
        )
        return Surfaces.joined([own, walls])
