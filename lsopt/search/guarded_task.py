"""The task of minimizing figures of the closed loop, such as a norm, among the controllers that stabilize it.

If the start is not stable, a prelude lowers the abscissa until it is. After that every design is checked for
stability on the full plant before its figures are read.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.records import record
from lsopt.norms.quantity import Reading
from lsopt.objectives.scaling import time_scale
from lsopt.objectives.stable import WhileStable
from lsopt.search.composite import Parts, joined, parts_of
from lsopt.search.gauge import Gauge
from lsopt.search.state import Design, View
from lsopt.search.task import Task

STABLE_ENOUGH, MARGIN = 1e-2, 1e-6
"""The decay rates at which the prelude ends, and which the search keeps, relative to the plant's own rate."""

AGREEMENT = 1e-5

MISJUDGED = 0.1
"""The relative error of the abscissa at which its model must learn."""


@record("guarded-stage")
@dataclass(frozen=True, eq=False)
class Stage:
    parts: Parts
    """The view of the abscissa, then that of each gauge."""
    first: Design
    """The first stabilizing design."""
    margin: float


@record("guarded-evidence")
@dataclass(frozen=True, eq=False)
class Evidence:
    loop: Design
    """What the check of stability says."""
    readings: tuple[Reading, ...] = ()
    """One for each gauge, if the loop is stable."""


class Goal(Protocol):
    """How the gauges make up one objective."""

    def objective(self, parts: Sequence[Objective]) -> Objective: ...

    def value(self, readings: Sequence[Reading], x: Array) -> float: ...

    def facts(self, design: Design | None, first: Design | None) -> dict[str, Any]:
        """Its own fields of the result. The designs are stable, or None."""


class GuardedTask:
    def __init__(self, stability: Task, gauges: Sequence[Gauge], goal: Goal) -> None:
        self.stability, self.gauges, self.goal = stability, gauges, goal

    def survey(self, spread: Spread) -> View:
        view = self.stability.survey(spread)
        start = self.stability.baseline(view)
        if start is None and view.space.start.any():
            with suppress(InputError):
                start = self.stability.confirm(view, view.space.start, 0.0, spread)[0]
        if start is not None and start.acceptable:
            return self._first_stage(view, start, spread)
        return replace(view, prelude=True, goal=-STABLE_ENOUGH * _rate(view))

    def baseline(self, view: View) -> Design | None:
        return view.knowledge.first if view.guarded else self.stability.baseline(view)

    def sequel(self, view: View, best: Design, spread: Spread) -> tuple[View, Design] | None:
        if view.guarded or not best.acceptable:
            return None
        view = self._first_stage(replace(view, prelude=False, goal=None), best, spread)
        return replace(view, seeds=(best.x,)), view.knowledge.first

    def objective(self, view: View) -> Objective:
        if not view.guarded:
            return self.stability.objective(view)
        poles, *own = _parts(view)
        parts = [gauge.objective(part) for gauge, part in zip(self.gauges, own, strict=True)]
        return WhileStable(self.goal.objective(parts), self.stability.objective(poles), view.knowledge.margin)

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        if not view.guarded:
            return self.stability.confirm(view, x, bar, spread)
        poles, *own = _parts(view)
        loop, vectors = self.stability.confirm(poles, x, 0.0, spread)
        design, findings = self._measured(own, loop, spread)
        return design, (vectors, findings)

    def improve(self, view: View, design: Design, findings: Any, spread: Spread) -> View:
        if not view.guarded:
            return self.stability.improve(view, design, findings, spread)
        (poles, *own), loop = _parts(view), design.evidence.loop
        expected = self.stability.objective(poles).evaluate(design.x).value
        if not loop.acceptable or abs(expected - loop.value) > MISJUDGED * abs(loop.value):
            poles = self.stability.improve(poles, loop, findings[0], spread)
        return _joined(view, [poles, *self._improved(own, design, findings[1])])

    def sharpen(self, view: View, value: float) -> tuple[View, float]:
        return self.stability.sharpen(view, value)  # Only a prelude is a sketch.

    def unprojected(self, view: View) -> View:
        if not view.guarded:
            return self.stability.unprojected(view)
        poles, *own = _parts(view)
        return _joined(
            view, [poles, *(g.unprojected(part) for g, part in zip(self.gauges, own, strict=True))]
        )

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        if view.guarded and design is not None:
            facts = self.stability.facts(_parts(view)[0], design.evidence.loop, finished)
            return facts | {"obstacle": None} | self.goal.facts(design, view.knowledge.first)
        facts = self.stability.facts(view, design, finished) | {"value": None, "plant_values": None}
        return facts | ({"status": "infeasible"} if finished else {}) | self.goal.facts(None, None)

    def _first_stage(self, poles: View, loop: Design, spread: Spread) -> View:
        if poles.sketch:
            poles = self.stability.sharpen(poles, loop.value)[0]
        own = [gauge.blank(poles.space) for gauge in self.gauges]
        first, findings = self._measured(own, loop, spread)
        view = joined([poles, *self._improved(own, first, findings)])
        margin = min(MARGIN * _rate(poles), -loop.value / 100)
        return replace(
            view,
            knowledge=Stage(view.knowledge, first, margin),
            guarded=True,
            offset=0.0,
            agreement=AGREEMENT,
        )

    def _measured(self, views: Sequence[View], loop: Design, spread: Spread) -> tuple[Design, list[Any]]:
        if not loop.acceptable:
            return Design(loop.x, math.inf, False, False, Evidence(loop)), []
        found = [
            gauge.read(view, loop.x, modes_of(loop, gauge.plant_index), spread)
            for gauge, view in zip(self.gauges, views, strict=True)
        ]
        readings = tuple(reading for reading, _ in found)
        checked = all(reading.check != "none" for reading in readings)
        design = Design(loop.x, self.goal.value(readings, loop.x), checked, True, Evidence(loop, readings))
        return design, [findings for _, findings in found]

    def _improved(self, views: Sequence[View], design: Design, findings: Sequence[Any]) -> list[View]:
        if not design.acceptable:
            return list(views)
        return [
            g.improve(view, design.x, own) for g, view, own in zip(self.gauges, views, findings, strict=True)
        ]


def modes_of(loop: Design, plant_index: int) -> Modes:
    return loop.evidence[plant_index].evidence if isinstance(loop.evidence, tuple) else loop.evidence


def _parts(view: View) -> list[View]:
    return parts_of(replace(view, knowledge=view.knowledge.parts))


def _joined(view: View, parts: Sequence[View]) -> View:
    whole = joined(parts)
    return replace(
        view, kind=whole.kind, bases=whole.bases, knowledge=replace(view.knowledge, parts=whole.knowledge)
    )


def _rate(view: View) -> float:
    """The rate of the slowest plant's leading modes."""
    views = view.knowledge.views if isinstance(view.knowledge, Parts) else [view]
    return min(
        time_scale((modes := part.knowledge.open_loop).values - modes.discrete) or 1.0 for part in views
    )
