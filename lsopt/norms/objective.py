"""A figure of a small plant as a function of the gains."""

import numpy as np

from lsopt.model.errors import LsoptError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.norms.loop import OpenLoop
from lsopt.norms.quantity import Quantity


class LoopFigure:
    """`missing` is what a projection lacks of the square of the value."""

    def __init__(
        self, plant: Plant, gains: Gains, quantity: Quantity, watched: Array, missing: float = 0.0
    ) -> None:
        self.loop, self.D, self.gains = OpenLoop(plant), plant.D, gains
        self.quantity, self.watched, self.missing = quantity, watched, missing

    def evaluate(self, x: Array) -> Surfaces:
        K = self.gains.matrix(x)
        try:
            if close_feedthrough(K, self.D).is_fragile:
                return Surfaces.undefined(x.size)
            surfaces = self.quantity.surfaces(self.loop.closed(K), self.gains, self.watched)
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        if not (np.isfinite(surfaces.values).all() and np.isfinite(surfaces.gradients).all()):
            return Surfaces.undefined(x.size)
        if not self.missing:
            return surfaces
        whole = np.sqrt(surfaces.values**2 + self.missing)
        return Surfaces(whole, surfaces.gradients * (surfaces.values / whole)[:, None])
