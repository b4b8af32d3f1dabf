"""What a user may name as a problem or a controller."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from lsopt import problems
from lsopt.formats.controller_file import read_controller, read_result
from lsopt.formats.problem_file import read_problem
from lsopt.formats.reading import Reading
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.foreign import is_petsc_matrix, is_system
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.pymor_models import is_pymor_object
from lsopt.model.results import Result

T = TypeVar("T")


class Loaded(NamedTuple):
    problem: AnyProblem
    source: str | None
    """The absolute path of its file."""
    warnings: tuple[str, ...]
    """What the reading of that file has assumed, or passed over."""


def load_for(
    use: Callable[[AnyProblem], T], problem: Any, *, pencil: bool = False, defers: bool = False
) -> tuple[T, Loaded]:
    """Load a problem, and put it to a `use` that may refuse it.

    A sampling time is only inferred from a name. So if the call or the TOML file asks for what exists in
    continuous time alone, such as delays or the abscissa, that variable is ignored, with a warning.
    """

    def attempt(reading: Reading) -> tuple[T, Loaded]:
        loaded, source = load_problem(problem, reading)
        used = use(loaded)
        for message in reading.warnings:
            warnings.warn(message, stacklevel=4)
        return used, Loaded(loaded, source, tuple(reading.warnings))

    try:
        return attempt(first := Reading(pencil=pencil, defers=defers))
    except InputError:
        if not first.took_time:
            raise
    return attempt(Reading(time=False, pencil=pencil, defers=defers))


def load_problem(problem: Any, reading: Reading | None = None) -> tuple[AnyProblem, str | None]:
    """The problem that an object, a file or a gallery name stands for, and the file's absolute path."""
    if isinstance(problem, np.ndarray) or sparse.issparse(problem) or is_petsc_matrix(problem):
        return Problem(Plant(problem)), None
    if isinstance(problem, dict) or (isinstance(problem, list | tuple) and any(map(_is_numeric, problem))):
        raise InputError("matrices become a problem as lsopt.Plant(A, B, C, D)")
    if isinstance(problem, Plant | list | tuple) or is_system(problem) or is_pymor_object(problem):
        return Problem(problem), None
    if isinstance(problem, AnyProblem):
        return problem, None
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a Plant, a file or a gallery name, not a {type(problem).__name__}")
    if isinstance(problem, str) and not os.path.isfile(problem) and _looks_like_name(problem):  # noqa: PTH113
        _refuse_near_miss(problem)
        return problems.load(problem), None
    return read_problem(problem, reading), str(Path(problem).absolute())


def as_controller(controller: Any) -> Controller:
    """From a Controller, a Result, a file or a static gain."""
    if isinstance(controller, Result):
        if controller.controller is None:
            raise InputError("the result holds no controller")
        return controller.controller
    if isinstance(controller, str | os.PathLike):
        return read_controller(controller)
    return controller if isinstance(controller, Controller) else Controller(controller)


def verdict_of(design: Any) -> dict[str, Any]:
    """The fields of a Result, or of a result's file; empty for a controller that comes without one."""
    if isinstance(design, Result):
        return vars(design)
    return read_result(design) if isinstance(design, str | os.PathLike) else {}


def is_for_discrete_time(verdict: dict[str, Any]) -> bool | None:
    """None if the verdict does not say. One of version 0.1 has no `discrete`."""
    if verdict.get("discrete") or verdict.get("radius") is not None:
        return True
    return False if verdict.get("discrete") is False or verdict.get("abscissa") is not None else None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | list | int | float) or sparse.issparse(value)


def _refuse_near_miss(name: str) -> None:
    """MATLAB's users leave out the ending, and would be shown the whole gallery."""
    if problems.is_gallery_name(name):
        return
    for file in (f"{name}.mat", f"{name}.toml", f"{name}.npz"):
        if os.path.isfile(file):  # noqa: PTH113
            raise InputError(f"{name}: no such file; did you mean {file!r}?")
    if os.path.isdir(name):  # noqa: PTH112
        raise InputError(f"{name}: this is a folder, not a problem; a run's folder goes after --controller")


def _looks_like_name(text: str) -> bool:
    return problems.is_gallery_name(text) or text.partition(":")[0].replace("-", "_").isidentifier()
