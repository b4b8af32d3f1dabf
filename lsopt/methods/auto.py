"""The default method: the planes of SLP with a quasi-Newton term."""

from dataclasses import dataclass, replace

import numpy as np

from lsopt.methods.metric import first_metric, sizes, updated_metric
from lsopt.methods.subproblem import minimax_step
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("auto")
@dataclass(frozen=True, eq=False)
class AutoState:
    x: Array
    surfaces: Surfaces
    J: Array
    done: bool = False

    @property
    def value(self) -> float:
        return self.surfaces.value


@dataclass(frozen=True)
class Auto:
    """Minimize  maxᵢ (fᵢ + ∇fᵢᵀd) + ½ dᵀH d  over the box, with H the BFGS Hessian of the Lagrangian."""

    armijo: float = 1e-4
    wolfe: float = 0.5
    trials: int = 20

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> AutoState:
        here = objective.evaluate(x)
        return AutoState(x, here, first_metric(sizes(space, x), here.gradients[0]), here.value == np.inf)

    def step(self, objective: Objective, space: Space, state: AutoState) -> AutoState:
        x, here, J = state.x, state.surfaces, state.J
        step = minimax_step(here.value - here.values, here.gradients, J, space.lower - x, space.upper - x)
        if step is None:
            return replace(state, done=True)
        active = step.weights > 0
        weights, before = step.weights[active], here.gradients[active]
        t, short, long, found = 1.0, 0.0, np.inf, None
        for _ in range(self.trials):
            point = space.clip(x + t * step.d)
            there = objective.evaluate(point)
            if there.value < here.value - self.armijo * t * step.decrease:
                short, found = t, (point, there)
                if t >= 1 or there.gradients[0] @ step.d >= -self.wolfe * step.decrease:
                    break
            else:
                long = t
            t = (short + long) / 2
        if found is None:
            return replace(state, done=True)
        point, there = found
        s = point - x
        secant = (there.gradients @ s + (before @ s)[:, None]) / 2
        after = np.abs(there.values - here.values[active, None] - secant).argmin(axis=1)
        if 0 not in after:
            after[weights.argmax()] = 0
        y, z = weights @ (there.gradients[after] - before), short * step.z
        if s @ y < 0.2 * (z @ z):
            return AutoState(point, there, J + np.outer(s, z / (z @ z)))
        return AutoState(point, there, updated_metric(J, z, y))
