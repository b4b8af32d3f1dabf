"""The seam between objectives and methods: min over a box of the largest of several smooth surfaces."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.records import record


@record("surfaces")
@dataclass(frozen=True, eq=False)
class Surfaces:
    """The leading surfaces at a point: `values`, largest first, and one row of `gradients` for each."""

    values: Array
    gradients: Array

    @classmethod
    def undefined(cls, size: int) -> "Surfaces":
        """Stands for a point at which the objective does not exist, such as an ill-posed loop."""
        return cls(np.array([np.inf]), np.zeros((1, size)))

    @property
    def value(self) -> float:
        return float(self.values[0])


class Objective(Protocol):
    def evaluate(self, x: Array) -> Surfaces:
        """Return at least one surface. Gradients are finite, and a value is finite or +∞."""


@record("space")
@dataclass(frozen=True, eq=False)
class Space:
    """Where to search: lower ≤ x ≤ upper, beginning at `start`.

    `scale` is the size at which each variable begins to matter. It follows the units of the problem, so a
    method that measures its steps by it does not depend on them.
    """

    lower: Array
    upper: Array
    start: Array
    scale: Array

    @property
    def size(self) -> int:
        return self.start.size

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)
