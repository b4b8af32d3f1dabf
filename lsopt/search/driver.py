"""The one loop of every search: it owns the budgets, the signals, the progress and the checkpoints.

Every rank holds the whole state. Runners advance in short slices of time, after each of which the groups
exchange what they did. Since steps are pure, it matters neither who takes one nor when.
"""

import logging
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Space, Surfaces, jet_of, operator_of
from lsopt.model.settings import Settings
from lsopt.parallel.signals import stop_requested
from lsopt.parallel.team import Team
from lsopt.search import retreat, rounds
from lsopt.search.multistart import Multistart, Runner, advance, next_batch
from lsopt.search.state import Search, Surrogate
from lsopt.search.task import Task

log = logging.getLogger("lsopt")

SLICE_SECONDS, STEPS_PER_SLICE = 0.25, 20
"""A slice lasts at least so long and so many steps, since at its end the groups wait for each other."""

LEAST_SHARE = 200
"""The fewest evaluations worth sharing out to a group, since fewer might not pay for a step."""

Watcher = Callable[[str, dict[str, Any]], None]
"""Told, on the first rank, what the search is doing and how far it has come."""


class StopError(Exception):
    """Unwinds a search that a signal or a budget has ended. Its state is whole, because steps are pure."""


@dataclass(frozen=True)
class Hooks:
    """How a search reaches the world. `save` is collective; the others are called on the first rank."""

    save: Callable[[Search], None] | None = None
    show: Callable[[Search, str], None] = lambda search, activity: None
    cancelled: Callable[[], bool] = lambda: False
    review: Callable[[Search, Settings], tuple[Search, Settings]] = lambda *unchanged: unchanged
    """Collective. Once in each call, as soon as the open loop is known, it may change the search's aim."""


class Driver:
    def __init__(
        self,
        task: Task,
        settings: Settings,
        team: Team,
        singles: Team,
        hooks: Hooks,
        began: float,
        requirement: retreat.Requirement | None = None,
    ) -> None:
        """`singles` has the ranks of `team` in groups of one, for objectives that are too small to share."""
        self.task, self.settings, self.hooks, self.requirement = task, settings, hooks, requirement
        self.team, self.singles = team, singles
        self.deadline = began + (settings.time_limit or math.inf)
        self.search = Search()
        self.stopped: str | None = None
        """`signal`, `time_limit` or `max_evaluations`."""
        self._clock = began
        self._saved_at, self._save_cost, self._step_cost = began, 0.0, 0.0
        self._activity = ""
        self._objective: Objective | None = None

    def run(self, search: Search) -> Search:
        """Go on from `search` until it ends or is stopped, and return the state to report."""
        self.search = replace(search, limit=None)
        try:
            if self.search.view is None:
                self._advance()
            self.search, self.settings = self.hooks.review(self.search, self.settings)
            while self.search.outcome is None:  # Bounded by the rounds, the stages and the quotas.
                self._advance()
        except StopError:
            log.info("the search is stopped by %s", "a signal" if self.stopped == "signal" else self.stopped)
            self.search = replace(self.search, limit=None if self.stopped == "signal" else self.stopped)
            self._save()
            return self._interim()
        self._save()
        return self.search

    def _advance(self) -> None:
        surrogate, multistart = self.search.view, self.search.race
        if surrogate is None or multistart is None:
            self._poll("open loop")
            search = rounds.first_round(self.search, self.task, self.settings, self._spread)
        elif pending := self._pending(multistart):
            self._poll("optimizing")
            self._run_slice(surrogate, multistart, pending)
            return
        elif not self._arrivals(multistart) and (more := next_batch(self._space, multistart)):
            search = replace(self.search, race=more)
        else:
            self._poll("checking")
            search = self._next_round()
            self._objective = None
        self.search = replace(search, seconds=self.search.seconds)

    def _next_round(self) -> Search:
        search, task, requirement, settings = self.search, self.task, self.requirement, self.settings
        if requirement is not None and search.retreat is not None:
            search = retreat.next_round(search, task, requirement, settings, self._spread)
        else:
            search = rounds.next_round(search, task, settings, self._spread)
            if requirement is not None and search.outcome is not None:
                search = retreat.begin(search, task, requirement, settings)
        assert search.view is not None
        return search if search.outcome is None else replace(search, view=replace(search.view, bases=()))

    @property
    def _space(self) -> Space:
        return rounds.space_of(self.search)

    def _arrivals(self, multistart: Multistart) -> list[int]:
        aim = rounds.aim(self.search, self.settings)
        return [i for i, runner in enumerate(multistart.runners) if runner.value <= aim]

    def _pending(self, multistart: Multistart) -> list[int]:
        """The runners that have work left, in the order in which groups should take them."""
        if rounds.target_of(self.search, self.settings) is not None:
            # The first runner to reach the target, by index and not by the clock, ends the multistart.
            before = multistart.runners[: min(self._arrivals(multistart), default=None)]
            return [i for i, runner in enumerate(before) if runner.running]
        pending = [i for i, runner in enumerate(multistart.runners) if runner.running]
        return sorted(pending, key=lambda i: multistart.runners[i].evaluations - multistart.runners[i].quota)

    def _run_slice(self, surrogate: Surrogate, multistart: Multistart, pending: list[int]) -> None:
        team = self.team if surrogate.kind == "glance" else self.singles
        self._objective = self._objective or retreat.objective_of(
            self.search, self.task, self.requirement, self.settings
        )
        left = (self.settings.max_evaluations or math.inf) - self.search.evaluations
        sharing = min(team.groups, len(pending)) if left >= LEAST_SHARE * team.groups else 1
        meter = _Meter(self._objective, left / sharing if team.index < sharing else 0, self.deadline, team)
        interval = self.settings.checkpoint_interval(self._save_cost)
        length = max(SLICE_SECONDS, STEPS_PER_SLICE * self._step_cost)
        end = min(time.monotonic() + length, self._saved_at + interval if self.hooks.save else math.inf)
        queue = team.queue(pending[:1] if sharing == 1 else pending)
        moved, slowest = self._work(queue, multistart, meter, end)

        runners, spent, exhausted, self._step_cost = list(multistart.runners), 0, False, 0.0
        for changes, calls, ran_out, cost in team.share((moved, meter.calls, meter.ran_out, slowest)):
            for i, runner in changes:
                runners[i] = runner
            spent, exhausted = spent + calls, exhausted or ran_out
            self._step_cost = max(self._step_cost, cost)
        multistart = replace(multistart, runners=tuple(runners))
        if (
            rounds.target_of(self.search, self.settings) is not None
            and (arrivals := self._arrivals(multistart))
            and not self._pending(multistart)
        ):
            # How far the later runners came depends on the clock, so they must not count.
            multistart = replace(multistart, runners=multistart.runners[: arrivals[0] + 1])
        self.search = replace(
            self.search,
            race=multistart,
            evaluations=self.search.evaluations + spent,
            full_solves=self.search.full_solves + spent * (surrogate.kind == "glance"),
        )
        if exhausted and sharing == 1:
            self.stopped = "max_evaluations"
            raise StopError

    def _work(
        self, queue: Iterator[int], multistart: Multistart, meter: "_Meter", end: float
    ) -> tuple[list[tuple[int, Runner]], float]:
        """Advance runners from the queue until `end`. Returns them, and the time of the slowest step."""
        method = rounds.stepper_of(self.search, self.settings)
        aim, moved, slowest = rounds.aim(self.search, self.settings), {}, 0.0
        try:
            for i in queue:
                runner = multistart.runners[i]
                while runner.running and runner.value > aim:
                    began = time.monotonic()
                    runner = moved[i] = advance(runner, method, meter, self._space)
                    slowest = max(slowest, time.monotonic() - began)
                    if meter.team.group.sum(int(time.monotonic() >= end)):
                        raise StopError
                if runner.value <= aim:
                    break
        except StopError:
            pass
        return list(moved.items()), slowest

    def _spread(self, work: Callable[[Any], Any], items: Sequence[Hashable]) -> list[Any]:
        """Share out one batch of an eigensolve. Between batches, a long solve can be stopped."""
        self._poll(self._activity)
        return self.team.spread(work, items)

    def _poll(self, activity: str) -> None:
        """Show progress, write a checkpoint if one is due, and raise StopError if the search must stop."""
        now = self._tick()
        self._activity = activity
        if self.team.leads:
            self.hooks.show(self.search, activity)
        due = now >= self._saved_at + self.settings.checkpoint_interval(self._save_cost)
        signalled = stop_requested() or (self.team.leads and self.hooks.cancelled())
        votes = self.team.everyone.sum([int(signalled), int(now >= self.deadline), int(due)])
        if votes[0] or votes[1]:
            self.stopped = "signal" if votes[0] else "time_limit"
            raise StopError
        if votes[2]:
            self._save()

    def _tick(self) -> float:
        now = time.monotonic()
        self.search, self._clock = replace(self.search, seconds=self.search.seconds + now - self._clock), now
        return now

    def _save(self) -> None:
        began = self._tick()
        if self.hooks.save is not None:
            self.hooks.save(self.search)
        self._saved_at = time.monotonic()
        self._save_cost = self._saved_at - began

    def _interim(self) -> Search:
        """A stopped search with its leader confirmed, unless a signal leaves no time for a large solve.

        This is for the report alone. It is not saved, so that a resumed run repeats an unbroken one.
        """
        surrogate, is_urgent = self.search.view, self.stopped == "signal"
        if surrogate is None or self.search.race is None or (is_urgent and surrogate.kind != "exact"):
            return self.search
        if rounds.candidates(self.search) and self.search.retreat is None:
            self.search = rounds.confirm_leader(self.search, self.task, self.team.spread)[0]
        self._tick()
        return self.search


class _Meter:
    """Counts evaluations, and abandons the step under way when a limit or a signal comes."""

    def __init__(self, objective: Objective, allowance: float, deadline: float, team: Team) -> None:
        self.objective, self.allowance, self.deadline, self.team = objective, allowance, deadline, team
        self.calls, self.ran_out, self.operator = 0, False, operator_of(objective)

    def evaluate(self, x: Array) -> Surfaces:
        self.ran_out = self.calls + 1 > self.allowance
        if self.ran_out or self.team.group.sum(int(stop_requested() or time.monotonic() >= self.deadline)):
            raise StopError
        self.calls += 1
        return self.objective.evaluate(x)

    def jet(self, x: Array) -> Jet | None:
        return jet_of(self.objective, x)
