"""The inputs and outputs that a specification names."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lsopt.model.command import SIGNAL, Command
from lsopt.model.errors import InputError
from lsopt.model.plant import Performance, Plant
from lsopt.model.spec import SIMULATED, Spec
from lsopt.norms.channels import augmented, channels_of, widths
from lsopt.norms.loop import OpenLoop


class Signal(NamedTuple):
    family: str
    """`u`, `w`, `y` or `z`, or `r` for a command."""
    number: int
    """Counted from 0."""


def input_of(spec: Spec, plant: Plant, commands: Sequence[Command]) -> Signal:
    names = [command.name for command in commands]
    if spec.input in names:
        return Signal("r", names.index(spec.input))
    if spec.input is None and len(names) == 1:
        return Signal("r", 0)
    return _signal("input", spec.input, "wu", plant, names)


def output_of(spec: Spec, plant: Plant) -> Signal:
    return _signal("output", spec.output, "yzu" if spec.kind in SIMULATED else "yz", plant)


def with_chosen_channels(spec: Spec, plant: Plant) -> Plant:
    """The plant with only the disturbances and the performance outputs that a norm's specification lists."""
    if plant.performance is None:
        raise InputError(f"the kind {spec.kind} needs the plant's performance channels, B1 and C1")

    def chosen(key: str, family: str) -> Any:
        names = getattr(spec, key)
        if names is None:
            return slice(None)
        return [
            _signal(key, name, family, plant).number
            for name in (names if isinstance(names, tuple) else [names])
        ]

    (B1, C1, D11, D12, D21), w, z = channels_of(plant), chosen("input", "w"), chosen("output", "z")
    if [] in (w, z):
        raise InputError("its list of inputs or outputs is empty")
    return replace(plant, performance=Performance(B1[:, w], C1[z], D11[z][:, w], D12[z], D21[:, w]))


def with_any_channels(plant: Plant) -> Plant:
    """A plant without performance channels gets idle ones."""
    idle = Performance(np.zeros((plant.states, 1)), np.zeros((1, plant.states)))
    return plant if plant.performance is not None else replace(plant, performance=idle)


def open_loop_of(plant: Plant, order: int) -> OpenLoop:
    """Any small plant, ready to be closed by a controller of this order."""
    return OpenLoop(augmented(with_any_channels(plant), order))


def _signal(key: str, name: Any, families: str, plant: Plant, commands: Sequence[str] = ()) -> Signal:
    """A number counts in the first family. The name may be left out if there is only one such signal."""
    counts = {"u": plant.inputs, "y": plant.outputs}
    counts |= dict(zip("wz", widths(plant) if plant.performance is not None else (0, 0), strict=True))
    present = [family for family in families if counts[family]]
    if name is None and not commands and counts[present[0]] == 1:
        return Signal(present[0], 0)
    text = f"{families[0]}{name}" if isinstance(name, Integral) and not isinstance(name, bool) else name
    match = SIGNAL.fullmatch(text) if isinstance(text, str) else None
    if match and match[1] in families and 1 <= int(match[2]) <= counts[match[1]]:
        return Signal(match[1], int(match[2]) - 1)
    choices = [
        *map(repr, commands),
        *(f"{f}1 to {f}{counts[f]}" if counts[f] > 1 else f"{f}1" for f in present),
    ]
    problem = f"it needs an {key}" if name is None else f"the {key} {name!r} does not exist"
    raise InputError(f"{problem}; there {'are' if len(choices) > 1 else 'is'} {', '.join(choices)}")
