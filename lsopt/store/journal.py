"""What a search leaves in its folder as it goes, and how it is read back."""

import math
import os
import shutil
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lsopt.eigen.group import Group
from lsopt.eigen.memo import Step
from lsopt.model.errors import InputError, StorageError
from lsopt.model.matrices import Array
from lsopt.model.options import RESUMABLE
from lsopt.model.results import Standing
from lsopt.parallel.team import Team
from lsopt.search.state import Search, Surrogate, current_estimate, current_point
from lsopt.store import checkpoint
from lsopt.store.checkpoint import Checkpoint, DamagedError
from lsopt.store.datasets import whole_vectors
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

    def save(self, search: Search, steps: Sequence[Step] = ()) -> None:
        """Write a checkpoint with the first group's `steps`, and keep the one before it. Collective."""
        blocks = [
            *(search.view.bases if search.view else ()),
            *(s.vectors for s in steps if s.vectors is not None),
        ]
        blocks = blocks if self.team.index == 0 else []
        shapes = [(block.shape[1], int(self.team.group.sum(len(block)))) for block in blocks]
        vectors = whole_vectors(blocks, shapes, self.team.group)

        def write() -> None:
            try:
                with self.folder.replacing(self.folder.checkpoint, keep_as=self.folder.previous) as temporary:
                    checkpoint.write(temporary, replace(self.run, search=search), vectors, shapes, steps)
            except StorageError as error:
                whole = "; the last checkpoint is whole" if self.folder.checkpoint.exists() else ""
                raise StorageError(f"{error}{whole}") from None
            finally:
                deque(vectors, maxlen=0)  # The rest of the group is waiting to gather them.
            self.folder.sync()
            self._note(search, saved_work=search.evaluations + search.full_solves + len(steps))

        if not self.team.leads:
            deque(vectors, maxlen=0)
        self.team.decide(write)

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


def keep_submitted(folder: RunFolder, run: Checkpoint) -> None:
    with folder.replacing(folder.submitted) as temporary:
        checkpoint.write(temporary, run, iter(()), ())
    folder.sync()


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
