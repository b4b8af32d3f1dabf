"""The task of minimizing the spectral abscissa of a plant without delays."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lsopt.eigen.modes import EPS, Modes, Wanted
from lsopt.eigen.reduction import compressed, reduced
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.subspace import grown, krylov_vectors, projected
from lsopt.eigen.system import Solution, System
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.objectives.abscissa import DenseAbscissa, GlancedAbscissa, surfaces_of
from lsopt.objectives.scaling import gain_scales
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.diagnosis import find_obstacle, find_trapped_mode
from lsopt.tasks.listing import loop_facts, open_loop_facts, without_noise
from lsopt.tasks.movable import Movable
from lsopt.tasks.reported import PlantSummary

log = logging.getLogger("lsopt")

TOLERANCES = (1e-5, 1e-9, 0.0)
"""The truncation errors of the first, the second and all later small plants. The global search runs on the
first, where the cost of an evaluation counts most."""

STATES_PER_ROUND = 30
"""Beside the open loop's leading poles, a small plant may have so many more states each round."""

RESOLUTION = 1e-7
"""Abscissas that differ by this share of the leading eigenvalues tie, as √ε blurs a double one."""

MAX_WATCHED = 12

LISTED = 12
"""The most eigenvalues that a result lists."""


Line = Callable[[Modes, Modes], float]
"""Given a loop's leading modes and the open loop's, the real part right of which all must be known."""

S = TypeVar("S", bound=Solution)


@record("plant-knowledge")
@dataclass(frozen=True, eq=False)
class Knowledge:
    open_loop: Modes
    shifts: tuple[complex, ...]
    model: Plant | None = None
    """The small plant that stands in for a large one."""
    refinements: int = 0
    projection: Plant | None = None
    """The plant on the subspace, of which `model` is the truncation."""

    def watching(self, missed: complex) -> "Knowledge":
        """From now on, glances also look beside an eigenvalue that they have missed."""
        return replace(self, shifts=(*self.shifts[: MAX_WATCHED - 1], missed + 0.05 * abs(missed)))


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
        knowledge = _with_model(replace(surrogate.knowledge, refinements=1), open_loop_count(self.gains))
        noise = (
            EPS * self.system.pencil.typical_rate / max(abs(value), abs(knowledge.open_loop.abscissa), 1e-300)
        )
        return replace(surrogate, knowledge=knowledge, sketch=False), noise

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
        known, basis = next_projection(self.system, poles, known, surrogate.bases[0], vectors)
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
            open_loop = surrogate.knowledge.open_loop
            facts["obstacle"] = without_noise(find_trapped_mode(model, open_loop), [open_loop]) or obstacle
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


def accuracy(refinements: int, channels: int = 1) -> tuple[float, int]:
    """The truncation error of a small plant, and its most states beside the leading poles.

    Each further moment of a transfer function takes a state for each of its `channels`.
    """
    size = STATES_PER_ROUND + refinements * max(STATES_PER_ROUND, 3 * channels)
    return TOLERANCES[min(refinements, len(TOLERANCES) - 1)], size


def first_projection(
    system: System, poles: int, solution: Solution, spread: Spread
) -> tuple[Knowledge, Array | None]:
    """From the open loop's `solution` of a large plant, build a small plant and its subspace."""
    knowledge = Knowledge(solution.modes, solution.shifts)
    if system.pencil is None:
        return knowledge, None
    blocks = [solution.span, *krylov_vectors(system.pencil, solution.shifts, spread)]
    return _projection(system, poles, knowledge, solution.span[:, :0], blocks)


def next_projection(
    system: System, poles: int, knowledge: Knowledge, basis: Array, vectors: Array
) -> tuple[Knowledge, Array]:
    return _projection(
        system, poles, replace(knowledge, refinements=knowledge.refinements + 1), basis, [vectors]
    )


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
        if finished:
            on_bound = surrogate.space.is_on_bound(design.x)
            loops = surrogate.knowledge.open_loop, design.evidence
            facts["obstacle"] = without_noise(
                find_obstacle(plant, sizes, *loops, gains.order, on_bound), loops
            )
    return facts


def _projection(
    system: System, poles: int, knowledge: Knowledge, basis: Array, blocks: list[Array]
) -> tuple[Knowledge, Array]:
    assert system.pencil is not None
    basis = grown(system.pencil, basis, blocks)
    return _with_model(
        replace(knowledge, projection=projected(system.pencil, basis, knowledge.shifts[0])), poles
    ), basis


def _with_model(knowledge: Knowledge, poles: int) -> Knowledge:
    assert knowledge.projection is not None
    modes, home = knowledge.open_loop, knowledge.shifts[0].real
    known = modes.leading(min(poles, modes.complete_count()))
    tolerance, most = accuracy(knowledge.refinements, min(knowledge.projection.D.shape))
    model = reduced(knowledge.projection, home, known, tolerance, most)
    log.info("the reduced model has %d states, at a truncation tolerance of %g", model.states, tolerance)
    return replace(knowledge, model=model)
