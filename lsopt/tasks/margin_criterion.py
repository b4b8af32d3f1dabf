"""The disk margin of one plant as a specification, and the margins that a result states."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.closing import at_design
from lsopt.model.errors import LsoptError
from lsopt.model.gains import Gains
from lsopt.model.margins import Margins
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.model.spec import Measure, Spec
from lsopt.norms.disk_figure import DiskFigure
from lsopt.norms.margins import MODEL_ERROR, Found, MarginFinder, without_feedback
from lsopt.search.state import Surrogate
from lsopt.specs.figure import Figure, Scaled
from lsopt.tasks.direct import Direct
from lsopt.tasks.reported import PlantSummary

WATCHED, SAME_PEAK = 8, 0.02
"""The search watches so many peaks of past checks. A new one replaces any within this share of it."""

FAR_SHORT = 0.5
"""A first design below this share of the good value is not worth a reading on the full plant."""


@record("disk-knowledge")
@dataclass(frozen=True, eq=False)
class DiskKnowledge:
    watched: Array
    model: Plant | None = None
    """What stands in for a large plant."""
    x: Array | None = None
    """The controller's variables at the last check, which found them to stabilize."""


class MarginCriterion(Direct):
    def __init__(
        self, spec: Spec, plant_index: int, plant: Plant, gains: Gains, backend: Backend | None
    ) -> None:
        super().__init__(spec, plant_index)
        self.gains, self.finder = gains, MarginFinder(plant, gains.order, backend)
        self._last: tuple[DiskKnowledge, Objective] | None = None

    def initial(self, space: Space, model: Plant | None = None) -> Surrogate:
        """A reduced `model` may serve until a design comes near the margin."""
        return Surrogate(
            space,
            "projection",
            DiskKnowledge(np.empty(0), model if self.finder.is_large and self.gains.delays is None else None),
        )

    def objective(self, surrogate: Surrogate) -> Figure:
        return Scaled(self.spec, self.shortfall(surrogate), self.gains.size, sign=-1.0)

    def shortfall(self, surrogate: Surrogate) -> Objective:
        """Minus the disk margin, with a surface for each peak."""
        known = surrogate.knowledge
        if self._last is None or self._last[0] is not known:
            model = known.model or at_design(self.finder.plant, self.gains, known.x)
            peaks = DiskFigure(model, self.gains, known.x, known.watched)
            self._last = known, _Inverse(peaks, 1 + MODEL_ERROR if known.model else 1.0)
        return self._last[1]

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Measure, Any]:
        known, K = surrogate.knowledge, self.gains.matrix(x[: self.gains.size])
        finder, found = self.finder, None
        if self.gains.delays is not None:
            finder = MarginFinder(at_design(finder.plant, self.gains, x), finder.order, finder.backend)
        try:
            if known.x is None and known.model is not None:
                found = finder.from_model(known.model, K, modes, spread)
            if found is None or found.margins.disk > FAR_SHORT * self.spec.good:
                found = finder.find(K, modes, spread, next(iter(surrogate.bases), None), known.watched)
        except np.linalg.LinAlgError as error:
            if known.x is None:
                raise LsoptError(f"the disk margin cannot be computed: {error}") from None
            return Measure(0.0, self.spec.good, self.spec.bad, "none"), None
        own = found.margins
        details = ("frequency", own.frequency), ("delay", own.delay)
        return Measure(own.disk, self.spec.good, self.spec.bad, own.check, details), found

    def refine(self, surrogate: Surrogate, x: Array, findings: Found | None) -> Surrogate:
        if findings is None:
            return surrogate
        new, old = (
            findings.peaks[(findings.peaks > 0) & (findings.peaks < math.inf)],
            surrogate.knowledge.watched,
        )
        kept = old[(np.abs(old[:, None] - new) > SAME_PEAK * new).all(axis=1)]
        known = DiskKnowledge(np.append(new, kept)[:WATCHED], findings.model, x[: self.gains.size].copy())
        return replace(surrogate, knowledge=known, bases=() if findings.basis is None else (findings.basis,))

    def summary(self, summary: PlantSummary, surrogate: Surrogate, reading: Measure | None) -> PlantSummary:
        if reading is None or not (details := dict(reading.details)):
            return summary
        return summary._replace(margins=Margins.of(reading.value, check=reading.check, **details))


class _Inverse:
    def __init__(self, peaks: Objective, factor: float) -> None:
        self.peaks, self.factor = peaks, factor

    def evaluate(self, x: Array) -> Surfaces:
        own = self.peaks.evaluate(x)
        if own.value == math.inf:
            return own
        margins = 1 / (self.factor * own.values)
        return Surfaces(-margins, own.gradients * (margins / own.values)[:, None])


def margin_facts(
    plants: tuple[Plant, ...],
    summaries: list[PlantSummary],
    K: Array,
    backend: Backend | None,
    spread: Spread,
    in_haste: bool = False,
) -> tuple[Margins | None, tuple[str, ...]]:
    """The margins of a stable loop, or else a warning. Collective.

    A large plant's come from the search's model. If there is none, or if the full plant contradicts it, they
    come from a projection of their own, but not `in_haste`.
    """

    def of_one(plant: Plant, summary: PlantSummary) -> Margins:
        if summary.margins is not None:
            return summary.margins
        if not K[: plant.inputs].any():
            return without_feedback()
        finder, modes = MarginFinder(plant, len(K) - plant.inputs, backend), summary.closed_loop
        assert modes is not None
        model = summary.at_any_frequency
        if finder.is_large and model is not None and (in_haste or not finder.has_masses):
            margins = finder.from_model(model, K, modes, spread).margins
            if margins.check != "none" or in_haste:
                return margins
        return finder.find(K, modes, spread).margins

    try:
        return Margins.worst([of_one(*pair) for pair in zip(plants, summaries, strict=True)]), ()
    except (np.linalg.LinAlgError, LsoptError, MemoryError) as error:
        return None, (f"the margins cannot be computed: {error}",)
