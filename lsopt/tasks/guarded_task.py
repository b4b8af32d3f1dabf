"""The task of minimizing figures of the closed loop, such as a norm, among the controllers that stabilize it.

If the start is not stable, a prelude lowers the abscissa until it is. After that every design is checked for
stability on the full plant before its figures are read.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.records import record
from lsopt.objectives.scaling import time_scale
from lsopt.objectives.stable import WhileStable
from lsopt.search.state import Design, View
from lsopt.search.task import Task
from lsopt.tasks.composite import Parts, joined, parts_of
from lsopt.tasks.gauge import Gauge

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
    terms: Any = None
    """The subclass's own record of how the figures are weighed."""


@record("guarded-evidence")
@dataclass(frozen=True, eq=False)
class Evidence:
    loop: Design
    """What the check of stability says. Its variables are the gains alone."""
    readings: tuple[Any, ...] = ()
    """One for each gauge, if the loop is stable."""


class GuardedTask(ABC):
    """A subclass says how its gauges make up one objective. It may have further variables after the gains."""

    first_terms: Any = None

    def __init__(self, stability: Task, gauges: Sequence[Gauge]) -> None:
        self.stability, self.gauges = stability, gauges

    @abstractmethod
    def combined(self, view: View, abscissa: Objective) -> Objective:
        """The objective where the loop is stable."""

    @abstractmethod
    def value(self, readings: Sequence[Any], x: Array, terms: Any) -> float: ...

    @abstractmethod
    def own_facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]: ...

    def opening(self, poles: View) -> View:
        """The space and the effort of the search, given the view of the abscissa."""
        return replace(poles, offset=0.0, agreement=AGREEMENT)

    def blanks(self, space: Space, poles: View) -> list[View]:
        return [gauge.blank(space) for gauge in self.gauges]

    def vouches(self, readings: Sequence[Any]) -> bool:
        """Whether the value of these readings is known to be no lower than the truth."""
        return all(reading.check != "none" for reading in readings)

    def misjudges(self, view: View, design: Design) -> bool:
        """Whether the model of the abscissa must learn from a stable design."""
        loop = design.evidence.loop
        expected = self.stability.objective(views_of(view)[0]).evaluate(loop.x).value
        return abs(expected - loop.value) > MISJUDGED * abs(loop.value)

    def survey(self, spread: Spread) -> View:
        view = self.stability.survey(spread)
        start = self.stability.baseline(view)
        if start is None or start.acceptable:
            with suppress(InputError):  # The start may be ill-posed.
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
        return replace(view, seeds=(view.knowledge.first.x,)), view.knowledge.first

    def objective(self, view: View) -> Objective:
        if not view.guarded:
            return self.stability.objective(view)
        poles = views_of(view)[0]
        abscissa = self.stability.objective(poles)
        return WhileStable(self.combined(view, abscissa), abscissa, poles.space.size, view.knowledge.margin)

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        if not view.guarded:
            return self.stability.confirm(view, x, bar, spread)
        poles, *own = views_of(view)
        loop, vectors = self.stability.confirm(poles, x[: poles.space.size].copy(), 0.0, spread)
        design, findings = self._measured(own, x, loop, view.knowledge.terms, spread)
        return design, (vectors, findings)

    def improve(self, view: View, design: Design, findings: Any, spread: Spread) -> View:
        if not view.guarded:
            return self.stability.improve(view, design, findings, spread)
        poles, *own = views_of(view)
        if not design.acceptable or self.misjudges(view, design):
            poles = self.stability.improve(poles, design.evidence.loop, findings[0], spread)
        return _with_views(view, [poles, *self._improved(own, design, findings[1])])

    def sharpen(self, view: View, value: float) -> tuple[View, float]:
        return self.stability.sharpen(view, value)  # Only a prelude is a sketch.

    def unprojected(self, view: View) -> View:
        if not view.guarded:
            return self.stability.unprojected(view)
        poles, *own = views_of(view)
        return _with_views(
            view, [poles, *(g.unprojected(part) for g, part in zip(self.gauges, own, strict=True))]
        )

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        if view.guarded and design is not None:
            facts = self.stability.facts(views_of(view)[0], design.evidence.loop, False)
        else:
            facts = self.stability.facts(view, design, finished) | {"value": None}
            facts |= {"status": "infeasible"} if finished else {}
        return facts | {"plant_values": None} | self.own_facts(view, design, finished)

    def _first_stage(self, poles: View, loop: Design, spread: Spread) -> View:
        if poles.sketch:
            poles = self.stability.sharpen(poles, loop.value)[0]
        view = self.opening(poles)
        x = view.space.start.copy()
        x[: loop.x.size] = loop.x
        own = self.blanks(view.space, poles)
        first, findings = self._measured(own, x, loop, self.first_terms, spread)
        stage = Stage(Parts((), ()), first, min(MARGIN * _rate(poles), -loop.value / 100), self.first_terms)
        return _with_views(
            replace(view, knowledge=stage, guarded=True), [poles, *self._improved(own, first, findings)]
        )

    def _measured(
        self, views: Sequence[View], x: Array, loop: Design, terms: Any, spread: Spread
    ) -> tuple[Design, list[Any]]:
        if not loop.acceptable:
            return Design(x, math.inf, False, False, Evidence(loop)), []
        found = [
            gauge.read(view, x, modes_of(loop, gauge.plant_index), spread)
            for gauge, view in zip(self.gauges, views, strict=True)
        ]
        readings = tuple(reading for reading, _ in found)
        design = Design(
            x, self.value(readings, x, terms), self.vouches(readings), True, Evidence(loop, readings)
        )
        return design, [findings for _, findings in found]

    def _improved(self, views: Sequence[View], design: Design, findings: Sequence[Any]) -> list[View]:
        if not design.acceptable:
            return list(views)
        return [
            g.improve(view, design.x, own) for g, view, own in zip(self.gauges, views, findings, strict=True)
        ]


def modes_of(loop: Design, plant_index: int) -> Modes:
    return loop.evidence[plant_index].evidence if isinstance(loop.evidence, tuple) else loop.evidence


def open_loops(poles: View) -> list[Modes]:
    """Of each plant."""
    views = poles.knowledge.views if isinstance(poles.knowledge, Parts) else [poles]
    return [view.knowledge.open_loop for view in views]


def views_of(view: View) -> list[View]:
    """That of the abscissa, then that of each gauge."""
    return parts_of(replace(view, knowledge=view.knowledge.parts))


def _with_views(view: View, parts: Sequence[View]) -> View:
    whole = joined(parts)
    return replace(
        view, kind=whole.kind, bases=whole.bases, knowledge=replace(view.knowledge, parts=whole.knowledge)
    )


def _rate(poles: View) -> float:
    """The rate of the slowest plant's leading modes."""
    return min(time_scale(modes.values - modes.discrete) or 1.0 for modes in open_loops(poles))
