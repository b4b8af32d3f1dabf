"""What a problem file or a gallery name stands for."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from lsopt.model import actuators  # noqa: F401  A stored plant may hold their record.
from lsopt.model.command import Command
from lsopt.model.controller import Structure
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.foreign import is_system
from lsopt.model.plant import Plant
from lsopt.model.pymor_models import from_pymor, is_pymor_object
from lsopt.model.records import record
from lsopt.model.spec import Spec


@record("problem")
@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """One plant, or several that one controller must serve, and what is asked of that controller.

    Args:
        plants: A Plant or a list of them, with equal numbers of inputs and of outputs. The worst one counts.
        structure: The controllers to choose from; by default any static gain.
        specs: The requirements that `solve` designs against.
        commands: Command models, whose feedforward `solve` designs too.
    """

    plants: tuple[Plant, ...]
    structure: Structure = field(default_factory=Structure)
    specs: tuple[Spec, ...] = ()
    commands: tuple[Command, ...] = ()

    def __init__(
        self,
        plants: Plant | Sequence[Plant],
        structure: Structure | None = None,
        *,
        specs: Sequence[Spec] = (),
        commands: Sequence[Command] = (),
    ) -> None:
        listed: Any = plants if isinstance(plants, Iterable) and not is_system(plants) else [plants]
        plants = tuple(map(_as_plant, listed))
        if not plants or not all(isinstance(plant, Plant) for plant in plants):
            raise InputError("a problem needs a Plant, or a list of them")
        for number, plant in enumerate(plants[1:], 2):
            if plant.D.shape != plants[0].D.shape:
                sizes = f"{plant.inputs} inputs and {plant.outputs} outputs"
                raise InputError(f"plant {number} has {sizes}, unlike the first, so no controller fits both")
            if plant.dt != plants[0].dt:
                raise InputError(f"plant {number} has another dt than the first, so no controller fits both")
        vars(self).update(plants=plants, structure=structure or Structure())
        vars(self).update(specs=_named(specs, Spec, "specs"), commands=_named(commands, Command, "commands"))
        for spec in self.specs:
            if (spec.plant or 1) > len(plants):
                raise spec.fault(f"there is no plant {spec.plant}")
        for command in self.commands:
            for key, count in (
                ("control", self.plant.inputs),
                ("output", self.plant.outputs),
                ("rate_output", self.plant.outputs),
            ):
                if (getattr(command, key) or 0) > count:
                    raise InputError(f"command {command.name!r}: its {key} is above the plant's {count}")

    @property
    def plant(self) -> Plant:
        """The first plant."""
        return self.plants[0]


def _as_plant(given: Any) -> Any:
    if is_pymor_object(given):
        return from_pymor(given)
    return Plant.from_control(given) if is_system(given) else given


def _named(items: Any, kind: type, what: str) -> tuple[Any, ...]:
    items = tuple(items) if isinstance(items, Iterable) else (items,)
    if not all(isinstance(item, kind) for item in items):
        raise InputError(f"{what} must be a list of {kind.__name__} objects")
    for name, count in Counter(item.name for item in items).items():
        if count > 1:
            raise InputError(f"{count} of the {what} have the name {name!r}")
    return items


AnyProblem = Problem | Family | SmoothFamily


def is_discrete(problem: AnyProblem) -> bool:
    return problem.plant.dt is not None if isinstance(problem, Problem) else problem.objective == "radius"
