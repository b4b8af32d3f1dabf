"""What can be said of a given controller, without a search."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.sharing import without_channels
from lsopt.eigen.system import DENSE_CHEAPER, SMALL
from lsopt.model.closing import for_design
from lsopt.model.controller import Controller, Structure
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.options import DEFAULT_COUNT, DEFAULT_MAX_GAIN
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.settings import Settings
from lsopt.parallel.layout import Layout
from lsopt.run.zero_modes import noticed
from lsopt.tasks import norm_task
from lsopt.tasks.listing import loop_facts
from lsopt.tasks.margin_criterion import margin_facts
from lsopt.tasks.reported import PlantSummary
from lsopt.tasks.solvers import system_of
from lsopt.tasks.spec_task import SpecTask


def loop_modes(plant: Plant, K: Array, wanted: Wanted, small: int, layout: Layout) -> Modes:
    """The checked leading modes under the gain K, by LAPACK up to `small` states."""
    if not (K.any() or plant.is_delayed or len(K) > plant.inputs):
        # Idle channels must not sway the balancing.
        plant, K = without_channels(plant), K[:0, :0]
    return system_of(plant, layout.backend, small, small).modes(K, wanted, layout.team.spread)


def small_for(backend: str, solver: str) -> int:
    """A back end or a solver that is asked for by name is used, even where LAPACK would be quicker."""
    return DENSE_CHEAPER if backend == "auto" and solver != "iterative" else SMALL


def start_of(problem: Problem) -> Controller:
    gains = Gains.of(for_design(problem, "specs"))
    return gains.controller(gains.space(np.ones(gains.shape)).start)


def evaluated(
    problem: Problem,
    controller: Controller,
    settings: Settings,
    layout: Layout,
    given: tuple[Plant, ...] = (),
    is_closed: bool = True,
) -> dict[str, Any]:
    """The fields of an Evaluation. The plants were `given` so, if zero modes have been taken out."""
    K, small = controller.gain, small_for(settings.backend, settings.solver)
    each = [loop_modes(plant, K, Wanted(DEFAULT_COUNT), small, layout) for plant in problem.plants]
    modes = Modes.merged(each)
    found = loop_facts(each, min(DEFAULT_COUNT, modes.complete_count()))
    found["warnings"] = noticed(given or problem.plants, each, layout.team) if K.size else ()
    if is_closed and modes.stable:
        summaries = [PlantSummary(loop, loop) for loop in each]
        found["margins"], doubts = margin_facts(
            problem.plants, summaries, K, layout.backend, layout.team.spread
        )
        found["warnings"] += doubts
    entry = OBJECTIVES[settings.objective]
    if entry.task == "specs":
        return found | _against_specs(problem, controller, layout)
    if entry.task == "spectrum":
        values = tuple(part.figures()[settings.objective] for part in each)
        return found | {"value": found[settings.objective], "plant_values": values if len(each) > 1 else None}
    if "channels" in entry.needs and not modes.stable:
        return found | {"value": None if modes.stable is None else math.inf}
    if K.size == 0:  # The criteria take the gain from a controller, so give the plant an idle one.
        idle = [
            replace(plant, B=np.zeros((plant.states, 1)), C=np.zeros((1, plant.states)), D=np.zeros((1, 1)))
            for plant in problem.plants
        ]
        problem, controller = Problem(idle), Controller(K := np.zeros((1, 1)))
    gains = Gains(Structure(controller.order), *controller.D.shape)
    space = gains.space(1 + 0 * K)
    pairs = zip(norm_task.criteria_of(problem, gains, settings, layout.backend), each, strict=True)
    readings = [own.read(own.initial(space), K.ravel(), loop, layout.team.spread)[0] for own, loop in pairs]
    return found | {"value": max(r.value for r in readings)} | norm_task.described(readings, problem.plant.dt)


def _against_specs(problem: Problem, controller: Controller, layout: Layout) -> dict[str, Any]:
    """The first stage of a design that starts at the controller has all that is asked."""
    bound = max(2 * float(np.abs(controller.gain).max()), DEFAULT_MAX_GAIN)
    structure = Structure(controller.order, bound, start=controller)
    task = SpecTask(replace(problem, structure=structure), Settings("specs"), layout.backend)
    surrogate = task.first_surrogate(layout.team.spread)
    design = (
        task.baseline(surrogate)
        or task.confirm(surrogate, surrogate.space.start, math.inf, layout.team.spread)[0]
    )
    facts = task.own_facts(surrogate, design, False)
    return {
        "specs": tuple(replace(own, first_value=None) for own in facts["specs"]),
        "value": facts.get("value"),
    }
