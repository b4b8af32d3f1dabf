"""The task of minimizing the spectral abscissa of a plant without delays."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lsopt.eigen.modes import EPS, Modes, Wanted
from lsopt.eigen.reduction import compressed
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import Solution, System
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.plant import Plant
from lsopt.objectives.abscissa import DenseAbscissa, GlancedAbscissa, surfaces_of
from lsopt.objectives.scaling import gain_scales
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.diagnosis import find_obstacle, with_trapped_mode
from lsopt.tasks.listing import loop_facts, open_loop_facts, without_noise
from lsopt.tasks.movable import Movable
from lsopt.tasks.projection import first_projection, next_projection, tightened
from lsopt.tasks.reported import PlantSummary

RESOLUTION = 1e-7
"""Abscissas that differ by this share of the leading eigenvalues tie, as √ε blurs a double one."""

DEAR = 5e-3
"""The relative gap to the small plant that is not worth another check, if that needs complex shifts."""

LISTED = 12
"""The most eigenvalues that a result lists."""


Line = Callable[[Modes, Modes], float]
"""Given a loop's leading modes and the open loop's, the real part right of which all must be known."""

S = TypeVar("S", bound=Solution)


class Stabilization:
    def __init__(self, system: System, gains: Gains, subspace: bool, line: Line | None = None) -> None:
        self.system, self.gains, self.subspace, self.line = system, gains, subspace, line
        self.movable = Movable.of(system.plant, system.pencil.backend if system.pencil else None)

    def first_surrogate(self, spread: Spread) -> Surrogate:
        poles = open_loop_count(self.gains)
        solution = self.system.solve(np.zeros(self.system.plant.D.shape[::-1]), Wanted(poles), spread=spread)
        knowledge, basis = first_projection(self.system, poles, solution, spread)
        model = knowledge.model or self.system.plant
        scales = gain_scales(model if model.E is None else compressed(model, model.states), self.gains.order)
        kind, offset = "exact" if basis is None else "projection", float(solution.modes.discrete)
        space, bases = self.gains.space(scales), () if basis is None else (basis,)
        surrogate = Surrogate(space, kind, knowledge, bases, sketch=bool(bases), offset=offset)
        surrogate = replace(surrogate, far=self.gains.order > 0, agreement=DEAR if solution.axial else None)
        return surrogate if self.subspace or basis is None else self.unprojected(surrogate)

    def baseline(self, surrogate: Surrogate) -> Design | None:
        return open_loop_design(self.gains, surrogate)

    def objective(self, surrogate: Surrogate) -> Objective:
        if self.movable:
            return self.movable.floored(DenseAbscissa(self.movable.plant, self.gains))
        if surrogate.kind == "glance":
            return GlancedAbscissa(partial(self.system.glance, shifts=surrogate.knowledge.shifts), self.gains)
        return DenseAbscissa(surrogate.knowledge.model or self.system.plant, self.gains)

    def tighten(self, surrogate: Surrogate, value: float) -> tuple[Surrogate, float]:
        assert self.system.pencil is not None
        known = tightened(self.system, open_loop_count(self.gains), surrogate.knowledge, value)
        noise = EPS * self.system.pencil.typical_rate / max(abs(value), abs(known.open_loop.abscissa), 1e-300)
        return replace(surrogate, knowledge=known, sketch=not known.refinements), noise

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Array]:
        wanted = closed_loop_wanted(self.gains)
        bar = math.log1p(max(bar, -1 + 1e-16)) if surrogate.offset else bar
        known = surrogate.knowledge
        solve = partial(self.system.solve, self.gains.matrix(x), shifts=known.shifts, spread=spread)
        solution = widened(solve(wanted, give_up_above=bar), solve, self.line, known.open_loop)
        return design_of(self.gains, x, solution.modes), solution.span

    def refine(self, surrogate: Surrogate, design: Design, vectors: Array, spread: Spread) -> Surrogate:
        known, poles = surrogate.knowledge, open_loop_count(self.gains)
        if surrogate.kind == "glance":
            return replace(surrogate, knowledge=known.watching(complex(design.evidence.values[0])))
        if not surrogate.bases:
            return surrogate
        known, basis = next_projection(self.system, poles, known, surrogate.bases[0], vectors, design.value)
        return replace(surrogate, knowledge=known, bases=(basis,), sketch=False)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        known = replace(surrogate.knowledge, model=None)
        return replace(surrogate, kind="glance", knowledge=known, bases=(), sketch=False)

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        known, closed = surrogate.knowledge, design.evidence if design else None
        return [PlantSummary(known.open_loop, closed, known.model or known.projection)]

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        facts = controller_facts(
            self.gains, self.system.plant, self.system.channel_sizes(), surrogate, design, finished
        )
        obstacle, model = facts.get("obstacle"), surrogate.knowledge.projection or self.system.plant
        if obstacle and obstacle.controllable and obstacle.observable and not self.gains.order:
            open_loop, free = surrogate.knowledge.open_loop, self.gains.matrix(np.ones(self.gains.size)) != 0
            facts["obstacle"] = without_noise(
                with_trapped_mode(obstacle, model, open_loop, free), [open_loop]
            )
        return facts


def widened(solution: S, solve: Callable[[Wanted], S], line: Line | None, open_loop: Modes) -> S:
    """Solve a stable loop again, if eigenvalues are needed further left than its check has reached."""
    modes = solution.modes
    if line is None or not modes.stable or (needed := line(modes, open_loop)) >= modes.line:
        return solution
    with suppress(InputError):  # There may be too many.
        if (wider := solve(Wanted(right_of=needed - 1e-6 * abs(needed)))).modes.stable:
            return wider
    return solution


def open_loop_count(gains: Gains) -> int:
    """Each gain can move about one eigenvalue, so this many of the open loop's may come to matter."""
    return min(max(gains.size + 4, 8), 40)


def closed_loop_wanted(gains: Gains) -> Wanted:
    return Wanted(min(gains.size + 2, 12))


def uncertainty_of(modes: Modes) -> tuple[int, float, float]:
    """The leading mode that rounding may move furthest, by how much, and a difference too small to matter."""
    if modes.values.size == 0:
        return 0, 0.0, 0.0
    leads, sizes = modes.leads(modes.values), np.abs(modes.values - modes.discrete)
    i = int(np.argmax(leads + np.minimum(modes.errors, 0.1 * sizes)))
    return (
        i,
        float(modes.errors[i]) if leads[0] == modes.abscissa else 0.0,
        RESOLUTION * float(np.median(sizes[:6])),
    )


def design_of(gains: Gains, x: Array, modes: Modes) -> Design:
    (i, uncertainty, resolution), noise = uncertainty_of(modes), 0.0
    if uncertainty:
        surfaces = surfaces_of(modes.values, modes.inputs, modes.outputs, gains, modes.discrete)
        response = float(np.linalg.norm(surfaces.gradients[i] * x))
        noise = uncertainty / response if response else math.inf
    value = math.expm1(modes.abscissa) if modes.discrete else modes.abscissa
    return Design(x, value, modes.check != "none", bool(modes.stable), modes, uncertainty, noise, resolution)


def open_loop_design(gains: Gains, surrogate: Surrogate) -> Design | None:
    """The design at the start, if that is the open loop."""
    if gains.order or gains.matrix(surrogate.space.start).any():
        return None
    return design_of(gains, surrogate.space.start, surrogate.knowledge.open_loop)


def spectral_facts(open_loop: Modes, closed: Modes | None) -> dict[str, Any]:
    """The eigenvalues are listed as far as the check shows the list to have no gaps."""
    facts = open_loop_facts(open_loop)
    return facts if closed is None else facts | loop_facts([closed], min(LISTED, closed.complete_count()))


def controller_facts(
    gains: Gains,
    plant: Plant,
    sizes: tuple[Array, Array],
    surrogate: Surrogate,
    design: Design | None,
    finished: bool,
) -> dict[str, Any]:
    facts = spectral_facts(surrogate.knowledge.open_loop, design.evidence if design else None)
    if design is not None:
        facts |= {"controller": gains.controller(design.x), "pid": gains.pid(design.x)}
        facts["controller_delay"] = gains.delay(design.x) or None
        if finished:
            on_bound = surrogate.space.is_on_bound(design.x)
            loops = surrogate.knowledge.open_loop, design.evidence
            facts["obstacle"] = without_noise(
                find_obstacle(plant, sizes, *loops, gains.order, on_bound), loops
            )
    return facts
