"""A criterion for each kind of specification on each plant."""

import math
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes, exponents
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import DENSE_CHEAPER
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.settings import Settings
from lsopt.model.spec import Measure, Spec
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.search.state import Surrogate
from lsopt.specs.bandwidth import Bandwidth
from lsopt.specs.damping import Undamping, deciding_line, least_ratio
from lsopt.specs.figure import Figure, GainSize, Scaled, UserFunction
from lsopt.specs.magnitude import Magnitude
from lsopt.specs.signals import with_chosen_channels
from lsopt.specs.support import plants_of, transients_of
from lsopt.specs.transients import MAX_SEARCH_STEPS, Transients
from lsopt.specs.variables import Variables
from lsopt.specs.windows import uniform
from lsopt.tasks.criterion import NormCriterion
from lsopt.tasks.direct import Direct
from lsopt.tasks.margin_criterion import MarginCriterion

DAMPING_REACH = 3.0
"""The default frequency of `damping`, over 1/τ and over the largest of a large plant's leading poles."""

MAX_BIAS, MAX_CHEAP_BIAS = 0.3, 0.01
"""A simulation that is further than this from the check, in normalized units, gets a finer grid. The second
holds without delays and actuators."""


class OfPoles(Direct):
    """Abscissa, radius and damping. The model is that of the task of stability, and so is the check.

    Its knowledge is the open loop.
    """

    def __init__(self, spec: Spec, plant_index: int, plant: Plant, gains: int) -> None:
        super().__init__(spec, plant_index)
        self.plant, self.gains = plant, gains

    def on(self, abscissa: Objective, open_loop: Modes) -> Figure:
        if self.spec.kind != "damping":
            return Scaled(self.spec, abscissa, self.gains, offset=float(open_loop.discrete))
        assert isinstance(abscissa, DenseAbscissa)
        return Scaled(self.spec, Undamping(abscissa, self.limit(open_loop)), self.gains, sign=-1.0)

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Measure, Any]:
        return self.measure(modes, surrogate.knowledge), None

    def measure(self, modes: Modes, open_loop: Modes) -> Measure:
        spec = self.spec
        if modes.is_noise:
            return Measure(math.inf if spec.bad > spec.good else -math.inf, spec.good, spec.bad, "none")
        if spec.kind != "damping":
            return Measure(modes.figure, spec.good, spec.bad, modes.check)
        limit = self.limit(open_loop)
        check = modes.check if modes.line <= self.line(modes, open_loop) else "none"
        details = (("frequency", limit / (self.plant.dt or 1.0)),) if limit < math.inf else ()
        return Measure(least_ratio(modes, limit), spec.good, spec.bad, check, details)

    def line(self, modes: Modes, open_loop: Modes) -> float:
        """Right of which the check must know every eigenvalue."""
        return deciding_line(modes, self.limit(open_loop)) if self.spec.kind == "damping" else math.inf

    def limit(self, open_loop: Modes) -> float:
        plant = self.plant
        if self.spec.frequency is not None:
            return self.spec.frequency * (plant.dt or 1.0)
        reach = math.inf
        if plant.is_delayed:
            signals = (taus.max() for taus in (plant.input_delay, plant.output_delay) if taus is not None)
            reach = 1 / (max([*signals, *(delay.tau for delay in plant.delays)]) or 1e-300)
        if plant.states > DENSE_CHEAPER:
            reach = min(reach, float(np.abs(exponents(open_loop.values[:8], open_loop.discrete)).max()))
        return DAMPING_REACH * reach


class OfNorm(Direct):
    def __init__(self, spec: Spec, criterion: NormCriterion) -> None:
        super().__init__(spec, criterion.plant_index)
        self.criterion, self.gains = criterion, criterion.gains.size

    def initial(self, space: Space) -> Surrogate:
        return self.criterion.initial(space)

    def objective(self, surrogate: Surrogate) -> Figure:
        return Scaled(self.spec, self.criterion.objective(surrogate), self.gains)

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Measure, Any]:
        reading, findings = self.criterion.read(surrogate, x[: self.gains], modes, spread)
        return Measure(reading.value, self.spec.good, self.spec.bad, reading.check), findings

    def refine(self, surrogate: Surrogate, x: Array, findings: Any) -> Surrogate:
        return self.criterion.refine(surrogate, x[: self.gains], findings)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        return self.criterion.unprojected(surrogate)


class Simulated(Direct):
    """The search has a coarse grid, and adds what that missed at the last check. It knows both."""

    def __init__(self, spec: Spec, plant_index: int, transients: Transients) -> None:
        super().__init__(spec, plant_index)
        self.transients, self.number = transients, transients.specs.index(spec)

    def initial(self, space: Space) -> Surrogate:
        return Surrogate(space, "projection", (uniform(self.transients.step, self.transients.duration), 0.0))

    def objective(self, surrogate: Surrogate) -> Figure:
        return _Biased(self.transients, self.number, *surrogate.knowledge)

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Measure, Any]:
        measures = self.transients.measures(x, modes.values)
        return measures[self.number], (measures, modes.values)

    def refine(self, surrogate: Surrogate, x: Array, findings: tuple[list[Measure], Array]) -> Surrogate:
        (measures, poles), (present, _) = findings, surrogate.knowledge
        if any(math.isinf(measure.value) for measure in measures):
            return surrogate
        checked = np.array([measure.assured for measure in measures])
        allowed = (MAX_CHEAP_BIAS if self.transients.wiring.is_exact else MAX_BIAS) * (1 + np.abs(checked))
        grids = self.transients.grids(x, poles, MAX_SEARCH_STEPS)
        for grid in chain([present], (own for own in grids if own[-1, 0] < present[-1, 0])):
            biases = checked - [own.normalized for own in self.transients.estimates(x, grid)]
            if (np.abs(biases) <= allowed).all():
                break
        return replace(surrogate, knowledge=(grid, float(np.nan_to_num(biases[self.number], neginf=0))))


class _Biased:
    def __init__(self, transients: Transients, number: int, grid: Array, bias: float) -> None:
        self.transients, self.number, self.grid, self.bias = transients, number, grid, bias

    def evaluate(self, x: Array) -> Surfaces:
        own = self.transients.surfaces(x, self.grid)[self.number]
        return Surfaces(own.values + self.bias, own.gradients)

    def measure(self, x: Array) -> Measure:
        own = self.transients.estimates(x, self.grid)[self.number]
        return replace(own, value=own.value + self.bias * (own.bad - own.good))


def criteria_of(
    problem: Problem, variables: Variables, subspace: bool, backend: Backend | None
) -> list[Direct]:
    gains, criteria = variables.gains, []
    for i, plant in enumerate(problem.plants):
        specs = [spec for spec in problem.specs if i in plants_of(spec, problem)]
        transients = transients_of(problem, i)
        for spec in specs:
            if transients is not None and spec in transients.specs:
                criterion: Direct = Simulated(spec, i, transients)
            elif spec.kind in ("abscissa", "radius", "damping"):
                criterion = OfPoles(spec, i, plant, gains.size)
            elif spec.kind == "margin":
                criterion = MarginCriterion(spec, i, plant, gains, backend)
            elif spec.kind in ("hinf", "h2"):
                chosen, settings = with_chosen_channels(spec, plant), Settings(spec.kind, subspace=subspace)
                criterion = OfNorm(spec, NormCriterion(chosen, gains, settings, backend, i))
            else:
                criterion = Direct(spec, i, partial(_figure, spec, plant, variables))
            criteria.append(criterion)
    return criteria


def _figure(spec: Spec, plant: Plant, variables: Variables, space: Space) -> Figure:
    if spec.kind == "gain":
        return Scaled(spec, GainSize(variables, spec.norm), variables.gains.size)
    if spec.kind == "function":
        return UserFunction(spec, variables, space.scale)
    return (Bandwidth if spec.kind == "bandwidth" else Magnitude)(spec, plant, variables)
