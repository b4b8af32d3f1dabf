"""Eigenvalue optimization and low-order stabilization of large sparse plants.

The names in `__all__` are the public API; the modules below are not. They load on first use, so that the
command line starts at once.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("fcntl") is None:
    raise ImportError(
        "lsopt needs the file locks and signals of a POSIX system. On Windows, install it inside WSL: run"
        " `wsl --install`, and go on in the Linux shell that this gives."
    )

if TYPE_CHECKING:
    from lsopt import problems
    from lsopt.api import delay_margin, evaluate, export, plots, report, resume, solve, spectrum, stabilize
    from lsopt.cli.submission import submit
    from lsopt.cluster.doctor import Installation, doctor
    from lsopt.cluster.jobs import Job, Status, cancel, status
    from lsopt.model.actuators import Actuators
    from lsopt.model.command import Command
    from lsopt.model.controller import Controller, Pid, Structure
    from lsopt.model.distributed import Distributed
    from lsopt.model.errors import InputError, LsoptError, SolverError, StorageError
    from lsopt.model.family import Family, SmoothFamily, Term
    from lsopt.model.margins import Margins
    from lsopt.model.plant import Delay, Performance, Plant
    from lsopt.model.problem import Problem
    from lsopt.model.results import (
        Certificate,
        DelayMargin,
        Evaluation,
        Obstacle,
        Result,
        Sensitivity,
        Spectrum,
        Standing,
        Stationarity,
        Tolerance,
    )
    from lsopt.model.spec import Candidate, Change, Spec

__version__ = "0.2.0"

__all__ = [
    "Actuators",
    "Candidate",
    "Certificate",
    "Change",
    "Command",
    "Controller",
    "Delay",
    "DelayMargin",
    "Distributed",
    "Evaluation",
    "Family",
    "InputError",
    "Installation",
    "Job",
    "LsoptError",
    "Margins",
    "Obstacle",
    "Performance",
    "Pid",
    "Plant",
    "Problem",
    "Result",
    "Sensitivity",
    "SmoothFamily",
    "SolverError",
    "Spec",
    "Spectrum",
    "Standing",
    "Stationarity",
    "Status",
    "StorageError",
    "Structure",
    "Term",
    "Tolerance",
    "cancel",
    "delay_margin",
    "doctor",
    "evaluate",
    "export",
    "plots",
    "problems",
    "report",
    "resume",
    "solve",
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
    "lsopt.model.family",
    "lsopt.model.actuators",
    "lsopt.model.spec",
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
