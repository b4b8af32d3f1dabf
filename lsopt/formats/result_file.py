"""Results as JSON: full precision, matrices as lists of rows, and null for what is not finite."""

import cmath
import dataclasses
from typing import Any

import numpy as np

from lsopt.model.controller import Controller
from lsopt.model.options import FORMAT_VERSION
from lsopt.model.results import Certificate
from lsopt.model.spec import UNBOUNDED

LYAPUNOV_FILE = "lyapunov.npy"
"""Where in a run's folder the matrix of a certificate is kept, since it may have millions of entries."""


def as_json(result: Any) -> dict[str, Any]:
    """The object that `--json` prints and `result.json` holds."""
    return {"format_version": FORMAT_VERSION, **_plain(result)}


def _plain(value: Any) -> Any:
    if isinstance(value, Controller):
        names = [*("ABCD" if value.order else "D"), *value.extras, *(["dt"] if value.dt else [])]
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, Certificate):
        return vars(value) | {"lyapunov": LYAPUNOV_FILE}
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return None if cmath.isnan(value) else _plain([value.real, value.imag])
    return None if isinstance(value, float) and not abs(value) < UNBOUNDED else value
