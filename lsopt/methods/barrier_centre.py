"""The central path of the barrier function at a fixed matrix F. It ends at a P that attains α_δ(F)."""

import math
from dataclasses import dataclass

import numpy as np

from lsopt.methods.barrier_function import Model, Point
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

SHRINK = 0.2
"""The factor by which μ falls: θ in the paper."""

CENTRED, NEAR = 1e-5, 0.25
"""Squared Newton decrements: the one that ends a centring, and the largest at which its model is trusted."""

NEWTON_STEPS, HALVINGS, LEVELS = 60, 30, 60

FLOOR = 1e-6
"""Rates are never measured against less than this share of the largest entry of F."""


@dataclass(frozen=True, eq=False)
class Centre:
    """Newton's model where it stopped on its way to the minimum of B over γ and P."""

    model: Model
    decrement: float

    @property
    def point(self) -> Point:
        return self.model.point

    @property
    def is_near(self) -> bool:
        return self.decrement <= NEAR

    @property
    def height(self) -> float:
        """The least value of B, as far as it is known."""
        return self.point.height - (self.decrement / 2 if self.is_near else 0)

    @property
    def gap(self) -> float:
        """An estimate of rate − α_δ: the duality gap of three blocks of order n on the central path."""
        return 3 * len(self.point.P) * self.point.mu if self.is_near else math.inf

    def size(self, abscissa: float) -> float:
        """What to measure the gap against, given the plain abscissa of F."""
        rate = self.point.rate
        return max(abs(rate), rate - abscissa, FLOOR * float(np.abs(self.point.F).max())) or 1.0


def centre_within(F: Array, delta: float, tolerance: float) -> Centre:
    """Follow the central path until the relative gap is within `tolerance`, or rounding hides the path."""
    n, abscissa = len(F), float(np.linalg.eigvals(F).real.max())
    centre = centred(F, (1 + delta) / 2 * np.eye(n), delta, float(np.linalg.norm(F, 2) or 1.0) / n)
    for _ in range(LEVELS):
        if centre.gap <= tolerance * centre.size(abscissa) or not (lower := lowered(centre.model)).is_near:
            break
        centre = lower
    return centre


def centred(
    F: Array, P: Array, delta: float, mu: float, guess: Array | None = None, steps: int = NEWTON_STEPS
) -> Centre:
    """Minimize B over γ and P by Newton's method, from P and as much of the change `guess` as helps."""
    if (point := Point.at(F, P, delta, mu)) is None:
        raise SolverError("the barrier function overflows: scale the problem, or bound its variables")
    centre = _modelled(point if guess is None else _lowest_along(point, guess))
    for _ in range(steps):
        if centre.decrement <= CENTRED:
            break
        point = _lowest_along(centre.point, centre.model.change(centre.model.newton))
        if point is centre.point:
            break
        centre = _modelled(point)
    return centre


def lowered(model: Model) -> Centre:
    """The centre for the next μ, from a guess along the tangent of the path."""
    point = model.point
    pull = np.eye(1, model.gradient.size)[0] * (1 - SHRINK) / point.mu
    guess = model.change(model.newton - model.solve(pull))
    return centred(point.F, point.P, point.delta, SHRINK * point.mu, guess)


def _modelled(point: Point) -> Centre:
    model = Model(point)
    return Centre(model, -float(model.gradient @ model.newton))


def _lowest_along(point: Point, dP: Array) -> Point:
    """Halve a step until it descends, and then for as long as that helps."""
    best = point
    for k in range(HALVINGS):
        trial = Point.at(point.F, point.P + 0.5**k * dP, point.delta, point.mu)
        if trial is not None and trial.height < best.height:
            best = trial
        elif best is not point:
            break
    return best
