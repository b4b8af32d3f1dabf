"""The requirement that a loop stay stable when all gains change at once, each by up to a share of itself."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lsopt.delay.direct import is_small
from lsopt.delay.system import DelaySystem
from lsopt.eigen.modes import leading_parts
from lsopt.eigen.rightmost import Spread
from lsopt.model.closing import at_design
from lsopt.model.controller import Structure
from lsopt.model.errors import LsoptError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, dense
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.results import Tolerance
from lsopt.norms.channels import augmented
from lsopt.norms.tolerance import GainBox, bound_proves, log_peaks, suspect_corners
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.objectives.combined import Worst
from lsopt.search.state import Design, Retreat, Surrogate, Verdict
from lsopt.tasks.movable import Movable
from lsopt.tasks.reported import ReportedTask, facts_of

CHECKS = ("none", "sampled", "corners", "bound")
"""The weakest first."""

DIRECTIONS, RANDOM_CORNERS = 5, 8
"""The corners that are tried first: so many for each peak of the bound, and so many at random."""

ASCENTS, ASCENT_STEPS = 3, 5
"""From so many of the worst, the gradient's signs lead to worse corners, for up to so many steps."""

DELAY_STEP = 1e-5
"""Of a difference quotient, as a share of the delay."""

_FAILURES = np.linalg.LinAlgError, LsoptError


class GainTolerance:
    """It is examined on each small plant without delays, and on the search's model of any other."""

    def __init__(self, problem: Problem, share: float, task: ReportedTask, spread: Spread) -> None:
        self.plants, self.share, self.task, self.spread = problem.plants, share, task, spread
        self.gains = Gains.of(problem)

    def verdict(self, surrogate: Surrogate, x: Array) -> Verdict:
        def work(_: object) -> Verdict:
            loops = self._loops(surrogate, x)
            each = [loop.verdict(x, self.share) for loop in loops]
            worst = min(each, key=lambda own: (own.met is not False, CHECKS.index(own.check)))
            return replace(worst, on_model=any(loop.is_model for loop in loops))

        return self.spread(work, ["tolerance"])[0]  # By one group, so that all ranks decide alike.

    def has_room(self, surrogate: Surrogate, x: Array, factors: Sequence[float]) -> int:
        def work(_: object) -> int:
            loops = self._loops(surrogate, x)
            fails = (any(loop.fails(x, factor * self.share) for loop in loops) for factor in factors)
            return next((i for i, failed in enumerate(fails) if failed), len(factors))

        return self.spread(work, ["room"])[0]

    def excess(self, surrogate: Surrogate) -> Objective:
        if self.gains.delays is not None:
            return _ExcessWithDelay(lambda x: self._excess(surrogate, x), self.gains)
        return self._excess(surrogate, surrogate.space.start)

    def applies(self, surrogate: Surrogate, design: Design) -> bool:
        return not surrogate.prelude and self.task.facts(surrogate, design, False).get("stable") is True

    def may_replace(self, surrogate: Surrogate, design: Design, pure: Design) -> bool:
        def standing(own: Design) -> list[bool]:
            facts = facts_of(self.task, surrogate, own, True)
            specs = (spec.met or spec.role == "objective" for spec in facts.get("specs") or ())
            return [facts.get("stable") is True, facts.get("status") != "infeasible", *specs]

        return all(new or not old for new, old in zip(standing(design), standing(pure), strict=True))

    def facts(self, surrogate: Surrogate, best: Design, retreat: Retreat) -> dict[str, Any]:
        """The result's `tolerance`, and its `warnings` about that."""
        verdict, change = retreat.verdict, f"a change of {100 * self.share:g}% in the gains"
        is_pure = np.array_equal(best.x, retreat.pure.x)
        pure = None if is_pure else facts_of(self.task, surrogate, retreat.pure, False)["value"]
        tolerance = Tolerance(
            change=self.share,
            met=verdict.met,
            check=verdict.check,
            on_model=verdict.on_model,
            pure_value=pure,
            pure_x=None if is_pure else retreat.pure.x,
        )
        warnings = {
            True: (),
            False: (f"the design is fragile: {change} can make the loop unstable, and {retreat.reason}",),
            None: (f"it is not known whether the loop survives {change}: no small model is true enough",),
        }
        return {"tolerance": tolerance, "warnings": warnings[verdict.met]}

    def _excess(self, surrogate: Surrogate, x: Array) -> Objective:
        return Worst([_Excess(loop, self.share) for loop in self._loops(surrogate, x)])

    def _loops(self, surrogate: Surrogate, x: Array) -> list["_Loop"]:
        """They depend on x only through a designed delay."""
        models = (
            own.model_at(x) if own.model_at else own.model for own in self.task.summaries(surrogate, None)
        )
        return [
            _Loop(at_design(plant, self.gains, x), movable or model, not movable, self.gains)
            for plant, movable, model in zip(self.plants, self._movable, models, strict=True)
        ]

    @cached_property
    def _movable(self) -> list[Plant | None]:
        parts = (None if plant.is_delayed else Movable.of(plant, None) for plant in self.plants)
        return [part.plant if part else None for part in parts]


class _Loop:
    """One plant's loop, as a small plant under the static gain Q, whose entries are the gains to be built."""

    def __init__(self, plant: Plant, small: Plant | None, is_reduced: bool, gains: Gains) -> None:
        self.whole, self.gains, self.is_model = plant, gains, small is not None and is_reduced
        self.plant = _with_controller_states(replace(small or plant, performance=None), gains)
        self.stacks = gains.filter is not None and gains.outputs > gains.inputs

    def gain(self, x: Array) -> Array:
        parameters = self.gains.parameters(x[: self.gains.size])
        if not self.stacks:
            return parameters
        Kp, Ki, Kd = np.hsplit(parameters, 3)
        return np.vstack([Kp, Ki, Kd]) if self.gains.filter else np.block([[Kp, Kd], [Ki, 0 * Ki]])

    def parameters(self, Q: Array) -> Array:
        if not self.stacks:
            return Q
        m, p = self.gains.inputs, self.gains.outputs
        return np.hstack(np.vsplit(Q, 3) if self.gains.filter else [Q[:m, :p], Q[m:, :p], Q[:m, p:]])

    @cached_property
    def box(self) -> GainBox:
        return GainBox(self.plant)

    def verdict(self, x: Array, R: float) -> Verdict:
        Q = self.gain(x)
        with suppress(*_FAILURES):
            if self._neutral is None and bound_proves(self.box.loop(Q), Q, R):
                return Verdict(True, "bound")
        if Q.any() and not self._leading(Q)[0] < 0:
            return Verdict(None, "none")
        if self.fails(x, R):
            return Verdict(False, "sampled")
        with suppress(*_FAILURES):
            if self._neutral is None and self.box.corners_prove(Q, R):
                return Verdict(True, "corners")
        return Verdict(True, "sampled")

    def fails(self, x: Array, R: float) -> bool:
        """Whether an unstable corner is found."""
        Q = self.gain(x)
        tried: dict[bytes, tuple[float, Array]] = {}

        def corner(signs: Array) -> tuple[float, Array]:
            """Its abscissa, and the corner to which the gradient points."""
            signs = np.where(signs * (Q != 0) < 0, -1.0, 1.0)
            if (key := signs.tobytes()) not in tried:
                value, gradient = self._leading(Q * (1 + R * signs))
                tried[key] = value, gradient * Q
            return tried[key]

        if not Q.any() or any(corner(signs)[0] >= 0 for signs in self._first_corners(Q)):
            return bool(Q.any())
        for value, signs in sorted(tried.values(), key=lambda own: -own[0])[:ASCENTS]:
            for _ in range(ASCENT_STEPS):
                value, signs = corner(signs)
                if value >= 0:
                    return True
        return False

    def _first_corners(self, Q: Array) -> Iterator[Array]:
        with suppress(*_FAILURES):
            yield from suspect_corners(self.box.loop(Q), Q, DIRECTIONS)
        yield from (np.ones(Q.shape), -np.ones(Q.shape))
        yield from np.random.default_rng(0).standard_normal((RANDOM_CORNERS, *Q.shape))

    def _leading(self, Q: Array) -> tuple[float, Array]:
        """The abscissa, or the logarithm of the radius, up to a positive factor; and its gradient."""
        try:
            values, inputs, outputs = self._abscissa.modes_at(Q)
            chain = self._neutral and self._neutral.chain(self.gains.matrix_of(self.parameters(Q)))
        except _FAILURES:
            return math.inf, Q
        if values.size == 0:
            return -math.inf, Q
        discrete = self.plant.dt is not None
        leads, turns = leading_parts(values[:1], discrete)
        value = max(float(leads[0]) - discrete, chain[0].abscissa if chain else -math.inf)
        return value, np.outer(turns * inputs[0], outputs[0]).real

    @cached_property
    def _abscissa(self) -> DenseAbscissa:
        one = np.zeros(self.plant.D.shape[::-1])
        one[0, 0] = 1  # Only the leading modes are needed, and no gradients in variables.
        return DenseAbscissa(self.plant, Gains(Structure(free=one), *one.shape))

    @cached_property
    def _neutral(self) -> DelaySystem | None:
        """No model has the chains of roots of a neutral loop, so those are examined beside it."""
        if not (self.whole.is_delayed and is_small(self.whole)):
            return None
        system = DelaySystem(self.whole, None)
        return system if system.may_be_neutral() else None


class _Excess:
    """log(R · peak), which is negative where the bound holds."""

    def __init__(self, loop: _Loop, share: float) -> None:
        self.loop, self.share = loop, share

    def evaluate(self, x: Array) -> Surfaces:
        loop, Q = self.loop, self.loop.gain(x)
        try:
            peaks = log_peaks(loop.box.loop(Q), Q)
        except _FAILURES:
            return Surfaces.undefined(x.size)
        gradients = np.zeros((len(peaks.values), x.size))
        for row, by_entries in zip(gradients, peaks.gradients, strict=True):
            by_gains = loop.gains.variables(loop.parameters(by_entries.reshape(Q.shape)))
            row[: by_gains.size] = by_gains
        return Surfaces(peaks.values + math.log(self.share), gradients)


@dataclass(frozen=True)
class _ExcessWithDelay:
    """The highest peak alone, with a difference quotient in the controller's delay."""

    excess_at: Callable[[Array], Objective]
    gains: Gains

    def evaluate(self, x: Array) -> Surfaces:
        later, i, step = x.copy(), self.gains.size - 1, DELAY_STEP * self.gains.delay(x)
        later[i] += step
        here, there = (self.excess_at(point).evaluate(point) for point in (x, later))
        gradient = here.gradients[:1].copy()
        gradient[0, i] = (there.value - here.value) / step if max(here.value, there.value) < math.inf else 0
        return Surfaces(here.values[:1], gradient)


def _with_controller_states(plant: Plant, gains: Gains) -> Plant:
    """For a PID, with its integrators and filters on the side where the controller has them."""
    if gains.filter is None:
        return augmented(plant, gains.order)
    stacks, size = gains.outputs > gains.inputs, min(gains.inputs, gains.outputs)
    terms: tuple[Any, ...]
    if gains.filter:  # From y to y, y / s and y s / (1 + s / rate).
        rate = 1 / gains.filter
        terms = [[0, 0], [0, -rate]], [[1], [rate]], [[0, 0], [1, 0], [0, -rate]], [[1], [0], [rate]]
    elif stacks:  # From y to y and y / s.
        terms = [[0]], [[1]], [[0], [1]], [[1], [0]]
    else:  # From y and y' to y, y / s and y'.
        terms = [[0]], [[1, 0]], [[0], [1], [0]], [[1, 0], [0, 0], [0, 1]]
    A, B, C, D = (np.kron(M, np.eye(size)) for M in terms)
    if stacks:
        return _transposed(_followed_by(_transposed(plant), A, B, C, D))
    return _followed_by(plant, A, B, C, D)


def _followed_by(plant: Plant, A: Array, B: Array, C: Array, D: Array) -> Plant:
    n = plant.states
    return Plant(
        np.block([[dense(plant.A), np.zeros((n, len(A)))], [B @ plant.C, A]]),
        np.vstack([plant.B, B @ plant.D]),
        np.hstack([D @ plant.C, C]),
        D @ plant.D,
        E=None if plant.E is None else linalg.block_diag(dense(plant.E), np.eye(len(A))),
    )


def _transposed(plant: Plant) -> Plant:
    return Plant(plant.A.T, plant.C.T, plant.B.T, plant.D.T, E=None if plant.E is None else plant.E.T)
