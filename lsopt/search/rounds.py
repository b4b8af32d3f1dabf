"""The subspace loop: confirm a multistart's best point on the full problem, and act on the decision."""

import logging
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
from lsopt.objectives.combined import Perturbed
from lsopt.search.decision import AGREEMENT, LAST_ROUND, MAX_STALLS, Round, decide
from lsopt.search.multistart import (
    DEFAULT_STARTS,
    MAX_BATCHES,
    Multistart,
    Runner,
    ending,
    global_search,
    last_pace,
    local_search,
)
from lsopt.search.state import Design, Search, Surrogate, whole_history
from lsopt.search.task import Projected, Staged, Task, refined

log = logging.getLogger("lsopt")

LEAST_PERTURBATION, MOST_PERTURBATION = 1e-8, 1e-6
"""Relative changes of x: less is lost in rounding, and more costs too much at a multiple eigenvalue."""

PERTURBATION_PER_NOISE, PERTURBATION_GROWTH = 1000.0, 30
"""A perturbation is this much larger than what rounding does to x, and than the last one that failed."""

REGION_FACTOR, REGION_EDGE = 4.0, 0.01
"""By how much a trust region shrinks or widens, and the share of its width that counts as its boundary."""

MOST_CONFIRMED = 8
"""The points of one round that are tried, where confirming one is cheap."""

LAST_CHANCES = 2
"""The rounds without gain that are allowed once a projection has been given up."""

FULL_PLANT_STARTS = 2
"""The default number of starts when every evaluation is an eigensolve of the full plant."""


def first_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    surrogate = task.first_surrogate(spread)
    best, solves = task.baseline(surrogate), solves_after(search, surrogate)
    search = replace(search, view=surrogate, best=best, full_solves=solves)
    log.info("the search begins on %s", _described(surrogate))
    is_plain = not (surrogate.origins or surrogate.prelude or surrogate.quota)
    if best is None and surrogate.space.start.any() and is_plain:
        with suppress(LsoptError):  # The user's own start, so that not even a stopped run is worse than it.
            best = task.confirm(surrogate, surrogate.space.start, math.inf, spread)[0]
            search = replace(search, best=best, full_solves=solves_after(search, surrogate))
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
    if search.retreat is not None:
        return Guarded(method_named("auto"))
    method = method_named(method_of(search, settings))
    return Guarded(method) if _surrogate(search).guarded else method


def space_of(search: Search) -> Space:
    """Where this round's multistart runs."""
    return search.region or _surrogate(search).space


def objective_of(search: Search, task: Task) -> Objective:
    """What this round's multistart minimizes."""
    objective = task.objective(_surrogate(search))
    return Perturbed(objective, space_of(search).size, search.tremor) if search.tremor else objective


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
    bar = math.inf
    if best is not None:
        bar = (best.rank[1] if best.acceptable else max(best.rank[1], 0)) + best.resolution
    design, findings = task.confirm(surrogate, leaders[0].x, bar, spread)
    if surrogate.kind == "exact":
        # The very best point may be so sensitive that rounding leaves it in doubt, where the next is not.
        for state in leaders[1:MOST_CONFIRMED]:
            if not design.acceptable:
                design = min(design, task.confirm(surrogate, state.x, bar, spread)[0], key=lambda d: d.rank)
    if best is None or design.rank < best.rank:
        best = design
    return replace(search, best=best, full_solves=solves_after(search, surrogate)), design, findings


def next_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    """Confirm the round's best point; then go on with a better surrogate or in a new stage, or end."""
    search = _round(replace(search, history=whole_history(search)), task, settings, spread)
    if search.outcome == "converged" and search.best is not None and isinstance(task, Staged):
        search = _next_stage(search, task.next_stage(_surrogate(search), search.best, spread), settings)
    return search


def _next_stage(search: Search, stage: tuple[Surrogate, Design] | None, settings: Settings) -> Search:
    if stage is None:
        return search
    surrogate, best = stage
    search = replace(search, view=surrogate, best=best, stalls=0, region=None, tremor=0.0)
    if surrogate.guarded:
        solves = search.full_solves if surrogate.local else solves_after(search, surrogate)
        search = replace(search, round=0, full_solves=solves)
    if meets_target(search, settings):
        return _ended(search, "target-reached")
    if not (surrogate.origins or surrogate.guarded):
        return search
    log.info("a new stage begins at %.6g, on %s", best.value + surrogate.offset, _described(surrogate))
    return replace(search, outcome=None, race=_global_multistart(search, settings))


def _round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    before, surrogate, multistart = search, _surrogate(search), _multistart(search)
    name, offset = f"round {search.history[-1].number}", surrogate.offset
    predicted = min(runner.value for runner in multistart.runners)
    cut_short = predicted <= aim(search, settings)
    why = "a start has reached the target" if cut_short else ending(multistart)
    effort = f"{len(multistart.runners)} start(s), {search.evaluations:,} evaluations in all"
    log.info("%s ends at %.6g (%s): %s", name, predicted + offset, effort, why)
    if search.best is not None and not candidates(search):
        log.info("%s: converged, since no start has found a point to confirm", name)
        return _ended(search, "converged")
    if surrogate.sketch and not cut_short:
        log.info("%s: tighten, since the first model is coarse and a full solve is dear", name)
        return _tighten(search, task, settings)

    search, design, findings = confirm_leader(search, task, spread)
    best = search.best or design
    search = replace(search, round=search.round + 1, stalls=search.stalls + 1 if best is before.best else 0)
    this = Round(
        surrogate,
        predicted,
        design,
        best,
        previous=math.inf if before.best is None else before.best.value,
        number=search.round,
        stalls=search.stalls,
        meets_target=meets_target(search, settings),
        cut_short=cut_short,
        on_boundary=_is_on_boundary(search, design.x),
        perturbation=_perturbation(min(best, design, key=lambda d: d.value), search.tremor),
        pace=last_pace(multistart),
    )
    action, reason = decide(this)
    found = f"{design.value + offset:.6g} ({'checked' if design.checked else 'not checked'})"
    log.info("%s: the full problem gives %s; %s, since %s", name, found, action, reason)
    if action in ("converged", "target-reached"):
        return _ended(search, action)
    if action == "unproject":
        return _unproject(search, task, settings, this)
    improved = refined(task, surrogate, design, findings, spread)
    if (old := _described(surrogate)) != (new := _described(improved)):
        log.info("%s: to be right at that point, %s grows to %s", name, old, new)
    search = replace(search, view=improved, tremor=this.perturbation or search.tremor)
    act = {"shrink": _shrink, "widen": _widen, "restart": _restart, "refine": _refine}[action]
    return act(search, settings, this)


def _tighten(search: Search, task: Task, settings: Settings) -> Search:
    """Mend what can be foreseen, truncation and rounding, before paying for a solve of the full problem."""
    leaders = _multistart(search).leaders()
    assert isinstance(task, Projected)
    surrogate, noise = task.tighten(_surrogate(search), leaders[0].value)
    if surrogate.sketch:
        return _search_everywhere(replace(search, view=surrogate), settings, [leaders[0].x])
    perturbation = min(max(PERTURBATION_PER_NOISE * noise, LEAST_PERTURBATION), MOST_PERTURBATION)
    search = replace(search, view=surrogate, tremor=perturbation)
    return _search_from(search, settings, [state.x for state in leaders[:2]])


def _unproject(search: Search, task: Task, settings: Settings, this: Round) -> Search:
    """Go on from the best design, on the full problem."""
    assert isinstance(task, Projected)
    surrogate = task.unprojected(this.surrogate)
    search = replace(search, view=surrogate, stalls=MAX_STALLS - LAST_CHANCES, region=None)
    if surrogate.kind == "projection":  # There is nothing better to turn to, so few rounds remain.
        search = replace(search, round=max(search.round, LAST_ROUND - LAST_CHANCES))
    return _search_from(search, settings, [this.best.x])


def _shrink(search: Search, settings: Settings, this: Round) -> Search:
    """Trust the surrogate only for a part of the way from the best design to the one that failed."""
    distance = _distance(this.surrogate.space, this.best.x, this.design.x)
    return _search_within(search, settings, this.best.x, distance / REGION_FACTOR)


def _widen(search: Search, settings: Settings, this: Round) -> Search:
    region = space_of(search)
    radius = _distance(region, region.lower, region.upper) / 2
    return _search_within(search, settings, this.best.x, REGION_FACTOR * radius)


def _restart(search: Search, settings: Settings, this: Round) -> Search:
    return _search_everywhere(search, settings, _confirmed(this))


def _search_everywhere(search: Search, settings: Settings, points: list[Array]) -> Search:
    """Search globally again, and from these points too."""
    multistart = _global_multistart(search, settings)
    local = _multistart(_search_from(search, settings, points))
    return replace(search, race=replace(multistart, runners=multistart.runners + local.runners))


def _refine(search: Search, settings: Settings, this: Round) -> Search:
    """Search from the confirmed points and, unless only rounding is left to mend, from the next best."""
    others = [] if this.perturbation else [state.x for state in _multistart(search).leaders()[1:]]
    return _search_from(search, settings, [*_confirmed(this), *others])


def _confirmed(this: Round) -> list[Array]:
    return [this.design.x] if this.best is this.design else [this.design.x, this.best.x]


def meets_target(search: Search, settings: Settings) -> bool:
    surrogate, best = _surrogate(search), search.best
    if settings.target is None or best is None or surrogate.prelude:
        return False
    return best.checked and best.value + surrogate.offset <= settings.target


def _perturbation(design: Design, tried: float) -> float:
    """A change of x that is far larger than rounding, yet harmless; 0 if none is needed, or left to try."""
    size = max(PERTURBATION_PER_NOISE * design.noise, PERTURBATION_GROWTH * tried)
    return size if design.acceptable and not design.steady and size <= MOST_PERTURBATION else 0.0


def _distance(space: Space, a: Array, b: Array) -> float:
    return float(np.abs((a - b) / space.scale).max())


def _is_on_boundary(search: Search, x: Array) -> bool:
    """Whether x lies on a face of the trust region that is not a bound of the problem."""
    if (region := search.region) is None:
        return False
    whole, slack = _surrogate(search).space, REGION_EDGE * (region.upper - region.lower)
    below, above = x <= region.lower + slack, x >= region.upper - slack
    return bool((below & (region.lower > whole.lower) | above & (region.upper < whole.upper)).any())


def _search_within(search: Search, settings: Settings, centre: Array, radius: float) -> Search:
    whole = _surrogate(search).space
    reach = radius * whole.scale
    region = Space(whole.clip(centre - reach), whole.clip(centre + reach), centre, whole.scale)
    return _search_from(replace(search, region=region), settings, [centre])


def _search_from(search: Search, settings: Settings, points: list[Array]) -> Search:
    frugal = _surrogate(search).frugal
    points, projected = points[:1] if frugal else points, _is_projected(search, settings)
    multistart = local_search(space_of(search), settings.seed, points, frugal, projected=projected)
    return replace(search, race=multistart)


def _global_multistart(search: Search, settings: Settings) -> Multistart:
    surrogate, space, seed = _surrogate(search), space_of(search), settings.seed
    if surrogate.origins:
        quota = surrogate.quota or sys.maxsize
        return Multistart(tuple(Runner(x, seed + i, quota) for i, x in enumerate(surrogate.origins)), seed)
    seeds = [space.clip(x) for x in surrogate.seeds]
    if surrogate.local:
        return local_search(space, seed, seeds, surrogate.frugal, MAX_BATCHES)
    if surrogate.frugal and (settings.starts or 1) == 1:
        return local_search(space, seed, [*seeds, space.start], thrifty=True)
    starts = settings.starts or (FULL_PLANT_STARTS if surrogate.kind == "glance" else None)
    return global_search(
        method_of(search, settings), space, seed, starts, seeds, _is_projected(search, settings)
    )


def _is_projected(search: Search, settings: Settings) -> bool:
    """Whether the default method is moving the eigenvalues of a large plant's projection.

    A user who asks for the usual number of starts, or for more, gets the whole search all the same.
    """
    surrogate = _surrogate(search)
    is_plain = not (surrogate.guarded or surrogate.origins or surrogate.far)
    is_short = (settings.starts or 0) < DEFAULT_STARTS
    return bool(surrogate.bases) and is_plain and is_short and method_of(search, settings) == "auto"


def _described(surrogate: Surrogate) -> str:
    if surrogate.bases:
        return f"a projection on {' + '.join(str(basis.shape[1]) for basis in surrogate.bases)} vectors"
    return "a small model" if surrogate.kind == "projection" else "the full problem"


def solves_after(search: Search, surrogate: Surrogate) -> int:
    return search.full_solves + (bool(surrogate.bases) or surrogate.sparse or surrogate.kind == "glance")


def _ended(search: Search, outcome: str) -> Search:
    return replace(search, outcome=outcome)


def _surrogate(search: Search) -> Surrogate:
    assert search.view is not None
    return search.view


def _multistart(search: Search) -> Multistart:
    assert search.race is not None
    return search.race
