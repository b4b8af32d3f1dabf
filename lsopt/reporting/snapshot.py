"""What a run's folder shows at one moment. Reading it claims nothing and changes nothing."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lsopt.cluster.jobs import Status, status
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.formats.result_file import as_json
from lsopt.model.closing import at_design
from lsopt.model.errors import InputError
from lsopt.model.family import SmoothFamily
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective_table import SYMMETRIC_OBJECTIVES
from lsopt.model.problem import Problem
from lsopt.store.checkpoint import Checkpoint
from lsopt.store.folder import RunFolder
from lsopt.store.journal import newest_checkpoint, progress_of
from lsopt.tasks.assembly import task_of
from lsopt.tasks.reported import PlantSummary, ReportedTask, facts_of
from lsopt.tasks.solvers import sparse_states

READINGS = 3
"""How often a folder is read at most, if the run's state changes meanwhile."""


class UnavailableError(Exception):
    """Says why a part of the report cannot be made for this run."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A report describes one design: that of `facts`, or where they have none, the search's leader."""

    folder: RunFolder
    status: Status
    stored: Checkpoint | None
    result: dict[str, Any]
    """That of result.json if it tells how the run stands now; otherwise empty."""
    faults: tuple[str, ...]
    """Why checkpoints could not be read."""

    @property
    def run(self) -> Checkpoint:
        if self.stored is None:
            raise UnavailableError("the folder holds no checkpoint that can be read")
        return self.stored

    @property
    def problem(self) -> Any:
        return self.run.problem

    @cached_property
    def gains(self) -> Gains:
        return Gains.of(self.problem)

    @cached_property
    def task(self) -> ReportedTask:
        """Without a back end a task would treat a large plant as dense. SciPy's starts no MPI."""
        problem = self.problem
        is_large = not isinstance(problem, SmoothFamily) and sparse_states(problem)
        return task_of(problem, self.run.settings, open_backend("scipy", Group()) if is_large else None)

    @cached_property
    def facts(self) -> dict[str, Any]:
        """What has been confirmed on the full problem, under the keys of a result."""
        if self.result.get("x") is not None or self.stored is None:
            return self.result
        surrogate, best = self.stored.search.view, self.stored.search.best
        if surrogate is None or best is None:
            return self.result
        own = as_json(facts_of(self.task, surrogate, best, False))
        # An unstable start is confirmed first, and says nothing of a search that has gone beyond it.
        is_outrun = not (best.acceptable and own.get("stable", True)) and self._leader is not None
        return self.result if is_outrun else self.result | own

    @property
    def is_confirmed(self) -> bool:
        return self.facts.get("x") is not None

    @property
    def point(self) -> Array | None:
        return np.array(self.facts["x"], float) if self.is_confirmed else self._leader

    @property
    def x(self) -> Array:
        if (point := self.point) is None:
            raise UnavailableError("the checkpoint holds no design yet")
        return point

    @property
    def K(self) -> Array:
        return self.gains.matrix(self.x[: self.gains.size])

    def plant(self, index: int) -> Any:
        """With the design's delay, if the controller has one."""
        plant = self.problem.plants[index]
        return plant if self.point is None else at_design(plant, self.gains, self.x)

    @cached_property
    def summaries(self) -> list[PlantSummary]:
        """What the search knows of each plant; of its closed loop only if it has checked that very design."""
        surrogate, best = self.run.search.view, self.run.search.best
        is_same = best is not None and self.is_confirmed and np.array_equal(best.x, self.x)
        return [] if surrogate is None else self.task.summaries(surrogate, best if is_same else None)

    @property
    def _leader(self) -> Array | None:
        search = None if self.stored is None else self.stored.search
        if search is None or search.view is None or search.race is None or search.outcome:
            return None
        leaders = [state for state in search.race.leaders() if state.value < np.inf]
        # The variables of a BMI's own stages are not the user's.
        return leaders[0].x if leaders and search.view.quota is None else None


def snapshot(run: str | os.PathLike[str]) -> Snapshot:
    """Raises InputError if the folder holds no run."""
    folder, after = RunFolder(run), status(run)
    for _ in range(READINGS):
        before, (_, stored, faults) = after, newest_checkpoint(folder, InputError)
        result, progress = folder.read_json(folder.result), folder.read_json(folder.progress)
        if (after := status(run)).state == before.state:
            is_current = _is_current(result, after.state, progress, stored)
            if stored is not None and not (progress or is_current):  # The checkpoint was copied by itself.
                after = replace(after, **progress_of(stored.search))
            return Snapshot(folder, after, stored, result if is_current else {}, faults)
    return Snapshot(folder, after, stored, {}, faults)


def _is_current(
    result: dict[str, Any], state: str, progress: dict[str, Any], stored: Checkpoint | None
) -> bool:
    """A stopped run's result stays in the folder while it goes on, and so outlives a later kill."""
    if state != "interrupted":
        return state == "finished"
    is_last_word = progress.get("status", result.get("status")) == result.get("status")
    return is_last_word and (stored is None or stored.search.evaluations == result.get("evaluations"))


def has_plant(shot: Snapshot) -> bool:
    return shot.stored is not None and isinstance(shot.problem, Problem)


def has_specs(shot: Snapshot) -> bool:
    """Whether the run designs against specifications. `stabilize` ignores those of its problem."""
    return shot.stored is not None and shot.run.settings.objective == "specs"


def objective_of(shot: Snapshot) -> str:
    return shot.result.get("objective", "value") if shot.stored is None else shot.run.settings.objective


def is_symmetric(shot: Snapshot) -> bool:
    return objective_of(shot) in SYMMETRIC_OBJECTIVES
