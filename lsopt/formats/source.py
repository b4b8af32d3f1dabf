"""What a user may name as a problem or a controller, and how a change of a problem is noticed."""

import hashlib
import json
import os
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsopt import problems
from lsopt.formats.controller_file import read_commands, read_controller
from lsopt.formats.problem_file import read_problem
from lsopt.model.controller import Controller, Structure
from lsopt.model.errors import InputError
from lsopt.model.foreign import is_petsc_matrix, is_system
from lsopt.model.gains import Gains
from lsopt.model.options import PLANT_OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.records import flatten
from lsopt.model.results import Result
from lsopt.model.settings import Settings, require_choice
from lsopt.norms.support import strictly_proper
from lsopt.search.assembly import require_supported
from lsopt.specs.support import finite_structure


class Prepared(NamedTuple):
    problem: AnyProblem
    settings: Settings
    source: str | None
    """The absolute path of the problem's file."""
    as_loaded: AnyProblem


def prepare(verb: str, problem: Any, options: dict[str, Any]) -> Prepared:
    """Load a problem, lay the options over it, and refuse whatever can be seen to be wrong."""
    prepared = _combined(verb, problem, options)
    require_supported(prepared.problem, prepared.settings)
    problem, objective = prepared.problem, prepared.settings.objective
    if not isinstance(problem, Problem) or objective not in ("h2", "specs"):
        return prepared
    structure = (
        strictly_proper(problem.structure, problem.plants) if objective == "h2" else finite_structure(problem)
    )
    return prepared._replace(problem=replace(problem, structure=structure))


def _combined(verb: str, problem: Any, options: dict[str, Any]) -> Prepared:
    options = {name: value for name, value in options.items() if value is not None}
    changes = {field.name: options.pop(field.name) for field in fields(Structure) if field.name in options}
    Settings(**options)
    loaded, source = load_problem(problem)
    if not isinstance(loaded, Problem):
        if verb != "solve":
            raise InputError("this is a matrix family, not a plant: use solve")
        if unknown := changes.keys() - {"max_gain"}:
            raise InputError(f"{min(unknown)} is for a controller, and this is a matrix family")
        family = replace(loaded, **changes, objective=options.setdefault("objective", loaded.objective))
        return Prepared(family, Settings(**options), source, loaded)
    design = loaded if verb == "solve" else Problem(loaded.plants, loaded.structure)
    if "start" in changes and not isinstance(changes["start"], list | np.ndarray):
        given, changes["start"] = changes["start"], as_controller(changes["start"])
        changes.setdefault("order", max(changes["start"].order, loaded.structure.order))
        design = with_commands_of(given, design)
    structure = replace(loaded.structure, **changes)
    if verb == "solve":
        if not loaded.specs:
            raise InputError("this is a plant without specifications: use stabilize, or add [[spec]] tables")
        require_choice(
            "with specifications, the objective", options.setdefault("objective", "specs"), ("specs",)
        )
    else:
        objective = options.setdefault("objective", "abscissa" if loaded.plant.dt is None else "radius")
        require_choice("a plant's objective", objective, PLANT_OBJECTIVES)
    design = replace(in_time_of(options["objective"], design), structure=structure)
    if design.plant.dt and structure.pid_filter:
        raise InputError("a discrete-time plant takes no PID structure")
    Gains(structure, loaded.plant.inputs, loaded.plant.outputs)
    return Prepared(design, Settings(**options), source, loaded)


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
    if problem.plant.dt is not None and objective not in ("radius", "hinf", "h2", "specs"):
        raise InputError("a discrete-time plant takes the objective radius, hinf or h2")
    if objective == "radius" and problem.plant.dt is None:
        return replace(problem, plants=tuple(replace(plant, dt=1.0) for plant in problem.plants))
    return problem


def load_problem(problem: Any) -> tuple[AnyProblem, str | None]:
    """The problem that an object, a file or a gallery name stands for, and the file's absolute path."""
    if isinstance(problem, np.ndarray) or sparse.issparse(problem) or is_petsc_matrix(problem):
        return Problem(Plant(problem)), None
    if isinstance(problem, Plant | list | tuple) or is_system(problem):
        return Problem(problem), None
    if isinstance(problem, AnyProblem):
        return problem, None
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a Plant, a file or a gallery name, not a {type(problem).__name__}")
    if isinstance(problem, str) and not os.path.isfile(problem) and _looks_like_name(problem):  # noqa: PTH113
        return problems.load(problem), None
    return read_problem(problem), str(Path(problem).absolute())


def as_controller(controller: Any) -> Controller:
    """From a Controller, a Result, a file or a static gain."""
    if isinstance(controller, Result):
        if controller.controller is None:
            raise InputError("the result holds no controller")
        return controller.controller
    if isinstance(controller, str | os.PathLike):
        return read_controller(controller)
    return controller if isinstance(controller, Controller) else Controller(controller)


def fingerprint(problem: AnyProblem) -> str:
    """A hash of the numbers of the plants or the family, which saving them again does not change."""
    arrays: dict[str, Any] = {}
    parts = problem.plants if isinstance(problem, Problem) else problem
    # Empty and absent parts do not count, so that a field of a later release changes no fingerprint.
    numbers = re.findall(r'"\w+": [-\[]?\d[^"}]*', json.dumps(flatten(parts, arrays)))
    digest = hashlib.sha256("".join(number.rstrip(", ") for number in numbers).encode())
    for name, array in sorted(arrays.items()):
        if array.size:
            digest.update(json.dumps([name, array.shape]).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def _looks_like_name(text: str) -> bool:
    return problems.is_gallery_name(text) or text.partition(":")[0].replace("-", "_").isidentifier()
