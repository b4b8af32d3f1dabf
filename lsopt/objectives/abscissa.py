"""The spectral abscissa of a small closed loop, by LAPACK."""

import numpy as np
from scipy.linalg import block_diag

from lsopt.eigen.dense import leading_modes
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, dense
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant


def surface_count(variables: int) -> int:
    """Twice the number of variables, as in Kungurtsev, Michiels and Diehl, and a few to spare."""
    return 2 * variables + 4


class DenseAbscissa:
    """The real parts of the eigenvalues of (A + B K C, E), one surface for each conjugate pair.

    With left and right eigenvectors scaled to uᴴEv = 1, dλ = (uᴴB) dK (Cv). A dynamic controller is a static
    one on the plant augmented by its states.
    """

    def __init__(self, plant: Plant, gains: Gains) -> None:
        identity = np.eye(gains.order)
        self.gains = gains
        self.A = block_diag(dense(plant.A), 0 * identity)
        self.B = block_diag(plant.B, identity)
        self.C = block_diag(plant.C, identity)
        self.D = block_diag(plant.D, 0 * identity) if plant.D.any() else None
        self.E = None if plant.E is None else block_diag(dense(plant.E), identity)

    def evaluate(self, x: Array) -> Surfaces:
        K, B, C = self.gains.matrix(x), self.B, self.C
        try:
            if self.D is None:
                closed = self.A + B @ K @ C
            else:
                effective, before, after = close_feedthrough(K, self.D)
                closed, B, C = self.A + B @ effective @ C, B @ before, after @ C
            values, left, right = leading_modes(closed, self.E, surface_count(x.size))
        except np.linalg.LinAlgError:
            return Surfaces.undefined(x.size)
        return Surfaces(values.real, self.gains.gradients(left @ B, right @ C.T))
