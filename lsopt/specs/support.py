"""Which specifications a problem can have."""

import math
from dataclasses import replace

import numpy as np

from lsopt.model.controller import Structure
from lsopt.model.dense_limits import NORM_CHEAPER
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.spec import SIMULATED, Spec
from lsopt.norms.support import may_be_neutral, require_measurable, strictly_proper
from lsopt.specs.curves import pieces_of
from lsopt.specs.peaks import pieces_within
from lsopt.specs.signals import input_of, output_of, with_any_channels, with_chosen_channels
from lsopt.specs.transients import Transients
from lsopt.specs.variables import Variables

OF_RESPONSES = ("bandwidth", "magnitude", *SIMULATED)


def variables_of(problem: Problem) -> Variables:
    return Variables(Gains.of(problem), problem.commands, problem.structure.max_gain)


def plants_of(spec: Spec, problem: Problem) -> range:
    """The indices of the plants on which it is measured."""
    if spec.kind in ("gain", "function"):
        return range(1)
    return range(len(problem.plants)) if spec.plant is None else range(spec.plant - 1, spec.plant)


def transients_of(problem: Problem, index: int) -> Transients | None:
    """The simulation that the specifications on one plant share, if any of them needs one."""
    specs = [spec for spec in problem.specs if spec.kind in SIMULATED and index in plants_of(spec, problem)]
    return Transients(specs, problem.plants[index], variables_of(problem)) if specs else None


def require_specifiable(problem: Problem, subspace: bool) -> None:
    if problem.structure.gain_penalty:
        raise InputError("a design with specifications takes no gain_penalty: add one of the kind gain")
    for spec in problem.specs:
        try:
            for i in plants_of(spec, problem):
                _require(spec, problem.plants[i], problem, subspace)
        except InputError as error:
            raise spec.fault(str(error)) from None
    for i in range(len(problem.plants)):
        transients_of(problem, i)  # Raises if a simulation would take too many steps.


def finite_structure(problem: Problem) -> Structure:
    """The structure, less the gains that would make an H2 norm infinite."""
    structure = problem.structure
    for spec in problem.specs:
        if spec.kind == "h2":
            try:
                plants = tuple(
                    with_chosen_channels(spec, problem.plants[i]) for i in plants_of(spec, problem)
                )
                structure = strictly_proper(structure, plants)
            except InputError as error:
                raise spec.fault(str(error)) from None
    return structure


def _require(spec: Spec, plant: Plant, problem: Problem, subspace: bool) -> None:
    kind, is_discrete = spec.kind, plant.dt is not None
    if kind == "function" and spec.function is None:
        raise InputError("it needs its function, which only Python can give, and which no checkpoint holds")
    if kind in ("abscissa", "radius") and is_discrete != (kind == "radius"):
        raise InputError("abscissa is for continuous time, and radius for a plant with dt")
    if kind in ("hinf", "h2"):
        require_measurable(with_chosen_channels(spec, plant), kind)
    if kind == "damping" and not subspace:
        raise InputError("the kind damping needs the subspace")
    if kind in OF_RESPONSES:
        if is_discrete or plant.states > NORM_CHEAPER:
            raise InputError(f"the kind {kind} is for continuous-time plants of up to {NORM_CHEAPER} states")
        input_of(spec, plant, problem.commands)
        output_of(spec, plant)
    if kind in ("damping", *OF_RESPONSES) and plant.is_delayed:
        require_measurable(with_any_channels(replace(plant, performance=None)), "hinf")
        if may_be_neutral(plant):
            raise InputError(
                f"the kind {kind} does not support neutral delays, which a delay with D ≠ 0 also makes:"
                " their roots and their ripple reach to infinite frequencies"
            )
    if kind == "magnitude" and (np.isscalar(spec.good) or np.min(pieces_of(spec.good, spec.bad)) <= 0):
        raise InputError(
            "good and bad must be rows [frequency, lower, upper] of positive numbers, or of -inf and inf"
        )
    if kind == "envelope" and not pieces_within(spec, 0, math.inf):
        raise InputError("its duration ends before its curves begin")
