"""Lay a call's options over a problem."""

import os
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from lsopt.formats.controller_file import read_commands
from lsopt.formats.source import Loaded, as_controller, load_for
from lsopt.model.closing import for_design
from lsopt.model.controller import Structure
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.gains import Gains
from lsopt.model.objective_table import OBJECTIVES, PLANT_OBJECTIVES, objectives_taking
from lsopt.model.options import DEFAULT_TOLERANCE
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.results import Result
from lsopt.model.settings import Settings, require_choice
from lsopt.model.spec import margin_spec
from lsopt.norms.support import strictly_proper
from lsopt.specs.support import finite_structure
from lsopt.tasks.assembly import require_supported


class Prepared(NamedTuple):
    problem: AnyProblem
    settings: Settings
    loaded: Loaded


def prepare(verb: str, problem: Any, options: dict[str, Any], defers: bool = False) -> Prepared:
    """Load a problem, lay the options over it, and refuse whatever can be seen to be wrong."""
    options = {name: value for name, value in options.items() if value is not None}
    changes = {field.name: options.pop(field.name) for field in fields(Structure) if field.name in options}
    if "controller_delay" in options:
        changes["delay"] = options.pop("controller_delay")
    zero_modes = options.pop("zero_modes", None)
    asked = Settings(**options)  # A slip in an option shows before a large file is read.

    def laid_over(loaded: AnyProblem) -> tuple[AnyProblem, Settings]:
        changed: AnyProblem
        loaded = with_zero_modes(loaded, zero_modes)
        if isinstance(loaded, Problem):
            objective = _plant_objective(verb, loaded, options.get("objective"))
            changed, tolerance = (
                _design(loaded, objective, changes),
                options.get("tolerance", DEFAULT_TOLERANCE),
            )
            if objective == "specs" and asked.margin is not None:
                changed = replace(changed, specs=(*changed.specs, margin_spec(asked.margin)))
        elif tolerance := asked.tolerance:
            raise InputError("tolerance is for a controller, and this is a matrix family")
        else:
            objective = options.get("objective", loaded.objective)
            changed = _family(verb, loaded, objective, changes)
        settings = replace(asked, objective=objective, tolerance=tolerance)
        require_supported(changed, settings)
        if isinstance(changed, Problem):
            changed = replace(changed, structure=_with_finite_norms(changed, objective))
        return changed, settings

    (changed, settings), loaded = load_for(laid_over, problem, defers=defers)
    return Prepared(changed, settings, loaded)


def _family(verb: str, family: Family | SmoothFamily, objective: str, changes: dict[str, Any]) -> AnyProblem:
    if verb != "solve":
        raise InputError("this is a matrix family, not a plant: use solve")
    if unknown := changes.keys() - {"max_gain"}:
        raise InputError(f"{min(unknown)} is for a controller, and this is a matrix family")
    return replace(family, **changes, objective=objective)


def _plant_objective(verb: str, problem: Problem, asked: str | None) -> str:
    if verb == "solve":
        if not problem.specs:
            raise InputError("this is a plant without specifications: use stabilize, or add [[spec]] tables")
        require_choice("with specifications, the objective", asked or "specs", ("specs",))
        return "specs"
    objective = asked or ("abscissa" if problem.plant.dt is None else "radius")
    require_choice("a plant's objective", objective, PLANT_OBJECTIVES)
    return objective


def _design(loaded: Problem, objective: str, changes: dict[str, Any]) -> Problem:
    design = loaded if objective == "specs" else Problem(loaded.plants, loaded.structure)
    if "start" in changes and not isinstance(changes["start"], list | np.ndarray):
        design, start = with_commands_of(changes["start"], design), as_controller(changes["start"])
        changes = {"order": max(start.order, loaded.structure.order), **changes, "start": start}
    design = replace(in_time_of(objective, design), structure=replace(loaded.structure, **changes))
    if design.plant.dt and design.structure.pid_filter is not None:
        raise InputError("a discrete-time plant takes no PID structure")
    design = for_design(design, objective)
    Gains.of(design)  # Raises unless the shapes fit.
    return design


def _with_finite_norms(problem: Problem, objective: str) -> Structure:
    if "strictly-proper" in OBJECTIVES[objective].needs:
        return strictly_proper(problem.structure, problem.plants)
    return finite_structure(problem) if objective == "specs" else problem.structure


def with_zero_modes(problem: AnyProblem, count: int | None) -> AnyProblem:
    """The option replaces what each plant says."""
    if count is None:
        return problem
    if not isinstance(problem, Problem):
        raise InputError("zero_modes is for a plant, and this is a matrix family")
    return replace(problem, plants=tuple(replace(plant, zero_modes=count) for plant in problem.plants))


def with_commands_of(design: Any, problem: Problem) -> Problem:
    """The problem with those of its commands that a result, or a result's file, has tuned."""
    tuned: Any = design.commands if isinstance(design, Result) else ()
    if problem.commands and isinstance(design, str | os.PathLike):
        tuned = read_commands(design)
    by_name = {command.name: command for command in tuned or ()}
    return replace(
        problem, commands=tuple(by_name.get(command.name, command) for command in problem.commands)
    )


def in_time_of(objective: str, problem: Problem) -> Problem:
    """The objective `radius` makes a plant a discrete-time one, and some objectives refuse such a plant."""
    if problem.plant.dt is not None and "discrete" not in OBJECTIVES[objective].takes:
        *others, last = objectives_taking("discrete")
        raise InputError(f"a discrete-time plant takes the objective {', '.join(others)} or {last}")
    if objective == "radius" and problem.plant.dt is None:
        return replace(problem, plants=tuple(replace(plant, dt=1.0) for plant in problem.plants))
    return problem
