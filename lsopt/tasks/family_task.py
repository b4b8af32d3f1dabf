"""The task of minimizing the abscissa or the spectral radius of a matrix family."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import linalg

from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import Solution, System
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.matrices import Array, Matrix
from lsopt.model.objective import Objective, Space, box
from lsopt.model.plant import Plant
from lsopt.objectives.family import FamilySpectrum
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.projection import Knowledge
from lsopt.tasks.reported import PlantSummary
from lsopt.tasks.stabilization import spectral_facts, uncertainty_of


class FamilyTask:
    def __init__(self, family: Family | SmoothFamily, backend: Backend | None) -> None:
        self.family, self.backend, self.radius = family, backend, family.objective == "radius"

    def first_surrogate(self, spread: Spread) -> Surrogate:
        family = self.family
        lower, upper = box(family.lower, family.upper, family.max_gain, family.start.size)
        start = family.start.clip(lower, upper)
        solution = self._solve(start, (), spread, math.inf)
        space = Space(
            lower, upper, start, np.minimum(self._scales(start, solution), np.maximum(-lower, upper))
        )
        return Surrogate(
            space, "exact" if self.backend is None else "glance", Knowledge(solution.modes, solution.shifts)
        )

    def baseline(self, surrogate: Surrogate) -> Design | None:
        return self._design(surrogate.space.start, surrogate.knowledge.open_loop)

    def objective(self, surrogate: Surrogate) -> Objective:
        return FamilySpectrum(self.family, self.backend, surrogate.knowledge.shifts)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, None]:
        bar = math.log(max(bar, 1e-300)) if self.radius else bar
        return self._design(x, self._solve(x, surrogate.knowledge.shifts, spread, bar).modes), None

    def refine(self, surrogate: Surrogate, design: Design, findings: None, spread: Spread) -> Surrogate:
        return replace(surrogate, knowledge=surrogate.knowledge.watching(complex(design.evidence.values[0])))

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        return [PlantSummary(surrogate.knowledge.open_loop, design.evidence if design else None)]

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        return spectral_facts(surrogate.knowledge.open_loop, design.evidence if design else None)

    def _solve(self, x: Array, shifts: tuple[complex, ...], spread: Spread, bar: float) -> Solution:
        system = System.of(Plant(self.family.matrix(x), dt=1.0 if self.radius else None), self.backend)
        return system.solve(np.zeros((0, 0)), Wanted(min(x.size + 2, 12)), shifts, spread, bar)

    def _design(self, x: Array, modes: Modes) -> Design:
        value = math.exp(modes.abscissa) if self.radius else modes.abscissa
        checked = modes.check != "none"
        return Design(x, value, checked, checked, modes, resolution=uncertainty_of(modes)[2])

    def _scales(self, x: Array, solution: Solution) -> Array:
        """The change of each variable that would move the leading eigenvalues by about their own size."""
        family = self.family
        rate = float(np.abs(solution.modes.values[:6]).max()) or _size(family.matrix(x)) or 1.0
        slopes = np.zeros(x.size)
        for point in (x, x + 1):  # A product of variables has no slope at zero.
            flat = slopes == 0
            for i, weight, M in family.derivatives(point):
                slopes[i] += flat[i] * abs(weight) * _size(M)
        return rate / np.where(slopes > 0, slopes, rate)


def _size(M: Matrix) -> float:
    return float(np.linalg.norm(M, 1) if isinstance(M, np.ndarray) else linalg.norm(M, 1))
