"""The task of minimizing figures of the closed loop, such as a norm, among the controllers that stabilize it.

If the start is not stable, a preliminary stage lowers the abscissa until it is. After that every design is
checked for stability on the full plant before its figures are read.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.records import record
from lsopt.objectives.scaling import time_scale
from lsopt.objectives.stable import WhileStable
from lsopt.search.state import Design, Surrogate
from lsopt.search.task import NextStage
from lsopt.tasks.composite import Parts, joined, parts_of
from lsopt.tasks.criterion import Criterion
from lsopt.tasks.reported import PlantSummary, StabilityTask

STABLE_ENOUGH, MARGIN = 1e-2, 1e-6
"""The decay rates that end the preliminary stage, and that the search keeps, relative to the plant's own."""

AGREEMENT = 1e-5
"""The relative gap to the check at which the main stage may end. A norm is smooth, so this is in reach."""

MISJUDGED = 0.1
"""The relative error of the abscissa at which its model must learn."""


@record("guarded-stage")
@dataclass(frozen=True, eq=False)
class Stage:
    parts: Parts
    """The surrogate of the abscissa, then that of each criterion."""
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
    """One for each criterion, if the loop is stable."""


class GuardedTask(ABC):
    """A subclass says how its criteria make up one objective. Further variables may follow the gains."""

    first_terms: Any = None

    def __init__(self, stability: StabilityTask, criteria: Sequence[Criterion]) -> None:
        self.stability, self.criteria = stability, criteria
        self.tighten = stability.tighten  # Only a preliminary stage is a sketch.

    @abstractmethod
    def combined(self, surrogate: Surrogate, abscissa: Objective) -> Objective:
        """The objective where the loop is stable."""

    @abstractmethod
    def value(self, readings: Sequence[Any], loop: Design, x: Array, terms: Any) -> float: ...

    @abstractmethod
    def own_facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]: ...

    def main_stage(self, poles: Surrogate) -> Surrogate:
        """The space and the effort of the search, given the surrogate of the abscissa."""
        return replace(poles, offset=0.0, agreement=AGREEMENT)

    def initial_parts(self, space: Space, poles: Surrogate) -> list[Surrogate]:
        return [criterion.initial(space) for criterion in self.criteria]

    def is_bound(self, readings: Sequence[Any]) -> bool:
        """Whether the value of these readings is known to be no lower than the truth."""
        return all(reading.check != "none" for reading in readings)

    def misjudges(self, surrogate: Surrogate, design: Design) -> bool:
        """Whether the model of the abscissa must learn from a stable design."""
        loop = design.evidence.loop
        expected = self.stability.objective(surrogates_of(surrogate)[0]).evaluate(loop.x).value
        return abs(expected - loop.value) > MISJUDGED * abs(loop.value)

    def first_surrogate(self, spread: Spread) -> Surrogate:
        surrogate = self.stability.first_surrogate(spread)
        start = self.stability.baseline(surrogate)
        if start is None or start.acceptable:
            with suppress(InputError):  # The start may be ill-posed.
                start = self.stability.confirm(surrogate, surrogate.space.start, 0.0, spread)[0]
        if start is not None and start.acceptable:
            return self._first_stage(surrogate, start, spread)
        return replace(surrogate, prelude=True, goal=-STABLE_ENOUGH * self._rate(surrogate))

    def baseline(self, surrogate: Surrogate) -> Design | None:
        return surrogate.knowledge.first if surrogate.guarded else self.stability.baseline(surrogate)

    def next_stage(self, surrogate: Surrogate, best: Design, spread: Spread) -> NextStage:
        if surrogate.guarded or not best.acceptable:
            return None
        surrogate = self._first_stage(replace(surrogate, prelude=False, goal=None), best, spread)
        return replace(surrogate, seeds=(surrogate.knowledge.first.x,)), surrogate.knowledge.first

    def objective(self, surrogate: Surrogate) -> Objective:
        if not surrogate.guarded:
            return self.stability.objective(surrogate)
        poles = surrogates_of(surrogate)[0]
        abscissa, margin = self.stability.objective(poles), surrogate.knowledge.margin
        return WhileStable(self.combined(surrogate, abscissa), abscissa, poles.space.size, margin)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        if not surrogate.guarded:
            return self.stability.confirm(surrogate, x, bar, spread)
        poles, *own = surrogates_of(surrogate)
        loop, vectors = self.stability.confirm(poles, x[: poles.space.size].copy(), 0.0, spread)
        design, findings = self._measured(own, x, loop, surrogate.knowledge.terms, spread)
        return design, (vectors, findings)

    def refine(self, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
        if not surrogate.guarded:
            return self.stability.refine(surrogate, design, findings, spread)
        poles, *own = surrogates_of(surrogate)
        if not design.acceptable or self.misjudges(surrogate, design):
            poles = self.stability.refine(poles, design.evidence.loop, findings[0], spread)
        return _with_parts(surrogate, [poles, *self._refined(own, design, findings[1])])

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        if not surrogate.guarded:
            return self.stability.unprojected(surrogate)
        poles, *own = surrogates_of(surrogate)
        pairs = zip(self.criteria, own, strict=True)
        return _with_parts(surrogate, [poles, *(criterion.unprojected(part) for criterion, part in pairs)])

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        if not surrogate.guarded:
            return self.stability.summaries(surrogate, design)
        poles, *parts = surrogates_of(surrogate)
        each = self.stability.summaries(poles, design and design.evidence.loop)
        readings = design.evidence.readings if design else ()
        for criterion, part, reading in zip_longest(self.criteria, parts, readings):
            each[criterion.plant_index] = criterion.summary(each[criterion.plant_index], part, reading)
        return each

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if surrogate.guarded and design is not None:
            facts = self.stability.facts(surrogates_of(surrogate)[0], design.evidence.loop, False)
        else:
            facts = self.stability.facts(surrogate, design, finished) | {"value": None}
            facts |= {"status": "infeasible"} if finished else {}
        return facts | {"plant_values": None} | self.own_facts(surrogate, design, finished)

    def _rate(self, poles: Surrogate) -> float:
        """The rate of the slowest plant's leading modes."""
        open_loops = (own.open_loop for own in self.stability.summaries(poles, None))
        return min(time_scale(modes.values - modes.discrete) or 1.0 for modes in open_loops)

    def _first_stage(self, poles: Surrogate, loop: Design, spread: Spread) -> Surrogate:
        if poles.sketch:
            poles = replace(self.stability.tighten(poles, loop.value)[0], sketch=False)
        surrogate = self.main_stage(poles)
        x = surrogate.space.start.copy()
        x[: loop.x.size] = loop.x
        own = self.initial_parts(surrogate.space, poles)
        first, findings = self._measured(own, x, loop, self.first_terms, spread)
        margin = min(MARGIN * self._rate(poles), -loop.value / 100)
        stage = Stage(Parts((), ()), first, margin, self.first_terms)
        parts = [poles, *self._refined(own, first, findings)]
        return _with_parts(replace(surrogate, knowledge=stage, guarded=True), parts)

    def _measured(
        self, parts: Sequence[Surrogate], x: Array, loop: Design, terms: Any, spread: Spread
    ) -> tuple[Design, list[Any]]:
        if not loop.acceptable:
            return Design(x, math.inf, False, False, Evidence(loop)), []
        pairs = zip(self.criteria, parts, strict=True)
        found = [own.read(part, x, modes_of(loop, own.plant_index), spread) for own, part in pairs]
        readings = tuple(reading for reading, _ in found)
        value, checked = self.value(readings, loop, x, terms), self.is_bound(readings)
        return Design(x, value, checked, True, Evidence(loop, readings)), [findings for _, findings in found]

    def _refined(self, parts: list[Surrogate], design: Design, findings: Sequence[Any]) -> list[Surrogate]:
        if not design.acceptable:
            return parts
        triples = zip(self.criteria, parts, findings, strict=True)
        return [criterion.refine(part, design.x, own) for criterion, part, own in triples]


def modes_of(loop: Design, plant_index: int) -> Modes:
    return loop.evidence[plant_index].evidence if isinstance(loop.evidence, tuple) else loop.evidence


def surrogates_of(surrogate: Surrogate) -> list[Surrogate]:
    """That of the abscissa, then that of each criterion."""
    return parts_of(replace(surrogate, knowledge=surrogate.knowledge.parts))


def _with_parts(surrogate: Surrogate, parts: Sequence[Surrogate]) -> Surrogate:
    whole = joined(parts)
    stage = replace(surrogate.knowledge, parts=whole.knowledge)
    return replace(surrogate, kind=whole.kind, bases=whole.bases, knowledge=stage)
