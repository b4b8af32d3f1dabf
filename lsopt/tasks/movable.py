"""A search that sees only the states between u and y, above the abscissa of the others.

In a cascade, rounding in the whole matrix scatters the eigenvalues of the stages that feedback cannot reach.
A search would take those for its own.
"""

import math
from functools import cached_property

import numpy as np

from lsopt.delay.direct import is_small
from lsopt.delay.parts import movable_and_fixed
from lsopt.delay.system import NO_FINITE, DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Wanted
from lsopt.eigen.system import DENSE_CHEAPER, SMALL, System
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Surfaces, jet_of
from lsopt.model.plant import Plant, share_of


class Movable:
    """The part of a plant that feedback can move."""

    def __init__(self, plant: Plant, fixed: Plant, backend: Backend | None) -> None:
        self.plant, self.fixed, self.backend = plant, fixed, backend

    @classmethod
    def of(cls, whole: Plant, backend: Backend | None) -> "Movable | None":
        """None unless that part is small, and not the whole."""
        if whole.zero_modes or share_of(whole) or (split := movable_and_fixed(whole)) is None:
            return None
        plant, fixed = split
        return (
            cls(plant, fixed, backend)
            if (is_small(plant) if whole.is_delayed else plant.states <= SMALL)
            else None
        )

    def floored(self, abscissa: Objective) -> Objective:
        """The whole plant's abscissa, given this part's."""
        return abscissa if self._floor == -math.inf else _Floored(abscissa, self._floor)

    @cached_property
    def _floor(self) -> float:
        """The abscissa of the other states, or their radius less one."""
        fixed, backend = self.fixed, self.backend
        system = (
            DelaySystem(fixed, None if is_small(fixed) else backend)
            if fixed.is_delayed
            else System.of(fixed, backend if fixed.states > DENSE_CHEAPER else None)
        )
        try:
            modes = system.modes(np.zeros((0, 0)), Wanted())
        except InputError as error:
            if NO_FINITE not in str(error):
                raise
            return -math.inf
        return modes.figure - modes.discrete


class _Floored:
    def __init__(self, movable: Objective, floor: float) -> None:
        self.movable, self.floor = movable, floor

    def evaluate(self, x: Array) -> Surfaces:
        surfaces = self.movable.evaluate(x)
        if not surfaces.value < math.inf:
            return surfaces
        return Surfaces.joined([surfaces, Surfaces(np.array([self.floor]), np.zeros((1, x.size)))])

    def jet(self, x: Array) -> Jet | None:
        return jet_of(self.movable, x) if self.movable.evaluate(x).value > self.floor else None
