"""The task of minimizing an objective among the controllers that have a given disk margin.

With v = max(0, log(wanted / margin)), the search minimizes  f e^(±pv) + weight · v,  with the sign of f. The
first term is an exact penalty in any units, as long as the optimal f varies like a power of the margin below
p. The weight is zero unless a search ends short of the margin. It then rises until the margin is met, or
until nothing else counts, so that the margin is the widest within reach.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.rightmost import Spread
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.problem import Problem
from lsopt.model.settings import Settings
from lsopt.model.spec import Measure, margin_spec
from lsopt.objectives.combined import Penalized, Worst
from lsopt.search.state import Design, Surrogate
from lsopt.search.task import NextStage
from lsopt.specs.ranking import Penalty
from lsopt.tasks import norm_task
from lsopt.tasks.guarded_task import AGREEMENT, GuardedTask, surrogates_of
from lsopt.tasks.margin_criterion import MarginCriterion
from lsopt.tasks.solvers import stability_task

POWER = 3.0

AIM, NEARLY = 2e-4, 5e-3
"""The search aims this share above the margin, so that its models' errors leave it met. If it still falls
short, by less than the second share, it aims higher."""

WEIGHT_GROWTH, LAST_WEIGHT = 30.0, 1e4
"""Over the size of the objective. At the last, all of the objective is worth 0.01% of the margin."""


class MarginTask(GuardedTask):
    """The criteria are the margins of the plants, and then any norms. Otherwise f is the abscissa."""

    first_terms = Penalty(weight=0.0, margin=AIM)

    def __init__(self, problem: Problem, settings: Settings, backend: Backend | None) -> None:
        assert settings.margin is not None
        gains, spec = Gains.of(problem), margin_spec(settings.margin)
        is_norm = OBJECTIVES[settings.objective].task == "norm"
        self.margins = [
            MarginCriterion(spec, i, plant, gains, backend) for i, plant in enumerate(problem.plants)
        ]
        self.norms = norm_task.criteria_of(problem, gains, settings, backend) if is_norm else []
        stability = stability_task(problem, gains, is_norm or settings.subspace, backend)
        super().__init__(stability, [*self.margins, *self.norms])
        self.wanted, self.penalty, self.dt = settings.margin, problem.structure.gain_penalty, problem.plant.dt

    def main_stage(self, poles: Surrogate) -> Surrogate:
        is_large = any(criterion.finder.is_large for criterion in self.margins)
        surrogate = replace(poles, frugal=is_large)
        return replace(surrogate, offset=0.0, agreement=AGREEMENT) if self.norms else surrogate

    def initial_parts(self, space: Space, poles: Surrogate) -> list[Surrogate]:
        pairs = zip(self.margins, self.stability.summaries(poles, None), strict=True)
        return [
            *(own.initial(space, known.at_any_frequency) for own, known in pairs),
            *(own.initial(space) for own in self.norms),
        ]

    def combined(self, surrogate: Surrogate, abscissa: Objective) -> Objective:
        parts, count = surrogates_of(surrogate)[1:], len(self.margins)
        shortfall = Worst(
            [own.shortfall(part) for own, part in zip(self.margins, parts[:count], strict=True)]
        )
        norms = [own.objective(part) for own, part in zip(self.norms, parts[count:], strict=True)]
        terms = surrogate.knowledge.terms
        merit = _Merit(
            Worst(norms) if norms else abscissa, shortfall, self.wanted * (1 + terms.margin), terms.weight
        )
        return Penalized(merit, self.penalty) if self.penalty else merit

    def value(self, readings: Sequence[Any], loop: Design, x: Array, terms: Penalty) -> float:
        f, v = self._objective(readings, loop), self._violation(readings)
        return (
            math.inf if v == math.inf else float(_merit(f, v, terms.weight)[0]) + self.penalty * float(x @ x)
        )

    def is_bound(self, readings: Sequence[Any]) -> bool:
        """A design that lacks the margin must not count as reaching a target."""
        return super().is_bound(readings) and self._violation(readings) == 0

    def misjudges(self, surrogate: Surrogate, design: Design) -> bool:
        return not self.norms or super().misjudges(surrogate, design)

    def next_stage(self, surrogate: Surrogate, best: Design, spread: Spread) -> NextStage:
        """Go on with a stricter penalty while the margin is not met."""
        if not surrogate.guarded:
            return super().next_stage(surrogate, best, spread)
        terms, first, violation = (
            surrogate.knowledge.terms,
            surrogate.knowledge.first,
            self._violation(best.evidence.readings),
        )
        size = (
            max(abs(self._objective(own.evidence.readings, own.evidence.loop)) for own in (best, first))
            or 1.0
        )
        if violation == 0 or terms.weight >= LAST_WEIGHT * size:
            return None
        aim = terms.margin + (2 * violation if violation < NEARLY else 0)
        terms = replace(terms, weight=WEIGHT_GROWTH * max(terms.weight, size), margin=min(aim, NEARLY))
        surrogate = self.refine(surrogate, *self.confirm(surrogate, best.x, 0.0, spread), spread)
        designs = [
            replace(own, value=self.value(own.evidence.readings, own.evidence.loop, own.x, terms))
            for own in (best, first)
        ]
        # The widest margin may lie in another valley, so one search that is far short of it is global.
        is_local = violation < NEARLY or not surrogate.knowledge.terms.weight
        stage = replace(surrogate.knowledge, terms=terms)
        best = min(designs, key=lambda design: design.value)
        return replace(surrogate, knowledge=stage, seeds=(best.x,), local=is_local), best

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if self.norms or (surrogate.guarded and design is not None):
            return super().facts(surrogate, design, finished)
        return self.stability.facts(surrogate, design, finished) | (
            {"status": "infeasible"} if finished else {}
        )

    def own_facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if design is None or not surrogate.guarded:
            return {}
        readings, loop, count = design.evidence.readings, design.evidence.loop, len(self.margins)
        value = self._objective(readings, loop) + self.penalty * float(design.x @ design.x)
        facts: dict[str, Any] = {"value": value + surrogate.offset}
        warnings = [norm_task.UNCHECKED] if any(own.check == "none" for own in readings[count:]) else []
        if self.norms:
            facts |= norm_task.described(readings[count:], self.dt)
        elif count > 1:
            facts["plant_values"] = tuple(own.value + surrogate.offset for own in loop.evidence)
        if finished and not self.is_bound(readings[:count]):
            widest, facts["status"] = min(own.value for own in readings[:count]), "infeasible"
            cause = (
                f"the widest found is {widest:.4g}" if widest < self.wanted else "its check could not finish"
            )
            warnings.append(f"the disk margin {self.wanted:g} is not met: {cause}")
        return facts | {"warnings": tuple(warnings)}

    def _objective(self, readings: Sequence[Any], loop: Design) -> float:
        return max((own.value for own in readings[len(self.margins) :]), default=loop.value)

    def _violation(self, readings: Sequence[Measure]) -> float:
        margin = min(own.value for own in readings[: len(self.margins)])
        return max(math.log(self.wanted / margin), 0.0) if margin else math.inf


class _Merit:
    """It rises with f and with v, so its surfaces are those of all pairs of theirs."""

    def __init__(self, objective: Objective, shortfall: Objective, wanted: float, weight: float) -> None:
        self.objective, self.shortfall, self.wanted, self.weight = objective, shortfall, wanted, weight

    def evaluate(self, x: Array) -> Surfaces:
        own, short = self.objective.evaluate(x), self.shortfall.evaluate(x)
        if math.inf in (own.value, short.value):
            return Surfaces.undefined(x.size)
        v = np.append(np.log(self.wanted / -short.values), 0)
        slopes = np.vstack([short.gradients / -short.values[:, None], np.zeros(x.size)])
        values, by_f, by_v = _merit(own.values[:, None], v, self.weight)
        gradients = by_f[:, :, None] * own.gradients[:, None] + by_v[:, :, None] * slopes
        return Surfaces.joined([Surfaces(values.ravel(), gradients.reshape(-1, x.size))])


def _merit(f: Any, v: Any, weight: float) -> tuple[Array, Array, Array]:
    """With its derivatives in f and in v."""
    factor = np.exp(np.sign(f) * POWER * v)
    return f * factor + weight * v, factor, POWER * np.abs(f) * factor + weight
