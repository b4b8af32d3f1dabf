"""Which task a problem gets.

Every task is imported here, since a checkpoint can be read only once the classes of its records are known.
"""

from collections.abc import Callable
from typing import Any

from lsopt.eigen.backend import Backend
from lsopt.model.errors import InputError
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.tasks import bmi_task, margin_task, norm_task, robust_task, solvers, spec_task, symmetric_task
from lsopt.tasks.reported import ReportedTask

Builder = tuple[Callable[[Any, Settings], None], Callable[[Any, Settings, Backend | None], ReportedTask]]
"""What refuses the problems that a task does not support, and what makes the task."""

TASKS: dict[str, Builder] = {
    "spectrum": (solvers.require_supported, solvers.task_of),
    "norm": (norm_task.require_supported, norm_task.NormTask),
    "robust": (robust_task.require_supported, robust_task.task_of),
    "symmetric": (symmetric_task.require_supported, symmetric_task.SymmetricTask),
    "specs": (spec_task.require_supported, spec_task.SpecTask),
}

PARAMETERS = {
    "delta": "1/√delta bounds the transient growth (try 1e-3)",
    "epsilon": "the size of the perturbations",
}


def require_supported(problem: AnyProblem, settings: Settings) -> None:
    """Refuse, before any work, an objective, a method and a problem that do not go together."""
    entry, subject = OBJECTIVES[settings.objective], f"the objective {settings.objective}"
    if settings.method not in entry.methods:
        raise InputError(f"the method {settings.method} is not for {subject}; use {', '.join(entry.methods)}")
    for name, meaning in PARAMETERS.items():
        if getattr(settings, name) is None and name in entry.needs:
            raise InputError(f"{subject} needs {name}: {meaning}")
        if getattr(settings, name) is not None and name not in (*entry.needs, *entry.allows):
            raise InputError(f"{name} does not go with {subject}")
    if settings.margin is not None and not isinstance(problem, Problem):
        raise InputError("margin is for a plant, and this is a matrix family")
    if settings.margin is not None and (entry.task == "robust" or settings.method == "bmi"):
        raise InputError("margin goes with neither the objective robust nor the method bmi")
    require, _ = _builder(problem, settings)
    require(problem, settings)


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> ReportedTask:
    if isinstance(problem, Problem) and settings.margin is not None and settings.objective != "specs":
        return margin_task.MarginTask(problem, settings, backend)
    _, build = _builder(problem, settings)
    return build(problem, settings, backend)


def _builder(problem: AnyProblem, settings: Settings) -> Builder:
    """For a plant, the method bmi has a task of its own. The robust task turns to that by itself."""
    key = OBJECTIVES[settings.objective].task
    is_bmi = isinstance(problem, Problem) and settings.method == "bmi" and key != "robust"
    return (bmi_task.require_supported, bmi_task.BmiTask) if is_bmi else TASKS[key]
