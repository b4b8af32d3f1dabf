"""The Newton barrier method for the robust spectral abscissa: Algorithm 3 of Burke, Lewis and Overton (2002).

    minimize γ over γ, x and P   subject to   δI ⪯ P ⪯ I,   2γP ⪰ P F(x) + F(x)ᵀP.

The paper steps along straight lines in (γ, x, P), which stalls for small δ, where the product P F(x) bends
the valley of the barrier function B. Here γ and P return to the floor of that valley after each change of x.
What is left, φ(x) = min B − Σ log((upper − x)(x − lower)), is smooth, and Newton's method with a trust region
minimizes it for a falling sequence of μ. The box takes the place of the paper's ball.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lsopt.methods.auto import Auto, AutoState
from lsopt.methods.barrier_centre import Centre, centre_within, centred, lowered
from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Space, operator_of
from lsopt.model.records import record

WARM_STEPS, MAX_STEPS, STEPS_PER_LEVEL = 40, 300, 40
"""On the plain abscissa; in all; and for one μ."""

FIRST_GAP, LAST_GAP = 0.3, 1e-7
"""The relative gaps at which x begins to move, and at which the method ends. With a larger first μ,
−log det S draws x towards high gains, whatever they do to γ."""

FLAT = 0.05
"""μ falls once the model promises no more than this within `PROBE`."""

LEAST_RADIUS, PROBE, FIRST_RADIUS, MAX_RADIUS = 1e-12, 0.1, 0.3, 0.9
"""In units of each variable's size, or of its distance from a bound if that is less; so steps stay inside."""

POOR, GOOD = 0.25, 0.6
"""The shares of its promise below which a step narrows the region, and above which it widens it."""

STEEP = 30.0
"""A step that lowers φ by more than this for each state shows that μ is too small, and raises it."""

TRIAL_STEPS = 12
"""The Newton steps in γ and P that a trial x is given."""

INSIDE = 1e-3
"""A start keeps this share of its scale away from the bounds."""

SHIFTS, TILT = 30, 1e-9
"""The most iterations for the shift of the Hessian, and the slope that tips a step off a saddle."""


class Dynamics(Protocol):
    """The operator that this method asks of an objective, whose own value is the plain abscissa of F(x)."""

    delta: float

    def matrix(self, x: Array) -> Array | None:
        """F(x), or None where it does not exist."""

    def jet(self, x: Array) -> Jet:
        """F(x) with its derivatives, where it exists."""


@record("barrier-iterate")
@dataclass(frozen=True, eq=False)
class Iterate:
    x: Array
    P: Array
    mu: float
    radius: float = FIRST_RADIUS
    tries: int = 0
    """Steps since μ last fell."""


@record("barrier-state")
@dataclass(frozen=True, eq=False)
class BarrierState:
    """`value` is the least γ that any iterate has shown. With neither of the two phases, it is done."""

    x: Array
    value: float = math.inf
    warmup: AutoState | None = None
    iterate: Iterate | None = None
    steps: int = 0
    is_cut_short: bool = False
    """Whether a cap on the steps ended it, so that x need not be near a minimum."""

    @property
    def done(self) -> bool:
        return self.warmup is None and self.iterate is None


@dataclass(frozen=True)
class Barrier:
    """With an even seed it first lowers the plain abscissa, which α_δ approaches as δ falls."""

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> BarrierState:
        if seed % 2 == 0:
            return BarrierState(x, warmup=Auto().start(objective, space, x, seed))
        return _entered(objective, space, x)

    def step(self, objective: Objective, space: Space, state: BarrierState) -> BarrierState:
        if (warmup := state.warmup) is not None:
            if warmup.done or state.steps >= WARM_STEPS:
                return _entered(objective, space, warmup.x)
            return replace(state, warmup=Auto().step(objective, space, warmup), steps=state.steps + 1)
        last = state.iterate
        assert last is not None
        iterate, rate = _advanced(objective, space, last)
        if iterate is not None and rate < state.value:
            state = replace(state, x=iterate.x, value=rate)
        # The last μ is left when φ is flat, but also when its own steps run out.
        is_capped = last.tries >= STEPS_PER_LEVEL if iterate is None else state.steps >= MAX_STEPS
        return replace(
            state, iterate=None if is_capped else iterate, steps=state.steps + 1, is_cut_short=is_capped
        )


def _entered(objective: Objective, space: Space, x: Array) -> BarrierState:
    dynamics: Dynamics = operator_of(objective)
    margin = INSIDE * np.minimum(space.scale, space.upper - space.lower)
    x = x.clip(space.lower + margin, space.upper - margin)
    if objective.evaluate(x).value == math.inf or (F := dynamics.matrix(x)) is None:
        return BarrierState(x)
    point = centre_within(F, dynamics.delta, FIRST_GAP).point
    return BarrierState(x, point.rate, iterate=Iterate(x, point.P, point.mu))


def _advanced(objective: Objective, space: Space, now: Iterate) -> tuple[Iterate | None, float]:
    """Lower μ, or try a step in x. Returns the next iterate, or None at the end, and the γ that it shows."""
    dynamics: Dynamics = operator_of(objective)
    if (abscissa := objective.evaluate(now.x).value) == math.inf:
        return None, math.inf
    jet = dynamics.jet(now.x)
    here = centred(jet.F, now.P, dynamics.delta, now.mu)
    gradient, hessian, drift = here.model.reduced(jet)
    below, above = now.x - space.lower, space.upper - now.x
    units = np.minimum(sizes(space, now.x), np.minimum(below, above))
    hessian = np.outer(units, units) * hessian + np.diag((units / below) ** 2 + (units / above) ** 2)
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = (units * gradient + units / above - units / below) @ axes

    is_flat = _trusted_step(slopes, curvatures, max(now.radius, PROBE))[1] <= FLAT
    if is_flat or now.tries >= STEPS_PER_LEVEL or now.radius < LEAST_RADIUS:
        return _next_level(here, now, abscissa)

    w, promise = _trusted_step(slopes, curvatures, now.radius)
    x, length = now.x + units * (axes @ w), float(np.linalg.norm(w))
    rejected = replace(now, radius=length / 3, tries=now.tries + 1), here.point.rate
    if not ((space.lower < x) & (x < space.upper)).all() or (F := dynamics.matrix(x)) is None:
        return rejected
    guess = here.model.change(here.model.newton + drift @ (x - now.x))
    there = centred(F, here.point.P, dynamics.delta, now.mu, guess, TRIAL_STEPS)
    freedom = np.log((x - space.lower) / below * (space.upper - x) / above).sum()
    if not (gain := here.height - there.height + float(freedom)) > 0:
        return rejected
    radius = length / 3 if gain < POOR * promise else now.radius
    if gain > GOOD * promise and there.is_near:
        radius = min(max(2 * length, radius), MAX_RADIUS)
    mu = now.mu * max(gain / (STEEP * len(F)), 1)
    return Iterate(x, there.point.P, mu, radius, now.tries + 1), there.point.rate


def _next_level(here: Centre, now: Iterate, abscissa: float) -> tuple[Iterate | None, float]:
    if here.gap <= LAST_GAP * here.size(abscissa) or not (there := lowered(here.model)).is_near:
        return None, math.inf
    radius = max(now.radius, math.sqrt(LEAST_RADIUS))
    return Iterate(now.x, there.point.P, there.point.mu, radius), there.point.rate


def _trusted_step(slopes: Array, curvatures: Array, radius: float) -> tuple[Array, float]:
    """Minimize Σ slopeᵢwᵢ + ½ curvatureᵢwᵢ² over ‖w‖ ≤ radius. Returns w and the decrease.

    The curvatures ascend. Their shift comes from Newton's method on 1/‖w‖, as Moré and Sorensen's does.
    """
    slopes = np.where(np.abs(slopes) < TILT, TILT, slopes)
    shifted = curvatures - min(curvatures[0], 0)
    shifted = shifted + max((np.abs(slopes) / radius - shifted).max(), 0)
    for _ in range(SHIFTS):
        w = -slopes / shifted
        if (length := float(np.linalg.norm(w))) <= 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (w @ (w / shifted))
    return w, -float(w @ (slopes + curvatures * w / 2))
