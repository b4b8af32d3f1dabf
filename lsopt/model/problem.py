"""What a problem file or a gallery name stands for."""

from dataclasses import dataclass, field

from lsopt.model.controller import Structure
from lsopt.model.plant import Plant
from lsopt.model.records import record


@record("problem")
@dataclass(frozen=True, eq=False)
class Problem:
    """A plant, and the structure of the controller that is wanted for it."""

    plant: Plant
    structure: Structure = field(default_factory=Structure)
