"""The subspace loop: what follows once a race has ended and its winner has met the full problem."""

import math
from dataclasses import replace

from lsopt.eigen.rightmost import Spread
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.settings import Settings
from lsopt.search.race import Race, open_race, refining_race
from lsopt.search.state import Design, Search, View
from lsopt.search.task import Task

AGREEMENT = 1e-3
"""The relative gap at which a view and the full problem agree. It doubles each round, up to `ROUGH`."""

ROUGH = 0.02
MAX_ROUNDS = 30
MAX_STALLS = 5

GLANCE_STARTS = 2
"""The default number of starts when every evaluation is an eigensolve of the full plant."""


def first_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    view = task.survey(spread)
    return replace(search, view=view, race=_global_race(view, settings), full_solves=_solves(search, view))


def aim(search: Search, settings: Settings) -> float:
    """The value at which a race stops: the target, less a margin that grows each time the check misses it."""
    if settings.target is None:
        return -math.inf
    return settings.target - abs(settings.target) * AGREEMENT * (2**search.round - 1)


def confirm_leader(search: Search, task: Task, spread: Spread) -> tuple[Search, Design, Array]:
    """Evaluate the race's best point on the full problem, and keep it if it is the best design so far."""
    view, race, best = search.view, search.race, search.best
    assert view is not None and race is not None
    leaders = [state for state in race.leaders() if state.value < math.inf]
    if not leaders:
        raise InputError("the closed loop is ill-posed at every start")
    bar = best.value if best is not None and best.acceptable else math.inf
    design, vectors = task.confirm(view, leaders[0].x, bar, spread)
    if view.kind == "exact":
        # The very best point may be so sensitive that rounding leaves it in doubt, where the next is not.
        for state in leaders[1:8]:
            if not design.acceptable:
                design = min(design, task.confirm(view, state.x, bar, spread)[0], key=lambda d: d.rank)
    if best is None or design.rank < best.rank:
        best = design
    return replace(search, best=best, full_solves=_solves(search, view)), design, vectors


def next_round(search: Search, task: Task, settings: Settings, spread: Spread) -> Search:
    """Confirm the race's winner; then end the search, or improve the view and race again."""
    previous, aimed = search.best, aim(search, settings)
    search, design, vectors = confirm_leader(search, task, spread)
    view, race, best = search.view, search.race, search.best
    assert view is not None and race is not None and best is not None
    promised = race.leaders()[0].value
    stalls = 0 if best is not previous else search.stalls + 1
    tolerance = min(AGREEMENT * 2**search.round, ROUGH) * abs(promised)
    search = replace(search, round=search.round + 1, stalls=stalls)

    if settings.target is not None and best.checked and best.value <= settings.target:
        return _ended(search, "target-reached")
    cut_short = promised <= aimed
    agreed = view.kind == "exact" or abs(best.value - promised) <= tolerance
    if agreed and not cut_short:
        return _ended(search, "converged")
    if stalls >= MAX_STALLS or search.round >= MAX_ROUNDS:
        if view.kind != "projection" or best.value - promised <= 5 * ROUGH * abs(promised):
            return _ended(search, "converged")
        view = task.unprojected(view)
        return replace(search, view=view, race=_local_race(view, settings, [best.x]), stalls=MAX_STALLS - 2)

    view = task.improve(view, design, vectors, spread)
    points = [design.x] if best is design else [design.x, best.x]
    if cut_short or design.value - promised > 0.5 * abs(promised):
        # The view was misleading, so the other starts may have been misled too.
        race = _global_race(view, settings)
        race = replace(race, runners=(*race.runners, *_local_race(view, settings, points).runners))
    else:
        race = _local_race(view, settings, [*points, *(state.x for state in race.leaders()[1:])])
    return replace(search, view=view, race=race)


def _global_race(view: View, settings: Settings) -> Race:
    starts = settings.starts or (GLANCE_STARTS if view.kind == "glance" else None)
    return open_race(settings.method, view.space, settings.seed, starts)


def _local_race(view: View, settings: Settings, points: list[Array]) -> Race:
    return refining_race(settings.method, view.space, settings.seed, points)


def _solves(search: Search, view: View) -> int:
    return search.full_solves + (view.kind != "exact")


def _ended(search: Search, outcome: str) -> Search:
    assert search.view is not None
    return replace(search, outcome=outcome, view=replace(search.view, basis=None))
