"""Which starts run, and for how long.

A multistart runs in batches. Within a batch the runners are independent, so any number of ranks may advance
them in any order; between batches a pure function chooses who goes on. So the seed alone decides the outcome.

With the default method a batch gives every runner the same number of evaluations. Those whose pace could
still take them into the lead run another batch, and new starts take the places of the rest, until the
leaders agree or the budget is spent. With the papers' methods every start runs to its end.

The budget grows with the variables only up to a point. Beyond it the pace decides: a runner goes on for as
long as its batches gain. That point comes early on the projection of a large plant, whose evaluations are
dear and whose last digits are not the plant's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lsopt.methods.method import Method, State
from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Space, Surfaces, jet_of, operator_of
from lsopt.model.records import record
from lsopt.search.starts import FAR, NEAR, fresh_start, hop

DEFAULT_STARTS = 8
"""The default number of starts, and the most runners in a batch that admits new ones."""

BATCHES_PER_START = 7
"""New runners are admitted until the multistart has spent this many batches for each of its first starts."""

MAX_BATCHES, REFINING_BATCHES = 25, 4
"""The longest run, and the longest in a local search."""

LONGEST_BATCH, LONGEST_PROJECTED_BATCH = 600, 120
"""Evaluations after which the pace is judged, however many variables there are."""

START_VARIABLES = 1000
"""The default starts have at most so many variables in all. Among hundreds, a random start seldom wins."""

FEW_VARIABLES = 10
"""Up to so many, the whole budget is hardly more than a projection's allowance, and far starts are kept."""

PROJECTED_GLOBAL, PROJECTED_LOCAL = 280, 160
"""The allowance of evaluations for each start on a projection, in a global search and in a local one."""

WORTHWHILE, OVERRUN = 0.01, 2
"""Once these are spent, a batch must gain this share of the value, and all ends at so many times as many."""

SAMPLING_BATCHES = 200
"""The longest run of gradient sampling, whose 600 published steps each cost about a third of a batch."""

OPTIMISM = 3.0
"""A runner goes on if this many batches at its latest pace would take it into the lead."""

CLOSE = 1e-3
"""The relative difference below which a runner agrees with the leader, and need not go on."""

QUORUM = 8
"""How many runners must agree with the leader, itself included, to close the multistart to new ones."""

PARENTS = 3
"""New runners take turns to hop from this many of the leaders."""

FRESH_EVERY = 3
"""One new runner in this many is a fresh start instead."""

TRAIL_RATIO = 1.25
"""A trail gains a point when the evaluations have grown by this factor: 60 points for a million."""

Trail = tuple[tuple[int, float], ...]
"""Pairs of the evaluations spent and the value reached."""


@record("runner")
@dataclass(frozen=True, eq=False)
class Runner:
    """One start. It runs until its method is done or it has spent `quota` evaluations.

    `previous` is its value when its latest batch began. The `trail` is for reports; no decision rests on it.
    """

    origin: Array
    seed: int
    quota: int
    evaluations: int = 0
    state: State | None = None
    previous: float = math.inf
    trail: Trail = ()

    @property
    def value(self) -> float:
        return math.inf if self.state is None else self.state.value

    @property
    def running(self) -> bool:
        return self.state is None or (not self.state.done and self.evaluations < self.quota)


@record("retired")
@dataclass(frozen=True, eq=False)
class Retired:
    """What is kept of a state that will take no more steps."""

    x: Array
    value: float
    done: bool = True


@record("race")
@dataclass(frozen=True, eq=False)
class Multistart:
    """Every runner so far. New ones are appended, so an index names a runner for good.

    `starts` is the number that a global multistart began with, and zero where no new runners are admitted.
    """

    runners: tuple[Runner, ...]
    seed: int
    stage: int = 0
    starts: int = 0
    thrifty: bool = False
    """Whether runners go on batch by batch, each for as long as it gains."""
    allowance: int = 0
    """On a projection, the evaluations after which only a fast runner goes on; otherwise zero."""

    @property
    def evaluations(self) -> int:
        return sum(runner.evaluations for runner in self.runners)

    def leaders(self) -> list[State]:
        """The states reached so far, best first."""
        states = [runner.state for runner in self.runners if runner.state is not None]
        return sorted(states, key=lambda state: state.value)


def global_search(
    method: str,
    space: Space,
    seed: int,
    starts: int | None,
    seeds: Sequence[Array] = (),
    projected: bool = False,
) -> Multistart:
    """The `seeds` come first, then `space.start`; `starts` is None by default."""
    starts = starts or _default_starts(space)
    projected = projected and space.size > FEW_VARIABLES
    origins = [*seeds, *(fresh_start(space, seed, i, NEAR if projected else FAR) for i in range(starts))]
    if method == "auto" and starts > 1:
        runners = _runners(origins, seed, _batch(space, projected))
        return Multistart(runners, seed, starts=starts, allowance=projected * starts * PROJECTED_GLOBAL)
    if projected:
        allowance = _default_starts(space) * PROJECTED_GLOBAL
        return Multistart(_runners(origins, seed, _batch(space, True)), seed, allowance=allowance)
    longest = SAMPLING_BATCHES if method == "gradient-sampling" else MAX_BATCHES
    return Multistart(_runners(origins, seed, longest * _learning(space)), seed)


def local_search(
    space: Space,
    seed: int,
    points: list[Array],
    thrifty: bool = False,
    batches: int = REFINING_BATCHES,
    projected: bool = False,
) -> Multistart:
    """From good points, best first, after the objective has changed a little."""
    origins = [space.clip(x) for x in points[: min(PARENTS, _default_starts(space) // 2)]]
    if projected and not thrifty and space.size > FEW_VARIABLES:
        runners = _runners(origins, seed, _batch(space, True))
        return Multistart(runners, seed, allowance=len(origins) * PROJECTED_LOCAL)
    quota = _batch(space) if thrifty else batches * _learning(space)
    return Multistart(_runners(origins, seed, quota), seed, thrifty=thrifty)


def next_batch(space: Space, multistart: Multistart) -> Multistart | None:
    """Once no runner is running, choose those that go on. None if the multistart is over."""
    starts, seed, spent = multistart.starts, multistart.seed, multistart.evaluations
    if not (starts or multistart.thrifty or multistart.allowance):
        return None
    batch, leaders = _batch(space, multistart.allowance > 0), multistart.leaders()
    # Until some start is stable, a global search spares no effort.
    spares = multistart.allowance and (leaders[0].value < 0 or not starts)
    allowance, reach = (multistart.allowance, NEAR) if spares else (math.inf, FAR)
    if spent >= OVERRUN * allowance:
        return None
    longest = MAX_BATCHES * _learning(space)
    if multistart.thrifty:
        runners = [_if_gaining(runner, batch, longest) for runner in multistart.runners]
    else:
        runners = _halved(multistart.runners) if spares else list(multistart.runners)
        least = WORTHWHILE if spent >= allowance else CLOSE if batch < _learning(space) else -math.inf
        runners = [_if_close(runner, leaders[0], batch, longest, least) for runner in runners]
    if not _agree(leaders) and spent < min(BATCHES_PER_START * starts * batch, allowance):
        free = min(starts, DEFAULT_STARTS) - sum(runner.running for runner in runners)
        for i in range(len(runners), len(runners) + free):
            parent = leaders[i // FRESH_EVERY % min(PARENTS, len(leaders))]
            fresh = i % FRESH_EVERY == 0 or parent.value == math.inf
            origin = fresh_start(space, seed, i, reach) if fresh else hop(space, seed, i, parent.x, reach)
            runners.append(Runner(origin, _seed(seed, i), batch))
    if not any(runner.running for runner in runners):
        return None
    return replace(multistart, runners=tuple(runners), stage=multistart.stage + 1)


def ending(multistart: Multistart) -> str:
    """Why a multistart is over that no target has stopped."""
    leaders = multistart.leaders()
    if multistart.starts:
        return f"{QUORUM} starts agree" if _agree(leaders) else "the budget for new starts is spent"
    if leaders[0].done:
        return "the method has ended"
    is_paced = multistart.thrifty or multistart.allowance
    return "a further batch would not pay" if is_paced else "the budget is spent"


def last_pace(multistart: Multistart) -> float:
    """On a projection, the share of its value that the leader gained in its latest batch; otherwise zero."""
    leader = min(multistart.runners, key=lambda runner: runner.value)
    is_known = multistart.allowance and leader.previous < math.inf and leader.value
    return (leader.previous - leader.value) / abs(leader.value) if is_known else 0.0


def advance(runner: Runner, method: Method, objective: Objective, space: Space) -> Runner:
    """Take the runner's next step."""
    counted = _Counted(objective)
    if runner.state is None:
        state = method.start(counted, space, runner.origin, runner.seed)
    else:
        state = method.step(counted, space, runner.state)
    # A step costs at least one, so that the quota bounds every loop.
    spent = runner.evaluations + max(counted.calls, 1)
    trail = runner.trail
    if state.value < math.inf and (not trail or spent >= TRAIL_RATIO * trail[-1][0]):
        trail = (*trail, (spent, float(state.value)))
    return Runner(runner.origin, runner.seed, runner.quota, spent, state, runner.previous, trail)


def _learning(space: Space) -> int:
    """The evaluations that it takes to learn a metric: a few for each variable."""
    return 20 + 5 * space.size


def _batch(space: Space, projected: bool = False) -> int:
    return min(_learning(space), LONGEST_PROJECTED_BATCH if projected else LONGEST_BATCH)


def _default_starts(space: Space) -> int:
    return min(max(START_VARIABLES // space.size, 2), DEFAULT_STARTS)


def _runners(origins: Sequence[Array], seed: int, quota: int) -> tuple[Runner, ...]:
    return tuple(Runner(x, _seed(seed, i), quota) for i, x in enumerate(origins))


def _seed(seed: int, index: int) -> int:
    """Cantor's pairing, so that no two runners of any two multistarts share a seed."""
    return (seed + index) * (seed + index + 1) // 2 + index


def _halved(runners: Sequence[Runner]) -> list[Runner]:
    """Retires the worse half of those that have run their first batch, and so show no pace yet."""
    new = [r for r in runners if r.previous == math.inf and not isinstance(r.state, Retired)]
    worse = sorted(new, key=lambda runner: runner.value)[(len(new) + 1) // 2 :]
    return [_retired(runner) if runner in worse else runner for runner in runners]


def _retired(runner: Runner) -> Runner:
    assert runner.state is not None
    return replace(runner, state=Retired(runner.state.x, runner.value))


def _if_close(runner: Runner, leader: State, batch: int, longest: int, least: float) -> Runner:
    """The runner with the quota for one more batch, or retired. It must gain more than the share `least`."""
    state = runner.state
    if state is None or isinstance(state, Retired):
        return runner
    pace, behind = runner.previous - state.value, state.value - leader.value
    contends = state is leader or CLOSE * abs(leader.value) < behind < OPTIMISM * pace
    if contends and not state.done and runner.evaluations < longest and _gains(runner, least):
        return _extended(runner, batch)
    return _retired(runner)


def _if_gaining(runner: Runner, batch: int, longest: int) -> Runner:
    return _extended(runner, batch) if _gains(runner, CLOSE) and runner.evaluations < longest else runner


def _gains(runner: Runner, share: float) -> bool:
    """Whether its latest batch has gained more than this share of its value, or there is no telling."""
    return not runner.previous - runner.value <= share * abs(runner.value)


def _extended(runner: Runner, batch: int) -> Runner:
    return replace(runner, quota=runner.evaluations + batch, previous=runner.value)


def _agree(leaders: list[State]) -> bool:
    best = leaders[0].value
    agreeing = sum(state.value <= best + CLOSE * abs(best) for state in leaders)
    return agreeing >= QUORUM and len(leaders) >= 2 * DEFAULT_STARTS


class _Counted:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.calls, self.operator = objective, 0, operator_of(objective)

    def evaluate(self, x: Array) -> Surfaces:
        self.calls += 1
        return self.objective.evaluate(x)

    def jet(self, x: Array) -> Jet | None:
        return jet_of(self.objective, x)
