"""The life of a run: its ranks, its folder and its lock, from the first checkpoint to the result."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.formats.fingerprint import (
    fingerprint,
    fingerprint_by_rows,
    has_fingerprint,
    require_same,
    require_same_problem,
)
from lsopt.formats.reading import Reading
from lsopt.formats.references import file_and_name
from lsopt.formats.result_file import LYAPUNOV_FILE, as_json
from lsopt.formats.source import load_problem
from lsopt.model.errors import InputError, LsoptError
from lsopt.model.family import SmoothFamily
from lsopt.model.plant import share_of
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.results import Result
from lsopt.model.settings import Settings
from lsopt.model.spec import Spec
from lsopt.parallel import signals
from lsopt.parallel.layout import Layout, all_ranks, laid_out, require_layout
from lsopt.parallel.team import Team
from lsopt.reporting.terminal import logged, watching
from lsopt.run.distributed import for_search
from lsopt.run.execution import carry_out
from lsopt.run.preparation import Prepared
from lsopt.run.revision import Values, revised
from lsopt.run.sharing import in_shares, is_shareable, may_share
from lsopt.run.zero_modes import declaring, leaving_out
from lsopt.search.state import Search
from lsopt.store import checkpoint, journal
from lsopt.store.checkpoint import Checkpoint
from lsopt.store.folder import RunFolder
from lsopt.tasks.solvers import sparse_states

READ_DIFFERENTLY = (
    "this run goes on with the plant in its checkpoint, though a new run may infer a mass matrix or a"
    " sampling time from its file"
)


def begin(
    prepare: Callable[[bool], Prepared],
    comm: Any = None,
    group_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    verbose: bool = False,
) -> Result:
    """`prepare` is told whether large matrices may stay in their files, for each rank to read its rows."""
    began = time.monotonic()
    with signals.listening(), all_ranks(comm) as ranks, logged(verbose, ranks), ExitStack() as stack:
        prepared, layout = prepare(ranks.ranks > 1), None
        problem, settings = prepared.problem, prepared.settings

        def lay_out() -> Layout:
            states = sparse_states(problem)
            return stack.enter_context(laid_out(ranks, states, settings.backend, group_size, settings.solver))

        if may_share(problem, settings, ranks):
            problem = in_shares(problem, (layout := lay_out()).team)
        require_same_problem(ranks, problem)
        run = _for_search(_as_given(prepared, problem, is_stored=out is not None), ranks)
        problem = run.problem
        del prepared  # It may hold whole plants.
        require_layout(ranks.ranks, group_size, settings.backend)
        if out is None:
            return _search(run, layout or lay_out(), None, progress, began)
        folder = RunFolder(out)
        ranks.decide(lambda: folder.create(overwrite))
        stack.enter_context(_holding(folder, ranks))
        first = journal.Journal(folder, run, layout.team if layout else ranks)
        first.save(run.search)  # If it can be, before PETSc, which can be slow to load.
        return _search(first.run, layout or lay_out(), folder, progress, began)


def submit(folder: RunFolder, prepared: Prepared, ranks: int) -> None:
    """Keep a problem for the job that will `resume` it, and solve nothing. The caller holds the lock."""
    run = _as_given(prepared, prepared.problem, is_stored=True)
    journal.keep_submitted(folder, run, ranks if is_shareable(run.problem, run.settings) else 1)


def _as_given(prepared: Prepared, problem: Any, is_stored: bool) -> Checkpoint:
    """`problem` is the prepared one, perhaps in shares."""
    settings, (as_loaded, source, doubts), identity = prepared.settings, prepared.loaded, None
    if source and is_stored:
        is_unchanged = getattr(prepared.problem, "plants", ()) == getattr(as_loaded, "plants", None)
        is_shared = is_unchanged and all(map(share_of, problem.plants))
        identity = fingerprint_by_rows(problem.plants) if is_shared else fingerprint(as_loaded)
    specs = getattr(as_loaded, "specs", ()) if settings.objective == "specs" else ()
    return Checkpoint(problem, settings, Search(), source, identity, specs, warnings=doubts)


def _for_search(run: Checkpoint, ranks: Team) -> Checkpoint:
    """The first checkpoint. Distributed delays and zero modes take solves. Collective."""
    problem = leaving_out(for_search(run.problem, None, ranks), run.settings, ranks)
    return replace(run, problem=problem, given=declaring(run.problem))


def _begin_submitted(folder: RunFolder, ranks: Team, changes: dict[str, Any]) -> int:
    """Write the first checkpoint of a submitted problem, and return its sparse states. Collective."""
    run = checkpoint.read(folder.submitted)
    if not run.parts:  # Those are compared once they have been handed out.
        require_same_problem(ranks, run.problem)
    run = _for_search(replace(run, settings=replace(run.settings, **changes)), ranks)
    journal.Journal(folder, run, ranks).save(run.search)
    ranks.decide(lambda: folder.submitted.unlink(missing_ok=True))
    return sparse_states(run.problem)


def resume(
    run: str | os.PathLike[str],
    with_code: SmoothFamily | Problem | None,
    good: Values,
    bad: Values,
    comm: Any = None,
    group_size: int | None = None,
    progress: bool = False,
    verbose: bool = False,
    reread: bool = True,
    **changes: Any,
) -> Result:
    began, folder = time.monotonic(), RunFolder(run)
    Settings(**changes)
    with signals.listening(), all_ranks(comm) as ranks, logged(verbose, ranks):
        states, settings, filed, doubts = ranks.decide(lambda: _claim(folder, with_code, good, bad, reread))
        machine = {"backend": settings.backend, "solver": settings.solver} | changes
        with _holding(folder, ranks), ExitStack() as stack:
            if ranks.decide(folder.awaits_beginning):
                states = _begin_submitted(folder, ranks, changes)
            layout = stack.enter_context(
                laid_out(ranks, states, machine["backend"], group_size, machine["solver"])
            )
            stored = _with_code(journal.load(folder, layout.team.group), with_code)
            search = stored.search
            if not stored.given and may_share(stored.problem, stored.settings, ranks):
                stored = replace(stored, problem=in_shares(stored.problem, layout.team))
            require_same_problem(ranks, stored.problem)
            require_same(ranks, checkpoint=(stored.settings, search.evaluations, search.seconds))
            stored = replace(stored, warnings=doubts)
            lifted: dict[str, Any] = {stored.search.limit: None} if stored.search.limit else {}
            stored = replace(stored, settings=replace(stored.settings, **(lifted | changes)))
            changed = _revised(folder, stored, layout.team, good, bad, filed)
            return _search(changed, layout, folder, progress, began)


def revise(folder: RunFolder, good: Values, bad: Values, reread: bool, dry_run: bool) -> None:
    """Make the changes that `resume` would, and leave the search to a job."""
    filed = _claim(folder, None, good, bad, reread)[2]
    try:
        if not dry_run:
            team = Team()
            _revised(folder, journal.load(folder, team.group), team, good, bad, filed)
    finally:
        folder.unlock()


def _revised(
    folder: RunFolder, stored: Checkpoint, team: Team, good: Values, bad: Values, filed: Sequence[Spec] | None
) -> Checkpoint:
    """A change is stored at once, so that no kill loses it."""
    changed = revised(stored, good, bad, filed)
    if len(changed.changes) > len(stored.changes):
        team.decide(lambda: _retire(folder))
        journal.Journal(folder, changed, team).save(changed.search)
    return changed


def _search(
    run: Checkpoint, layout: Layout, folder: RunFolder | None, progress: bool, began: float
) -> Result:
    with watching(progress and layout.team.leads) as watcher:
        result = carry_out(run, layout, folder, watcher, began)
    if folder is not None:
        layout.team.decide(lambda: _store(folder, result))
    return result


def _retire(folder: RunFolder) -> None:
    """Set aside what was judged by the old good and bad values, so that `status` does not show it."""
    folder.retire_result()
    folder.note(specs=None)


def _store(folder: RunFolder, result: Result) -> None:
    """An earlier result goes before its matrix does, so that none is ever seen with the wrong proof."""
    matrix = folder.path / LYAPUNOV_FILE
    if result.bmi is not None:
        with folder.replacing(matrix) as temporary, temporary.open("wb") as stream:
            np.save(stream, result.bmi.lyapunov)
            stream.flush()
            os.fsync(stream.fileno())
            folder.result.unlink(missing_ok=True)
    journal.conclude(folder, as_json(result))


def _claim(
    folder: RunFolder, with_code: SmoothFamily | Problem | None, good: Values, bad: Values, reread: bool
) -> tuple[int, Settings, tuple[Spec, ...] | None, tuple[str, ...]]:
    """Lock a stored run and make sure that it can go on.

    Returns its sparse states, its settings, the specifications that its file has now, and its warnings.
    """
    if not (folder.holds_run() or folder.awaits_beginning()):
        raise folder.nothing_to_resume()
    folder.lock()
    try:
        stored, filed = _with_code(journal.recover(folder), with_code), None
        doubts = stored.warnings
        if reread and stored.source and file_and_name(stored.source)[0].is_file():
            now, news = _read_again(stored)
            filed, doubts = getattr(now, "specs", None), (*doubts, *news)
        for message in doubts:
            warnings.warn(message, stacklevel=2)
        revised(stored, good, bad, filed)
        return sparse_states(stored.problem), stored.settings, filed, doubts
    except BaseException:
        folder.unlock()
        raise


def _read_again(stored: Checkpoint) -> tuple[AnyProblem, list[str]]:
    """The run's source as it was read at first, and the warnings that the run does not have yet.

    Version 0.1 inferred neither a mass matrix nor a sampling time.
    """
    usual, literal = Reading(defers=True), Reading(mass=False, time=False, defers=True)
    for reading in (usual, Reading(time=False, defers=True), literal):
        try:
            now = load_problem(stored.source, reading)[0]
        except InputError:
            if reading is literal:
                raise
            continue
        if has_fingerprint(now, stored.fingerprint):
            news = [message for message in reading.warnings if message not in stored.warnings]
            return now, [READ_DIFFERENTLY, *news] if news and reading is not usual else news
    raise InputError(
        f"the plant in {stored.source} has changed since the run began: start a new run, or go on"
        " with the copy in the run's folder by --no-reread"
    )


def _with_code(stored: Checkpoint, given: SmoothFamily | Problem | None) -> Checkpoint:
    """Put back the Python functions, which no checkpoint holds."""
    problem = stored.problem
    if isinstance(problem, Problem) and not isinstance(given, SmoothFamily):
        own = {spec.name: spec for spec in given.specs} if given else {}
        specs = list(problem.specs)
        for i, spec in enumerate(specs):
            if spec.kind == "function":
                if spec.name not in own or own[spec.name].function is None:
                    raise spec.fault(
                        "no checkpoint holds its function, so go on with lsopt.resume(run, problem=…)"
                    )
                specs[i] = replace(spec, function=own[spec.name].function, gradient=own[spec.name].gradient)
        return replace(stored, problem=replace(problem, specs=tuple(specs)))
    if given is None:
        return stored
    if not (
        isinstance(problem, SmoothFamily)
        and isinstance(given, SmoothFamily)
        and problem.start.size == given.start.size
    ):
        raise InputError("the run was not begun with a SmoothFamily of as many variables")
    return replace(stored, problem=replace(problem, function=given.function, gradient=given.gradient))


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
