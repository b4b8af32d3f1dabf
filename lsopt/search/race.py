"""Which starts run, and for how long.

A race is a sequence of stages. Within a stage the runners are independent, so any number of ranks may
advance them in any order; between stages a pure function chooses who goes on. The outcome therefore depends
on the seed alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from lsopt.methods.method import Method, State
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("runner")
@dataclass(frozen=True, eq=False)
class Runner:
    """One start. It runs until its method is done or it has spent `quota` evaluations."""

    origin: Array
    seed: int
    quota: int
    evaluations: int = 0
    state: State | None = None

    @property
    def value(self) -> float:
        return np.inf if self.state is None else self.state.value

    @property
    def running(self) -> bool:
        return self.state is None or (not self.state.done and self.evaluations < self.quota)


@record("race")
@dataclass(frozen=True, eq=False)
class Race:
    """Every runner so far. New ones are appended, so an index names a runner for good."""

    runners: tuple[Runner, ...]
    seed: int
    stage: int = 0

    @property
    def evaluations(self) -> int:
        return sum(runner.evaluations for runner in self.runners)

    def leaders(self) -> list[State]:
        """The states reached so far, best first."""
        states = [runner.state for runner in self.runners if runner.state is not None]
        return sorted(states, key=lambda state: state.value)


def open_race(method: str, space: Space, seed: int, starts: int | None) -> Race:
    """Begin a global search. The first start is `space.start`; `starts` is None for the default effort."""
    quota = 100 + 25 * space.size
    return Race(tuple(_fresh(space, seed, i, quota) for i in range(starts or 10)), seed)


def refining_race(method: str, space: Space, seed: int, points: list[Array]) -> Race:
    """Begin a short local search from good points, best first, after the objective has changed a little."""
    return Race(tuple(Runner(space.clip(x), seed, 150) for x in points[:3]), seed)


def next_stage(method: str, space: Space, race: Race) -> Race | None:
    """Once no runner is running, return the next stage, or None if the race is over."""
    return None


def _fresh(space: Space, seed: int, index: int, quota: int) -> Runner:
    random = np.random.default_rng([seed, index])
    spread = 10 ** random.uniform(-1, 1.5) * space.scale if index else 0
    return Runner(space.clip(space.start + spread * random.standard_normal(space.size)), seed, quota)


def advance(runner: Runner, method: Method, objective: Objective, space: Space) -> Runner:
    """Take the runner's next step."""
    counted = _Counted(objective)
    if runner.state is None:
        state = method.start(counted, space, runner.origin, runner.seed)
    else:
        state = method.step(counted, space, runner.state)
    # A step costs at least one, so that the quota bounds every loop.
    return replace(runner, state=state, evaluations=runner.evaluations + max(counted.calls, 1))


class _Counted:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.calls = objective, 0

    def evaluate(self, x: Array) -> Surfaces:
        self.calls += 1
        return self.objective.evaluate(x)
