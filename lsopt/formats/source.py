"""What a user may name as a problem, and how a change of it is noticed."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from lsopt import problems
from lsopt.formats.problem_file import read_problem
from lsopt.model.errors import InputError
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.records import flatten


def load_problem(problem: Any) -> tuple[Problem, str | None]:
    """Return the problem that a plant, a file or a gallery name stands for, and the file's absolute path."""
    if isinstance(problem, Plant):
        return Problem(problem), None
    if isinstance(problem, Problem):
        return problem, None
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a Plant, a file or a gallery name, not a {type(problem).__name__}")
    if isinstance(problem, str) and not os.path.isfile(problem) and _looks_like_name(problem):  # noqa: PTH113
        return problems.load(problem), None
    return read_problem(problem), str(Path(problem).absolute())


def fingerprint(problem: Problem) -> str:
    """A hash of the plant's numbers, which saving the same plant again does not change."""
    arrays: dict[str, Any] = {}
    # Empty and absent parts do not count, so that a field of a later release changes no fingerprint.
    numbers = re.findall(r'"\w+": -?\d[^,}]*', json.dumps(flatten(problem.plant, arrays)))
    digest = hashlib.sha256("".join(numbers).encode())
    for name, array in sorted(arrays.items()):
        if array.size:
            digest.update(json.dumps([name, array.shape]).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def _looks_like_name(text: str) -> bool:
    return problems.is_gallery_name(text) or text.partition(":")[0].replace("-", "_").isidentifier()
