"""The seam between methods and the driver, which owns the loop."""

from typing import Any, Protocol

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space


class State(Protocol):
    """All that a method remembers: a frozen record, so that a checkpoint is this state written out."""

    @property
    def x(self) -> Array:
        """The best point so far."""

    @property
    def value(self) -> float:
        """The objective at `x`."""

    @property
    def done(self) -> bool:
        """Whether further steps are pointless."""


class Method(Protocol):
    """Frozen settings with two pure functions: the same arguments give the same bits on every rank."""

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> State:
        """Evaluate `x` and return the first state. Random numbers may depend on `seed` alone."""

    def step(self, objective: Objective, space: Space, state: Any) -> State:
        """Take one iteration, of a bounded number of evaluations, from a state of this method."""
