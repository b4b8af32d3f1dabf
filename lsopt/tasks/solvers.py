"""Which eigensolver a plant gets, and the task of its abscissa."""

from collections.abc import Sequence
from itertools import zip_longest

from lsopt.delay import system as delayed
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.system import DENSE_CHEAPER, SMALL, System
from lsopt.model.gains import Gains
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.search.task import Task
from lsopt.tasks.composite import Several
from lsopt.tasks.delay_stabilization import DelayStabilization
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
