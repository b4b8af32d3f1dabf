"""Eigenvalue optimization and low-order stabilization of large sparse plants.

The names in `__all__` are the public API; the modules below are not. They load on first use, so that the
command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lsopt import problems
    from lsopt.api import resume, spectrum, stabilize
    from lsopt.cli.submission import submit
    from lsopt.cluster.doctor import Installation, doctor
    from lsopt.cluster.jobs import Job, Status, cancel, status
    from lsopt.model.controller import Controller, Structure
    from lsopt.model.errors import InputError, LsoptError, SolverError, StorageError
    from lsopt.model.plant import Delay, Plant
    from lsopt.model.problem import Problem
    from lsopt.model.results import Obstacle, Result, Spectrum

__version__ = "0.1.0"

__all__ = [
    "Controller",
    "Delay",
    "InputError",
    "Installation",
    "Job",
    "LsoptError",
    "Obstacle",
    "Plant",
    "Problem",
    "Result",
    "SolverError",
    "Spectrum",
    "Status",
    "StorageError",
    "Structure",
    "cancel",
    "doctor",
    "problems",
    "resume",
    "spectrum",
    "stabilize",
    "status",
    "submit",
]

_HOMES = (
    "lsopt.model.errors",
    "lsopt.cluster.jobs",
    "lsopt.model.plant",
    "lsopt.model.controller",
    "lsopt.model.problem",
    "lsopt.model.results",
    "lsopt.cluster.doctor",
    "lsopt.api",
    "lsopt.cli.submission",
)
"""Searched in this order, so the lightest come first."""


def __getattr__(name: str) -> Any:
    if name == "problems":
        return import_module("lsopt.problems")
    if name in __all__:
        return next(vars(module)[name] for module in map(import_module, _HOMES) if name in vars(module))
    raise AttributeError(f"module 'lsopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
