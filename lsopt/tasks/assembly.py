"""Which task a problem gets.

Every task is imported here, since a checkpoint can be read only once the classes of its records are known.
"""

from typing import Any

from lsopt.eigen.backend import Backend
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.options import NORM_OBJECTIVES, SYMMETRIC_OBJECTIVES
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.search.task import Task
from lsopt.tasks import bmi_task, norm_task, robust_task, spec_task, symmetric_task
from lsopt.tasks.composite import WithPenalty
from lsopt.tasks.family_task import FamilyTask
from lsopt.tasks.solvers import stability_task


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
        return spec_task
    if settings.objective == "robust":
        return robust_task
    if not isinstance(problem, Problem):
        is_symmetric = settings.objective in (*SYMMETRIC_OBJECTIVES, "cost")
        return symmetric_task if is_symmetric else None
    if settings.method == "bmi":
        return bmi_task
    return norm_task if settings.objective in NORM_OBJECTIVES else None


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> Task:
    if (special := _special(problem, settings)) is not None:
        return special.task_of(problem, settings, backend)
    if not isinstance(problem, Problem):
        return FamilyTask(problem, backend)
    gains = Gains.of(problem)
    task = stability_task(problem, gains, settings.subspace, backend)
    return WithPenalty(task, problem.structure.gain_penalty) if problem.structure.gain_penalty else task
