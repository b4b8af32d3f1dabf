"""Which solver and which task a problem gets."""

from collections.abc import Sequence
from importlib import import_module
from itertools import zip_longest
from typing import Any

from lsopt.delay import system as delayed
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.system import DENSE_CHEAPER, SMALL, System
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.options import NORM_OBJECTIVES, SYMMETRIC_OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.search.composite import Several, WithPenalty
from lsopt.search.delay_stabilization import DelayStabilization
from lsopt.search.family_task import FamilyTask
from lsopt.search.stabilization import Line, Stabilization
from lsopt.search.task import Task


def sparse_states(problem: AnyProblem, small: int = SMALL) -> int:
    """The most states that a sparse back end must handle; 0 if LAPACK does everything."""
    if not isinstance(problem, Problem):
        return problem.states if problem.states > small else 0
    return max(0 if _is_small(plant, small) else plant.states for plant in problem.plants)


def system_of(
    plant: Plant, backend: Backend | None, small: int = SMALL, dense: int = DENSE_CHEAPER
) -> System | DelaySystem:
    """LAPACK does everything up to `small` states, and the eigensolves up to `dense`."""
    backend = None if _is_small(plant, small) else backend
    return DelaySystem(plant, backend) if plant.is_delayed else System.of(plant, backend, dense)


def require_supported(problem: AnyProblem, settings: Settings) -> None:
    """Refuse, before any work, an objective, a method and a problem that do not go together."""
    if (special := _special(problem, settings)) is not None:
        special.require_supported(problem, settings)
    elif settings.method in ("overton", "barrier", "bmi"):
        raise InputError(
            f"the method {settings.method} is not for the objective {settings.objective} of this problem"
        )
    elif settings.delta or settings.epsilon:
        raise InputError(f"neither delta nor epsilon goes with the objective {settings.objective}")


def _special(problem: AnyProblem, settings: Settings) -> Any:
    """The module with `require_supported` and `task_of` for it; None for a plain spectrum."""
    if settings.objective == "specs":
        return import_module("lsopt.search.spec_task")
    if settings.objective == "robust":
        return import_module("lsopt.search.robust_task")
    if not isinstance(problem, Problem):
        is_symmetric = settings.objective in (*SYMMETRIC_OBJECTIVES, "cost")
        return import_module("lsopt.search.symmetric_task") if is_symmetric else None
    if settings.method == "bmi":
        return import_module("lsopt.search.bmi_task")
    return import_module("lsopt.search.norm_task") if settings.objective in NORM_OBJECTIVES else None


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> Task:
    if (special := _special(problem, settings)) is not None:
        return special.task_of(problem, settings, backend)
    if not isinstance(problem, Problem):
        return FamilyTask(problem, backend)
    gains = Gains(problem.structure, problem.plant.inputs, problem.plant.outputs)
    task = stability_task(problem, gains, settings.subspace, backend)
    return WithPenalty(task, problem.structure.gain_penalty) if problem.structure.gain_penalty else task


def stability_task(
    problem: Problem, gains: Gains, subspace: bool, backend: Backend | None, lines: Sequence[Line] = ()
) -> Task:
    """That of minimizing the worst abscissa among the plants."""
    tasks: list[Task] = []
    for plant, line in zip_longest(problem.plants, lines):
        if isinstance(system := system_of(plant, backend), System):
            tasks.append(Stabilization(system, gains, subspace, line))
        else:
            tasks.append(DelayStabilization(system, gains, subspace, line))
    return tasks[0] if len(tasks) == 1 else Several(tasks)


def _is_small(plant: Plant, small: int) -> bool:
    return delayed.is_small(plant) if plant.is_delayed else plant.states <= small
