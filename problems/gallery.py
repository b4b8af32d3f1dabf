"""The gallery's names, and how "name:parameter=value" is read."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any

from lsopt.model.errors import InputError
from lsopt.model.naming import suggestion
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem

from . import delayed, diffusion, membrane, papers, plate, power, rotorcraft, symmetric, wake


@dataclass(frozen=True, eq=False)
class Entry:
    """A generator of the gallery.

    Attributes:
        name: As `load` takes it.
        summary: One line.
        parameters: The keyword arguments of `build`, all whole numbers, with their defaults.
        build: Makes the plant or the problem.
    """

    name: str
    summary: str
    parameters: Mapping[str, int]
    build: Callable[..., Plant | AnyProblem] = field(repr=False)


def _entry(name: str, summary: str, build: Callable[..., Plant | AnyProblem], **parameters: int) -> Entry:
    return Entry(name, summary, MappingProxyType(parameters), build)


_CATALOG = (
    _entry("heat2d", "Self-heating plate, controlled at two edges; grid² states", diffusion.heat2d, grid=64),
    _entry("convdiff2d", "Reacting flow in a square; grid² states", diffusion.convdiff2d, grid=64),
    _entry("convdiff3d", "Reacting flow in a cube; grid³ states", diffusion.convdiff3d, grid=16),
    _entry("structure", "Lightly damped membrane in the wind; 2 grid² states", membrane.structure, grid=40),
    _entry("cylinder-wake", "Flow past a cylinder; about 9 grid² states", wake.wake, grid=32, reynolds=60),
    _entry("cantilever-plate", "Lightly damped plate; about 8 grid² states", plate.plate, grid=24),
    _entry(
        "power-grid", "Two machines with exciters in each area; 12 areas states", power.power_grid, areas=2
    ),
    _entry("two-masses", "Two masses and a spring, for a controller of order 2", papers.two_masses),
    _entry("third-order", "Three states with a delayed input", partial(delayed.third_order, 0.2)),
    _entry("third-order-minus", "The same with one sign changed", partial(delayed.third_order, -0.2)),
    _entry("heat-exchanger", "Five states and seven delays", delayed.heat_exchanger),
    _entry("neutral", "A neutral system with a delayed feedthrough", delayed.neutral),
    _entry("delayed-heat1d", "Rod with a delayed sink; grid states", partial(delayed.heat, 1), grid=100),
    _entry("delayed-heat2d", "Plate with a delayed sink; grid² states", partial(delayed.heat, 2), grid=64),
    _entry("rotorcraft", "Illustrative helicopter with handling specifications", rotorcraft.rotorcraft),
    _entry("damped-oscillator", "Family: the damping of an oscillator", papers.damped_oscillator),
    _entry("polshc-a", "Family of order 3 with a triple eigenvalue at its minimum", papers.polshc_a),
    _entry("polshc-b", "Family of order 5 with a quadruple eigenvalue at its minimum", papers.polshc_b),
    _entry("polshc-c", "Family of order 3 whose abscissa falls without limit", papers.polshc_c),
    _entry("one-block", "Family with one Jordan block of order n at its minimum", papers.one_block, n=5),
    _entry("two-block", "Family of order 2n with an inactive block beside it", papers.two_block, n=5),
    _entry("simple-eigs", "Family of order n with simple eigenvalues only", papers.simple_eigs, n=10),
    _entry("lin-fan", "Family that is quadratic in its two variables", papers.lin_fan),
    _entry("overton1", "Symmetric family of order 2 with a double eigenvalue", symmetric.overton1),
    _entry("overton-split", "The same where that eigenvalue must be split", symmetric.overton_split),
    _entry("overton2", "Symmetric family of order 3", symmetric.overton2),
    _entry("overton3", "Symmetric family of order 10 with a free diagonal", symmetric.overton3),
)
_ENTRIES = {entry.name: entry for entry in _CATALOG}


def catalog() -> tuple[Entry, ...]:
    """Every problem in the gallery."""
    return _CATALOG


def is_gallery_name(text: str) -> bool:
    """Whether a text names a gallery problem.

    Args:
        text: A name, which any parameters may follow.
    """
    return text.partition(":")[0] in _ENTRIES


def load(text: str) -> Any:
    """Generate a Problem, or a Family.

    Args:
        text: "name", or "name:parameter=value,…".
    """
    name, _, assignments = text.partition(":")
    if name not in _ENTRIES:
        raise InputError(f"the gallery has no problem {name!r}; {suggestion(name, _ENTRIES)}")
    entry = _ENTRIES[name]
    try:
        built = entry.build(**{**entry.parameters, **_parse(assignments, entry)})
    except MemoryError:
        raise InputError(f"{text} does not fit in memory") from None
    return Problem(built) if isinstance(built, Plant) else built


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
