"""What lsopt answers. Each field is also a key of the JSON that the command line prints."""

from dataclasses import dataclass, field

import numpy as np

from lsopt.model.command import Command
from lsopt.model.controller import Controller, Pid
from lsopt.model.margins import Margins
from lsopt.model.matrices import Array
from lsopt.model.spec import Change


@dataclass(frozen=True, eq=False, kw_only=True)
class _Loop:
    abscissa: float | None = None
    """The largest real part; for a neutral system the strong abscissa; None in discrete time."""
    radius: float | None = None
    """The largest modulus, in discrete time. Either is None if rounding leaves nothing of it."""
    discrete: bool = False
    """Whether time is discrete, so that there is a radius in place of an abscissa."""
    abscissa_error: float | None = None
    """An estimate of how far the true abscissa, or radius, may lie from it; None without a check."""
    horizon: float | None = None
    """The modulus beyond which rounding hides whether an eigenvalue is finite; None if none is hidden."""
    stable: bool | None = None
    """True only if the check shows it; None if it shows neither that nor the opposite."""
    check: str = "none"
    """How it is known that no eigenvalue lies further right: `dense`, `covered`, `counted` or `none`."""
    eigenvalues: Array = field(default_factory=lambda: np.empty(0, complex))
    """Rightmost, or largest, first, with both members of each conjugate pair. One that is noise is NaN."""
    eigenvalue_errors: Array = field(default_factory=lambda: np.empty(0))
    """An estimate of what rounding does to each; infinite for noise, and NaN where there is none."""
    chain_abscissa: float | None = None
    """The strong abscissa of a neutral system's chains of roots; None for any other system."""
    zero_modes: int = 0
    """How many eigenvalues at zero by design are left out of every figure; of several plants, the most."""
    warnings: tuple[str, ...] = ()
    """What must be read with the verdict, such as a variable of the file that may be the mass matrix."""
    backend: str
    solver: str = "direct"
    """`iterative` if any shifted system was solved by a Krylov method."""
    ranks: int
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum(_Loop):
    """The leading eigenvalues of a loop."""

    complete: bool
    """Whether the check also shows that the list has no gaps."""
    kind: str = "poles"
    """`zeros` if the `eigenvalues` are transmission zeros, which give no abscissa and no verdict."""
    rectangle: tuple[float, float, float, float] | None = None
    """Where the list was sought. It then gives no abscissa, and `check` says how it is known to be whole."""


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


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayMargin:
    """The values of a delay for which a loop is stable. In JSON, null stands for an infinite one."""

    windows: tuple[tuple[float, float], ...]
    """Each stable interval (from, to), in order."""
    parameter: str
    """Which delay changes."""
    nominal: float
    """Its value as given."""
    up_to: float
    """Where the search ended."""
    stable: bool | None
    """Whether `nominal` lies in a window; None if that is not known."""
    margin: float | None
    """From `nominal` to the end of its window."""
    check: str
    """How it is known that no window is missing or false: `swept`, `sampled` or `none`."""
    edges: tuple[Crossing, ...]
    samples: tuple[DelaySample, ...]
    """The spectra that confirm the windows, and those of a plot."""
    warnings: tuple[str, ...] = ()
    backend: str
    solver: str = "direct"
    ranks: int
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """How a design stands against one specification. Most kinds have no value unless the loop is stable."""

    name: str
    kind: str
    role: str
    """`hard`, `soft` or `objective`."""
    value: float | None = None
    good: float | None = None
    bad: float | None = None
    """For a response between curves, these three are taken at its worst point."""
    normalized: float | None = None
    """(value − good) / (bad − good)."""
    met: bool = False
    """Whether the value is checked, and good or better."""
    limiting: bool = False
    """Whether it is among those that keep the design from improving: the ones that conflict."""
    first_value: float | None = None
    """At the first stabilizing design, or where the good and bad values were last changed."""
    check: str | None = None
    details: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(_Loop):
    """An objective of a loop, and the verdict on its stability."""

    objective: str
    value: float | None = None
    """A norm is infinite if the loop is unstable, and None if that is not known."""
    value_check: str | None = None
    """How a norm or a pseudospectral abscissa is known: `hamiltonian`, `lyapunov`, `quadrature`,
    `projection`, `sweep` or `none`. With `none`, the true value may be higher."""
    peak_frequency: float | None = None
    """Where it is attained, in radians for each unit of time."""
    plant_values: tuple[float | None, ...] | None = None
    """The objective on each of several plants."""
    specs: tuple[Standing, ...] | None = None
    margins: Margins | None = None
    """Of a closed loop that is shown to be stable; of several plants, the least."""


@dataclass(frozen=True, kw_only=True)
class Obstacle:
    """The mode that limits a design."""

    eigenvalue: complex | None
    """None if rounding leaves nothing of it."""
    controllable: bool
    observable: bool
    advice: str


@dataclass(frozen=True, kw_only=True)
class Stationarity:
    """The shortest convex combination of gradients found within a relative `radius` of the result.

    `measure` is in units of the objective for each relative change. A small one shows a nearly stationary
    point, which need not be a minimum: −x² has one at 0. A large one may only mean that the samples missed
    the gradients that cancel.
    """

    measure: float
    radius: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The worst `value` found when every variable changes by the relative `change`."""

    change: float
    value: float
    rounded_value: float
    """The value with the variables rounded to four digits."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Tolerance:
    """Whether the loop stays stable when all gains change at once, each by up to `change` times itself."""

    change: float
    met: bool | None
    """None if that could not be examined."""
    check: str
    """`bound` and `corners` are proofs; `sampled` is a search for an unstable corner; or `none`."""
    on_model: bool
    """Whether the check was made on the search's model of a large or delayed plant, and not on the plant."""
    pure_value: float | None = None
    pure_x: Array | None = None
    """The fragile optimum that was given up; None if the design is the pure optimum."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """A matrix P ≻ 0 with  AᵀP E + EᵀP A − 2 alpha EᵀP E ⪯ 0  for the closed loop.

    It is verified on the plant as given. For `pseudospectral` and `hinf`, it satisfies their stronger
    inequality as well.
    """

    alpha: float
    gamma: float | None = None
    """The bound on the H∞ norm; `alpha` is then zero."""
    lyapunov: Array
    """P, with the controller's states last. In JSON it is the name of a file in the run's folder."""
    source: str
    """What found P: `descent`, `barrier`, or a Lyapunov or Riccati `equation`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Evaluation):
    """A design. Its value and verdict describe the full problem at exactly these variables.

    A run that was stopped before it had confirmed any design has None for them.
    """

    status: str
    """`converged`, `target-reached`, `infeasible` or `unbounded`; if resumable, `budget` or `interrupted`."""
    method: str
    target: float | None
    margin: float | None = None
    """The disk margin that was asked for."""
    first_value: float | None = None
    """The objective of the first stabilizing controller, from which a norm was lowered."""
    x: Array | None = None
    """The variables; for a controller, its free gains row by row."""
    controller: Controller | None = None
    pid: Pid | None = None
    controller_delay: float | None = None
    """The designed delay, which is also the last entry of x."""
    commands: tuple[Command, ...] | None = None
    """With their tuned frequencies and feedforward."""
    changes: tuple[Change, ...] | None = None
    """Of good and bad values, oldest first."""
    open_loop_abscissa: float | None = None
    """For a family, the abscissa at its start."""
    open_loop_radius: float | None = None
    open_loop_error: float | None = None
    """The `abscissa_error` of either."""
    multiplicities: tuple[int, ...] | None = None
    """Of the active eigenvalues of a symmetric problem: at the top, and for a magnitude at the bottom too."""
    lagrange: tuple[Array, ...] | None = None
    """Their Lagrange matrices, which prove optimality where they are positive semidefinite."""
    violation: float | None = None
    """The largest eigenvalue of a matrix that must be negative semidefinite."""
    bmi: Certificate | None = None
    """The proof of a design by a control BMI. The `value` is then the bound that it proves."""
    on_bound: bool = False
    """Whether a variable has reached its bound, so that a wider one may give a lower value."""
    obstacle: Obstacle | None = None
    """Given if the loop is not stable, or if a mode that feedback cannot move sets the abscissa."""
    stationarity: Stationarity | None = None
    sensitivity: Sensitivity | None = None
    tolerance: Tolerance | None = None
    """Of a stable design, unless the pure optimum was asked for."""
    evaluations: int
    full_solves: int
    run: str | None
    """The run's folder."""
