"""The verbs of lsopt, as functions. Each option has the name of its command-line flag."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lsopt.eigen.modes import Wanted
from lsopt.eigen.system import DENSE_CHEAPER, SMALL
from lsopt.formats.controller_file import read_controller
from lsopt.formats.result_file import as_json
from lsopt.formats.source import fingerprint, load_problem
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError, LsoptError
from lsopt.model.gains import Gains
from lsopt.model.matrices import require_shape
from lsopt.model.options import BACKENDS, DEFAULT_COUNT
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.results import Result, Spectrum
from lsopt.model.settings import Settings, require_choice, require_number, require_whole
from lsopt.report.terminal import watching
from lsopt.search import journal, signals
from lsopt.search.checkpoint import Checkpoint
from lsopt.search.execution import carry_out
from lsopt.search.folder import RunFolder
from lsopt.search.layout import Layout, all_ranks, laid_out, require_layout
from lsopt.search.state import Search
from lsopt.search.systems import sparse_states, system_of
from lsopt.search.team import Team

FileName: TypeAlias = str | os.PathLike[str]


def stabilize(
    problem: Plant | Problem | FileName,
    *,
    order: int | None = None,
    max_gain: float | None = None,
    objective: str = "abscissa",
    method: str = "auto",
    target: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    backend: str = "auto",
    subspace: bool = True,
    comm: Any = None,
    group_size: int | None = None,
    out: FileName | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool = False,
) -> Result:
    """Design the output feedback u = K y that minimizes the spectral abscissa.

    `problem` is a plant, a file or a gallery name. `order` and `max_gain` replace those of a problem file,
    and are otherwise 0 and 1000. With an mpi4py `comm`, every rank makes the same call and gets the same
    result. Checkpoints and `result.json` are written only if `out` names a folder.

    >>> oscillator = Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
    >>> result = stabilize(oscillator)
    >>> result.stable, round(result.abscissa, 2), result.controller.D.round(2).tolist()
    (True, -1.0, [[-2.0]])
    """
    began = time.monotonic()
    settings = Settings(
        objective=objective,
        method=method,
        target=target,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        max_evaluations=max_evaluations,
        backend=backend,
        subspace=bool(subspace),
        checkpoint_every=checkpoint_every,
    )
    with signals.listening(), all_ranks(comm) as ranks:
        loaded, source = load_problem(problem)
        structure = replace(loaded.structure, **_given(order=order, max_gain=max_gain))
        Gains(structure, loaded.plant.inputs, loaded.plant.outputs)  # Refuse it before any file is made.
        identity = fingerprint(loaded) if source and out is not None else None
        run = Checkpoint(replace(loaded, structure=structure), settings, Search(), source, identity)
        require_layout(ranks.ranks, group_size)
        layout_to_come = laid_out(ranks, sparse_states(loaded.plant), backend, group_size)
        if out is None:
            with layout_to_come as layout:
                return _search(run, layout, None, progress, began)
        folder = RunFolder(out)
        ranks.decide(lambda: folder.create(overwrite))
        with _holding(folder, ranks):
            journal.Journal(folder, run, ranks).save(run.search)  # Before PETSc, which can be slow to load.
            with layout_to_come as layout:
                return _search(run, layout, folder, progress, began)


def resume(
    run: FileName,
    *,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    backend: str | None = None,
    comm: Any = None,
    group_size: int | None = None,
    checkpoint_every: float | None = None,
    progress: bool = False,
) -> Result:
    """Go on from the checkpoint in the folder `run`, on any number of ranks.

    The run keeps its settings, but for those given here. A budget that has stopped it is lifted. `time_limit`
    counts from this call, and `max_evaluations` from the run's beginning.
    """
    began, folder = time.monotonic(), RunFolder(run)
    changes = _given(
        time_limit=time_limit,
        max_evaluations=max_evaluations,
        backend=backend,
        checkpoint_every=checkpoint_every,
    )
    Settings(**changes)
    with signals.listening(), all_ranks(comm) as ranks:
        states, stored_backend = ranks.decide(lambda: _claim(folder))
        with (
            _holding(folder, ranks),
            laid_out(ranks, states, backend or stored_backend, group_size) as layout,
        ):
            stored = journal.load(folder, layout.team.group)
            lifted: dict[str, Any] = {stored.search.limit: None} if stored.search.limit else {}
            settings = replace(stored.settings, **(lifted | changes))
            return _search(replace(stored, settings=settings), layout, folder, progress, began)


def spectrum(
    problem: Plant | Problem | FileName,
    *,
    controller: Any = None,
    count: int | None = None,
    right_of: float | None = None,
    backend: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
) -> Spectrum:
    """Find the `count` rightmost eigenvalues, or all with a real part above `right_of`.

    The loop is open, or closed by `controller`: a Controller, a Result, a gain matrix, or a file with one.

    >>> spectrum(Plant([[-1, 0], [0, 2]]), count=1).eigenvalues
    array([2.+0.j])
    """
    began = time.monotonic()
    require_choice("backend", backend, BACKENDS)
    if right_of is None:
        require_whole("count", count := DEFAULT_COUNT if count is None else count, 1)
        wanted = Wanted(count)
    elif count is None:
        require_number("right_of", right_of)
        wanted = Wanted(right_of=right_of)
    else:
        raise InputError("give either count or right_of, not both")
    with all_ranks(comm) as ranks:
        plant = load_problem(problem)[0].plant
        K = _gain_of(controller, plant)
        if not (K.any() or plant.is_delayed or len(K) > plant.inputs):
            plant, K = Plant(plant.A, E=plant.E), K[:0, :0]  # Unused channels must not sway the balancing.
        # A back end that is asked for by name is used, even where LAPACK would be quicker.
        small = DENSE_CHEAPER if backend == "auto" else SMALL
        with laid_out(ranks, sparse_states(plant, small), backend, group_size) as layout:
            modes = system_of(plant, layout.backend, small).solve(K, wanted, (), layout.team.spread).modes
    values = modes.with_conjugates()
    listed = modes.leading(wanted.count) if right_of is None else values[values.real > right_of]
    gapless = listed.size <= modes.complete_count() and (right_of is None or modes.line <= right_of)
    return Spectrum(
        abscissa=modes.abscissa,
        stable=modes.stable,
        check=modes.check,
        eigenvalues=listed,
        chain_abscissa=modes.chain,
        complete=modes.check != "none" and gapless,
        backend="lapack" if modes.check in ("dense", "counted") else layout.backend_name,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _gain_of(controller: Any, plant: Plant) -> Any:
    if controller is None:
        return np.zeros((plant.inputs, plant.outputs))
    if isinstance(controller, Result):
        controller = controller.controller
        if controller is None:
            raise InputError("the result holds no controller, because its run was stopped early")
    elif isinstance(controller, str | os.PathLike):
        controller = read_controller(controller)
    elif not isinstance(controller, Controller):
        controller = Controller(controller)
    require_shape("the controller's D", controller.D, (plant.inputs, plant.outputs), "to fit the plant")
    return controller.gain


def _search(
    run: Checkpoint, layout: Layout, folder: RunFolder | None, progress: bool, began: float
) -> Result:
    with watching(progress and layout.team.leads) as watcher:
        result = carry_out(run, layout, folder, watcher, began)
    if folder is not None:
        layout.team.decide(lambda: journal.conclude(folder, as_json(result)))
    return result


def _claim(folder: RunFolder) -> tuple[int, str]:
    """Lock a stored run and make sure that it can go on. Returns its number of states and its back end."""
    if not folder.holds_run():
        raise folder.nothing_to_resume()
    folder.lock()
    try:
        stored = journal.recover(folder)
        source = stored.source
        if source and Path(source).is_file() and fingerprint(load_problem(source)[0]) != stored.fingerprint:
            raise InputError(
                f"the plant in {source} has changed since the run began: start a new run, or move that file"
                " away to go on with the copy in the checkpoint"
            )
    except BaseException:
        folder.unlock()
        raise
    return sparse_states(stored.problem.plant), stored.settings.backend


@contextmanager
def _holding(folder: RunFolder, ranks: Team) -> Iterator[None]:
    """Release a locked folder at the end, and leave word there of a failure."""
    try:
        yield
    except Exception as error:
        if ranks.leads or not isinstance(error, LsoptError):  # A crash may be this rank's alone.
            journal.fail(folder, error)
        raise
    finally:
        folder.unlock()
