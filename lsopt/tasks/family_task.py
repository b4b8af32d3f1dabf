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
from lsopt.search.state import Design, View
from lsopt.tasks.stabilization import Knowledge, spectral_facts, uncertainty_of


class FamilyTask:
    def __init__(self, family: Family | SmoothFamily, backend: Backend | None) -> None:
        self.family, self.backend, self.radius = family, backend, family.objective == "radius"

    def survey(self, spread: Spread) -> View:
        family = self.family
        lower, upper = box(family.lower, family.upper, family.max_gain, family.start.size)
        start = family.start.clip(lower, upper)
        solution = self._solve(start, (), spread, math.inf)
        space = Space(
            lower, upper, start, np.minimum(self._scales(start, solution), np.maximum(-lower, upper))
        )
        return View(
            space, "exact" if self.backend is None else "glance", Knowledge(solution.modes, solution.shifts)
        )

    def baseline(self, view: View) -> Design | None:
        return self._design(view.space.start, view.knowledge.open_loop)

    def objective(self, view: View) -> Objective:
        return FamilySpectrum(self.family, self.backend, view.knowledge.shifts)

    def sharpen(self, view: View, value: float) -> tuple[View, float]:
        return view, 0.0

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, None]:
        bar = math.log(max(bar, 1e-300)) if self.radius else bar
        return self._design(x, self._solve(x, view.knowledge.shifts, spread, bar).modes), None

    def improve(self, view: View, design: Design, findings: None, spread: Spread) -> View:
        return replace(view, knowledge=view.knowledge.watching(complex(design.evidence.values[0])))

    def unprojected(self, view: View) -> View:
        return view

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        return spectral_facts(view.knowledge.open_loop, design.evidence if design else None)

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
