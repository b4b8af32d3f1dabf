"""Begin a design, or go on with one."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from lsopt.model.docstrings import completed_from
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.results import Result
from lsopt.run import runs
from lsopt.run.preparation import prepare

FileName: TypeAlias = str | os.PathLike[str]
Plants: TypeAlias = Plant | Sequence[Plant] | Problem | FileName | Any
"""Or the matrix A alone, or another library's system."""

_PLACE = ("comm", "group_size", "out", "overwrite", "progress", "verbose")
"""The options that say where a run takes place, and not what it is."""


def stabilize(
    problem: Plants,
    *,
    objective: str | None = None,
    order: int | None = None,
    max_gain: float | None = None,
    start: Any = None,
    pid_filter: float | None = None,
    controller_delay: Sequence[float] | None = None,
    gain_penalty: float | None = None,
    margin: float | None = None,
    tolerance: float | None = None,
    zero_modes: int | None = None,
    delta: float | None = None,
    epsilon: float | None = None,
    method: str = "auto",
    target: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    subspace: bool = True,
    out: FileName | None = None,
    overwrite: bool = False,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    checkpoint_every: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> Result:
    """Design the output feedback u = K y that minimizes the spectral abscissa, or another `objective`.

    The abscissa is the largest real part of the loop's eigenvalues: below zero, the slowest mode's rate of
    decay. The feedback is positive. An option that is not None replaces what the problem itself says.

    Args:
        problem: A Plant, or a list of those that one controller must serve; a Problem; a system that
            `Plant.from_control` takes; a file; or a name from the gallery.
        objective: `abscissa`, or in discrete time `radius`, by default; `hinf`, `h2`, `pseudospectral` or
            `robust`.
        order: The number of the controller's states; by default 0, a static gain.
        max_gain: The bound on the magnitude of every gain; by default 1000.
        start: The first controller to try: a Controller, a Result, a gain matrix, a file or a run's folder.
            Its order may be lower.
        pid_filter: Design a PID whose derivative has a filter of this time constant; 0 for an ideal PID.
        controller_delay: The least and the most of the controller's own delay, which is then designed too.
        gain_penalty: This times the sum of the squares of the free gains is added to the objective.
        margin: The least disk margin at the plant's inputs, as a hard constraint; 0.5 allows 4.4 dB and 28°.
        tolerance: The loop must stay stable when every gain changes by up to this share of itself; by default
            0.001. With 0 the result is the pure optimum.
        zero_modes: The number of eigenvalues that lie at zero by design, and are left out.
        delta: For `robust`, and the method `bmi`: the proof P has δI ⪯ P ⪯ I, so that no transient grows by
            more than 1/√δ.
        epsilon: For `pseudospectral`: the size of the perturbations.
        method: The optimizer: `auto`, `slp`, `sqp`, `bfgs`, `gradient-sampling` or `lin-fan`; for some
            objectives `overton`, `bmi` or `barrier`.
        target: Stop once the checked objective is at or below this.
        starts: The number of first starting points; by default 8, or fewer where they are dear. With 1 the
            search is local.
        seed: Of the random starts. The same seed gives the same result.
        subspace: Whether to search on a projection of a large plant. The verdict is always the full plant's.
        out: The run's folder, for its checkpoints and its result. Without one, no file is written.
        overwrite: Whether to replace a run that is already in that folder.
        time_limit: Seconds from this call, after which the run writes a checkpoint and stops.
        max_evaluations: Likewise in evaluations of the objective, counted from the run's beginning.
        checkpoint_every: Seconds between checkpoints; by default 30, or more if they are slow to write.
        backend: The sparse eigensolver: `slepc`, `scipy`, or `auto` for SLEPc where it is installed.
        solver: How shifted systems are solved: `direct`, `iterative`, or `auto` by memory and speed.
        comm: An mpi4py communicator. Every rank makes the same call, and gets the same result.
        group_size: The number of ranks that share one matrix; by default the least whose memory holds it.
        progress: Whether to show progress on standard error.
        verbose: Whether to show each decision and its reason on standard error, from the `lsopt` logger.

    Returns:
        The design and its verdict. A plant that stays unstable raises no error, so read `stable`.

    Examples:
        >>> oscillator = Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
        >>> result = stabilize(oscillator)
        >>> result.stable, round(result.abscissa, 2), result.controller.D.round(2).tolist()
        (True, -1.0, [[-2.0]])
    """
    return _begin("stabilize", **locals())


@completed_from(stabilize)
def solve(
    problem: Problem | Family | SmoothFamily | FileName,
    *,
    objective: str | None = None,
    order: int | None = None,
    max_gain: float | None = None,
    start: Any = None,
    pid_filter: float | None = None,
    controller_delay: Sequence[float] | None = None,
    gain_penalty: float | None = None,
    margin: float | None = None,
    tolerance: float | None = None,
    zero_modes: int | None = None,
    delta: float | None = None,
    epsilon: float | None = None,
    method: str = "auto",
    target: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    subspace: bool = True,
    out: FileName | None = None,
    overwrite: bool = False,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    checkpoint_every: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> Result:
    """Design against a problem's specifications, or minimize the objective of a matrix family.

    The options are those of `stabilize`. A family refuses the ones that describe a controller.

    Args:
        problem: A Problem with specifications, a Family, a SmoothFamily, a file or a name from the gallery.
        objective: For a family, one in place of its own. With specifications it is `specs`.
        max_gain: The bound on the magnitude of every variable; by default 1000, or none if the problem is
            symmetric.

    Examples:
        >>> damped = Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]])
        >>> result = solve(damped)
        >>> round(result.value, 2), result.x.round(2).tolist()
        (-1.0, [2.0])
    """
    return _begin("solve", **locals())


@completed_from(stabilize)
def resume(
    run: FileName,
    *,
    good: Mapping[str, Any] | None = None,
    bad: Mapping[str, Any] | None = None,
    problem: SmoothFamily | Problem | None = None,
    reread: bool = True,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    checkpoint_every: float | None = None,
    backend: str | None = None,
    solver: str | None = None,
    comm: Any = None,
    group_size: int | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> Result:
    """Go on from a run's checkpoint, on any number of ranks.

    The run keeps its settings, but for those of `stabilize` that are given here. A budget that has stopped it
    is lifted.

    Args:
        run: The run's folder.
        good: New good values of specifications, by their names. Even a finished run then goes on from its
            design.
        bad: New bad values, likewise.
        problem: The problem again, only if it holds Python functions, which no checkpoint does.
        reread: Whether to read the problem's file again, to take new good and bad values from it, and to
            refuse another plant.
    """
    options = _given(locals())
    for name in ("run", "good", "bad", "problem"):
        options.pop(name, None)
    return runs.resume(run, problem, good or {}, bad or {}, **options)


def _begin(verb: str, problem: Any, **arguments: Any) -> Result:
    options = _given(arguments)
    place = {name: options.pop(name) for name in _PLACE if name in options}
    return runs.begin(lambda defers: prepare(verb, problem, options, defers), **place)


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    """None stands for the default of any option."""
    return {name: value for name, value in arguments.items() if value is not None}
