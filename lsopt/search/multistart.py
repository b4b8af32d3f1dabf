"""Which starts run, and for how long.

A multistart runs in batches. Within a batch the runners are independent, so any number of ranks may advance
them in any order; between batches a pure function chooses who goes on. So the seed alone decides the outcome.

With the default method a batch gives every runner the same number of evaluations. Those whose pace could
still take them into the lead run another batch, and new starts take the places of the rest, until the
leaders agree or the budget is spent. With the papers' methods every start runs to its end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lsopt.methods.method import Method, State
from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Space, Surfaces, jet_of, operator_of
from lsopt.model.records import record
from lsopt.search.starts import fresh_start, hop

DEFAULT_STARTS = 8
"""The default number of starts, and the most runners in a batch that admits new ones."""

BATCHES_PER_START = 7
"""New runners are admitted until the multistart has spent this many batches for each of its first starts."""

MAX_BATCHES, REFINING_BATCHES = 25, 4
"""The longest run, and the longest in a local search."""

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

    @property
    def evaluations(self) -> int:
        return sum(runner.evaluations for runner in self.runners)

    def leaders(self) -> list[State]:
        """The states reached so far, best first."""
        states = [runner.state for runner in self.runners if runner.state is not None]
        return sorted(states, key=lambda state: state.value)


def global_search(
    method: str, space: Space, seed: int, starts: int | None, seeds: Sequence[Array] = ()
) -> Multistart:
    """The `seeds` come first, then `space.start`; `starts` is None by default."""
    starts = starts or DEFAULT_STARTS
    adaptive = method == "auto" and starts > 1
    longest = SAMPLING_BATCHES if method == "gradient-sampling" else MAX_BATCHES
    quota = _batch(space) * (1 if adaptive else longest)
    origins = [*seeds, *(fresh_start(space, seed, i) for i in range(starts))]
    runners = tuple(Runner(x, _seed(seed, i), quota) for i, x in enumerate(origins))
    return Multistart(runners, seed, starts=starts if adaptive else 0)


def local_search(
    space: Space, seed: int, points: list[Array], thrifty: bool = False, batches: int = REFINING_BATCHES
) -> Multistart:
    """From good points, best first, after the objective has changed a little."""
    quota = (1 if thrifty else batches) * _batch(space)
    runners = tuple(Runner(space.clip(x), _seed(seed, i), quota) for i, x in enumerate(points[:PARENTS]))
    return Multistart(runners, seed, thrifty=thrifty)


def next_batch(space: Space, multistart: Multistart) -> Multistart | None:
    """Once no runner is running, choose those that go on. None if the multistart is over."""
    starts, seed, thrifty = multistart.starts, multistart.seed, multistart.thrifty
    if not (starts or thrifty):
        return None
    batch, leaders = _batch(space), multistart.leaders()
    runners = list(multistart.runners)
    runners = [_if_gaining(r, batch) if thrifty else _if_close(r, leaders[0], batch) for r in runners]
    if not thrifty and not _agree(leaders) and multistart.evaluations < BATCHES_PER_START * starts * batch:
        free = min(starts, DEFAULT_STARTS) - sum(runner.running for runner in runners)
        for i in range(len(runners), len(runners) + free):
            parent = leaders[i // FRESH_EVERY % min(PARENTS, len(leaders))]
            fresh = i % FRESH_EVERY == 0 or parent.value == math.inf
            origin = fresh_start(space, seed, i) if fresh else hop(space, seed, i, parent.x)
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
    return "a further batch would not pay" if multistart.thrifty else "the budget is spent"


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


def _batch(space: Space) -> int:
    """Evaluations in a batch. Learning a metric takes a few for each variable."""
    return 20 + 5 * space.size


def _seed(seed: int, index: int) -> int:
    """Cantor's pairing, so that no two runners of any two multistarts share a seed."""
    return (seed + index) * (seed + index + 1) // 2 + index


def _if_close(runner: Runner, leader: State, batch: int) -> Runner:
    """The runner with the quota for one more batch, or retired."""
    state = runner.state
    if state is None or isinstance(state, Retired):
        return runner
    pace, behind = runner.previous - state.value, state.value - leader.value
    contends = CLOSE * abs(leader.value) < behind < OPTIMISM * pace
    if not state.done and runner.evaluations < MAX_BATCHES * batch and (contends or state is leader):
        return replace(runner, quota=runner.evaluations + batch, previous=state.value)
    return replace(runner, state=Retired(state.x, state.value))


def _if_gaining(runner: Runner, batch: int) -> Runner:
    gains = not runner.previous - runner.value <= CLOSE * abs(runner.value)
    if gains and runner.evaluations < MAX_BATCHES * batch:
        return replace(runner, quota=runner.evaluations + batch, previous=runner.value)
    return runner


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
