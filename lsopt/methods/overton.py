"""Overton's quadratically convergent method for the largest eigenvalue of a symmetric operator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.methods.overton_lagrange import multiplicities
from lsopt.methods.overton_model import Model, SecondOrder
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, operator_of
from lsopt.model.records import record
from lsopt.model.symmetric import Eigenpairs

ROUNDING = 1e-14
"""A relative change of the value that cannot be told from none."""

COALESCED = 1e-10
"""The relative distance within which eigenvalues are one."""

POOR = 0.1
"""A step that gains less than this share of its prediction is taken, but the radius shrinks."""

MAX_ENTRIES = 2**22
"""Of the equations. A multiplicity that needs more is degenerate, and ends the run without a proof."""


@record("overton")
@dataclass(frozen=True, eq=False)
class OvertonState:
    x: Array
    value: float
    radius: float
    tolerance: float
    """His TOL: eigenvalues within this relative distance of the largest are made to coalesce."""
    counts: tuple[int, ...] = ()
    """The multiplicity in each block that the last step foresaw."""
    iteration: int = 0
    splits: int = 0
    proved: bool = False
    """Whether positive semidefinite Lagrange matrices were found at x."""
    done: bool = False


@dataclass(frozen=True)
class Overton:
    """Sections 4 and 5 of Overton, "On minimizing the maximum eigenvalue of a symmetric matrix" (1988).

    A step is an iteration of his tables: it solves up to `trials` quadratic programs, until the value falls.
    Where the program has no step left, the Lagrange matrices either prove the point optimal or show which
    eigenvalues to split off. Unlike in the paper, a multiplicity grows by one at a time; the radius follows
    the gain of a step; the first trial lets go of eigenvalues with negative multipliers, as his section 5
    suggests; and TOL is lowered when it joins eigenvalues that belong apart.
    """

    tolerance: float = 1e-3
    iterations: int = 100
    trials: int = 30

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> OvertonState:
        return OvertonState(x, objective.evaluate(x).value, 1.0, self.tolerance)

    def step(self, objective: Objective, space: Space, state: OvertonState) -> OvertonState:
        operator: SecondOrder = operator_of(objective)
        spectra = operator.leading(state.x, operator.order)
        top, size = max(values[0] for values, _ in spectra), operator.unit + abs(state.value)
        radius, tolerance, foreseen = state.radius, state.tolerance, state.counts
        may_release = True
        for _ in range(self.trials):
            close = multiplicities(spectra, top - tolerance * size)
            counts, foreseen = foreseen or close, ()
            if _equations(counts) * space.size > MAX_ENTRIES:
                break
            model = Model(operator, space, state.x, spectra, counts)
            if may_release and (fewer := _released(spectra, counts, model, COALESCED * size)) != counts:
                counts, model = fewer, Model(operator, space, state.x, spectra, fewer)
            trial, may_release = model.step(radius), False
            if trial is not None and trial.decrease > ROUNDING * size:
                x = space.clip(state.x + trial.d)
                value, length = objective.evaluate(x).value, float(np.abs(trial.d / space.scale).max())
                if value < state.value:
                    more = tuple(r + met for r, met in zip(counts, trial.met, strict=True))
                    counts = more if _equations(more) <= x.size + 1 else counts
                    is_poor = state.value - value < POOR * trial.decrease
                    radius = length / 2 if is_poor else max(radius, 4 * length)
                    state = replace(state, radius=radius, tolerance=tolerance, counts=counts)
                    return self._moved(state, x, value)
                radius = length / 2
            elif counts == close:
                if (spread := top - _lowest(spectra, counts)) <= COALESCED * size:
                    return self._at_rest(objective, space, state, model)
                tolerance = spread / size / 2
        return replace(state, done=True)

    def _at_rest(self, objective: Objective, space: Space, state: OvertonState, model: Model) -> OvertonState:
        """Step 3: stop at a minimum, or else split a multiple eigenvalue."""
        if model.conditions.proof() is not None:
            return replace(state, proved=True, done=True)
        d, decrease = model.splitting()
        size = model.unit + abs(state.value)
        for length in 0.5 ** np.arange(self.trials):
            if length * decrease <= ROUNDING * size:
                break
            x = space.clip(state.x + length * d)
            if (value := objective.evaluate(x).value) < state.value - length * decrease / 10:
                # The gap that has opened exceeds the decrease, so this tolerance does not close it again.
                tolerance = min(state.tolerance, length * decrease / size)
                return self._moved(
                    replace(state, tolerance=tolerance, counts=(), splits=state.splits + 1), x, value
                )
        return replace(state, done=True)

    def _moved(self, state: OvertonState, x: Array, value: float) -> OvertonState:
        iteration = state.iteration + 1
        return replace(state, x=x, value=value, iteration=iteration, done=iteration >= self.iterations)


def _equations(counts: Sequence[int]) -> int:
    return sum(r * (r + 1) // 2 for r in counts)


def _released(
    spectra: Sequence[Eigenpairs], counts: tuple[int, ...], model: Model, gap: float
) -> tuple[int, ...]:
    """The multiplicities that the multipliers support, unless they cut through a multiple eigenvalue."""
    fewer = model.supported()
    cuts = [
        values[r - 1] - values[r]
        for (values, _), r in zip(spectra, fewer, strict=True)
        if 0 < r < values.size
    ]
    return fewer if any(fewer) and min(cuts, default=np.inf) > gap else counts


def _lowest(spectra: Sequence[Eigenpairs], counts: Sequence[int]) -> float:
    """The least of the eigenvalues that are to coalesce."""
    return min(values[r - 1] for (values, _), r in zip(spectra, counts, strict=True) if r)
