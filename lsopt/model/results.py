"""What lsopt answers. Each field is also a key of the JSON that the command line prints."""

from dataclasses import dataclass, field

import numpy as np

from lsopt.model.command import Command
from lsopt.model.controller import Controller, Pid
from lsopt.model.docstrings import completed_from
from lsopt.model.margins import Margins
from lsopt.model.matrices import Array
from lsopt.model.spec import Change


@dataclass(frozen=True, eq=False, kw_only=True)
class _Loop:
    """The verdict on a loop.

    Attributes:
        abscissa: The largest real part; for a neutral system the strong abscissa; None in discrete time.
        radius: The largest modulus, in discrete time. Either is None if rounding leaves nothing of it.
        discrete: Whether time is discrete, so that there is a radius in place of an abscissa.
        abscissa_error: An estimate of how far the true abscissa, or radius, may lie from it; None without a
            check.
        horizon: The modulus beyond which rounding hides whether an eigenvalue is finite; None if none is
            hidden.
        stable: True only if the check shows it; None if it shows neither that nor the opposite.
        check: How it is known that no eigenvalue lies further right: `dense`, `covered`, `counted` or `none`.
        eigenvalues: Rightmost, or largest, first, with both members of each conjugate pair. One that is noise
            is NaN.
        eigenvalue_errors: An estimate of what rounding does to each; infinite for noise, and NaN where there
            is none.
        chain_abscissa: The strong abscissa of a neutral system's chains of roots; None for any other system.
        zero_modes: How many eigenvalues at zero by design are left out of every figure; of several plants,
            the most.
        warnings: What must be read with the verdict, such as a variable of the file that may be the mass
            matrix.
        backend: The eigensolver that ran.
        solver: `iterative` if any shifted system was solved by a Krylov method, and else `direct`.
        ranks: The number of MPI ranks.
        seconds: The wall time.
    """

    abscissa: float | None = None
    radius: float | None = None
    discrete: bool = False
    abscissa_error: float | None = None
    horizon: float | None = None
    stable: bool | None = None
    check: str = "none"
    eigenvalues: Array = field(default_factory=lambda: np.empty(0, complex))
    eigenvalue_errors: Array = field(default_factory=lambda: np.empty(0))
    chain_abscissa: float | None = None
    zero_modes: int = 0
    warnings: tuple[str, ...] = ()
    backend: str
    solver: str = "direct"
    ranks: int
    seconds: float


@completed_from(_Loop)
@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum(_Loop):
    """The leading eigenvalues of a loop.

    Attributes:
        complete: Whether the check also shows that the list has no gaps.
        kind: `zeros` if the `eigenvalues` are transmission zeros, which give no abscissa and no verdict.
        rectangle: Where the list was sought. It then gives no abscissa, and `check` says how it is known to
            be whole.
    """

    complete: bool
    kind: str = "poles"
    rectangle: tuple[float, float, float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """An edge of a window of stability: at this delay, roots lie at ± i `frequency`."""

    delay: float
    frequency: float
    stabilizes: bool


@dataclass(frozen=True, kw_only=True)
class DelaySample:
    """The verdict of a spectrum at one delay. A root that shows instability needs no check."""

    delay: float
    abscissa: float | None
    stable: bool | None
    check: str


@completed_from(_Loop)
@dataclass(frozen=True, eq=False, kw_only=True)
class DelayMargin:
    """The values of a delay for which a loop is stable. In JSON, null stands for an infinite one.

    Attributes:
        windows: Each stable interval (from, to), in order.
        parameter: Which delay changes.
        nominal: Its value as given.
        up_to: Where the search ended.
        stable: Whether `nominal` lies in a window; None if that is not known.
        margin: From `nominal` to the end of its window.
        check: How it is known that no window is missing or false: `swept`, `sampled` or `none`.
        edges: The `delay` and `frequency` of each crossing that bounds a window, and whether it `stabilizes`.
        samples: The spectra that confirm the windows, and those of a plot.
    """

    windows: tuple[tuple[float, float], ...]
    parameter: str
    nominal: float
    up_to: float
    stable: bool | None
    margin: float | None
    check: str
    edges: tuple[Crossing, ...]
    samples: tuple[DelaySample, ...]
    warnings: tuple[str, ...] = ()
    backend: str
    solver: str = "direct"
    ranks: int
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """How a design stands against one specification. Most kinds have no value unless the loop is stable.

    Attributes:
        name: The specification's.
        kind: Its kind.
        role: `hard`, `soft` or `objective`.
        value: The design's. For a response between curves, this and the next two are taken at its worst
            point.
        good: The value that satisfies.
        bad: The value that does not.
        normalized: (value − good) / (bad − good).
        met: Whether the value is checked, and good or better.
        limiting: Whether it is among those that keep the design from improving: the ones that conflict.
        first_value: At the first stabilizing design, or where the good and bad values were last changed.
        check: How the value is known.
        details: Further figures of that kind, by name.
    """

    name: str
    kind: str
    role: str
    value: float | None = None
    good: float | None = None
    bad: float | None = None
    normalized: float | None = None
    met: bool = False
    limiting: bool = False
    first_value: float | None = None
    check: str | None = None
    details: dict[str, float] = field(default_factory=dict)


@completed_from(_Loop)
@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(_Loop):
    """An objective of a loop, and the verdict on its stability.

    Attributes:
        objective: Its name.
        value: A norm is infinite if the loop is unstable, and None if that is not known.
        value_check: How a norm or a pseudospectral abscissa is known: `hamiltonian`, `lyapunov`,
            `quadrature`, `projection`, `sweep` or `none`. With `none`, the true value may be higher.
        peak_frequency: Where it is attained, in radians for each unit of time.
        plant_values: The objective on each of several plants.
        specs: How the loop stands against each specification.
        margins: Of a closed loop that is shown to be stable; of several plants, the least.
    """

    objective: str
    value: float | None = None
    value_check: str | None = None
    peak_frequency: float | None = None
    plant_values: tuple[float | None, ...] | None = None
    specs: tuple[Standing, ...] | None = None
    margins: Margins | None = None


@dataclass(frozen=True, kw_only=True)
class Obstacle:
    """The mode that limits a design.

    Attributes:
        eigenvalue: None if rounding leaves nothing of it.
        controllable: Whether the inputs reach it.
        observable: Whether the outputs see it.
        advice: What may help.
    """

    eigenvalue: complex | None
    controllable: bool
    observable: bool
    advice: str


@dataclass(frozen=True, kw_only=True)
class Stationarity:
    """How near the result is to a stationary point.

    A small measure shows a nearly stationary point, which need not be a minimum: −x² has one at 0. A large
    one may only mean that the samples missed the gradients that cancel.

    Attributes:
        measure: The length of the shortest convex combination of the gradients that were found, in units of
            the objective for each relative change.
        radius: The relative distance from the result within which they lie.
    """

    measure: float
    radius: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """What small errors in the variables do to the objective.

    Attributes:
        change: The relative change of every variable.
        value: The worst value found.
        rounded_value: The value with the variables rounded to four digits.
    """

    change: float
    value: float
    rounded_value: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Tolerance:
    """Whether the loop stays stable when all gains change at once.

    Attributes:
        change: Each gain changes by up to this times itself.
        met: None if that could not be examined.
        check: `bound` and `corners` are proofs; `sampled` is a search for an unstable corner; or `none`.
        on_model: Whether the check was made on the search's model of a large or delayed plant, and not on the
            plant.
        pure_value: The objective at the fragile optimum that was given up; None if the design is the pure
            optimum.
        pure_x: The variables there.
    """

    change: float
    met: bool | None
    check: str
    on_model: bool
    pure_value: float | None = None
    pure_x: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """A matrix P ≻ 0 with  AᵀP E + EᵀP A − 2 alpha EᵀP E ⪯ 0  for the closed loop.

    It is verified on the plant as given. For `pseudospectral` and `hinf`, it satisfies their stronger
    inequality as well.

    Attributes:
        alpha: The bound on the abscissa that P proves.
        gamma: The bound on the H∞ norm; `alpha` is then zero.
        lyapunov: P, with the controller's states last. In JSON it is the name of a file in the run's folder.
        source: What found P: `descent`, `barrier`, or a Lyapunov or Riccati `equation`.
    """

    alpha: float
    gamma: float | None = None
    lyapunov: Array
    source: str


@completed_from(Evaluation)
@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Evaluation):
    """A design. Its value and verdict describe the full problem at exactly these variables.

    A run that was stopped before it had confirmed any design has None for them.

    Attributes:
        status: `converged`, `target-reached`, `infeasible` or `unbounded`; if resumable, `budget` or
            `interrupted`.
        method: The optimizer that was asked for.
        target: The value that was asked for.
        margin: The disk margin that was asked for.
        first_value: The objective of the first stabilizing controller, from which a norm was lowered.
        x: The variables; for a controller, its free gains row by row.
        controller: The feedback, at full precision; None for a family.
        pid: The same as a PID's gains, if one was asked for.
        controller_delay: The designed delay, which is also the last entry of x.
        commands: With their tuned frequencies and feedforward.
        changes: Of good and bad values, oldest first.
        open_loop_abscissa: Before the design; for a family, the abscissa at its start.
        open_loop_radius: Likewise, in discrete time.
        open_loop_error: The `abscissa_error` of either.
        multiplicities: Of the active eigenvalues of a symmetric problem: at the top, and for a magnitude at
            the bottom too.
        lagrange: Their Lagrange matrices, which prove optimality where they are positive semidefinite.
        violation: The largest eigenvalue of a matrix that must be negative semidefinite.
        bmi: The proof of a design by a control BMI. The `value` is then the bound that it proves.
        on_bound: Whether a variable has reached its bound, so that a wider one may give a lower value.
        obstacle: Given if the loop is not stable, or if a mode that feedback cannot move sets the abscissa.
        stationarity: How near the design is to a stationary point.
        sensitivity: What small errors in the variables do to the value.
        tolerance: Of a stable design, unless the pure optimum was asked for.
        evaluations: Of the objective, on all ranks.
        full_solves: Eigensolves of the full sparse plant.
        run: The run's folder.
    """

    status: str
    method: str
    target: float | None
    margin: float | None = None
    first_value: float | None = None
    x: Array | None = None
    controller: Controller | None = None
    pid: Pid | None = None
    controller_delay: float | None = None
    commands: tuple[Command, ...] | None = None
    changes: tuple[Change, ...] | None = None
    open_loop_abscissa: float | None = None
    open_loop_radius: float | None = None
    open_loop_error: float | None = None
    multiplicities: tuple[int, ...] | None = None
    lagrange: tuple[Array, ...] | None = None
    violation: float | None = None
    bmi: Certificate | None = None
    on_bound: bool = False
    obstacle: Obstacle | None = None
    stationarity: Stationarity | None = None
    sensitivity: Sensitivity | None = None
    tolerance: Tolerance | None = None
    evaluations: int
    full_solves: int
    run: str | None
