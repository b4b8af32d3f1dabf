"""Carry a search from a new or stored state to its result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.eigen.system import System
from lsopt.model.gains import Gains
from lsopt.model.results import Result
from lsopt.search.checkpoint import Checkpoint
from lsopt.search.delay_stabilization import DelayStabilization
from lsopt.search.diagnosis import find_obstacle
from lsopt.search.driver import Driver, Hooks
from lsopt.search.folder import RunFolder
from lsopt.search.journal import Journal, progress_of
from lsopt.search.layout import Layout
from lsopt.search.stabilization import Stabilization
from lsopt.search.state import Search
from lsopt.search.systems import system_of
from lsopt.search.task import Task

LISTED = 12
"""The most eigenvalues that a result lists."""

Watcher = Callable[[str, dict[str, Any]], None]
"""Told, on the first rank, what the search is doing and how far it has come."""


def carry_out(
    run: Checkpoint, layout: Layout, folder: RunFolder | None, watcher: Watcher | None, began: float
) -> Result:
    plant = run.problem.plant
    gains = Gains(run.problem.structure, plant.inputs, plant.outputs)
    system = system_of(plant, layout.backend)
    journal = None if folder is None else Journal(folder, run, layout.team)

    def show(search: Search, activity: str) -> None:
        if journal is not None:
            journal.show(search, activity)
        if watcher is not None:
            watcher(activity, progress_of(search))

    hooks = Hooks(
        journal.save if journal else None, show, lambda: folder is not None and folder.stop.exists()
    )
    task: Task
    if isinstance(system, System):
        task = Stabilization(system, gains, run.settings.subspace)
    else:
        task = DelayStabilization(system, gains, run.settings.subspace)
    driver = Driver(task, run.settings, layout.team, layout.singles, hooks, began)
    search = driver.run(run.search)

    best = search.best
    open_loop: Any = search.view.knowledge.open_loop if search.view else None
    modes: Any = best.evidence if best else None
    on_bound = best is not None and bool((np.abs(best.x) >= gains.max_gain * (1 - 1e-9)).any())
    finished = best is not None and search.outcome is not None
    return Result(
        status=search.outcome or ("interrupted" if driver.stopped == "signal" else "budget"),
        objective=run.settings.objective,
        method=run.settings.method,
        value=None if best is None else best.value,
        target=run.settings.target,
        abscissa=modes and modes.abscissa,
        open_loop_abscissa=open_loop.abscissa if open_loop and open_loop.check != "none" else None,
        stable=modes and modes.stable,
        check=modes.check if modes else "none",
        eigenvalues=listed(modes) if modes else np.empty(0, complex),
        chain_abscissa=modes and modes.chain,
        controller=None if best is None else gains.controller(best.x),
        on_bound=on_bound,
        obstacle=find_obstacle(system.channel_sizes(), open_loop, modes, gains.order, on_bound)
        if finished
        else None,
        evaluations=search.evaluations,
        full_solves=search.full_solves,
        backend=layout.backend_name,
        ranks=layout.team.ranks,
        seconds=search.seconds,
        run=None if folder is None else str(folder.path),
    )


def listed(modes: Modes) -> Any:
    """The leading eigenvalues, as far as the check shows the list to have no gaps."""
    return modes.leading(min(LISTED, modes.complete_count()))
