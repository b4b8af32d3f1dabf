"""Everything that a search knows. A checkpoint is this state written out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.records import record
from lsopt.search.multistart import CLOSE, Multistart, Runner, Trail

STEADY = 3e-5
"""The relative uncertainty up to which an independent computation can be expected to confirm a value."""

DOUBT_PER_UNCERTAINTY, MOST_DOUBT = 1000, 0.05
"""An unsteady value ranks worse by so many times its uncertainty, which is a first-order estimate and far too
small at a multiple eigenvalue; but by no more than this share, so that a far better design still wins."""

KEPT_ROUNDS, KEPT_TRAILS = 6, 24
"""The history has so many of the first rounds and of the last, each with so many of its best starts."""


@record("design")
@dataclass(frozen=True, eq=False)
class Design:
    """A point and its value on the full problem."""

    x: Array
    value: float
    checked: bool
    """Whether the value is known to be no lower than the truth."""
    acceptable: bool
    """Whether it is shown to meet the problem's constraints, such as stability."""
    evidence: Any
    """The task's own record of how this is known."""
    uncertainty: float = 0.0
    """An estimate of what rounding does to the value."""
    noise: float = 0.0
    """The relative change of x that would do as much."""
    resolution: float = 0.0
    """A difference of values that is too small to matter, even if they are near zero."""

    @property
    def steady(self) -> bool:
        return self.uncertainty <= STEADY * abs(self.value)

    @property
    def rank(self) -> tuple[bool, float]:
        """Smaller is better. A value that rounding may have flattered counts as somewhat worse."""
        doubt = min(DOUBT_PER_UNCERTAINTY * self.uncertainty, MOST_DOUBT * abs(self.value))
        value = self.value if self.steady else self.value + doubt
        return not self.acceptable, value + (0 if self.checked else self.resolution)


@record("view")
@dataclass(frozen=True, eq=False)
class Surrogate:
    """What the methods see of a problem: itself, or an approximation that confirmations improve."""

    space: Space
    kind: str
    """`exact`; `projection`, a small stand-in; or `glance`, the full problem without its check."""
    knowledge: Any
    """The task's own record."""
    bases: tuple[Array, ...] = ()
    """This rank's rows of each subspace."""
    method: str | None = None
    """The method that this surrogate needs, in place of the user's."""
    origins: tuple[Array, ...] = ()
    """The task's own starts. Each runs until its method ends, in place of a multistart."""
    sketch: bool = False
    """Whether the task can tighten the surrogate without meeting the full problem."""
    offset: float = 0.0
    """What must be added to a value inside the search to give that of the user's objective."""
    quota: int | None = None
    """The evaluations of each origin in a stage that is a single round; None where more may follow."""
    prelude: bool = False
    """Whether this stage only seeks a start, so that its values are not those of the user's objective."""
    sparse: bool = False
    """Whether an exact surrogate confirms its points by an eigensolve of a full sparse system."""
    goal: float | None = None
    """The value at which a preliminary stage has found what it seeks."""
    guarded: bool = False
    """Whether the objective exists only under a condition, which a start may first have to reach."""
    agreement: float | None = None
    """The relative gap to the full problem at which the first round may end, if not the usual one."""
    frugal: bool = False
    """Whether evaluations are so dear that the default is one start, which ends when its gains are small."""
    local: bool = False
    """Whether a multistart has the seeds alone."""
    seeds: tuple[Array, ...] = ()
    """Points that join the first starts of a multistart."""
    far: bool = False
    """Whether the best points often lie far from the start, so that a short search would miss them."""


@record("heat")
@dataclass(frozen=True, eq=False)
class RoundHistory:
    """What the history keeps of a round."""

    number: int
    """Counted from 1."""
    starts: int
    trails: tuple[Trail, ...]
    """The best first. The surrogate's offset is added to their values."""
    prelude: bool
    """Whether those values are an abscissa or a radius on the way to a start, and not the objective."""


@record("requirement-verdict")
@dataclass(frozen=True)
class Verdict:
    """Whether a point meets a requirement, and how that is known."""

    met: bool | None
    check: str
    on_model: bool = False


@record("retreat")
@dataclass(frozen=True, eq=False)
class Retreat:
    """The state of the last stage, which `search/retreat.py` describes."""

    pure: Design
    """The best design of the stages before."""
    verdict: Verdict
    """On the search's best design, which is the pure one until the stage has ended."""
    keeps_target: bool
    weight: float
    allowance: float
    """The penalty is `weight` times the excess beyond this."""
    rounds: int = 0
    has_overshot: bool = False
    """Whether an allowance has proved too wide, so that none is widened again."""
    passed: Array | None = None
    passed_verdict: Verdict | None = None
    """The latest point that has passed on the surrogate, and how."""
    reason: str = "the search for one that survives it has not ended"
    """Why the best design is one that fails, if it is."""


@record("search")
@dataclass(frozen=True, eq=False)
class Search:
    view: Surrogate | None = None
    race: Multistart | None = None
    best: Design | None = None
    round: int = 0
    """The number of rounds that have ended and been confirmed."""
    stalls: int = 0
    """Rounds in a row that did not improve on the best design."""
    region: Space | None = None
    """The part of the space in which the surrogate is trusted, once it has misled the search."""
    tremor: float = 0.0
    """The relative change of x that the multistart must withstand, once rounding has been found to matter."""
    outcome: str | None = None
    """`converged` or `target-reached`, once the search is over."""
    limit: str | None = None
    """The name of the budget that stopped it last, if one did."""
    evaluations: int = 0
    full_solves: int = 0
    seconds: float = 0.0
    history: tuple[RoundHistory, ...] = ()
    """Of the rounds that have ended. It is for reports; no decision rests on it."""
    retreat: Retreat | None = None
    """From the time when the pure optimum is judged by a further requirement."""


def whole_history(search: Search) -> tuple[RoundHistory, ...]:
    """The history, followed by the present multistart as far as it has come."""
    surrogate, multistart, history = search.view, search.race, search.history
    if surrogate is None or multistart is None:
        return history
    best = sorted((runner for runner in multistart.runners if runner.value < math.inf), key=lambda r: r.value)
    trails = tuple(_whole_trail(runner, surrogate.offset) for runner in best[:KEPT_TRAILS])
    number = history[-1].number + 1 if history else 1
    history = (*history, RoundHistory(number, len(multistart.runners), trails, surrogate.prelude))
    return history[:KEPT_ROUNDS] + history[KEPT_ROUNDS:][-KEPT_ROUNDS:]


def _whole_trail(runner: Runner, offset: float) -> Trail:
    points = dict(runner.trail) | {runner.evaluations: float(runner.value)}
    return tuple((spent, value + offset) for spent, value in points.items())


def current_estimate(search: Search) -> float:
    """The surrogate's least value in this round, or in the last while nothing else improves on the start."""
    surrogate, best = search.view, search.best
    if surrogate is None or search.race is None or search.outcome:
        return math.inf
    estimate = min((runner.value for runner in search.race.runners), default=math.inf)
    trails = [past.trails[0] for past in search.history[-1:] if past.trails and not past.prelude]
    if not trails or (best is not None and not np.array_equal(best.x, surrogate.space.start)):
        return estimate
    start = math.inf if best is None else best.value
    has_gained = estimate < start and not math.isclose(estimate, start, rel_tol=CLOSE)
    return estimate if has_gained else trails[0][-1][1] - surrogate.offset


def current_point(search: Search) -> Array:
    """The best point so far, whether or not it has been confirmed."""
    assert search.view is not None
    leaders = [] if search.race is None or search.outcome else search.race.leaders()
    known: list[Any] = leaders[:1] if search.best is None else [search.best, *leaders[:1]]
    return min(known, key=lambda design: design.value).x if known else search.view.space.start
