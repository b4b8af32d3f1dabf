"""The subspace loop: what follows once a multistart has ended and its winner has met the full problem."""

import math
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.rightmost import Spread
from lsopt.methods.guarded import Guarded
from lsopt.methods.method import Method, State
from lsopt.methods.registry import method_named
from lsopt.model.errors import InputError, LsoptError
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.settings import Settings
from lsopt.objectives.combined import Steadied
from lsopt.search.multistart import (
    MAX_BATCHES,
    Multistart,
    Runner,
    open_multistart,
    refining_multistart,
    thrifty_multistart,
)
from lsopt.search.state import Design, Search, Surrogate, history_with_multistart
from lsopt.search.task import Projected, Staged, Task, refined

AGREEMENT = 1e-3
"""The relative gap at which a surrogate and the full problem agree. It doubles each round, up to `ROUGH`."""

ROUGH = 0.02
MISLEADING = 0.5
"""The relative gap beyond which a surrogate has misled the search, rather than missed a detail."""

FIRST_TREMOR, MAX_TREMOR = 1e-8, 1e-6
TREMOR_PER_NOISE = 1000.0
MAX_ROUNDS = 30
MAX_STALLS = 5
SHRINK = 4.0

GLANCE_STARTS = 2
"""The default number of starts when every evaluation is an eigensolve of the full plant."""


def first_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    surrogate = task.first_surrogate(spread)
    search = replace(
        search, view=surrogate, best=task.baseline(surrogate), full_solves=_solves(search, surrogate)
    )
    if (
        search.best is None
        and surrogate.space.start.any()
        and not (surrogate.origins or surrogate.prelude or surrogate.quota)
    ):
        with suppress(LsoptError):  # The user's own start, so that not even a stopped run is worse than it.
            best = task.confirm(surrogate, surrogate.space.start, math.inf, spread)[0]
            search = replace(search, best=best, full_solves=_solves(search, surrogate))
    return replace(search, race=_global_multistart(search, settings))


def target_of(search: Search, settings: Settings) -> float | None:
    """The value inside the search at which its present stage ends."""
    surrogate = _surrogate(search)
    if surrogate.prelude:
        return surrogate.goal
    return None if settings.target is None else settings.target - surrogate.offset


def aim(search: Search, settings: Settings) -> float:
    """The value at which the starts stop: the target, less a margin that grows with each miss of it."""
    target = target_of(search, settings)
    return -math.inf if target is None else target - abs(target) * AGREEMENT * (2**search.round - 1)


def method_of(search: Search, settings: Settings) -> str:
    return _surrogate(search).method or settings.method


def stepper_of(search: Search, settings: Settings) -> Method:
    method = method_named(method_of(search, settings))
    return Guarded(method) if _surrogate(search).guarded else method


def space_of(search: Search) -> Space:
    """Where this round's multistart runs."""
    return search.region or _surrogate(search).space


def objective_of(search: Search, task: Task) -> Objective:
    """What this round's multistart minimizes."""
    objective = task.objective(_surrogate(search))
    return Steadied(objective, space_of(search).size, search.tremor) if search.tremor else objective


def candidates(search: Search) -> list[State]:
    """The states that are worth confirming, best first. Those that violate a constraint come last."""

    def rank(state: State) -> tuple[float, float]:
        return state.value, getattr(state, "violation", math.inf)

    return sorted((state for state in _multistart(search).leaders() if min(rank(state)) < math.inf), key=rank)


def confirm_leader(search: Search, task: Task, spread: Spread) -> tuple[Search, Design, Any]:
    """Evaluate the round's best point on the full problem, and keep it if it is the best design so far."""
    surrogate, best = _surrogate(search), search.best
    leaders = candidates(search)
    if not leaders:
        raise InputError("the closed loop is ill-posed at every start")
    bar = (
        math.inf
        if best is None
        else (best.rank[1] if best.acceptable else max(best.rank[1], 0)) + best.resolution
    )
    design, findings = task.confirm(surrogate, leaders[0].x, bar, spread)
    if surrogate.kind == "exact":
        # The very best point may be so sensitive that rounding leaves it in doubt, where the next is not.
        for state in leaders[1:8]:
            if not design.acceptable:
                design = min(design, task.confirm(surrogate, state.x, bar, spread)[0], key=lambda d: d.rank)
    if best is None or design.rank < best.rank:
        best = design
    return replace(search, best=best, full_solves=_solves(search, surrogate)), design, findings


def next_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    """Confirm the round's best point; then go on with a better surrogate or in a new stage, or end."""
    search = _round(replace(search, history=history_with_multistart(search)), task, settings, spread)
    if search.outcome == "converged" and search.best is not None and isinstance(task, Staged):
        search = _next_stage(search, task.next_stage(_surrogate(search), search.best, spread), settings)
    return search if search.outcome is None else replace(search, view=replace(_surrogate(search), bases=()))


def _next_stage(search: Search, sequel: tuple[Surrogate, Design] | None, settings: Settings) -> Search:
    if sequel is None:
        return search
    surrogate, best = sequel
    search = replace(search, view=surrogate, best=best, stalls=0, region=None, tremor=0.0)
    if surrogate.guarded:
        search = replace(
            search, round=0, full_solves=search.full_solves if surrogate.local else _solves(search, surrogate)
        )
    if _meets_target(search, settings):
        return _ended(search, "target-reached")
    goes_on = surrogate.origins or surrogate.guarded
    return replace(search, outcome=None, race=_global_multistart(search, settings)) if goes_on else search


def _round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    before, leaders = search, _multistart(search).leaders()
    if search.best is not None and not candidates(search):
        return _ended(search, "converged")
    if _surrogate(search).sketch and leaders[0].value > aim(search, settings):
        return _sharpened(search, task, settings)
    search, design, findings = confirm_leader(search, task, spread)
    surrogate, best, promised = _surrogate(search), search.best or design, leaders[0].value
    stalls = search.stalls + 1 if best is before.best else 0
    search = replace(search, round=search.round + 1, stalls=stalls)
    if _meets_target(search, settings):
        return _ended(search, "target-reached")
    if surrogate.quota is not None or (surrogate.prelude and surrogate.goal is not None and best.acceptable):
        return _ended(search, "converged")

    cut_short = promised <= aim(before, settings)
    tolerance = (
        min((surrogate.agreement or AGREEMENT) * 2**before.round, ROUGH) * abs(promised) + design.resolution
    )
    agreed = surrogate.kind == "exact" or min(abs(d.value - promised) for d in (best, design)) <= tolerance
    tremor = _tremor(min(best, design, key=lambda d: d.value), search.tremor)
    confined = _is_confined(search, design.x) and _gain(before.best, best) > ROUGH
    misled = design.value - promised > MISLEADING * abs(promised)
    # The last digits of a design that will not become stable are not worth further solves.
    unstable = before.round > 0 and promised >= 0 and best.checked and not best.acceptable
    hopeless = unstable and (best is design or not misled)
    if hopeless or (agreed and not (cut_short or tremor or confined)):
        return _ended(search, "converged")
    if stalls >= MAX_STALLS or search.round >= MAX_ROUNDS:
        is_near = best.value - promised <= 5 * ROUGH * abs(promised)
        if surrogate.kind != "projection" or is_near or search.round >= MAX_ROUNDS + MAX_STALLS:
            return _ended(search, "converged")
        assert isinstance(task, Projected)
        search = replace(search, view=task.unprojected(surrogate), stalls=MAX_STALLS - 2, region=None)
        if (
            _surrogate(search).kind == "projection"
        ):  # There is nothing better to turn to, so few rounds remain.
            search = replace(search, round=max(search.round, MAX_ROUNDS + MAX_STALLS - 2))
        return replace(search, race=_local_multistart(search, settings, [best.x]))

    search = replace(
        search, view=refined(task, surrogate, design, findings, spread), tremor=tremor or search.tremor
    )
    points = [design.x] if best is design else [design.x, best.x]
    if misled and best is not design and before.round > 0:
        # Misled again: trust the surrogate only near the best design, in a region that may widen.
        return _within(search, settings, best.x, _distance(surrogate.space, best.x, design.x) / SHRINK)
    if confined and agreed:
        region = space_of(search)
        return _within(search, settings, best.x, SHRINK * _distance(region, region.lower, region.upper) / 2)
    if cut_short or misled:
        multistart = _global_multistart(search, settings)
        runners = *multistart.runners, *_local_multistart(search, settings, points).runners
        return replace(search, race=replace(multistart, runners=runners))
    others = [] if tremor else [state.x for state in leaders[1:]]
    return replace(search, race=_local_multistart(search, settings, [*points, *others]))


def _meets_target(search: Search, settings: Settings) -> bool:
    surrogate, best = _surrogate(search), search.best
    if settings.target is None or best is None or surrogate.prelude:
        return False
    return best.checked and best.value + surrogate.offset <= settings.target


def _sharpened(search: Search, task: Task, settings: Settings) -> Search:
    """Mend what can be foreseen, truncation and rounding, before paying for a solve of the full problem."""
    leaders = _multistart(search).leaders()
    assert isinstance(task, Projected)
    surrogate, noise = task.tighten(_surrogate(search), leaders[0].value)
    search = replace(
        search, view=surrogate, tremor=min(max(TREMOR_PER_NOISE * noise, FIRST_TREMOR), MAX_TREMOR)
    )
    return replace(search, race=_local_multistart(search, settings, [state.x for state in leaders[:2]]))


def _tremor(design: Design, tried: float) -> float:
    """A change of x that is far larger than rounding, yet harmless; 0 if none is needed, or left to try."""
    tremor = max(TREMOR_PER_NOISE * design.noise, 30 * tried)
    return tremor if design.acceptable and not design.steady and tremor <= MAX_TREMOR else 0.0


def _gain(before: Design | None, after: Design) -> float:
    return math.inf if before is None else (before.value - after.value) / (abs(after.value) or 1.0)


def _distance(space: Space, a: Array, b: Array) -> float:
    return float(np.abs((a - b) / space.scale).max())


def _is_confined(search: Search, x: Array) -> bool:
    """Whether x lies on a face of the trusted region that is not a bound of the problem."""
    whole, region = _surrogate(search).space, space_of(search)
    slack = 0.01 * (region.upper - region.lower)
    below, above = x <= region.lower + slack, x >= region.upper - slack
    return bool((below & (region.lower > whole.lower) | above & (region.upper < whole.upper)).any())


def _within(search: Search, settings: Settings, centre: Array, radius: float) -> Search:
    whole = _surrogate(search).space
    reach = radius * whole.scale
    search = replace(
        search, region=Space(whole.clip(centre - reach), whole.clip(centre + reach), centre, whole.scale)
    )
    return replace(search, race=_local_multistart(search, settings, [centre]))


def _global_multistart(search: Search, settings: Settings) -> Multistart:
    if origins := _surrogate(search).origins:
        quota = _surrogate(search).quota or sys.maxsize
        return Multistart(
            tuple(Runner(x, settings.seed + i, quota) for i, x in enumerate(origins)), settings.seed
        )
    surrogate, method, space = _surrogate(search), method_of(search, settings), space_of(search)
    seeds = [space.clip(x) for x in surrogate.seeds]
    if surrogate.frugal and (surrogate.local or (settings.starts or 1) == 1):
        return thrifty_multistart(space, settings.seed, seeds if surrogate.local else [*seeds, space.start])
    if surrogate.local:
        return refining_multistart(space, settings.seed, seeds, MAX_BATCHES)
    starts = settings.starts or (GLANCE_STARTS if surrogate.kind == "glance" else None)
    return open_multistart(method, space, settings.seed, starts, seeds)


def _local_multistart(search: Search, settings: Settings, points: list[Array]) -> Multistart:
    if _surrogate(search).frugal:
        return thrifty_multistart(space_of(search), settings.seed, points[:1])
    return refining_multistart(space_of(search), settings.seed, points)


def _solves(search: Search, surrogate: Surrogate) -> int:
    return search.full_solves + (bool(surrogate.bases) or surrogate.sparse or surrogate.kind == "glance")


def _ended(search: Search, outcome: str) -> Search:
    return replace(search, outcome=outcome)


def _surrogate(search: Search) -> Surrogate:
    assert search.view is not None
    return search.view


def _multistart(search: Search) -> Multistart:
    assert search.race is not None
    return search.race
