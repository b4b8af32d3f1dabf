"""What a problem file or a gallery name stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lsopt.model.controller import Structure
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.plant import Plant
from lsopt.model.records import record


@record("problem")
@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """One plant, or several that one controller must serve, and the structure of that controller."""

    plants: tuple[Plant, ...]
    structure: Structure = field(default_factory=Structure)

    def __init__(self, plants: Plant | Sequence[Plant], structure: Structure | None = None) -> None:
        plants = (plants,) if isinstance(plants, Plant) else tuple(plants)
        if not plants or not all(isinstance(plant, Plant) for plant in plants):
            raise InputError("a problem needs a Plant, or a list of them")
        for number, plant in enumerate(plants[1:], 2):
            if plant.D.shape != plants[0].D.shape:
                sizes = f"{plant.inputs} inputs and {plant.outputs} outputs"
                raise InputError(f"plant {number} has {sizes}, unlike the first, so no controller fits both")
            if plant.dt != plants[0].dt:
                raise InputError(f"plant {number} has another dt than the first, so no controller fits both")
        vars(self).update(plants=plants, structure=structure or Structure())

    @property
    def plant(self) -> Plant:
        """The first plant."""
        return self.plants[0]


AnyProblem = Problem | Family | SmoothFamily
