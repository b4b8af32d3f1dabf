"""How a change of a problem is noticed."""

import hashlib
import json
import re
from typing import Any

import numpy as np

from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.records import flatten


def fingerprint(problem: AnyProblem) -> str:
    """A hash of the numbers of the plants or the family, which saving them again does not change."""
    arrays: dict[str, Any] = {}
    parts = problem.plants if isinstance(problem, Problem) else problem
    # Empty and absent parts do not count, so that a field of a later release changes no fingerprint.
    numbers = re.findall(r'"\w+": [-\[]?\d[^"}]*', json.dumps(flatten(parts, arrays)))
    digest = hashlib.sha256("".join(number.rstrip(", ") for number in numbers).encode())
    for name, array in sorted(arrays.items()):
        if array.size:
            digest.update(json.dumps([name, array.shape]).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()
