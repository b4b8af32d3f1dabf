"""A primal-dual interior method for the largest eigenvalue of an operator, or for a cost under its bound.

With y = (x, t), both problems take a form that has interior points wherever x starts:

    min t  such that  B(x) ⪯ tI,    or    min cᵀx + ρt  such that  B(x) ⪯ tI, t ≥ 0.

The penalty is exact once ρ exceeds the trace of the multiplier, so ρ is kept well above it. If B(x) ⪯ 0 is
out of reach, ρ rises to its limit and the method ends at a minimum of the violation.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lsopt.methods.interior_newton import Blocks, Constraint, Newton, barrier, inner, moved
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, operator_of
from lsopt.model.records import record
from lsopt.model.symmetric import value_at

FEASIBLE = 1e-8
"""The largest eigenvalue that counts as zero in a constraint whose rows have the size 1."""

SAFETY, MAX_PENALTY = 1e3, 1e16
"""ρ over the trace of the multiplier, and the largest ρ in units of the cost."""

NEGLIGIBLE = 1e-4
"""The accuracy of a value that is below this many units is measured as if it were that large."""

LOST = 1e40
"""A variable of this many times its scale has run away without reaching the feasible set."""

DAMPING = 1e-2
"""The slope, in units of μ, that keeps a variable which costs nothing from fleeing the boundary for ever."""


class Relaxable(Protocol):
    cost: Array | None
    unit: float
    """The size of the entries of B."""

    @property
    def relaxation(self) -> Constraint:
        """diag(B(x) − tI, limits). The limits, if any, are the last array, and end with −t under a cost."""

    def runs_away(self, x: Array, value: float) -> bool:
        """Whether the objective appears to be unbounded below."""


@record("interior")
@dataclass(frozen=True, eq=False)
class InteriorState:
    """`x` is the best feasible point, or the latest while there is none. `violation` is λ₁ there."""

    x: Array
    value: float
    violation: float
    y: Array
    Z: tuple[Array, ...]
    penalty: float
    mu: float
    error: float = math.inf
    """The least relative duality gap at a feasible point."""
    iteration: int = 0
    idle: int = 0
    """Iterations since that gap last fell by a tenth."""
    done: bool = False


@dataclass(frozen=True)
class Interior:
    """Aims at the relative `tolerance`, and settles for `acceptable` where rounding allows no more.

    An affine problem takes Mehrotra's predictor and corrector. Any other takes primal-dual Newton steps with
    a line search on the barrier function, and finds a local minimum.
    """

    tolerance: float = 1e-9
    acceptable: float = 1e-4
    iterations: int = 400
    patience: int = 8
    trials: int = 30

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> InteriorState:
        operator: Relaxable = operator_of(objective)
        G, room = operator.relaxation, 0.01 * np.minimum(space.scale, space.upper - space.lower)
        x = np.clip(x, space.lower + room, space.upper - room)
        top = objective.evaluate(x).value
        unit, costly = _unit(operator, space), operator.cost is not None
        # A wide margin is the quickest start, but a local method must not forget where it began.
        margin = max(abs(top), operator.unit) * (1.0 if G.is_affine else 0.1)
        if costly and top < 0 and not G.is_affine:
            margin = 0.1 / SAFETY
        y = np.append(x, margin + (max(top, 0.0) if costly else top))
        inverse = [np.linalg.inv(-part) for part in G.matrix(y)]
        penalty = 1.0 if not costly else unit * (10 * _order(inverse) if G.is_affine else SAFETY)
        mu = penalty / -G.adjoint(y, inverse)[-1]
        Z = tuple(mu * (part + part.transpose(0, 2, 1)) / 2 for part in inverse)
        return InteriorState(x, value_at(x, top, operator.cost, FEASIBLE), top, y, Z, penalty, mu)

    def step(self, objective: Objective, space: Space, state: InteriorState) -> InteriorState:
        operator: Relaxable = operator_of(objective)
        G, unit = operator.relaxation, _unit(operator, space)
        if operator.cost is not None and state.penalty < MAX_PENALTY * unit:
            state = _outweighing(state) if G.is_affine else _reweighted(state)
        g = np.append(np.zeros(space.size) if operator.cost is None else operator.cost, state.penalty)
        try:
            with np.errstate(over="raise", invalid="raise"):
                if G.is_affine:
                    state, gap = self._predicted(G, g, space, state, operator.cost is not None)
                else:
                    state, gap = self._guarded(G, g, space, state)
        except (np.linalg.LinAlgError, FloatingPointError):
            return self._ended(operator, state)

        x = state.y[:-1]
        if not np.abs(x / space.scale).max() < LOST:
            return self._ended(operator, state)
        top = objective.evaluate(x).value
        value = value_at(x, top, operator.cost, FEASIBLE)
        error = gap / max(abs(g @ state.y), NEGLIGIBLE * unit)
        idle = 0 if error < 0.9 * state.error else state.idle + 1
        state = replace(state, iteration=state.iteration + 1, idle=idle)
        if value <= state.value:
            state = replace(state, x=x, value=value, violation=top)
        if value < math.inf:
            state = replace(state, error=min(error, state.error))
        settled = error <= self.tolerance and (value < math.inf or error <= self.tolerance**1.5)
        stalled = G.is_affine and state.error <= self.acceptable and idle >= self.patience
        if settled or stalled or state.iteration >= self.iterations or operator.runs_away(x, value):
            return self._ended(operator, state)
        return state

    def _predicted(
        self, G: Constraint, g: Array, space: Space, state: InteriorState, penalized: bool
    ) -> tuple[InteriorState, float]:
        """One step with the centring of Toh, Todd and Tütüncü, "SDPT3" (1999), and the gap that is left."""
        newton = Newton(G, state.y, state.Z)
        S, Z = newton.S, state.Z
        guess = newton.towards(g, [np.zeros_like(part) for part in Z])
        primal, dual = newton.lengths(guess, 1.0)
        gap, reach = _gap(S, Z, penalized), min(primal, dual)
        foreseen = max(_gap(moved(S, primal, guess.dS), moved(Z, dual, guess.dZ), penalized), 0.0)
        mu = min(1.0, foreseen / gap) ** max(1.0, 3 * reach**2) * gap / _order(Z)
        aim = [mu * A - A @ dS @ dZ for A, dS, dZ in zip(newton.inverse, guess.dS, guess.dZ, strict=True)]
        direction = newton.towards(g, aim)
        primal, dual = newton.lengths(direction, 0.9 + 0.09 * reach)
        y, Z = state.y + primal * direction.dy, moved(Z, dual, direction.dZ)
        # The dual bound is off by the residual times the way to the minimum, which is taken to be |y| or so.
        doubt = np.abs(g + G.adjoint(y, Z)) @ np.maximum(np.abs(y), np.append(space.scale, 0.0))
        return replace(state, y=y, Z=Z, mu=mu), inner(moved(S, primal, direction.dS), Z) + float(doubt)

    def _guarded(
        self, G: Constraint, g: Array, space: Space, state: InteriorState
    ) -> tuple[InteriorState, float]:
        """One step on  gᵀy + μ (Σ DAMPING √(1 + (x / scale)²) − log det S);  near its minimum, μ falls."""
        y, mu, rate = state.y, state.mu, np.append(1 / space.scale, 0.0)

        def merit(point: Array) -> float:
            return float(
                g @ (point - y) + mu * (DAMPING * np.hypot(1, rate * point).sum() + barrier(G, point))
            )

        bend = mu * DAMPING * rate**2 / np.hypot(1, rate * y)
        newton = Newton(G, y, state.Z, bend)
        aim = [mu * A for A in newton.inverse]
        gradient = g + bend * y + G.adjoint(y, aim)
        escape = newton.descending * math.copysign(math.sqrt(mu), -gradient @ newton.descending)
        direction = newton.along(escape - newton.solve(gradient), aim)
        decrease, here = -float(gradient @ direction.dy) + mu * escape.any(), merit(y)
        length, dual = newton.lengths(direction, 0.95)
        for _ in range(self.trials):
            if merit(y + length * direction.dy) <= here - 1e-4 * length * decrease:
                break
            length /= 2
        else:
            length = 0.0
        state = replace(state, y=y + length * direction.dy, Z=moved(state.Z, dual, direction.dZ))
        if decrease > mu and length > 0:
            return state, math.inf
        return replace(state, mu=mu / 5), mu * _order(state.Z)

    def _ended(self, operator: Relaxable, state: InteriorState) -> InteriorState:
        inaccurate = state.value < math.inf and state.error > self.acceptable
        if inaccurate and operator.relaxation.is_affine and not operator.runs_away(state.x, state.value):
            raise SolverError(
                f"the interior method stalled at the feasible value {state.value:.8g}, with a relative "
                f"duality gap of {state.error:.1g}; a bound on the variables (max_gain) may help"
            )
        return replace(state, Z=(), done=True)


def _outweighing(state: InteriorState) -> InteriorState:
    """Keep ρ, and the multiplier of t ≥ 0, so large that the step aims at t = 0."""
    *blocks, limits = state.Z
    trace, limits = _trace(blocks), limits.copy()
    penalty = max(state.penalty, SAFETY * trace)
    limits[-1] = penalty - trace
    return replace(state, Z=(*blocks, limits), penalty=penalty)


def _reweighted(state: InteriorState) -> InteriorState:
    """Where it is the cost and not the barrier that keeps t large, give everything else more weight."""
    if state.penalty * state.y[-1] < SAFETY * state.mu * _order(state.Z):
        return state
    Z = tuple(SAFETY * part for part in state.Z)
    return replace(state, Z=Z, penalty=SAFETY * state.penalty, mu=SAFETY * state.mu)


def _gap(S: Blocks, Z: Blocks, penalized: bool) -> float:
    """tr(SZ) without the share of t ≥ 0, which is far off the central path."""
    end = -1 if penalized else None
    return inner([*S[:-1], S[-1][:end]], [*Z[:-1], Z[-1][:end]])


def _trace(A: Blocks) -> float:
    return float(sum(np.trace(part, axis1=1, axis2=2).sum() for part in A))


def _unit(operator: Relaxable, space: Space) -> float:
    """The natural size of the objective."""
    return operator.unit if operator.cost is None else float(np.abs(operator.cost * space.scale).max()) or 1.0


def _order(A: Blocks) -> int:
    return sum(part.shape[0] * part.shape[1] for part in A)
