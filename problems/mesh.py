"""Central differences on a box whose boundary values are prescribed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

MIN_GRID = 4
"""The coarsest grid on which every problem keeps its unstable modes and a cell Péclet number below 1."""

MAX_NODES = 50_000_000
"""Generating a plant of this size already takes over 10 GB."""

Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Mesh:
    """`grid` interior nodes along each side of a box. The last axis varies fastest in a vector."""

    grid: int
    sides: tuple[float, ...]

    def __post_init__(self) -> None:
        largest = int(MAX_NODES ** (1 / len(self.sides)))
        if not MIN_GRID <= self.grid <= largest:
            raise InputError(f"grid must be between {MIN_GRID} and {largest}, not {self.grid}")

    @property
    def nodes(self) -> int:
        return self.grid ** len(self.sides)

    def spacing(self, axis: int) -> float:
        return self.sides[axis] / (self.grid + 1)

    def operator(self, velocity: Sequence[float], reaction: float = 0.0) -> Matrix:
        """The matrix of  Δw − velocity·∇w + reaction·w,  with w = 0 on the boundary."""
        centre, diagonals = reaction, {}
        for axis, speed in enumerate(velocity):
            stride = self.grid ** (len(self.sides) - 1 - axis)
            has_next = np.arange(self.nodes - stride) // stride % self.grid < self.grid - 1
            before, after = self._neighbour_weights(axis, speed)
            diagonals[-stride], diagonals[stride] = before * has_next, after * has_next
            centre -= 2 / self.spacing(axis) ** 2
        diagonals[0] = np.full(self.nodes, centre)
        return sparse.diags_array(list(diagonals.values()), offsets=list(diagonals), format="csr")

    def boundary_input(self, window: Sequence[Interval], speed: float, *, far: bool = False) -> Array:
        """What w = 1 on a window of the face x = 0, or of the `far` face opposite, adds to the operator.

        `window` spans the axes after the first, and `speed` is the velocity along the first.
        """
        before, after = self._neighbour_weights(0, speed)
        normal = np.zeros(self.grid)
        normal[-1 if far else 0] = after if far else before
        return reduce(np.kron, (self._cover(axis, span) for axis, span in enumerate(window, 1)), normal)

    def mean(self, patch: Sequence[Interval]) -> Array:
        """The weights, which sum to 1, of the mean of w over a box."""
        weights = reduce(np.kron, (self._cover(axis, span) for axis, span in enumerate(patch)))
        return weights / weights.sum()

    def _neighbour_weights(self, axis: int, speed: float) -> tuple[float, float]:
        h = self.spacing(axis)
        return 1 / h**2 + speed / (2 * h), 1 / h**2 - speed / (2 * h)

    def _cover(self, axis: int, span: Interval) -> Array:
        """The share of each node's hat function that lies in `span`, which keeps second-order accuracy."""
        t = np.array(span)[:, None] / self.spacing(axis) - np.arange(1, self.grid + 1)
        t = t.clip(-1, 1)
        lower, upper = t - t * np.abs(t) / 2  # ∫₀ᵗ (1 − |s|) ds
        return upper - lower
