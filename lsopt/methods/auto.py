"""The default method: the planes of SLP, in a metric that learns the shape of the valley."""

import math
from dataclasses import dataclass

import numpy as np

from lsopt.methods.metric import first_metric, scaled_along, sizes
from lsopt.methods.subproblem import Step, minimax_step
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record

RESOLUTION = 1e-15
"""A step this small, relative to each variable, is lost in rounding."""

WIDEST = 1e100
"""Nothing narrows J along a variable that has no effect, so it is reset before it overflows."""


@record("auto")
@dataclass(frozen=True, eq=False)
class AutoState:
    """`settled` is the value at which the metric J was last reset."""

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
    """A variable-metric minimax method that spends one evaluation on each step. The trial step solves

        min  maxᵢ (fᵢ(x) + ∇fᵢ(x)ᵀd) + ½‖J⁻¹d‖²   within the bounds, with no |dⱼ| above the size of xⱼ,

    and is taken if it descends. The planes, as in the SLP of Kungurtsev, Michiels and Diehl, foresee where
    surfaces cross. They cannot foresee curvature, or the cusp at which two eigenvalues collide; those show
    as a change y of the top gradient, and J remembers them:

    - If the trial fails, or the slope along d has risen by `turn` of what the metric expected, J shrinks by
      `contraction` along Jᵀy. This is the space dilation of Shor's r-algorithm.
    - Otherwise the step was too short, and J grows by `stretch` along it.
    - After each descent all of J grows by `widening`. Beyond `few` variables, where J takes longer to
      learn, the growth is divided by √(n / few).

    The last rule matters most. The valley around a multiple eigenvalue is curved, and narrows without limit
    towards its floor. A metric that only shrinks, as that of BFGS does there, sinks to the floor and crawls;
    one that keeps forgetting travels along the valley first. The price is that convergence is linear.

    Once the planes promise less than `tolerance` of the value, J is reset to `restart` times a first metric.
    The run ends if it has gained less than `progress` of the value since the reset before.
    """

    contraction: float = 4.0
    stretch: float = 2.0
    widening: float = 1.4
    few: int = 9
    turn: float = 0.2
    restart: float = 0.03
    tolerance: float = 1e-11
    progress: float = 1e-8

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> AutoState:
        here = objective.evaluate(x)
        return AutoState(x, here, first_metric(sizes(space, x), here.gradients[0]), done=here.value == np.inf)

    def step(self, objective: Objective, space: Space, state: AutoState) -> AutoState:
        x, here, J = state.x, state.surfaces, state.J
        value, gradient = here.value, here.gradients[0]
        step = self._trial(space, state)
        if step is None:
            J = self.restart * first_metric(sizes(space, x), gradient)
            return AutoState(x, here, J, value, done=state.settled - value <= self.progress * abs(value))
        point = space.clip(x + step.d)
        there = objective.evaluate(point)
        descends = there.value < value
        change = (there.gradients[0] - gradient) @ J
        if descends and change @ step.z <= self.turn * (step.z @ step.z):
            J = scaled_along(J, step.z, self.stretch)
        else:
            J = scaled_along(J, change if change @ change > 0 else step.z, 1 / self.contraction)
        if not descends:
            return AutoState(x, here, J, state.settled)
        J *= 1 + (self.widening - 1) * math.sqrt(min(self.few / x.size, 1))
        return AutoState(point, there, J, state.settled)

    def _trial(self, space: Space, state: AutoState) -> Step | None:
        """The step to try, or None if the metric has nothing more to give."""
        x, here, reach = state.x, state.surfaces, sizes(space, state.x)
        if max(state.J.max(), -state.J.min()) > WIDEST:
            return None
        lower, upper = np.maximum(space.lower - x, -reach), np.minimum(space.upper - x, reach)
        step = minimax_step(here.value - here.values, here.gradients, state.J, lower, upper)
        if step is None or step.decrease <= self.tolerance * abs(here.value):
            return None
        return step if (np.abs(step.d) > RESOLUTION * reach).any() else None
