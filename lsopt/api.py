"""The verbs of lsopt, as functions. Each option has the name of its command-line flag."""

import os
import time
from collections.abc import Sequence
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np

from lsopt.cluster import runs
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.system import DENSE_CHEAPER, SMALL
from lsopt.formats.source import as_controller, load_problem, prepare
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.matrices import require_shape
from lsopt.model.options import BACKENDS, DEFAULT_COUNT
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.results import Result, Spectrum
from lsopt.model.settings import require_choice, require_number, require_whole
from lsopt.search.assembly import sparse_states, system_of
from lsopt.search.layout import Layout, all_ranks, laid_out

FileName: TypeAlias = str | os.PathLike[str]
Plants: TypeAlias = Plant | Sequence[Plant] | Problem | FileName


class ResumeOptions(TypedDict, total=False):
    """The options that may change when a run goes on."""

    time_limit: float | None
    """Seconds from this call, after which the run writes a checkpoint and stops."""
    max_evaluations: int | None
    """Likewise, counted from the run's beginning."""
    checkpoint_every: float | None
    backend: str
    comm: Any
    """An mpi4py communicator. Every rank makes the same call, and gets the same result."""
    group_size: int | None
    progress: bool
    """Whether to show progress on standard error."""


class SearchOptions(ResumeOptions, total=False):
    objective: str
    delta: float | None
    epsilon: float | None
    method: str
    max_gain: float | None
    """The bound on every variable; that of the problem file, or else 1000."""
    target: float | None
    starts: int | None
    seed: int
    subspace: bool
    out: FileName | None
    """The run's folder. Without one, no file is written."""
    overwrite: bool


def stabilize(
    problem: Plants,
    *,
    order: int | None = None,
    start: Any = None,
    pid_filter: float | None = None,
    gain_penalty: float | None = None,
    **options: Unpack[SearchOptions],
) -> Result:
    """Design the output feedback u = K y that minimizes the spectral abscissa, or the spectral radius.

    `problem` is a plant, several that one controller must serve, a file or a gallery name. `start` is a
    Controller, a Result, a gain or a file, whose order may be lower. These options replace a problem file's.

    >>> oscillator = Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
    >>> result = stabilize(oscillator)
    >>> result.stable, round(result.abscissa, 2), result.controller.D.round(2).tolist()
    (True, -1.0, [[-2.0]])
    """
    structure = {"order": order, "start": start, "pid_filter": pid_filter, "gain_penalty": gain_penalty}
    return _begin("stabilize", problem, structure | _known(options, SearchOptions))


def solve(problem: Family | SmoothFamily | FileName, **options: Unpack[SearchOptions]) -> Result:
    """Minimize the objective of a matrix family, given as such, as a file or as a gallery name.

    >>> damped = Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]])
    >>> result = solve(damped)
    >>> round(result.value, 2), result.x.round(2).tolist()
    (-1.0, [2.0])
    """
    return _begin("solve", problem, _known(options, SearchOptions))


def resume(run: FileName, *, problem: SmoothFamily | None = None, **options: Unpack[ResumeOptions]) -> Result:
    """Go on from the checkpoint in the folder `run`, on any number of ranks.

    The run keeps its settings, but for those given here. A budget that has stopped it is lifted. `problem` is
    needed only if it is made of Python functions, which no checkpoint holds.
    """
    return runs.resume(run, problem, **_known(options, ResumeOptions))


def spectrum(
    problem: Plants,
    *,
    controller: Any = None,
    count: int | None = None,
    right_of: float | None = None,
    backend: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
) -> Spectrum:
    """Find the `count` rightmost eigenvalues, or all with a real part above `right_of`.

    The loop is open, or closed by `controller`: a Controller, a Result, a gain matrix, or a file with one. In
    discrete time, the modulus takes the place of the real part.

    >>> spectrum(Plant([[-1, 0], [0, 2]]), count=1).eigenvalues
    array([2.+0.j])
    """
    began = time.monotonic()
    require_choice("backend", backend, BACKENDS)
    with all_ranks(comm) as ranks:
        loaded = load_problem(problem)[0]
        if not isinstance(loaded, Problem):
            at_start = loaded.matrix(loaded.start)
            loaded = Problem(Plant(at_start, dt=1.0 if loaded.objective == "radius" else None))
        wanted, K = _wanted(count, right_of, loaded.plant), _gain_of(controller, loaded.plant)
        # A back end that is asked for by name is used, even where LAPACK would be quicker.
        small = DENSE_CHEAPER if backend == "auto" else SMALL
        with laid_out(ranks, sparse_states(loaded, small), backend, group_size) as layout:
            modes = Modes.merged([_modes(plant, K, wanted, small, layout) for plant in loaded.plants])
    values = modes.with_conjugates()
    listed = (
        modes.leading(wanted.count) if right_of is None else values[modes.leads(values) > wanted.right_of]
    )
    gapless = listed.size <= modes.complete_count() and modes.line <= wanted.right_of
    return Spectrum(
        **modes.figures(),
        eigenvalues=listed,
        complete=modes.check != "none" and gapless,
        backend="lapack" if modes.check in ("dense", "counted") else layout.backend_name,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


def _known(options: Any, kind: Any) -> dict[str, Any]:
    if unknown := options.keys() - kind.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return {name: value for name, value in options.items() if value is not None}


def _begin(verb: str, problem: Any, options: dict[str, Any]) -> Result:
    place = {
        name: options.pop(name)
        for name in ("comm", "group_size", "out", "overwrite", "progress")
        if name in options
    }
    return runs.begin(lambda: prepare(verb, problem, options), **place)


def _wanted(count: int | None, right_of: float | None, plant: Plant) -> Wanted:
    if right_of is None:
        require_whole("count", count := DEFAULT_COUNT if count is None else count, 1)
        return Wanted(count)
    if count is not None:
        raise InputError("give either count or right_of, not both")
    require_number("right_of", right_of, positive=plant.dt is not None)
    return Wanted(right_of=right_of if plant.dt is None else float(np.log(right_of)))


def _gain_of(controller: Any, plant: Plant) -> Any:
    if controller is None:
        return np.zeros((plant.inputs, plant.outputs))
    controller = as_controller(controller)
    require_shape("the controller's D", controller.D, (plant.inputs, plant.outputs), "to fit the plant")
    return controller.gain


def _modes(plant: Plant, K: Any, wanted: Wanted, small: int, layout: Layout) -> Modes:
    if not (K.any() or plant.is_delayed or len(K) > plant.inputs):
        plant, K = (
            Plant(plant.A, E=plant.E, dt=plant.dt),
            K[:0, :0],
        )  # Idle channels must not sway the balancing.
    return system_of(plant, layout.backend, small, small).solve(K, wanted, (), layout.team.spread).modes
