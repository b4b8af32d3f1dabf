"""Records: dataclasses that travel between ranks and into checkpoints as JSON and plain arrays.

Only registered classes are rebuilt, so reading a file never runs code from it. A record's name and field
names are part of the stored format: a new field needs a default, and any other change needs a migration.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

T = TypeVar("T", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[T], T]:
    """Register a dataclass under its stored name.

    Its fields may hold None, numbers, strings, NumPy and sparse arrays, records, and tuples of these.
    """

    def register(cls: T) -> T:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def flatten(value: Any, arrays: dict[str, Any], path: str = "") -> Any:
    """Return `value` as a JSON document, and put its arrays into `arrays` under their dotted paths."""
    if isinstance(value, np.generic):
        value = value.item()
    if callable(value):  # Code is never stored.
        return None
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if sparse.issparse(value):
        rows = value.tocsr()
        return {"csr": flatten((rows.data, rows.indices, rows.indptr), arrays, path), "shape": rows.shape}
    if isinstance(value, tuple | list):
        return [flatten(item, arrays, f"{path}.{i}") for i, item in enumerate(value)]
    fields = {
        field.name: flatten(getattr(value, field.name), arrays, f"{path}.{field.name}")
        for field in dataclasses.fields(value)
    }
    return {"record": _NAMES[type(value)], "fields": fields}


def rebuild(document: Any, arrays: Mapping[str, Any]) -> Any:
    """Invert `flatten`. Sequences come back as tuples."""
    if isinstance(document, list):
        return tuple(rebuild(item, arrays) for item in document)
    if not isinstance(document, dict):
        return document
    if "complex" in document:
        return complex(*document["complex"])
    if "array" in document:
        return arrays[document["array"]]
    if "csr" in document:
        return sparse.csr_array(rebuild(document["csr"], arrays), shape=tuple(document["shape"]))
    fields = {name: rebuild(item, arrays) for name, item in document["fields"].items()}
    return _CLASSES[document["record"]](**fields)
