"""The small plant that stands in for a large one, and how it grows.

The large plant is projected on a subspace, and the projection is truncated: a structure's to its slow modes,
and any other's by balancing.
"""

import logging
import math
from dataclasses import dataclass, replace

from lsopt.eigen.modes import Modes
from lsopt.eigen.reduction import reduced
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.structure import ModalForm
from lsopt.eigen.subspace import KRYLOV_STEPS, grown, krylov_vectors, projected
from lsopt.eigen.system import Solution, System
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import record

log = logging.getLogger("lsopt")

TOLERANCES = (1e-5, 1e-9, 0.0)
"""The truncation errors of the first, the second and all later small plants. The global search runs on the
first, where the cost of an evaluation counts most."""

STATES_PER_ROUND = 30
"""Beside the open loop's leading poles, a small plant may have so many more states each round."""

AXIAL_VECTORS = 100
"""The most vectors that the first subspace takes from complex shifts."""

FIRST_MODES, MOST_MODES = 16, 60
"""Of a structure's small plant. Their number at most doubles at a time."""

REACH = 1.25
"""It has every mode that decays up to this many times as fast as the design. The search starts afresh if the
modes that decay more slowly than the design outnumber those that it had by this factor."""

LOOPS, SHAPE_TOLERANCE = 3, 1e-3
"""It also has the shapes of the latest closed loops, to an accuracy that starts at this and rises."""

MAX_WATCHED = 12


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
    modes: int | None = None
    """How many of its undamped modes the model keeps; None unless the subspace is one of shapes."""
    shapes: tuple[Array, ...] = ()
    """Those of the latest closed loops, in the coordinates of that subspace."""

    def watching(self, missed: complex) -> "Knowledge":
        """From now on, glances also look beside an eigenvalue that they have missed."""
        return replace(self, shifts=(*self.shifts[: MAX_WATCHED - 1], missed + 0.05 * abs(missed)))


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
    if system.structure:
        return _on_shapes(system, knowledge, None, solution.span, solution.modes.abscissa)
    axial = solution.axial[: AXIAL_VECTORS // (2 * KRYLOV_STEPS * sum(system.plant.D.shape))]
    blocks = [solution.span, *krylov_vectors(system.pencil, solution.shifts + axial, spread)]
    return _on_vectors(system, poles, knowledge, solution.span[:, :0], blocks)


def next_projection(
    system: System, poles: int, knowledge: Knowledge, basis: Array, vectors: Array, value: float
) -> tuple[Knowledge, Array]:
    """With the `vectors` of a closed loop whose abscissa is `value`."""
    knowledge = replace(knowledge, refinements=knowledge.refinements + 1)
    if system.structure:  # A checkpoint may hold another kind of subspace, which is then dropped.
        return _on_shapes(system, knowledge, basis if knowledge.modes else None, vectors, value)
    return _on_vectors(system, poles, knowledge, basis, [vectors])


def tightened(system: System, poles: int, knowledge: Knowledge, value: float) -> Knowledge:
    """With a finer truncation, for a design that promises `value`.

    It does not count as a refinement if the model has lacked many of the modes that limit such a design.
    """
    if knowledge.modes is None:
        return _balanced(replace(knowledge, refinements=1), poles)
    form = _modal_form(system, knowledge)
    needed = min(form.count_right_of(value), 2 * knowledge.modes, MOST_MODES)
    if needed > REACH * knowledge.modes:
        return _modal(replace(knowledge, modes=needed), form, math.inf)
    return _modal(replace(knowledge, refinements=1), form, value)


def _on_vectors(
    system: System, poles: int, knowledge: Knowledge, basis: Array, blocks: list[Array]
) -> tuple[Knowledge, Array]:
    assert system.pencil is not None
    basis = grown(system.pencil, basis, blocks)
    projection = projected(system.pencil, basis, knowledge.shifts[0])
    return _balanced(replace(knowledge, projection=projection), poles), basis


def _balanced(knowledge: Knowledge, poles: int) -> Knowledge:
    assert knowledge.projection is not None
    modes, home = knowledge.open_loop, knowledge.shifts[0].real
    known = modes.leading(min(poles, modes.complete_count()))
    tolerance, most = accuracy(knowledge.refinements, min(knowledge.projection.D.shape))
    model = reduced(knowledge.projection, home, known, tolerance, most)
    log.info("the reduced model has %d states, at a truncation tolerance of %g", model.states, tolerance)
    return replace(knowledge, model=model)


def _on_shapes(
    system: System, knowledge: Knowledge, basis: Array | None, shapes: Array, value: float
) -> tuple[Knowledge, Array]:
    structure = system.structure
    assert structure is not None
    basis = structure.grown(structure.krylov_shapes(knowledge.shifts[0]) if basis is None else basis, shapes)
    knowledge = replace(
        knowledge,
        projection=structure.projected(basis),
        modes=knowledge.modes or FIRST_MODES,
        shapes=(*knowledge.shapes, structure.group.inner(basis, shapes))[-LOOPS:],
    )
    return _modal(knowledge, _modal_form(system, knowledge), value), basis


def _modal_form(system: System, knowledge: Knowledge) -> ModalForm:
    assert system.structure is not None and knowledge.projection is not None
    return ModalForm(knowledge.projection, (knowledge.projection.states - system.structure.others.size) // 2)


def _modal(knowledge: Knowledge, form: ModalForm, value: float) -> Knowledge:
    assert knowledge.modes is not None
    needed = form.count_right_of(min(value, REACH * value))
    count, stage = max(knowledge.modes, min(needed, 2 * knowledge.modes, MOST_MODES)), knowledge.refinements
    tolerance = SHAPE_TOLERANCE / 10 ** min(max(stage - 2, 0), 4)
    model = form.truncated(count, min(1 + stage, 3), knowledge.shapes, tolerance)
    log.info("the reduced model has %d states, with the %d slowest modes", model.states, count)
    return replace(knowledge, model=model, modes=count)
