"""The task of meeting several specifications."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.problem import Problem
from lsopt.model.results import Standing
from lsopt.model.settings import Settings
from lsopt.model.spec import ROLES, SIMULATED, Measure, Spec
from lsopt.objectives.combined import Worst
from lsopt.search.state import Design, Surrogate
from lsopt.search.task import NextStage
from lsopt.specs.figure import Figure
from lsopt.specs.ranking import LIFT, Penalty, Ranked, ranked
from lsopt.specs.support import require_specifiable, variables_of
from lsopt.tasks.direct import Direct
from lsopt.tasks.guarded_task import GuardedTask, modes_of, surrogates_of
from lsopt.tasks.solvers import stability_task
from lsopt.tasks.spec_criteria import OfPoles, criteria_of

AGREEMENT, SIMULATED_AGREEMENT = 1e-7, 1e-2
"""Between the models and the check, in normalized units."""

OVERSTATED, COSTLY_OVERSTATED, MAX_REFINEMENTS = 1e-6, 0.1, 4
"""By how much a model must overstate a specification to learn at the end, and how often it may."""

NUDGE = 0.01

TIED = 0.02
"""A specification this close to the worst of its class, or to its bound, limits the design."""


def require_supported(problem: Problem, settings: Settings) -> None:
    require_specifiable(problem, settings.subspace)


class SpecTask(GuardedTask):
    first_terms = Penalty()
    criteria: Sequence[Direct]

    def __init__(self, problem: Problem, settings: Settings, backend: Backend | None) -> None:
        self.specs, self.variables, subspace = problem.specs, variables_of(problem), settings.subspace
        criteria = criteria_of(problem, self.variables, subspace, backend)
        lines = [partial(self._line, i) for i in range(len(problem.plants))]
        super().__init__(stability_task(problem, self.variables.gains, subspace, backend, lines), criteria)
        self.roles = [criterion.spec.role for criterion in criteria]
        self.last = max(self.roles, key=ROLES.index)
        self.is_costly = any(spec.kind in SIMULATED for spec in self.specs) and any(
            plant.is_delayed or plant.actuators for plant in problem.plants
        )

    def main_stage(self, poles: Surrogate) -> Surrogate:
        agreement = (SIMULATED_AGREEMENT if self.is_costly else AGREEMENT) / LIFT
        space = self.variables.space(poles.space)
        return replace(poles, space=space, offset=-LIFT, agreement=agreement, frugal=self.is_costly)

    def initial_parts(self, space: Space, poles: Surrogate) -> list[Surrogate]:
        before = self.stability.summaries(poles, None)
        return [
            Surrogate(space, "exact", before[criterion.plant_index].open_loop)
            if isinstance(criterion, OfPoles)
            else criterion.initial(space)
            for criterion in self.criteria
        ]

    def combined(self, surrogate: Surrogate, abscissa: Objective) -> Objective:
        return Ranked(self._figures(surrogate, abscissa), self.roles, surrogate.knowledge.terms)

    def value(self, readings: Sequence[Measure], loop: Design, x: Array, terms: Penalty) -> float:
        parts = [Surfaces(np.array([reading.assured]), np.zeros((1, 0))) for reading in readings]
        return ranked(parts, self.roles, terms).value

    def is_bound(self, readings: Sequence[Measure]) -> bool:
        """A penalty understates a violation, so a design that has one must not count as reaching a target."""
        pairs = zip(readings, self.roles, strict=True)
        return super().is_bound(readings) and all(
            own.assured <= 0 for own, role in pairs if role != self.last
        )

    def misjudges(self, surrogate: Surrogate, design: Design) -> bool:
        triples = zip(self.criteria, self._figures(surrogate), design.evidence.readings, strict=True)
        return super().misjudges(surrogate, design) or any(
            abs(figure.evaluate(design.x).value - reading.normalized) > (surrogate.agreement or 0)
            for criterion, figure, reading in triples
            if isinstance(criterion, OfPoles)
        )

    def next_stage(self, surrogate: Surrogate, best: Design, spread: Spread) -> NextStage:
        """Go on with a stricter penalty while a constraint is violated, or with models that held it back."""
        if not surrogate.guarded:
            return super().next_stage(surrogate, best, spread)
        if (terms := self._stricter(surrogate, best)) is None:
            terms = surrogate.knowledge.terms
            if terms.lessons >= MAX_REFINEMENTS or not self._is_held_back(surrogate, best):
                return None
            terms = replace(terms, lessons=terms.lessons + 1)
            surrogate = self.refine(surrogate, *self.confirm(surrogate, best.x, 0.0, spread), spread)
        # Once the weight is high, a first design that met the constraints beats a later one that does not.
        rivals = best, surrogate.knowledge.first
        designs = (
            replace(own, value=self.value(own.evidence.readings, own.evidence.loop, own.x, terms))
            for own in rivals
        )
        best = min(designs, key=lambda design: design.value)
        # Where eigenvalues collide, no step leads away from the design itself, so a neighbour runs beside it.
        nudge = NUDGE * np.random.default_rng(0).standard_normal(best.x.size)
        seeds = (best.x,) if self.is_costly else (best.x, best.x * (1 + nudge))
        stage = replace(surrogate.knowledge, terms=terms)
        return replace(surrogate, knowledge=stage, seeds=seeds, local=True), best

    def standings(self, surrogate: Surrogate, x: Array) -> tuple[Standing, ...]:
        """As the models see them at a point of the search."""
        if not surrogate.guarded or surrogate.kind == "glance":
            return self._standings([None] * len(self.criteria))
        measures = [figure.measure(x) for figure in self._figures(surrogate)]
        is_exact = surrogate.kind == "exact"
        return self._standings([own if is_exact else replace(own, check="none") for own in measures])

    def own_facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if design is None or not surrogate.guarded:
            return {"specs": self._standings([self._unstable(own, design) for own in self.criteria])}
        first, standings = surrogate.knowledge.first, self._standings(design.evidence.readings)
        before = self._standings(first.evidence.readings)
        facts: dict[str, Any] = {
            "specs": tuple(
                replace(now, first_value=then.value) for now, then in zip(standings, before, strict=True)
            ),
            "commands": self.variables.tuned(design.x) or None,
            "value": self._worst(standings),
            "first_value": self._worst(before),
        }
        if unchecked := [repr(standing.name) for standing in standings if standing.check == "none"]:
            facts["warnings"] = (f"no check could finish for {', '.join(unchecked)}",)
        is_infeasible = finished and any(own.role == "hard" and not own.met for own in standings)
        return facts | ({"status": "infeasible"} if is_infeasible else {})

    def _stricter(self, surrogate: Surrogate, best: Design) -> Penalty | None:
        """Each class is asked by itself, so that a conflict among the soft ones hides no hard violation."""
        triples = list(zip(best.evidence.readings, self._figures(surrogate), self.roles, strict=True))
        for role in ROLES[: ROLES.index(self.last)]:
            if pairs := [
                (read.assured, figure.evaluate(best.x)) for read, figure, own in triples if own == role
            ]:
                seen = Surfaces.joined([surfaces for _, surfaces in pairs])
                slope = float(np.abs(seen.gradients[0]) @ sizes(surrogate.space, best.x)) or 1e-300
                violation = max(value for value, _ in pairs)
                if terms := surrogate.knowledge.terms.stricter(violation, seen.value / slope):
                    return terms
        return None

    def _is_held_back(self, surrogate: Surrogate, best: Design) -> bool:
        """Whether a model overstates a limiting specification. The value hides that, if another sets it."""
        slack = COSTLY_OVERSTATED if self.is_costly else OVERSTATED
        pairs = zip(self.standings(surrogate, best.x), self._standings(best.evidence.readings), strict=True)
        return any(
            seen.limiting and (seen.normalized or 0.0) > (own.normalized or 0.0) + slack
            for seen, own in pairs
            if not (self.is_costly and own.role == self.last)  # A dear round gains little in the last class.
        )

    def _figures(self, surrogate: Surrogate, abscissa: Objective | None = None) -> list[Figure]:
        poles, *own = surrogates_of(surrogate)
        abscissa = abscissa or self.stability.objective(poles)
        each = abscissa.parts if isinstance(abscissa, Worst) else [abscissa]
        return [
            criterion.on(each[criterion.plant_index], part.knowledge)
            if isinstance(criterion, OfPoles)
            else criterion.objective(part)
            for criterion, part in zip(self.criteria, own, strict=True)
        ]

    def _line(self, plant_index: int, modes: Modes, open_loop: Modes) -> float:
        each = (own for own in self.criteria if isinstance(own, OfPoles) and own.plant_index == plant_index)
        return min((own.line(modes, open_loop) for own in each), default=math.inf)

    def _unstable(self, criterion: Direct, loop: Design | None) -> Measure | None:
        """Only the abscissa and the radius mean anything then."""
        if loop is None or not isinstance(criterion, OfPoles) or criterion.spec.kind == "damping":
            return None
        modes = modes_of(loop, criterion.plant_index)
        return None if modes.is_noise else criterion.measure(modes, modes)

    def _worst(self, standings: Sequence[Standing]) -> float:
        return max(
            math.inf if own.normalized is None else own.normalized
            for own in standings
            if own.role == self.last
        )

    def _standings(self, measures: Sequence[Measure | None]) -> tuple[Standing, ...]:
        """Each specification on its worst plant."""
        pairs = list(zip(self.criteria, measures, strict=True))
        found = [
            _standing(spec, [measure for criterion, measure in pairs if criterion.spec is spec])
            for spec in self.specs
        ]
        tops = {
            role: max((own.normalized or 0.0 for own in found if own.role == role), default=0.0)
            for role in ROLES
        }
        levels = {role: top if role == self.last else max(top, 0.0) for role, top in tops.items()}
        bounds = {role: level - TIED * max(abs(level), 1) for role, level in levels.items()}
        return tuple(
            replace(own, limiting=own.normalized is not None and own.normalized >= bounds[own.role])
            for own in found
        )


def _standing(spec: Spec, measures: Sequence[Measure | None]) -> Standing:
    named: dict[str, Any] = {"name": spec.name, "kind": spec.kind, "role": spec.role}
    known = [measure for measure in measures if measure is not None]
    if not known:
        return Standing(**named) if np.ndim(spec.good) else Standing(**named, good=spec.good, bad=spec.bad)
    worst = max(known, key=lambda measure: measure.assured)
    check = "none" if any(measure.check == "none" for measure in known) else worst.check
    return Standing(
        **named,
        value=float(worst.value),
        good=worst.good,
        bad=worst.bad,
        normalized=float(worst.normalized),
        met=bool(worst.assured <= 0 and check != "none"),
        check=check,
        details=dict(worst.details),
    )
