"""Carry a search from a new or stored state to its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.results import Result
from lsopt.model.settings import Settings
from lsopt.parallel.layout import Layout
from lsopt.search.appraisal import DIGITS, Appraiser, rounded_to_digits
from lsopt.search.driver import Driver, Hooks, Watcher
from lsopt.search.state import Design, Search, Surrogate
from lsopt.store.checkpoint import Checkpoint
from lsopt.store.folder import RunFolder
from lsopt.store.journal import Journal, progress_of
from lsopt.tasks.assembly import task_of
from lsopt.tasks.listing import is_noise
from lsopt.tasks.reported import ReportedTask

FRAGILE = f"rounding the gains to {DIGITS} digits would make the loop unstable"
CUT_SHORT = "the best start ran out of steps before it converged: a run that starts from x may go lower"


def carry_out(
    run: Checkpoint, layout: Layout, folder: RunFolder | None, watcher: Watcher | None, began: float
) -> Result:
    task = task_of(run.problem, run.settings, layout.backend)
    journal = None if folder is None else Journal(folder, run, layout.team, getattr(task, "standings", None))

    def show(search: Search, activity: str) -> None:
        if journal is not None:
            journal.show(search, activity)
        if watcher is not None:
            watcher(activity, progress_of(search))

    hooks = Hooks(
        journal.save if journal else None, show, lambda: folder is not None and folder.stop.exists()
    )
    driver = Driver(task, run.settings, layout.team, layout.singles, hooks, began)
    search = driver.run(run.search)
    found = _findings(search, task, run.problem, run.settings)
    # A task may know better how its search ended, such as `infeasible`.
    found.setdefault("status", search.outcome or ("interrupted" if driver.stopped == "signal" else "budget"))
    found["warnings"] = (*run.warnings, *found.get("warnings", ()))
    return Result(
        objective=run.settings.objective,
        method=run.settings.method,
        target=run.settings.target,
        backend=layout.backend_name,
        ranks=layout.team.ranks,
        seconds=search.seconds,
        run=None if folder is None else str(folder.path),
        changes=run.changes or None,
        **found,
    )


def _findings(search: Search, task: ReportedTask, problem: AnyProblem, settings: Settings) -> dict[str, Any]:
    surrogate, best, finished = search.view, search.best, search.outcome is not None
    found: dict[str, Any] = {"evaluations": search.evaluations, "full_solves": search.full_solves}
    found["discrete"] = (
        bool(problem.plant.dt) if isinstance(problem, Problem) else problem.objective == "radius"
    )
    if surrogate is None:
        return found
    found |= task.facts(surrogate, best, finished)
    if best is None:
        return found
    found = {"value": None if is_noise(best) else best.value + surrogate.offset, "x": best.x, **found}
    if isinstance(problem, Problem):
        found["controller"] = replace(found["controller"], dt=problem.plant.dt)
    if search.outcome == "converged" and _is_cut_short(search):
        found["warnings"] = (*found.get("warnings", ()), CUT_SHORT)
    if "on_bound" not in found:
        found["on_bound"] = surrogate.space.is_on_bound(best.x)
    if (
        surrogate.origins or surrogate.quota is not None or surrogate.prelude
    ):  # Its variables or its values are its own.
        return found
    if is_noise(best):
        return found
    appraiser = Appraiser(task.objective(surrogate), surrogate, best)
    if finished and search.evaluations + appraiser.most_evaluations() <= (
        settings.max_evaluations or math.inf
    ):
        found |= {"stationarity": appraiser.stationarity(), "sensitivity": appraiser.sensitivity()}
        if _is_fragile(problem, surrogate, best, found["sensitivity"].rounded_value):
            found["warnings"] = (*found.get("warnings", ()), FRAGILE)
        found["evaluations"] += appraiser.evaluations
        found["full_solves"] += appraiser.evaluations * (surrogate.kind == "glance")
    return found


def _is_fragile(problem: AnyProblem, surrogate: Surrogate, best: Design, rounded_value: float) -> bool:
    """Whether the objective at the rounded gains is that of an unstable loop."""
    if surrogate.guarded:
        return rounded_value == math.inf
    if not (isinstance(problem, Problem) and best.acceptable):
        return False
    rounded = rounded_to_digits(best.x)
    return (
        rounded_value - surrogate.offset - problem.structure.gain_penalty * float(np.dot(rounded, rounded))
        >= 0
    )


def _is_cut_short(search: Search) -> bool:
    """Whether the method says that a cap on its steps ended the best start."""
    leaders = [] if search.race is None else search.race.leaders()
    return any(getattr(state, "is_cut_short", False) for state in leaders[:1])
