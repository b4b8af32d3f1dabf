"""The task of minimizing the spectral abscissa of a plant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.reduction import reduced
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.objectives.abscissa import DenseAbscissa, SparseAbscissa
from lsopt.objectives.scaling import gain_scales
from lsopt.search.state import Design, View
from lsopt.search.subspace import grown, krylov_vectors, projected

TOLERANCES = (1e-5, 1e-9, 0.0)
"""The truncation errors of the first, the second and all later small plants. The global search runs on the
first, where the cost of an evaluation counts most."""

STATES_PER_ROUND = 30
"""Beside the open loop's leading poles, a small plant may have so many more states each round."""

MAX_WATCHED = 12


@record("plant-knowledge")
@dataclass(frozen=True, eq=False)
class Knowledge:
    open_loop: Modes
    shifts: tuple[complex, ...]
    model: Plant | None = None
    """The small plant that stands in for a large one."""
    refinements: int = 0


class Stabilization:
    def __init__(self, system: System, gains: Gains, subspace: bool) -> None:
        self.system, self.gains, self.subspace = system, gains, subspace
        # Each gain can move about one eigenvalue, so this many of the open loop's may come to matter.
        self.poles = min(max(gains.size + 4, 8), 40)

    def survey(self, spread: Spread) -> View:
        plant, pencil = self.system.plant, self.system.pencil
        solution = self.system.solve(
            np.zeros((plant.inputs, plant.outputs)), Wanted(self.poles), spread=spread
        )
        knowledge = Knowledge(solution.modes, solution.shifts)
        if pencil is None:
            scales = gain_scales(_standard_form(plant, solution.modes), self.gains.order)
            return View(self.gains.space(scales), "exact", knowledge)
        blocks = [solution.span, *krylov_vectors(pencil, solution.shifts, spread)]
        basis = grown(pencil, solution.span[:, :0], blocks)
        model = self._model(pencil, basis, knowledge)
        space = self.gains.space(gain_scales(model, self.gains.order))
        view = View(space, "projection", replace(knowledge, model=model), basis)
        return view if self.subspace else self.unprojected(view)

    def baseline(self, view: View) -> Design | None:
        if self.gains.order or self.gains.start.any():
            return None
        return self._design(view.space.start, view.knowledge.open_loop)

    def objective(self, view: View) -> Objective:
        if view.kind == "glance":
            return SparseAbscissa(self.system, self.gains, view.knowledge.shifts)
        return DenseAbscissa(view.knowledge.model or self.system.plant, self.gains)

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Array]:
        wanted = Wanted(min(self.gains.size + 2, 12))
        solution = self.system.solve(
            self.gains.matrix(x), wanted, view.knowledge.shifts, spread, give_up_above=bar
        )
        return self._design(x, solution.modes), solution.span

    def improve(self, view: View, design: Design, vectors: Array, spread: Spread) -> View:
        pencil, knowledge = self.system.pencil, view.knowledge
        if pencil is None:
            return view
        if view.basis is None:
            # From now on, also look beside the eigenvalue that the glances missed.
            missed = complex(design.evidence.values[0])
            shifts = (*knowledge.shifts[: MAX_WATCHED - 1], missed + 0.05 * abs(missed))
            return replace(view, knowledge=replace(knowledge, shifts=shifts))
        basis = grown(pencil, view.basis, [vectors])
        knowledge = replace(knowledge, refinements=knowledge.refinements + 1)
        model = self._model(pencil, basis, knowledge)
        return replace(view, knowledge=replace(knowledge, model=model), basis=basis)

    def unprojected(self, view: View) -> View:
        return View(view.space, "glance", replace(view.knowledge, model=None))

    def _design(self, x: Array, modes: Modes) -> Design:
        i = int(np.argmax(modes.values.real + np.minimum(modes.errors, 0.1 * np.abs(modes.values))))
        uncertainty = float(modes.errors[i])
        feedback = close_feedthrough(self.gains.matrix(x), self.system.plant.D)
        gradients = self.gains.gradients(modes.inputs @ feedback.before, modes.outputs @ feedback.after.T)
        response = float(np.linalg.norm(gradients[i] * x))
        noise = uncertainty / response if response else math.inf
        return Design(x, modes.abscissa, modes.check != "none", bool(modes.stable), modes, uncertainty, noise)

    def _model(self, pencil: Pencil, basis: Array, knowledge: Knowledge) -> Plant:
        modes, home, level = knowledge.open_loop, knowledge.shifts[0], knowledge.refinements
        poles = modes.leading(min(self.poles, modes.complete_count()))
        tolerance, size = TOLERANCES[min(level, len(TOLERANCES) - 1)], STATES_PER_ROUND * (level + 1)
        return reduced(projected(pencil, basis, home), home.real, poles, tolerance, size)


def _standard_form(plant: Plant, modes: Modes) -> Plant:
    if plant.E is None:
        return plant
    shift = max(modes.abscissa, 0) + (float(np.median(np.abs(modes.values))) or 1.0)
    return reduced(plant, shift, modes.with_conjugates())
