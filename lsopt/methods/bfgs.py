"""BFGS with a weak Wolfe line search, which also works where the objective has kinks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lsopt.methods.metric import bfgs_update, first_metric, sizes
from lsopt.methods.subproblem import longest_step, minimax_step
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.records import record


@record("bfgs")
@dataclass(frozen=True, eq=False)
class BfgsState:
    """`settled` is the value at which the metric J was last reset."""

    x: Array
    value: float
    gradient: Array
    J: Array
    settled: float = math.inf
    done: bool = False


@dataclass(frozen=True)
class Bfgs:
    """Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods" (2013), with bounds.

    It sees the top surface only. The direction d minimizes the quadratic model over the box, and t satisfies

        f(x + t d) < f(x)   and   ∇f(x + t d)ᵀd ≥ wolfe · ∇f(x)ᵀd,

    unless a bound comes first. Any descent will do, since near a multiple eigenvalue the slope overstates
    what can be had. When `trials` doublings and bisections find no lower point, the metric is reset, because
    one huge gradient can ruin it. The run ends if it has gained less than `progress` of the value since the
    reset before.
    """

    wolfe: float = 0.5
    trials: int = 30
    progress: float = 1e-8

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> BfgsState:
        top = objective.evaluate(x)
        gradient = top.gradients[0].copy()
        return BfgsState(x, top.value, gradient, first_metric(sizes(space, x), gradient))

    def step(self, objective: Objective, space: Space, state: BfgsState) -> BfgsState:
        x, g = state.x, state.gradient
        step = minimax_step(np.zeros(1), g[None], state.J, space.lower - x, space.upper - x)
        if step is None:
            return self._reset(space, state)
        longest = longest_step(space, x, step.d)
        t, short, long, found = 1.0, 0.0, np.inf, None
        for _ in range(self.trials):
            point = space.clip(x + t * step.d)
            top = objective.evaluate(point)
            if top.value < state.value:
                short, found = t, (point, top.value, top.gradients[0].copy())
                if t >= longest or top.gradients[0] @ step.d >= -self.wolfe * step.decrease:
                    break
            else:
                long = t
            t = (short + long) / 2 if long < np.inf else min(2 * t, longest)
        if found is None:
            return self._reset(space, state)
        return BfgsState(*found, bfgs_update(state.J, short * step.z, found[2] - g), state.settled)

    def _reset(self, space: Space, state: BfgsState) -> BfgsState:
        J = first_metric(sizes(space, state.x), state.gradient)
        gained = state.settled - state.value > self.progress * abs(state.value)
        return replace(state, J=J, settled=state.value, done=not gained)
