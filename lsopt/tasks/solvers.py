"""Which eigensolver a plant gets, and the task of an abscissa or a radius."""

from collections.abc import Sequence
from itertools import zip_longest

from lsopt.delay import direct as delayed
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.system import DENSE_CHEAPER, SMALL, System
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.tasks.composite import Several, WithPenalty
from lsopt.tasks.delay_stabilization import DelayStabilization
from lsopt.tasks.designed_delay import StabilizationWithDelay
from lsopt.tasks.family_task import FamilyTask
from lsopt.tasks.reported import ReportedTask, StabilityTask
from lsopt.tasks.stabilization import Line, Stabilization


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
    if settings.method == "bmi":
        raise InputError(f"the method bmi is not for the objective {settings.objective} of a family")
    if settings.delta:
        raise InputError(f"delta goes with the objective {settings.objective} only under the method bmi")


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> ReportedTask:
    if not isinstance(problem, Problem):
        return FamilyTask(problem, backend)
    task = stability_task(problem, Gains.of(problem), settings.subspace, backend)
    return WithPenalty(task, problem.structure.gain_penalty) if problem.structure.gain_penalty else task


def stability_task(
    problem: Problem, gains: Gains, subspace: bool, backend: Backend | None, lines: Sequence[Line] = ()
) -> StabilityTask:
    """That of minimizing the worst abscissa among the plants."""
    tasks: list[StabilityTask] = []
    for plant, line in zip_longest(problem.plants, lines):
        if isinstance(system := system_of(plant, backend), System):
            tasks.append(Stabilization(system, gains, subspace, line))
        else:
            kind = DelayStabilization if gains.delays is None else StabilizationWithDelay
            tasks.append(kind(system, gains, subspace, line))
    return tasks[0] if len(tasks) == 1 else Several(tasks)


def _is_small(plant: Plant, small: int) -> bool:
    return delayed.is_small(plant) if plant.is_delayed else plant.states <= small
