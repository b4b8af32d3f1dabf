"""The abscissa or the spectral radius of a matrix family: dλ = uᴴ (dF) v, with uᴴv = 1."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.dense import leading_modes
from lsopt.eigen.modes import leading_parts
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.system import System
from lsopt.model.errors import SolverError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.matrices import Array, NotFiniteError, dense
from lsopt.model.objective import Jet, Surfaces
from lsopt.model.plant import Plant


class FamilySpectrum:
    """Without a back end by LAPACK; with one, as far as it shows from `shifts`, unchecked."""

    def __init__(
        self, family: Family | SmoothFamily, backend: Backend | None = None, shifts: Sequence[complex] = ()
    ) -> None:
        self.family, self.backend, self.shifts = family, backend, shifts
        self.radius = family.objective == "radius"

    def evaluate(self, x: Array) -> Surfaces:
        try:
            F = self.family.matrix(x)
            if self.backend is None:
                values, left, right = leading_modes(dense(F), None, 2 * x.size + 4, self.radius)
            else:
                plant = Plant(F, dt=1.0 if self.radius else None)
                values, left, right = System(plant, Pencil(plant, self.backend)).triples(
                    min(x.size + 2, 20), self.shifts
                )
            gradients = np.zeros((values.size, x.size), complex)
            for i, weight, M in self.family.derivatives(x):
                gradients[:, i] += weight * (left * (M @ right.T).T).sum(axis=1)
        except (np.linalg.LinAlgError, SolverError, NotFiniteError):
            return Surfaces.undefined(x.size)
        heights, turns = leading_parts(values, self.radius)
        return Surfaces(heights, (turns[:, None] * gradients).real)

    def jet(self, x: Array) -> Jet | None:
        if self.backend is not None:
            return None
        F = dense(self.family.matrix(x))
        first = np.zeros((x.size, *F.shape))
        for i, weight, M in self.family.derivatives(x):
            first[i] += weight * dense(M)
        affine = isinstance(self.family, Family) and all(
            len(term.variables) == 1 for term in self.family.terms
        )
        return Jet(F, first, None if affine else partial(self.family.curvature, x), self.radius)
