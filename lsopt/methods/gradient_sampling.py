"""Gradient sampling: steepest descent for the convex hull of gradients at random nearby points."""

from dataclasses import dataclass, replace

import numpy as np

from lsopt.methods.subproblem import longest_step, open_directions, steepest_descent
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("gradient-sampling")
@dataclass(frozen=True, eq=False)
class SamplingState:
    """`outer` counts the reductions of the radius, and `inner` the steps since the last one.

    With `seed` they determine the next samples, so no generator has to be stored.
    """

    x: Array
    value: float
    gradient: Array
    seed: int
    outer: int = 0
    inner: int = 0
    done: bool = False


@dataclass(frozen=True)
class GradientSampling:
    """Algorithms 1 and 2 of Burke, Lewis and Overton, "Two numerical methods for optimizing matrix stability"
    (2002), with the parameters of their section 5 and lengths in units of `space.scale`. The direction is

        d = −argmin {‖v‖ : v ∈ conv G},

    where G holds `bundle` gradients for each variable: that at x, and the rest at uniform samples from the
    cube of side ε around it. At first ε is `radius`. It is multiplied by `reduction` when ‖d‖ ≤ `tolerance`,
    when the line search fails, or after `steps` steps, and the run ends after `radii` values of ε.

    The paper stops at the first bound; here d is confined to the directions that stay in the box, and the run
    goes on. Where |f| < 1 the tolerance is relative to it, so that a slow plant does not look stationary.
    """

    radius: float = 0.1
    reduction: float = 0.1
    bundle: int = 2
    radii: int = 6
    steps: int = 100
    tolerance: float = 1e-6
    trials: int = 50

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> SamplingState:
        top = objective.evaluate(x)
        return SamplingState(x, top.value, top.gradients[0].copy(), seed, done=top.value == np.inf)

    def step(self, objective: Objective, space: Space, state: SamplingState) -> SamplingState:
        d = steepest_descent(self._bundle(objective, space, state), *open_directions(space, state.x))
        stationary = np.linalg.norm(d) <= self.tolerance * min(abs(state.value), 1)
        found = None if stationary else self._line_search(objective, space, state, d * space.scale)
        if found is not None:
            x, top = found
            state = replace(state, x=x, value=top.value, gradient=top.gradients[0].copy())
            if state.inner + 1 < self.steps:
                return replace(state, inner=state.inner + 1)
        return replace(state, outer=state.outer + 1, inner=0, done=state.outer + 1 >= self.radii)

    def _bundle(self, objective: Objective, space: Space, state: SamplingState) -> Array:
        """The scaled gradients at x and at those samples where the objective exists."""
        random = np.random.default_rng([state.seed, state.outer, state.inner])
        side = self.radius * self.reduction**state.outer * space.scale
        lower, upper = space.clip(state.x - side / 2), space.clip(state.x + side / 2)
        points = space.clip(random.uniform(lower, upper, (self.bundle * space.size - 1, space.size)))
        sampled = [top.gradients[0] for top in map(objective.evaluate, points) if top.value < np.inf]
        return np.array([state.gradient, *sampled]) * space.scale

    def _line_search(
        self, objective: Objective, space: Space, state: SamplingState, d: Array
    ) -> tuple[Array, Surfaces] | None:
        """Algorithm 2: double a step that descends while f falls, and halve any other until it descends."""
        longest = longest_step(space, state.x, d)
        t, best, found, halved = min(1.0, longest), state.value, None, False
        for _ in range(self.trials):
            point = space.clip(state.x + t * d)
            top = objective.evaluate(point)
            if top.value < best:
                best, found = top.value, (point, top)
                if halved or t == longest:
                    break
                t = min(2 * t, longest)
            elif found is None:
                t, halved = t / 2, True
            else:
                break
        return found
