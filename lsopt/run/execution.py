"""Carry a search from a new or stored state to its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.model.closing import at_design
from lsopt.model.gains import Gains
from lsopt.model.problem import AnyProblem, Problem, is_discrete
from lsopt.model.results import Result
from lsopt.model.settings import Settings
from lsopt.parallel.layout import Layout
from lsopt.run.distributed import verified
from lsopt.run.zero_modes import Lookout, accounted
from lsopt.search.appraisal import DIGITS, Appraiser, rounded_to_digits
from lsopt.search.driver import Driver, Hooks, Watcher
from lsopt.search.state import Design, Search, Surrogate
from lsopt.store import steps
from lsopt.store.checkpoint import Checkpoint
from lsopt.store.folder import RunFolder
from lsopt.store.journal import Journal, progress_of
from lsopt.tasks.assembly import task_of
from lsopt.tasks.listing import is_noise
from lsopt.tasks.margin_criterion import margin_facts
from lsopt.tasks.reported import ReportedTask, facts_of, is_auxiliary
from lsopt.tasks.tolerance import GainTolerance

FRAGILE = f"rounding the gains to {DIGITS} digits would make the loop unstable"
NOT_APPRAISED = "the run was stopped before it had measured the design's sensitivity, which `resume` adds"
NO_MARGINS = "the run was stopped before it had measured the margins, which `resume` adds"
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

    lookout = Lookout(run.given or getattr(run.problem, "plants", ()), task, layout.team)
    hooks = Hooks(
        journal.save if journal else None, show, lambda: folder is not None and folder.stop.exists(), lookout
    )
    share = run.settings.tolerance
    tolerance = (
        GainTolerance(run.problem, share, task, lambda *batch: driver.spread(*batch)) if share else None
    )
    driver: Driver = Driver(task, run.settings, layout.team, layout.singles, hooks, began, tolerance)
    search = driver.run(run.search, () if folder is None else steps.read(folder.checkpoint, layout.team))
    if lookout.has_set_target and search.outcome:
        search = replace(search, outcome="converged")
    found = _findings(search, task, run.problem, run.settings, driver)
    if tolerance and search.retreat and search.view and search.best:
        own = tolerance.facts(search.view, search.best, search.retreat)
        found |= own | {"warnings": (*found.get("warnings", ()), *own["warnings"])}
    # A task may know better how its search ended, such as `infeasible`.
    found.setdefault("status", search.outcome or ("interrupted" if driver.stopped == "signal" else "budget"))
    found["warnings"] = (*run.warnings, *lookout.warnings, *found.get("warnings", ()))
    if isinstance(run.problem, Problem) and found.get("stable") and search.view is not None:
        summaries, K = task.summaries(search.view, search.best), found["controller"].gain
        plants = tuple(at_design(plant, Gains.of(run.problem), found["x"]) for plant in run.problem.plants)
        found["margins"], doubts = driver.briefly(
            lambda spread: margin_facts(plants, summaries, K, layout.backend, spread, search.outcome is None)
        ) or (None, (NO_MARGINS,))
        found["warnings"] += doubts
    if (controller := found.get("controller")) and isinstance(run.problem, Problem):
        found = verified(found, run.given, run.problem, controller, run.settings.objective, layout.backend)
    found = accounted(found, run.given, controller.gain if controller else None)
    return Result(
        objective=run.settings.objective,
        method=run.settings.method,
        target=run.settings.target,
        margin=run.settings.margin,
        backend=layout.backend_name,
        solver=layout.solver_name,
        ranks=layout.team.ranks,
        seconds=search.seconds,
        run=None if folder is None else str(folder.path),
        changes=run.changes or None,
        **found,
    )


def _findings(
    search: Search, task: ReportedTask, problem: AnyProblem, settings: Settings, driver: Driver
) -> dict[str, Any]:
    surrogate, best, finished = search.view, search.best, search.outcome is not None
    found: dict[str, Any] = {"evaluations": search.evaluations, "full_solves": search.full_solves}
    found["discrete"] = is_discrete(problem)
    if surrogate is None:
        return found
    if best is None:
        return found | task.facts(surrogate, None, finished)
    found |= facts_of(task, surrogate, best, finished)
    if isinstance(problem, Problem):
        found["controller"] = replace(found["controller"], dt=problem.plant.dt)
    if search.outcome == "converged" and _is_cut_short(search):
        found["warnings"] = (*found.get("warnings", ()), CUT_SHORT)
    if "on_bound" not in found:
        found["on_bound"] = surrogate.space.is_on_bound(best.x)
    if is_auxiliary(surrogate) or is_noise(best):
        return found
    appraiser = Appraiser(task.objective(surrogate), surrogate, best)
    budget = settings.max_evaluations or math.inf
    if finished and search.evaluations + appraiser.most_evaluations() <= budget:
        # A design that has given way to the tolerance is no stationary point of the objective alone.
        is_pure = search.retreat is None or np.array_equal(best.x, search.retreat.pure.x)
        figures = driver.briefly(
            lambda _: (appraiser.stationarity() if is_pure else None, appraiser.sensitivity())
        )
        if figures is None:
            return found | {"warnings": (*found.get("warnings", ()), NOT_APPRAISED)}
        found["stationarity"], found["sensitivity"] = figures
        if not settings.tolerance and _is_fragile(
            problem, surrogate, best, found["sensitivity"].rounded_value
        ):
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
    penalty = problem.structure.gain_penalty * float(np.dot(rounded, rounded))
    return rounded_value - surrogate.offset - penalty >= 0


def _is_cut_short(search: Search) -> bool:
    """Whether the method says that a cap on its steps ended the best start."""
    leaders = [] if search.race is None else search.race.leaders()
    return any(getattr(state, "is_cut_short", False) for state in leaders[:1])
