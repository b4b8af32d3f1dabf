"""The one loop of every search: it owns the budgets, the signals, the progress and the checkpoints.

Every rank holds the whole state. Runners advance in short slices of time, after each of which the groups
exchange what they did. Since steps are pure, it matters neither who takes one nor when. A round is pure
too: stopped between two solves, it is run again from the steps of its eigensolves that a `Memo` has kept.
"""

import logging
import math
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from lsopt.eigen.memo import Memo, Step
from lsopt.eigen.rightmost import Spread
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

GRACE_SECONDS = 2.0
"""The processor time that a signal or the time limit leaves for confirming the leader, and for appraising a
design. It is enough for a small plant. If the last round took over twice as long, there is none."""

T = TypeVar("T")

Watcher = Callable[[str, dict[str, Any]], None]
"""Told, on the first rank, what the search is doing and how far it has come."""


class StopError(Exception):
    """Unwinds a search that a signal or a budget has ended. Its state is whole, because steps are pure."""


class _GroupStopError(StopError):
    """One group has stopped between two solves, and the others do not know it yet."""


@dataclass(frozen=True)
class Hooks:
    """How a search reaches the world."""

    save: Callable[[Search, Sequence[Step]], None] | None = None
    """Collective."""
    show: Callable[[Search, str], None] = lambda search, activity: None
    """Called on the first rank."""
    cancelled: Callable[[], bool] = lambda: False
    """Called on the first rank of each group."""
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
        self._memo = Memo(team.group, (), 1 / team.groups)
        self._round_cost = 0.0
        self._grace_ends: float | None = None
        """Set once the search is over or stopped, after which nothing is saved."""

    def run(self, search: Search, steps: Iterable[Step] = ()) -> Search:
        """Go on from `search` and its stored `steps` until it ends or is stopped. Returns what to report."""
        self.search = replace(search, limit=None)
        for step in steps:
            self._memo.keep(step)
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

    def briefly(self, work: Callable[[Spread], T]) -> T | None:
        """Work for the report, after `run`. None if a signal or the time limit ends it. Collective."""
        self._grace_ends = time.process_time() + GRACE_SECONDS * (self._round_cost < 2 * GRACE_SECONDS)
        with suppress(StopError):
            return self._stoppable(work)
        return None

    def _advance(self) -> None:
        surrogate, multistart = self.search.view, self.search.race
        if surrogate is None or multistart is None:
            self._poll("open loop")
            search = self._round(partial(rounds.first_round, self.search, self.task, self.settings))
        elif pending := self._pending(multistart):
            self._poll("optimizing")
            self._run_slice(surrogate, multistart, pending)
            return
        elif not self._arrivals(multistart) and (more := next_batch(self._space, multistart)):
            search = replace(self.search, race=more)
        else:
            self._poll("checking")
            search = self._round(self._next_round)
            self._objective = None
        self.search = replace(search, seconds=self.search.seconds)

    def _next_round(self, spread: Spread) -> Search:
        search, task, requirement, settings = self.search, self.task, self.requirement, self.settings
        if requirement is not None and search.retreat is not None:
            search = retreat.next_round(search, task, requirement, settings, spread)
        else:
            search = rounds.next_round(search, task, settings, spread)
            if requirement is not None and search.outcome is not None:
                search = retreat.begin(search, task, requirement, settings)
        assert search.view is not None
        return search if search.outcome is None else replace(search, view=replace(search.view, bases=()))

    def _round(self, take: Callable[[Spread], Search]) -> Search:
        began = time.process_time()
        try:
            search = self._stoppable(take)
        finally:
            self._round_cost = time.process_time() - began
        self._memo.clear()
        return search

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
        with self._memo.active(self._stop_group) if surrogate.kind == "glance" else nullcontext():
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
                    self._memo.clear()
                    slowest = max(slowest, time.monotonic() - began)
                    if meter.team.group.sum(int(time.monotonic() >= end)):
                        raise StopError
                if runner.value <= aim:
                    break
        except StopError:
            pass
        return list(moved.items()), slowest

    def _stoppable(self, work: Callable[[Spread], T]) -> T:
        """Several groups do not wait for each other, so between two solves they can stop but not save."""
        pause = self._stop_group if self.team.groups > 1 else lambda: self._poll(self._activity)
        try:
            with self._memo.active(pause):
                found = work(self.spread)
        except _GroupStopError:
            self._meet(has_stopped=True)
            raise
        self._meet(has_stopped=False)
        return found

    def spread(self, work: Callable[[Any], Any], items: Sequence[Hashable]) -> list[Any]:
        """Share out one batch of a round. Only this passes one group's stop on to the others."""
        has_stopped = False

        def attempt(item: Hashable) -> Any:
            nonlocal has_stopped
            try:
                return None if has_stopped else work(item)
            except _GroupStopError:
                has_stopped = True
                return None

        self._poll(self._activity)
        results = self.team.spread(attempt, items)
        self._meet(has_stopped)
        return results

    def _stop_group(self) -> None:
        self._show()
        if self.team.group.sum(int(any(self._reasons()))):
            raise _GroupStopError

    def _meet(self, has_stopped: bool) -> None:
        """Stop if any group has. One that stopped outside a batch meets the others here or in `_poll`."""
        signalled, is_late = self._reasons() if has_stopped else (False, False)
        self._vote(signalled or (has_stopped and not is_late), is_late, False)

    def _poll(self, activity: str) -> None:
        """Show progress, write a checkpoint if one is due, and raise StopError if the search must stop."""
        self._activity = activity
        self._show()
        due = time.monotonic() >= self._saved_at + self.settings.checkpoint_interval(self._save_cost)
        if self._vote(*self._reasons(), due) and self._grace_ends is None:
            self._save()

    def _show(self) -> None:
        self._tick()
        if self.team.leads:
            self.hooks.show(self.search, self._activity)

    def _reasons(self) -> tuple[bool, bool]:
        """Whether this rank knows of a signal, and whether its time is up."""
        if self._grace_ends is not None and time.process_time() < self._grace_ends:
            return False, False
        signalled = stop_requested() or (self.team.group.rank == 0 and self.hooks.cancelled())
        return signalled, time.monotonic() >= self.deadline

    def _vote(self, signalled: bool, is_late: bool, is_due: bool) -> bool:
        """Raise StopError on all ranks, or say whether a checkpoint is due."""
        votes = self.team.everyone.sum([int(signalled), int(is_late), int(is_due)])
        if votes[0] or votes[1]:
            self.stopped = self.stopped or ("signal" if votes[0] else "time_limit")
            raise StopError
        return bool(votes[2])

    def _tick(self) -> float:
        now = time.monotonic()
        self.search, self._clock = replace(self.search, seconds=self.search.seconds + now - self._clock), now
        return now

    def _save(self) -> None:
        began = self._tick()
        if self.hooks.save is not None:
            self.hooks.save(self.search, self._steps())
        self._saved_at = time.monotonic()
        self._save_cost = self._saved_at - began

    def _steps(self) -> list[Step]:
        """On the first group, those of all groups."""
        steps = dict(self._memo.steps)
        known = set(self.team.share(list(steps))[0])
        for others in self.team.share([step for key, step in steps.items() if key not in known]):
            steps |= {step.key: step for step in others}
        return list(steps.values())

    def _interim(self) -> Search:
        """A stopped search with its leader confirmed, unless there is no time for a large solve.

        This is for the report alone. It is not saved, so that a resumed run repeats an unbroken one.
        """
        surrogate, is_urgent = self.search.view, self.stopped == "signal"
        if surrogate is None or self.search.race is None or (is_urgent and surrogate.kind != "exact"):
            return self.search
        if (
            rounds.candidates(self.search)
            and self.search.retreat is None
            and (
                confirmed := self.briefly(
                    lambda spread: rounds.confirm_leader(self.search, self.task, spread)
                )
            )
        ):
            self.search = replace(confirmed[0], seconds=self.search.seconds)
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
