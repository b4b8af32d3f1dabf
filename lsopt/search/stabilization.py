"""The task of minimizing the spectral abscissa of a plant."""

from dataclasses import dataclass, replace

import numpy as np

from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.reduction import reduced
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.model.feedback import effective_gain
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.objectives.abscissa import DenseAbscissa, SparseAbscissa
from lsopt.objectives.scaling import gain_scales
from lsopt.search.state import Design, View
from lsopt.search.subspace import grown, krylov_vectors, projected

FIRST_TOLERANCE = 1e-6
"""The truncation error of the first small plant, on which the global search runs."""

MAX_WATCHED = 12


@record("plant-knowledge")
@dataclass(frozen=True, eq=False)
class Knowledge:
    open_loop: Modes
    shifts: tuple[complex, ...]
    model: Plant | None = None
    """The small plant that stands in for a large one."""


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
        model = self._model(pencil, basis, knowledge, FIRST_TOLERANCE)
        space = self.gains.space(gain_scales(model, self.gains.order))
        view = View(space, "projection", replace(knowledge, model=model), basis)
        return view if self.subspace else self.unprojected(view)

    def objective(self, view: View) -> Objective:
        if view.kind == "glance":
            return SparseAbscissa(self.system, self.gains, view.knowledge.shifts)
        return DenseAbscissa(view.knowledge.model or self.system.plant, self.gains)

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Array]:
        K = effective_gain(self.gains.matrix(x), self.system.plant.D)
        wanted = Wanted(min(self.gains.size + 2, 12))
        solution = self.system.solve(K, wanted, view.knowledge.shifts, spread, give_up_above=bar)
        modes = solution.modes
        return Design(x, modes.abscissa, modes.check != "none", bool(modes.stable), modes), solution.span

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
        model = self._model(pencil, basis, knowledge, 0.0)
        return replace(view, knowledge=replace(knowledge, model=model), basis=basis)

    def unprojected(self, view: View) -> View:
        return View(view.space, "glance", replace(view.knowledge, model=None))

    def _model(self, pencil: Pencil, basis: Array, knowledge: Knowledge, tolerance: float) -> Plant:
        modes = knowledge.open_loop
        poles = modes.leading(min(self.poles, modes.complete_count()))
        return reduced(projected(pencil, basis), knowledge.shifts[0].real, poles, tolerance)


def _standard_form(plant: Plant, modes: Modes) -> Plant:
    if plant.E is None:
        return plant
    shift = max(modes.abscissa, 0) + (float(np.median(np.abs(modes.values))) or 1.0)
    return reduced(plant, shift, modes.with_conjugates(), 0.0)
