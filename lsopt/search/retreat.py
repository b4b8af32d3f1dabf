"""The last stage: if the pure optimum fails a requirement that the search has ignored, give up what it takes.

The requirement comes with a smooth and cautious measure of its excess, which joins the objective as an exact
penalty. A round's best point is judged on the surrogate. If it fails, the next round is stricter; if it has
room to spare, the next allows more excess. Only the last point that passes meets the full problem.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.settings import Settings
from lsopt.search import rounds
from lsopt.search.multistart import Multistart, Runner, global_search, local_search
from lsopt.search.state import Design, Retreat, Search, Surrogate, Verdict, whole_history
from lsopt.search.task import Restated, Task, refined

log = logging.getLogger("lsopt")

FIRST_ALLOWANCE = -0.01
"""The excess that the first round allows: a little less than none, so that a proof has room."""

FIRST_WEIGHT, WEIGHT_GROWTH = 0.5, 8.0
"""The penalty for each unit of excess, as a share of the pure value. At a k-fold eigenvalue 1/k would do."""

ROOM, CHEAP_ROOM = (2.0, 4.0, 8.0, 16.0, 64.0), (1.25, 1.5)
"""By how much stricter a requirement a point is tried with. The measure is too cautious if it passes the
first; where rounds are cheap, less is worth another."""

MAX_ROUNDS, MAX_CONFIRMATIONS = 6, 3

MISLED = 0.1
"""The relative gap to the full problem at which the surrogate must learn before its verdict counts."""

SHRUNK = (0.9, 0.7, 0.5, 0.25)
"""Among the starts are these multiples of the pure optimum, whose own valley is too narrow to leave."""

RIVALS, SEEDS = 12, 3
"""So many ends of the pure search's starts are tried too. The best few of all are run, beside new starts."""

MOST_RESTARTED = 30
"""Among more variables a new multistart takes minutes, so the best of those points runs alone."""

DEAR_EVALUATIONS, FEWEST_EVALUATIONS = 150, 10
"""Of a round where evaluations are dear, and where the task's own last stage could afford none."""


class Requirement(Protocol):
    """Pure and collective, like a task."""

    def applies(self, surrogate: Surrogate, design: Design) -> bool: ...

    def verdict(self, surrogate: Surrogate, x: Array) -> Verdict: ...

    def has_room(self, surrogate: Surrogate, x: Array, factors: Sequence[float]) -> int:
        """How many of the rising factors, by which the requirement might be stricter, x seems to pass."""

    def excess(self, surrogate: Surrogate) -> Objective:
        """Where it is negative, x passes. It falls by the logarithm of a factor that gives room."""

    def may_replace(self, surrogate: Surrogate, design: Design, pure: Design) -> bool:
        """Whether the design meets every other constraint that the pure optimum does."""


@dataclass(frozen=True)
class _Penalized:
    """The objective plus the penalty; or, to keep a target, the larger of it and the aim plus the penalty."""

    objective: Objective
    excess: Objective
    retreat: Retreat
    aim: float

    def evaluate(self, x: Array) -> Surfaces:
        own = self.objective.evaluate(x)
        if own.value == math.inf:
            return own
        if (excess := self.excess.evaluate(x)).value == math.inf:
            return Surfaces.outside(own)
        values = self.retreat.weight * (excess.values - self.retreat.allowance)
        pairs = zip(values, self.retreat.weight * excess.gradients, strict=True)
        base = Surfaces(np.array([self.aim]), np.zeros((1, x.size))) if self.retreat.keeps_target else own
        return Surfaces.joined([own, *(Surfaces(base.values + v, base.gradients + g) for v, g in pairs)])


def objective_of(
    search: Search, task: Task, requirement: Requirement | None, settings: Settings
) -> Objective:
    """What this round's multistart minimizes, in any stage."""
    objective = rounds.objective_of(search, task)
    if requirement is None or search.retreat is None or search.view is None:
        return objective
    return _Penalized(
        objective, requirement.excess(search.view), search.retreat, rounds.aim(search, settings)
    )


def begin(search: Search, task: Task, requirement: Requirement, settings: Settings) -> Search:
    """Judge the best design of a search that has ended, and go on if it fails."""
    surrogate, pure = search.view, search.best
    assert surrogate is not None and search.race is not None
    if pure is None or not requirement.applies(surrogate, pure):
        return search
    verdict = requirement.verdict(surrogate, pure.x)
    weight = FIRST_WEIGHT * abs(pure.value if pure.value < math.inf else 1.0)
    retreat = Retreat(pure, verdict, search.outcome == "target-reached", weight, FIRST_ALLOWANCE)
    if verdict.met is not False:
        return replace(search, retreat=retreat)
    log.info("a new stage begins, since the pure optimum %.6g is fragile", pure.value + surrogate.offset)
    surrogate = task.restated(surrogate, pure) if isinstance(task, Restated) else surrogate
    rivals = [state.x for state in rounds.candidates(search) if state.x.size == pure.x.size]
    rivals = rivals[:: math.ceil(len(rivals) / RIVALS) or 1]
    points = [surrogate.space.clip(x) for x in (pure.x, *(share * pure.x for share in SHRUNK), *rivals)]
    search = replace(search, view=surrogate, retreat=retreat, outcome=None, region=None, tremor=0.0, round=1)
    objective = objective_of(search, task, requirement, settings)
    if surrogate.kind != "glance" and surrogate.quota != 0:
        points.sort(key=lambda x: objective.evaluate(x).value)
    if not _is_cheap(surrogate) or surrogate.space.size > MOST_RESTARTED:
        return _search_from(search, settings, points[0])
    seeds = [pure.x, *points[:SEEDS]]
    return replace(search, race=global_search("auto", surrogate.space, settings.seed, settings.starts, seeds))


def next_round(
    search: Search, task: Task, requirement: Requirement, settings: Settings, spread: Spread
) -> Search:
    surrogate, retreat = search.view, search.retreat
    assert surrogate is not None and retreat is not None
    search = replace(search, history=whole_history(search))
    retreat = replace(retreat, rounds=retreat.rounds + 1)
    if leaders := rounds.candidates(search):
        x = leaders[0].x
        retreat, goes_on = _judged(retreat, surrogate, x, requirement)
        if goes_on and retreat.rounds < MAX_ROUNDS:
            return _search_from(replace(search, retreat=retreat), settings, x)
    if retreat.passed is None:
        return _fragile(search, retreat, "no design was found that survives it")
    return _confirm(replace(search, retreat=retreat), task, requirement, settings, spread)


def _judged(
    retreat: Retreat, surrogate: Surrogate, x: Array, requirement: Requirement
) -> tuple[Retreat, bool]:
    """The next round's penalty, and whether such a round is worth while."""
    excess = requirement.excess(surrogate).evaluate(x).value
    is_bound = abs(excess - retreat.allowance) <= -FIRST_ALLOWANCE
    verdict = requirement.verdict(surrogate, x)
    log.info("the bound is exceeded by a factor of %.3g; the verdict is %s", math.exp(excess), verdict.met)
    if verdict.met:
        retreat = replace(retreat, passed=x, passed_verdict=verdict)
        factors = (*CHEAP_ROOM, *ROOM) if _is_cheap(surrogate) else ROOM
        is_free = excess < retreat.allowance and not is_bound
        if is_free or retreat.has_overshot or not (count := requirement.has_room(surrogate, x, factors)):
            return retreat, False
        return replace(retreat, allowance=excess + math.log(factors[count - 1])), True
    if excess > retreat.allowance and not is_bound:
        return replace(retreat, weight=WEIGHT_GROWTH * retreat.weight), True
    known = retreat.allowance - math.log(ROOM[0]) * 2
    if retreat.passed is not None:
        known = requirement.excess(surrogate).evaluate(retreat.passed).value
    return replace(retreat, allowance=(known + retreat.allowance) / 2, has_overshot=True), True


def _confirm(
    search: Search, task: Task, requirement: Requirement, settings: Settings, spread: Spread
) -> Search:
    surrogate, retreat = search.view, search.retreat
    assert surrogate is not None and retreat is not None and retreat.passed is not None
    x, target = retreat.passed, rounds.target_of(search, settings)
    predicted = task.objective(surrogate).evaluate(x).value
    missed = "no design was found that survives it and meets the target"
    if retreat.keeps_target and target is not None and predicted > target and surrogate.kind != "exact":
        return _fragile(search, retreat, missed)
    design, findings = task.confirm(surrogate, x, math.inf, spread)
    log.info("the full problem gives %.6g", design.value + surrogate.offset)
    search = replace(search, full_solves=rounds.solves_after(search, surrogate), round=search.round + 1)
    meets_target = rounds.meets_target(replace(search, best=design), settings)
    is_short = retreat.keeps_target and not meets_target
    is_sound = requirement.may_replace(surrogate, design, retreat.pure)
    is_misled = is_short or not is_sound or design.value - predicted > MISLED * abs(predicted)
    if is_misled and surrogate.kind != "exact" and search.round <= MAX_CONFIRMATIONS:
        surrogate = refined(task, surrogate, design, findings, spread)
        search = replace(search, view=surrogate, retreat=replace(retreat, passed=None))
        return _search_from(search, settings, x)
    if is_short or not is_sound:
        others = "no design was found that survives it and meets the other constraints"
        return _fragile(search, retreat, missed if is_short else others)
    assert retreat.passed_verdict is not None
    retreat = replace(retreat, verdict=retreat.passed_verdict)
    return replace(search, best=design, retreat=retreat, outcome=_outcome(meets_target))


def _fragile(search: Search, retreat: Retreat, reason: str) -> Search:
    log.info("the pure optimum stays, since %s", reason)
    return replace(search, retreat=replace(retreat, reason=reason), outcome=_outcome(retreat.keeps_target))


def _outcome(meets_target: bool) -> str:
    return "target-reached" if meets_target else "converged"


def _is_cheap(surrogate: Surrogate) -> bool:
    return not (surrogate.bases or surrogate.kind == "glance" or surrogate.frugal) and surrogate.quota is None


def _search_from(search: Search, settings: Settings, x: Array) -> Search:
    surrogate = search.view
    assert surrogate is not None
    if _is_cheap(surrogate):
        return replace(search, race=local_search(surrogate.space, settings.seed, [x]))
    quota = DEAR_EVALUATIONS if surrogate.quota is None else max(surrogate.quota, FEWEST_EVALUATIONS)
    return replace(search, race=Multistart((Runner(x, settings.seed, quota),), settings.seed))
