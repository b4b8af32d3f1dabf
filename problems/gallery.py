"""The gallery's names, and how "name:parameter=value" is read."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType

from lsopt.formats.messages import suggestion
from lsopt.model.errors import InputError
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem

from . import delayed, diffusion, membrane


@dataclass(frozen=True, eq=False)
class Entry:
    """A generator. `parameters` maps the keyword arguments of `build`, all whole numbers, to defaults."""

    name: str
    summary: str
    parameters: Mapping[str, int]
    build: Callable[..., Plant] = field(repr=False)


_FIXED: Mapping[str, int] = MappingProxyType({})

_CATALOG = (
    Entry(
        "heat2d",
        "Self-heating plate, controlled at two edges; grid² states",
        MappingProxyType({"grid": 64}),
        diffusion.heat2d,
    ),
    Entry(
        "convdiff2d",
        "Reacting flow in a square, controlled at the inflow; grid² states",
        MappingProxyType({"grid": 64}),
        diffusion.convdiff2d,
    ),
    Entry(
        "convdiff3d",
        "Reacting flow in a cube, controlled at the inflow; grid³ states",
        MappingProxyType({"grid": 16}),
        diffusion.convdiff3d,
    ),
    Entry(
        "structure",
        "Lightly damped membrane that gallops in the wind; 2 grid² states",
        MappingProxyType({"grid": 40}),
        membrane.structure,
    ),
    Entry("third-order", "Three states with a delayed input", _FIXED, partial(delayed.third_order, 0.2)),
    Entry(
        "third-order-minus",
        "The same with the sign that Kungurtsev, Michiels and Diehl print",
        _FIXED,
        partial(delayed.third_order, -0.2),
    ),
    Entry(
        "heat-exchanger", "Five states and seven delays, with integral action", _FIXED, delayed.heat_exchanger
    ),
    Entry("neutral", "A neutral system whose feedback has a delayed feedthrough", _FIXED, delayed.neutral),
    Entry(
        "delayed-heat1d",
        "Rod with a delayed sink, controlled at one end; grid states",
        MappingProxyType({"grid": 100}),
        partial(delayed.heat, 1),
    ),
    Entry(
        "delayed-heat2d",
        "Plate with a delayed sink, controlled at one edge; grid² states",
        MappingProxyType({"grid": 64}),
        partial(delayed.heat, 2),
    ),
)
_ENTRIES = {entry.name: entry for entry in _CATALOG}


def catalog() -> tuple[Entry, ...]:
    """Every problem in the gallery."""
    return _CATALOG


def is_gallery_name(text: str) -> bool:
    """Whether `text` names a gallery problem, whatever parameters follow the name."""
    return text.partition(":")[0] in _ENTRIES


def load(text: str) -> Problem:
    """Generate the problem "name" or "name:parameter=value,…"."""
    name, _, assignments = text.partition(":")
    if name not in _ENTRIES:
        raise InputError(f"the gallery has no problem {name!r}; {suggestion(name, _ENTRIES)}")
    entry = _ENTRIES[name]
    try:
        return Problem(entry.build(**{**entry.parameters, **_parse(assignments, entry)}))
    except MemoryError:
        raise InputError(f"{text} does not fit in memory") from None


def _parse(assignments: str, entry: Entry) -> dict[str, int]:
    values: dict[str, int] = {}
    for assignment in assignments.split(",") if assignments else ():
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not entry.parameters:
            raise InputError(f"{entry.name} has no parameters")
        if not equals:
            example = ",".join(f"{name}={default}" for name, default in entry.parameters.items())
            raise InputError(f"parameters are written like {entry.name}:{example}, not {assignments!r}")
        if key not in entry.parameters:
            raise InputError(f"{entry.name} has no parameter {key!r}; {suggestion(key, entry.parameters)}")
        if key in values:
            raise InputError(f"{key} is given twice for {entry.name}")
        if not re.fullmatch("[0-9]{1,18}", value):
            raise InputError(f"{key} must be a positive whole number of at most 18 digits, not {value!r}")
        values[key] = int(value)
    return values
