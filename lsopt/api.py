"""The verbs of lsopt, as functions. Each option has the name of its command-line flag."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

from lsopt.delay.parameter import parameter_of
from lsopt.delay.quadrature import lumped
from lsopt.eigen.modes import Modes
from lsopt.eigen.system import SMALL
from lsopt.formats.controller_export import write_controller
from lsopt.formats.fingerprint import require_same, require_same_problem
from lsopt.formats.source import as_controller, load_for, verdict_of
from lsopt.model.closing import closed_by
from lsopt.model.controller import Controller, Structure
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.objective_table import EVALUATED_OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.results import DelayMargin, Evaluation, Result, Spectrum
from lsopt.model.settings import Settings, require_choice, require_number
from lsopt.parallel.layout import all_ranks, laid_out
from lsopt.reporting.terminal import logged
from lsopt.run import root_lists, runs
from lsopt.run.delay_margin import margin_facts, prepared, require_picture, write_picture
from lsopt.run.distributed import for_search, resolved, verified
from lsopt.run.inspection import evaluated, loop_modes, small_for, start_of
from lsopt.run.preparation import in_time_of, prepare, with_commands_of, with_zero_modes
from lsopt.run.requests import controller_for, wanted_of
from lsopt.run.zero_modes import accounted, declaring, leaving_out, noticed
from lsopt.tasks.assembly import require_supported
from lsopt.tasks.listing import loop_facts
from lsopt.tasks.solvers import sparse_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FileName: TypeAlias = str | os.PathLike[str]
Plants: TypeAlias = Plant | Sequence[Plant] | Problem | FileName | Any
"""Or the matrix A alone, or a system of python-control."""


class ResumeOptions(TypedDict, total=False):
    """The options that may change when a run goes on."""

    time_limit: float | None
    """Seconds from this call, after which the run writes a checkpoint and stops."""
    max_evaluations: int | None
    """Likewise, counted from the run's beginning."""
    checkpoint_every: float | None
    backend: str
    solver: str
    """How shifted systems are solved: `direct`, `iterative`, or `auto` for whichever is faster and fits."""
    comm: Any
    """An mpi4py communicator. Every rank makes the same call, and gets the same result."""
    group_size: int | None
    progress: bool
    """Whether to show progress on standard error."""
    verbose: bool
    """Whether to show the `lsopt` logger's records there too: each decision, with its reason."""


class SearchOptions(ResumeOptions, total=False):
    objective: str
    delta: float | None
    epsilon: float | None
    method: str
    max_gain: float | None
    """The bound on every variable; that of the problem file, or else 1000."""
    tolerance: float | None
    """The loop must stay stable when each gain changes by this share: 0.001, or 0 for the pure optimum."""
    target: float | None
    starts: int | None
    seed: int
    subspace: bool
    out: FileName | None
    """The run's folder. Without one, no file is written."""
    overwrite: bool


class DesignOptions(SearchOptions, total=False):
    """These replace those of a problem file."""

    order: int | None
    start: Any
    """A Controller, a Result, a gain or a file, whose order may be lower."""
    pid_filter: float | None
    """0 asks for an ideal PID."""
    controller_delay: Sequence[float] | None
    """The least and the most of the controller's own delay, which is then designed too."""
    gain_penalty: float | None
    margin: float | None
    """The least disk margin at the plant's inputs, as a hard constraint; 0.5 allows 4.4 dB and 28°."""
    zero_modes: int | None
    """The number of eigenvalues that lie at zero by design, and are left out."""


def stabilize(problem: Plants, **options: Unpack[DesignOptions]) -> Result:
    """Design the output feedback u = K y that minimizes the spectral abscissa, or another `objective`.

    `problem` is a plant, several that one controller must serve, a file or a gallery name.

    >>> oscillator = Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
    >>> result = stabilize(oscillator)
    >>> result.stable, round(result.abscissa, 2), result.controller.D.round(2).tolist()
    (True, -1.0, [[-2.0]])
    """
    return _begin("stabilize", problem, _known(options, DesignOptions))


def solve(problem: Problem | Family | SmoothFamily | FileName, **options: Unpack[DesignOptions]) -> Result:
    """Design against a problem's specifications, or minimize the objective of a matrix family.

    >>> damped = Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]])
    >>> result = solve(damped)
    >>> round(result.value, 2), result.x.round(2).tolist()
    (-1.0, [2.0])
    """
    return _begin("solve", problem, _known(options, DesignOptions))


def resume(
    run: FileName,
    *,
    good: Mapping[str, Any] | None = None,
    bad: Mapping[str, Any] | None = None,
    problem: SmoothFamily | Problem | None = None,
    **options: Unpack[ResumeOptions],
) -> Result:
    """Go on from the checkpoint in the folder `run`, on any number of ranks.

    The run keeps its settings, but for those given here. A budget that has stopped it is lifted. `good` and
    `bad` give specifications new values, by their names; even a finished run then goes on from its design.
    `problem` is needed only if it holds Python functions, which no checkpoint does.
    """
    return runs.resume(run, problem, good or {}, bad or {}, **_known(options, ResumeOptions))


def spectrum(
    problem: Plants,
    *,
    controller: Any = None,
    count: int | None = None,
    right_of: float | None = None,
    rectangle: Sequence[float] | None = None,
    zeros: bool = False,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> Spectrum:
    """Find the `count` rightmost eigenvalues, or all with a real part above `right_of`.

    The loop is open, or closed by `controller`: a Controller, a Result, a gain matrix, or a file with one. In
    discrete time, the modulus takes the place of the real part. A `rectangle` (RE0, RE1, IM0, IM1) asks for
    all that lie in it, and `zeros` for the plant's transmission zeros in place of its poles.

    >>> spectrum(Plant([[-1, 0], [0, 2]]), count=1).eigenvalues
    array([2.+0.j])
    """
    began = time.monotonic()
    Settings(backend=backend, solver=solver)
    region = None if rectangle is None else root_lists.as_rectangle(rectangle)
    if region and not (count is None and right_of is None):
        raise InputError("give only one of count, right_of and rectangle")
    if zeros and controller is not None:
        raise InputError(
            "transmission zeros are those of the plant, which feedback does not move: give no controller"
        )

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            at_start = loaded.matrix(loaded.start)
            loaded = Problem(Plant(at_start, dt=1.0 if loaded.objective == "radius" else None))
        return closed_by(loaded, controller_for(controller, loaded.plant))

    with all_ranks(comm) as ranks, logged(verbose, ranks):
        (loaded, closing), source = load_for(loop_of, problem, pencil=controller is None and not zeros)
        require_same(ranks, plant=loaded.plants, controller=closing.gain)
        wanted, K = wanted_of(count, right_of, loaded.plant), closing.gain
        if region or zeros:
            asked = root_lists.Request(region, zeros, wanted, count is None)
            found = root_lists.listed(
                loaded,
                K,
                asked,
                partial(laid_out, ranks, backend=backend, group_size=group_size, solver=solver),
                small_for(backend, solver),
                ranks,
            )
            found["warnings"] = (*source.warnings, *found.get("warnings", ()))
            return Spectrum(**found, ranks=ranks.ranks, seconds=time.monotonic() - began)
        given, plants, small = declaring(loaded), loaded.plants, small_for(backend, solver)
        loaded = leaving_out(Problem([lumped(own).plant for own in plants]), None, ranks)
        with laid_out(ranks, sparse_states(loaded, small), backend, group_size, solver) as layout:
            each = [
                resolved(own, K, wanted, layout.backend, layout.team.spread)[0]
                if own.distributed
                else loop_modes(plant, K, wanted, small, layout)
                for own, plant in zip(plants, loaded.plants, strict=True)
            ]
            solver = layout.solver_name
        doubts = noticed(given or loaded.plants, each, ranks) if closing.gain.size else ()
    modes = Modes.merged(each)
    beyond = int((modes.leads(modes.with_conjugates()) > wanted.right_of).sum())
    found = loop_facts(each, wanted.count if right_of is None else beyond)
    gapless = found["eigenvalues"].size <= modes.complete_count() and modes.line <= wanted.right_of
    return Spectrum(
        **accounted(found | {"warnings": (*source.warnings, *doubts)}, given, K),
        complete=modes.check != "none" and gapless,
        backend="lapack" if modes.check in ("dense", "counted") else layout.backend_name,
        solver=solver,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


def delay_margin(
    problem: Plants,
    *,
    controller: Any = None,
    delay: int | None = None,
    up_to: float | None = None,
    plot: FileName | None = None,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> DelayMargin:
    """Find every window of a delay in which the open loop, or that closed by `controller`, is stable.

    `delay` is the number of the one that changes, from 1: the delayed terms, then the input delays, then the
    output delays. Without it all change in proportion, and the parameter is the longest; a plant that has
    none gets one at its inputs. The search ends at `up_to`: by default never, or with several delays at ten
    times the present value. `plot` is a .png, .svg or .pdf file for the abscissa against the delay.

    >>> found = delay_margin(Plant([[0]], [[1]], [[1]], input_delay=1), controller=[[-1]])
    >>> [round(edge, 6) for edge in found.windows[0]], round(found.margin, 6)
    ([0.0, 1.570796], 0.570796)
    """
    began = time.monotonic()
    Settings(backend=backend, solver=solver)
    if up_to is not None:
        require_number("up_to", up_to, positive=True)
    picture = None if plot is None else require_picture(plot)

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            raise InputError("this is a matrix family, not a plant")
        if controller is None and not any(plant.delays or plant.distributed for plant in loaded.plants):
            raise InputError("without a controller, no delay of this plant lies on a loop: give one")
        return closed_by(loaded, controller_for(controller, loaded.plant))

    with all_ranks(comm) as ranks, logged(verbose, ranks):
        (loaded, closing), source = load_for(loop_of, problem, pencil=controller is None)
        require_same(ranks, plant=loaded.plants, controller=closing.gain)
        parameter = prepared(parameter_of(loaded.plants, delay), closing.gain, ranks)
        states = sparse_states(Problem([own.at(1.0) for own in parameter.plants]))
        with laid_out(ranks, states, backend, group_size, solver) as layout:
            found = margin_facts(parameter, closing.gain, up_to, picture is not None, layout)
            found["solver"] = layout.solver_name
        found["warnings"] = (*source.warnings, *found["warnings"])
        margin = DelayMargin(
            **found, backend=layout.backend_name, ranks=ranks.ranks, seconds=time.monotonic() - began
        )
        if picture is not None:
            ranks.decide(lambda: write_picture(margin, picture))
    return margin


def evaluate(
    problem: Plants,
    *,
    controller: Any = None,
    objective: str | None = None,
    epsilon: float | None = None,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> Evaluation:
    """Compute an objective of the open loop, or of the loop that `controller` closes, as a design would.

    The default is the problem's specifications, or else the H∞ norm, or without performance channels the
    abscissa. Without a controller, specifications are taken at the problem's start. A stable closed loop
    also gets its `margins`.

    >>> from lsopt import Performance
    >>> lag = Plant([[-2]], performance=Performance([[1]], [[3]]))
    >>> round(evaluate(lag).value, 9), round(evaluate(lag, objective="h2").value, 9)
    (1.5, 1.5)
    """
    began = time.monotonic()

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller, Settings]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            raise InputError("this is a matrix family, not a plant")
        chosen = objective or _usual_objective(loaded)
        require_choice("objective", chosen, EVALUATED_OBJECTIVES)
        if chosen == "specs" and not loaded.specs:
            raise InputError("this plant has no specifications")
        settings = Settings(chosen, epsilon=epsilon, backend=backend, solver=solver)
        loaded = in_time_of(chosen, loaded)
        given = start_of(loaded) if controller is None and chosen == "specs" else controller
        loaded, closing = closed_by(
            with_commands_of(given, loaded), controller_for(given, loaded.plant), chosen
        )
        require_supported(loaded := replace(loaded, structure=Structure()), settings)
        return loaded, closing, settings

    with all_ranks(comm) as ranks, logged(verbose, ranks):
        (loaded, closing, settings), source = load_for(loop_of, problem, pencil=controller is None)
        require_same_problem(ranks, loaded)
        require_same(ranks, controller=closing.gain)
        given, loaded = (
            declaring(loaded),
            leaving_out(for_search(loaded, closing.gain, ranks), settings, ranks),
        )
        small = SMALL if settings.objective == "specs" else small_for(backend, solver)
        with laid_out(ranks, sparse_states(loaded, small), backend, group_size, solver) as layout:
            is_closed = controller is not None or settings.objective == "specs"
            found = evaluated(loaded, closing, settings, layout, given, is_closed)
            found["solver"] = layout.solver_name
            found = verified(found, given, loaded, closing, settings.objective, layout.backend)
    found["warnings"] = (*source.warnings, *found.get("warnings", ()))
    return Evaluation(
        objective=settings.objective,
        **accounted(found, given, closing.gain),
        backend=layout.backend_name,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


def export(controller: Any, file: FileName, *, overwrite: bool = False) -> None:
    """Save a Controller, or that of a Result or of a run, as A, B, C and D in a `.mat` or `.npz` file.

    The feedback is positive: u = C z + D y. An ideal PID adds `Kd`, and a designed delay `delay`.
    """
    write_controller(as_controller(controller), file, overwrite)
    if verdict_of(controller).get("stable", True) is not True:
        warnings.warn("this controller is not shown to stabilize its plant", stacklevel=2)


def report(run: FileName | Result) -> Path:
    """Write `report.html` into a run's folder, and return its path. A running search is not disturbed."""
    from lsopt.reporting.page import write_report  # Matplotlib is slow to load.
    from lsopt.reporting.snapshot import snapshot

    return write_report(snapshot(_folder_of(run)))


def plots(run: FileName | Result) -> "dict[str, Figure]":
    """The figures of a run's report, by name. Any that cannot be made is left out, with a warning."""
    from lsopt.reporting.sections import all_plots
    from lsopt.reporting.snapshot import snapshot

    found = all_plots(snapshot(_folder_of(run)))
    for name, figure, reason in found:
        if figure is None:
            warnings.warn(f"the plot {name!r} is left out: {reason}", stacklevel=2)
    return {name: figure for name, figure, _ in found if figure is not None}


def _usual_objective(problem: Problem) -> str:
    if problem.specs:
        return "specs"
    if any(plant.performance is not None for plant in problem.plants):
        return "hinf"
    return "abscissa" if problem.plant.dt is None else "radius"


def _folder_of(run: FileName | Result) -> FileName:
    folder = run.run if isinstance(run, Result) else run
    if not isinstance(folder, str | os.PathLike):
        raise InputError("a report needs a run's folder, or the Result of a search that was given `out`")
    return folder


def _known(options: Any, kind: Any) -> dict[str, Any]:
    if unknown := options.keys() - kind.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return {name: value for name, value in options.items() if value is not None}


def _begin(verb: str, problem: Any, options: dict[str, Any]) -> Result:
    place = {
        name: options.pop(name)
        for name in ("comm", "group_size", "out", "overwrite", "progress", "verbose")
        if name in options
    }
    return runs.begin(lambda: prepare(verb, problem, options), **place)
