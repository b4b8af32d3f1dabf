"""What a search leaves in its folder as it goes, and how it is read back."""

import math
import os
import shutil
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lsopt.eigen.group import Group
from lsopt.eigen.memo import Step
from lsopt.model.errors import InputError, StorageError
from lsopt.model.matrices import Array
from lsopt.model.options import RESUMABLE
from lsopt.model.plant import share_of
from lsopt.model.results import Standing
from lsopt.parallel.team import Team
from lsopt.search.state import Search, Surrogate, current_estimate, current_point
from lsopt.store import checkpoint, parts
from lsopt.store.checkpoint import Checkpoint, DamagedError
from lsopt.store.datasets import DAMAGE
from lsopt.store.folder import RunFolder
from lsopt.tasks.composite import Parts
from lsopt.tasks.listing import is_noise

PROGRESS_SECONDS = 0.5

STANDINGS_PAUSE = 20
"""The specifications are evaluated for `status` for one part in this many of the time."""

Standings = Callable[[Surrogate, Array], Sequence[Standing]]
_RUNNING = {"state": "running", "status": None, "error": None}


class Journal:
    def __init__(
        self, folder: RunFolder, run: Checkpoint, team: Team, standings: Standings | None = None
    ) -> None:
        self.folder, self.run, self.team, self.standings = folder, run, team, standings
        self._noted_at = self._standings_due = -math.inf
        self._writer = parts.Writer(folder, team)

    def save(self, search: Search, steps: Sequence[Step] = ()) -> None:
        """Write a checkpoint with the first group's `steps`, and keep the one before it. Collective."""
        blocks: list[Any] = [
            *(search.view.bases if search.view else ()),
            *(s.vectors for s in steps if s.vectors is not None),
        ]

        def write() -> None:
            places = [own for own in (*self.run.parts, *blocks) if isinstance(own, parts.Location)]
            parts.require_visible(self.folder.path, places)
            with self.folder.replacing(self.folder.checkpoint, keep_as=self.folder.previous) as temporary:
                checkpoint.write(temporary, replace(self.run, search=search), blocks, steps)
            self.folder.sync()
            _remove_unused_parts(self.folder)
            self._note(search, saved_work=search.evaluations + search.full_solves + len(steps))

        try:
            self._store_plants()
            if self.team.group.size > 1:
                blocks = self._writer.stored(blocks if self.team.index == 0 else [])
            self.team.decide(write)
        except StorageError as error:
            whole = "; the last checkpoint is whole" if self.folder.checkpoint.exists() else ""
            raise StorageError(f"{error}{whole}") from None

    def _store_plants(self) -> None:
        """Those that a group shares are stored once. Any other is whole, and goes into each checkpoint."""
        shares = [share_of(plant) for plant in getattr(self.run.problem, "plants", ())]
        places = list(self.run.parts or [None] * len(shares))
        for number, share in enumerate(shares):
            if share is not None and places[number] is None:
                stored = parts.Writer(self.folder, self.team).stored([share] if self.team.index == 0 else [])
                places[number] = self.team.decide(stored.pop)
        self.run = replace(self.run, parts=tuple(places) if any(places) else ())

    def show(self, search: Search, activity: str) -> None:
        if time.monotonic() >= self._noted_at + PROGRESS_SECONDS:
            self._note(search, activity=activity)

    def _note(self, search: Search, **facts: Any) -> None:
        self._noted_at = time.monotonic()
        if self.standings is not None and search.view is not None and self._noted_at >= self._standings_due:
            facts["specs"] = [
                _finite(asdict(own)) for own in self.standings(search.view, current_point(search))
            ]
            self._standings_due = self._noted_at + STANDINGS_PAUSE * (time.monotonic() - self._noted_at)
        self.folder.note(**progress_of(search), **facts, **_RUNNING, ranks=self.team.ranks)


def keep_submitted(folder: RunFolder, run: Checkpoint, count: int = 1) -> None:
    """With its plants in so many parts, if several."""
    if count > 1:
        run = replace(
            run, parts=tuple(parts.stored_alone(folder.path, own, count) for own in run.problem.plants)
        )
    with folder.replacing(folder.submitted) as temporary:
        checkpoint.write(temporary, run)
    folder.sync()


def _remove_unused_parts(folder: RunFolder) -> None:
    """If a checkpoint cannot be read just now, all are kept."""
    if (folder.path / parts.PARTS).exists():
        with suppress(*DAMAGE):
            kept = [
                checkpoint.batches_of(path) for path in (folder.checkpoint, folder.previous) if path.exists()
            ]
            parts.remove_others(folder.path, set().union(*kept))


def conclude(folder: RunFolder, result: dict[str, Any]) -> None:
    """Store a result, final or not."""
    folder.write_json(folder.result, result, durable=True)
    state = "interrupted" if result["status"] in RESUMABLE else "finished"
    figures = {
        name: result[name] for name in ("value", "evaluations", "full_solves", "seconds", "status", "specs")
    }
    folder.note(**figures, state=state, activity=None, checked=result["check"] != "none")


def fail(folder: RunFolder, error: Exception) -> None:
    folder.note(state="failed", activity=None, error=str(error) or type(error).__name__)


def progress_of(search: Search) -> dict[str, Any]:
    """The best value so far, whether it has been checked on the full problem, and the effort spent."""
    surrogate, estimate = search.view, current_estimate(search)
    best = math.inf if search.best is None else search.best.value
    # The values of a stage that only seeks a start are not those of the user's objective.
    known = surrogate is not None and not surrogate.prelude and min(best, estimate) < math.inf
    # Where the check finds nothing but noise, the search's estimates are no better.
    known = known and not _has_met_only_noise(search)
    return {
        "value": min(best, estimate) + surrogate.offset if surrogate and known else None,
        "checked": known and search.best is not None and search.best.checked and best <= estimate,
        "evaluations": search.evaluations,
        "full_solves": search.full_solves,
        "seconds": search.seconds,
    }


def _has_met_only_noise(search: Search) -> bool:
    """At its best design or, before there is one, in an open loop."""
    if search.best is not None or search.view is None:
        return search.best is not None and is_noise(search.best)
    surrogate = search.view
    parts = surrogate.knowledge.views if isinstance(surrogate.knowledge, Parts) else [surrogate]
    return any(hasattr(own.knowledge, "open_loop") and own.knowledge.open_loop.is_noise for own in parts)


def _finite(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        key: None if isinstance(item, float) and not math.isfinite(item) else item
        for key, item in entries.items()
    }


def newest_checkpoint(
    folder: RunFolder, passed_over: type[InputError]
) -> tuple[Path, Checkpoint | None, tuple[str, ...]]:
    """The newest checkpoint that can be read, without its subspace, and the faults of those before it."""
    faults: tuple[str, ...] = ()
    for path in filter(os.path.exists, (folder.checkpoint, folder.previous)):
        try:
            return path, checkpoint.read(path), faults
        except passed_over as error:
            faults = (*faults, str(error))
    return folder.checkpoint, None, faults


def recover(folder: RunFolder) -> Checkpoint:
    """Make the newest whole checkpoint the current one, so that a damaged one is never kept in its place."""
    if folder.awaits_beginning():
        return checkpoint.read(folder.submitted)
    path, found, faults = newest_checkpoint(folder, DamagedError)
    if found is None:
        raise InputError(" and ".join(faults)) if faults else folder.nothing_to_resume()
    if path != folder.checkpoint:
        fault = faults[0] if faults else f"{folder.checkpoint} is missing"
        warnings.warn(f"{fault}; going on from the previous checkpoint", stacklevel=2)
        with folder.replacing(folder.checkpoint) as temporary:
            shutil.copyfile(path, temporary)
    return found


def load(folder: RunFolder, group: Group | None) -> Checkpoint:
    return checkpoint.read(folder.checkpoint, group)
