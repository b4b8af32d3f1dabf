"""The spectral abscissa as a function of the gains.

The surfaces are the real parts of the leading eigenvalues, one for each conjugate pair. With left and right
eigenvectors scaled to uᴴEv = 1, dλ = (uᴴB) dK (Cv): equation (3) of Kungurtsev, Michiels and Diehl.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from lsopt.eigen.dense import DenseLoop, leading_modes
from lsopt.eigen.system import System
from lsopt.model.errors import LsoptError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant

FRAGILE = 1e4
"""No design may have an algebraic loop that amplifies errors more; it would get round the bound on gains."""


class _Abscissa(ABC):
    def __init__(self, plant: Plant, gains: Gains) -> None:
        self.gains = gains
        self.D = plant.D if plant.D.any() else None

    @abstractmethod
    def leading(self, K: Array) -> tuple[Array, Array, Array]:
        """The leading eigenvalues of A + B K C, and the rows uᴴB and (Cv)ᵀ of each."""

    def evaluate(self, x: Array) -> Surfaces:
        K = self.gains.matrix(x)
        try:
            if self.D is None:
                values, inputs, outputs = self.leading(K)
            else:
                feedback = close_feedthrough(K, self.D)
                if feedback.amplification > FRAGILE:
                    return Surfaces.undefined(x.size)
                values, inputs, outputs = self.leading(feedback.G)
                inputs, outputs = inputs @ feedback.before, outputs @ feedback.after.T
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        return Surfaces(values.real, self.gains.gradients(inputs, outputs))


class DenseAbscissa(_Abscissa):
    """Of a small plant, by LAPACK."""

    def __init__(self, plant: Plant, gains: Gains) -> None:
        super().__init__(plant, gains)
        self.loop = DenseLoop(plant, gains.order)
        self.count = 2 * gains.size + 4  # Twice the number of variables, as in the paper, and a few to spare.

    def leading(self, K: Array) -> tuple[Array, Array, Array]:
        values, left, right = leading_modes(self.loop.closed(K), self.loop.E, self.count)
        return values, left @ self.loop.B, right @ self.loop.C.T


class SparseAbscissa(_Abscissa):
    """Of a large plant, as far as it shows from the given shifts. Only a checked solve can confirm it."""

    def __init__(self, system: System, gains: Gains, shifts: Sequence[complex]) -> None:
        super().__init__(system.plant, gains)
        self.system, self.shifts = system, shifts
        self.count = min(gains.size + 2, 20)

    def leading(self, K: Array) -> tuple[Array, Array, Array]:
        modes = self.system.glance(K, self.count, self.shifts)
        return modes.values, modes.inputs, modes.outputs
