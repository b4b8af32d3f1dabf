"""ε-enlarged descent for the largest eigenvalue of a symmetric operator, and for a cost under its bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lsopt.methods.tangent import lagrange_matrices, rank_of
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, operator_of
from lsopt.model.records import record
from lsopt.model.symmetric import Compression, Eigenpairs, SymmetricOperator, unpacked, value_at

ROUNDING = 1e-12
"""A decrease this small, relative to the leading eigenvalues, is lost in rounding."""

BOUND_PASSES = 4
"""How often the tangent program is solved, each time with more of the variables held on their bounds."""


@record("descent")
@dataclass(frozen=True, eq=False)
class DescentState:
    """`value` is λ₁, or else the cost, which is +∞ while the `violation` λ₁ is positive."""

    x: Array
    value: float
    violation: float
    t: float = 0.0
    """The proximal parameter; zero before the first step, and before the first feasible one."""
    weight: float = 1.0
    """Of the cost in the progress function."""
    rank: int = 1
    """The multiplicity that the last step foresaw."""
    iteration: int = 0
    settled: tuple[float, float] = (math.inf, math.inf)
    """The value and the violation when the current window of iterations began."""
    done: bool = False


class _Direction(NamedTuple):
    d: Array
    decrease: float
    rank: int
    cost_share: float
    """The multiplier of the cost, between 0 and 1."""


@dataclass(frozen=True)
class Descent:
    """Thevenet, Noll and Apkarian, "Nonsmooth methods for large bilinear matrix inequalities".

    A step lowers φ(x) = λ₁(B(x)) or, under a cost and once B(xₖ) ⪯ 0, the progress function (29),

        φ(x) = max(w cᵀ(x − xₖ), λ₁(B(x))),

    so it first seeks a feasible point, and then lowers the cost through feasible points. The weight w keeps
    the multipliers of the two terms alike. With the eigenvalues Λ that lie within ε of the largest, and
    their vectors Q, the direction solves the tangent program

        min  λ₁(Λ + Qᵀ B'(x)[d] Q) + ‖d / scale‖² / 2t.

    The paper has λ₁I for Λ. With Λ, an eigenvalue weighs in only if a step of this length can reach it, so
    one program serves in place of one for each gap, and ε is put in the widest gap beyond the multiplicity
    that the last step foresaw, with `most` eigenvalues at most. The line search halves the step, and t with
    it, until it gains `armijo` of the promised decrease. If the whole step gains `trust` of it, t grows.

    The run ends after `iterations`, or once a `window` of them has gained less than `progress` of the value.
    """

    most: int = 20
    armijo: float = 0.1
    trust: float = 0.6
    growth: float = 3.0
    trials: int = 12
    iterations: int = 2000
    window: int = 25
    progress: float = 1e-5

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> DescentState:
        top = objective.evaluate(x).value
        return DescentState(x, value_at(x, top, operator_of(objective).cost), top, done=top == math.inf)

    def step(self, objective: Objective, space: Space, state: DescentState) -> DescentState:
        operator: SymmetricOperator = operator_of(objective)
        spectra = enlarged(operator.leading(state.x, self.most + 1), state.rank, self.most)
        J = operator.compressed(state.x, [vectors for _, vectors in spectra])
        levels = [values for values, _ in spectra]
        cost = operator.cost if state.violation <= 0 else None
        if not state.t:
            state = _with_units(state, J, space.scale, cost)
        direction = _direction(J, levels, cost, space, state)
        if direction is None or direction.decrease <= ROUNDING * np.abs(np.concatenate(levels)).max():
            return replace(state, done=True)
        factor, x, top = self._line_search(objective, space, state, direction, cost)
        value, share = value_at(x, top, operator.cost), direction.cost_share
        imbalance = 1.0 if cost is None else float(np.clip(share / max(1 - share, 0.1), 0.25, 4))
        has_arrived = state.value == math.inf and value < math.inf
        moved = replace(
            state,
            x=x,
            value=value,
            violation=top,
            t=0.0 if has_arrived else state.t * factor,
            weight=state.weight * math.sqrt(imbalance),
            # A step that falls short has met eigenvalues that the tangent program left out.
            rank=direction.rank if factor >= 1 else max(direction.rank, min(state.rank + 1, self.most)),
            iteration=state.iteration + 1,
        )
        return self._judged(moved)

    def _line_search(
        self,
        objective: Objective,
        space: Space,
        state: DescentState,
        direction: _Direction,
        cost: Array | None,
    ) -> tuple[float, Array, float]:
        """The factor by which t should change, the point and its λ₁. The point is x if no trial descends."""
        here = state.violation if cost is None else 0.0
        for length in 0.5 ** np.arange(self.trials):
            x = space.clip(state.x + length * direction.d)
            top = objective.evaluate(x).value
            progress = top if cost is None else max(top, state.weight * float(cost @ (x - state.x)))
            share = (here - progress) / direction.decrease
            if share >= self.armijo * length:
                return self.growth if length == 1 and share >= self.trust else float(length), x, top
        return 0.5**self.trials, state.x, state.violation

    def _judged(self, state: DescentState) -> DescentState:
        if state.iteration % self.window == 0:
            now = state.value, state.violation
            i = int(state.value == math.inf)  # An infeasible point is judged by its violation.
            stalled = state.settled[i] - now[i] <= self.progress * abs(now[i])
            state = replace(state, settled=now, done=stalled)
        return replace(state, done=state.done or state.iteration >= self.iterations)


def enlarged(spectra: Sequence[Eigenpairs], rank: int, most: int) -> list[Eigenpairs]:
    """The eigenpairs above the widest gap that leaves some to spare beyond `rank`, and `most` at most."""
    values = np.concatenate([values for values, _ in spectra])
    order = np.argsort(-values, kind="stable")
    gaps = -np.diff(values[order], append=-np.inf)
    last = min(2 * rank + 6, most, values.size)
    first = min(rank + 3, last)
    count = first + int(gaps[first - 1 : last].argmax())
    blocks = np.repeat(np.arange(len(spectra)), [values.size for values, _ in spectra])
    kept = np.bincount(blocks[order[:count]], minlength=len(spectra))
    return [
        Eigenpairs(values[:r], vectors[:, :r]) for (values, vectors), r in zip(spectra, kept, strict=True)
    ]


def _with_units(state: DescentState, J: Compression, scale: Array, cost: Array | None) -> DescentState:
    """A first step of a tenth of the scale, and a cost that is as steep as the eigenvalues."""
    slope = math.sqrt(J.gram(scale).diagonal().max()) or 1.0
    steepness = 0.0 if cost is None else float(np.linalg.norm(cost * scale))
    return replace(state, t=0.1 / slope, weight=slope / (steepness or slope))


def _direction(
    J: Compression, levels: list[Array], cost: Array | None, space: Space, state: DescentState
) -> _Direction | None:
    """Solve the tangent program, holding the variables that it would push through their bounds."""
    scale = space.scale
    for _ in range(BOUND_PASSES):
        direction = _tangent(J, levels, None if cost is None else state.weight * cost, scale, state.t)
        if direction is None:
            break
        held = (direction.d < 0) & (state.x <= space.lower) | (direction.d > 0) & (state.x >= space.upper)
        if not held.any():
            break
        scale = np.where(held, 0.0, scale)
    return direction


def _tangent(
    J: Compression, levels: list[Array], cost: Array | None, scale: Array, t: float
) -> _Direction | None:
    """The cost is one more block, of order 1, whose level is zero."""
    gram, blocks = J.gram(scale), len(levels)
    size = len(gram)
    if cost is not None:
        pull = scale**2 * cost
        cross = J.apply(pull)
        gram, levels = np.block([[gram, cross[:, None]], [cross, cost @ pull]]), [*levels, np.zeros(1)]
    top, orders = np.concatenate(levels).max(), [level.size for level in levels]
    gaps = [top - level for level in levels]
    if (y := lagrange_matrices(t * gram, gaps)) is None:
        return None
    gradient = J.adjoint(y[:size]) + (0.0 if cost is None else y[-1] * cost)
    d = -t * scale**2 * gradient
    slack = sum(gap @ Y.diagonal() for gap, Y in zip(gaps, unpacked(y, orders), strict=True))
    rank = rank_of(y[:size], orders[:blocks])
    return _Direction(d, float(slack - gradient @ d), rank, float(y[size:].sum()))
