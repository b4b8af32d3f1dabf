"""Which task a problem gets.

Every task is imported here, since a checkpoint can be read only once the classes of its records are known.
"""

from types import ModuleType

from lsopt.eigen.backend import Backend
from lsopt.model.errors import InputError
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.tasks import bmi_task, norm_task, robust_task, solvers, spec_task, symmetric_task
from lsopt.tasks.reported import ReportedTask

TASKS = {
    "spectrum": solvers,
    "norm": norm_task,
    "robust": robust_task,
    "symmetric": symmetric_task,
    "specs": spec_task,
}
"""Each module has the functions `require_supported` and `task_of`."""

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
    _module_for(problem, settings).require_supported(problem, settings)


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> ReportedTask:
    return _module_for(problem, settings).task_of(problem, settings, backend)


def _module_for(problem: AnyProblem, settings: Settings) -> ModuleType:
    """For a plant, the method bmi has a task of its own. The robust task turns to that by itself."""
    module = TASKS[OBJECTIVES[settings.objective].task]
    is_bmi = isinstance(problem, Problem) and settings.method == "bmi"
    return bmi_task if is_bmi and module is not robust_task else module
