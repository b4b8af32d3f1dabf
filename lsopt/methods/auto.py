"""The default method: the planes of SLP in a metric that learns the shape of the valley."""

import math
from dataclasses import dataclass

import numpy as np

from lsopt.methods.metric import first_metric, sizes
from lsopt.methods.subproblem import minimax_step
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("auto")
@dataclass(frozen=True, eq=False)
class AutoState:
    """`settled` is the value at which the metric was last reset."""

    x: Array
    surfaces: Surfaces
    J: Array
    settled: float = math.inf
    done: bool = False

    @property
    def value(self) -> float:
        return self.surfaces.value


@dataclass(frozen=True)
class Auto:
    """Minimize  maxᵢ (fᵢ + ∇fᵢᵀd) + ½‖J⁻¹d‖²  over the box, and reshape J after each trial."""

    contraction: float = 4.0
    widening: float = 1.4
    stretch: float = 2.0
    turn: float = 0.2
    reach: float = 1.0
    restart: float = 0.03
    tolerance: float = 1e-11

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> AutoState:
        here = objective.evaluate(x)
        return AutoState(x, here, first_metric(sizes(space, x), here.gradients[0]), done=here.value == np.inf)

    def step(self, objective: Objective, space: Space, state: AutoState) -> AutoState:
        x, here, J = state.x, state.surfaces, state.J
        value, gradient, lengths = here.value, here.gradients[0], sizes(space, x)
        reach, negligible = self.reach * lengths, self.tolerance * abs(value)
        lower, upper = np.maximum(space.lower - x, -reach), np.minimum(space.upper - x, reach)
        step = minimax_step(value - here.values, here.gradients, J, lower, upper)
        if step is None or step.decrease <= negligible or (np.abs(step.d) < 1e-15 * lengths).all():
            J = self.restart * first_metric(lengths, gradient)
            return AutoState(x, here, J, value, done=state.settled - value <= 1e3 * negligible)
        point = space.clip(x + step.d)
        there = objective.evaluate(point)
        descends = there.value < value
        change = (there.gradients[0] - gradient) @ J
        if change @ step.z > self.turn * (step.z @ step.z):
            J = _scaled_along(J, change, 1 / self.contraction)
        elif descends:
            J = _scaled_along(J, step.z, self.stretch)
        else:
            J = _scaled_along(
                J, change if change.any() and there.value < np.inf else step.z, 1 / self.contraction
            )
        if descends:
            return AutoState(point, there, self.widening * J, state.settled)
        return AutoState(x, here, J, state.settled)


def _scaled_along(J: Array, r: Array, factor: float) -> Array:
    """J (I + (factor − 1) r rᵀ / rᵀr)."""
    return J + (J @ r)[:, None] * (r * ((factor - 1) / (r @ r)))
