"""A projection of a large structure, or of a plant with a singular E, that grows at given frequencies.

A Galerkin projection of their first-order matrices has false resonances, and loses the algebraic equations.
The projections of `eigen/` keep the second order and those equations.
"""

import numpy as np

from lsopt.eigen.home import home_shift
from lsopt.eigen.pencil import Shifted
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.subspace import grown, krylov_vectors, projected
from lsopt.eigen.system import System
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant


class GrowingProjection:
    """Of a plant without delays. Its methods are collective, and raise LinAlgError."""

    def __init__(self, system: System, spread: Spread) -> None:
        assert system.pencil is not None
        self.system, self.pencil, self.spread = system, system.pencil, spread
        self.home = home_shift(self.pencil)
        if structure := system.structure:
            self.basis = structure.krylov_shapes(self.home)
        else:
            blocks = krylov_vectors(self.pencil, [self.home], spread)
            self.basis = grown(self.pencil, blocks[0][:, :0], blocks)

    def model(self) -> Plant:
        structure = self.system.structure
        return structure.projected(self.basis) if structure else projected(self.pencil, self.basis, self.home)

    def sample(self, points: list[complex]) -> Array:
        """The plant's transfer function at each point, which the projection matches from now on."""
        responses, blocks = zip(*self.spread(self._at, points), strict=True)
        if structure := self.system.structure:
            self.basis = structure.grown(self.basis, np.hstack(blocks))
        else:
            self.basis = grown(self.pencil, self.basis, blocks)
        return np.array(responses)

    def _at(self, s: complex) -> tuple[Array, Array]:
        pencil = self.pencil
        shifted = Shifted(pencil, pencil.factor(s), s.imag == 0)
        right, left = shifted.response(False), shifted.response(True)
        G = pencil.group.sum(pencil.sides[0].Ct.T @ right) + pencil.plant.D
        return G + 0j, self.system.span(pencil.group.normalized(right), pencil.group.normalized(left))
