"""Specifications, each with a good and a bad value, as in CONSOL-OPTCAD."""

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from lsopt.model.command import Command, require_scale
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, as_dense, as_limits
from lsopt.model.records import record
from lsopt.model.settings import require_choice, require_number, require_whole

_TRANSIENT = ("input", "output", "integrate", "amplitude", "duration", "time_step")
KINDS = {
    "abscissa": (),
    "radius": (),
    "damping": ("frequency",),
    "hinf": ("input", "output"),
    "h2": ("input", "output"),
    "margin": (),
    "gain": ("norm",),
    "bandwidth": ("input", "output", "integrate", "frequency", "curve"),
    "magnitude": ("input", "output", "integrate"),
    "quickness": _TRANSIENT,
    "coupling": _TRANSIENT,
    "envelope": (*_TRANSIENT, "gust"),
    "function": ("function", "gradient"),
}
"""With the keys that each takes, beside those of every specification."""

SIMULATED, FUNCTIONAL = ("quickness", "coupling", "envelope"), ("envelope", "magnitude")
HIGHER_IS_BETTER = ("damping", "margin", "bandwidth", "quickness")
ROLES = ("hard", "soft", "objective")
UNBOUNDED = float(np.finfo(float).max)
_COMMON = ("name", "kind", "good", "bad", "hard", "objective", "plant")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design, as a specification of the kind `function` sees it.

    Attributes:
        x: The variables.
        controller: The feedback that they give.
        commands: The commands that they give.
    """

    x: Array
    controller: Controller
    commands: tuple[Command, ...]


@record("spec")
@dataclass(frozen=True, eq=False)
class Spec:
    """A requirement whose normalized value, (value − good) / (bad − good), should be at most zero.

    It is soft unless it is `hard` or an `objective`. Each kind takes only the keys that concern it.

    Args:
        name: For results, and for `resume`.
        kind: `abscissa`, `radius`, `damping`, `hinf`, `h2`, `margin`, `gain`, `bandwidth`, `magnitude`,
            `quickness`, `coupling`, `envelope` or `function`.
        good: A value that satisfies. For `envelope` and `magnitude`, a bound on the response's size, or rows
            of a time or frequency, a lower and an upper bound.
        bad: A value that does not, in the same form.
        hard: Whether it must be met before any other counts.
        objective: Whether it is improved only at no cost to the others.
        plant: Of several plants, the one that it applies to, counted from 1; by default all.
        input: A command's name, or `w1`, `u1`, …. The norms take a list of disturbances.
        output: `y1`, `z1`, …, and in a simulation `u1`, …. The norms take a list of performance outputs.
        integrate: Whether to judge the output's integral, as for a heading of which only the rate is an
            output.
        amplitude: Of a simulated input; by default 1.
        duration: Of a simulation; by default 5, or to the end of the curves.
        time_step: Of a simulation.
        gust: With this time T, the input is amplitude · (t/T) e^(−t/T) and not a step.
        frequency: For `damping`, above which a mode need decay no faster; for `bandwidth`, at which the phase
            begins.
        curve: Rows of a phase delay and the bandwidth that it calls for.
        norm: For `gain`: `largest`, the default, or `frobenius`.
        function: Takes a Candidate, and returns a number, or an array whose worst entry counts.
        gradient: Takes a Candidate, and returns the derivatives of that with respect to x.

    Examples:
        >>> Spec("decay", "abscissa", good=-3, bad=-2).role
        'soft'
    """

    name: str
    kind: str
    good: Any
    bad: Any
    _: KW_ONLY
    hard: bool = False
    objective: bool = False
    plant: int | None = None
    input: Any = None
    output: Any = None
    integrate: bool | None = None
    amplitude: float | None = None
    duration: float | None = None
    time_step: float | None = None
    gust: float | None = None
    frequency: float | None = None
    curve: Any = None
    norm: str | None = None
    function: Callable[[Candidate], Any] | None = None
    gradient: Callable[[Candidate], Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise InputError(f"a specification needs a name on one line, not {self.name!r}")
        try:
            self._validate_keys()
            self._validate_bounds()
        except InputError as error:
            raise self.fault(str(error)) from None

    @property
    def role(self) -> str:
        return "hard" if self.hard else "objective" if self.objective else "soft"

    def fault(self, cause: str) -> InputError:
        return InputError(f"specification {self.name!r}: {cause}")

    def _validate_keys(self) -> None:
        require_choice("kind", self.kind, tuple(KINDS))
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.name not in ("hard", "objective"):
                continue
            if field.name not in (*_COMMON, *KINDS[self.kind]):
                raise InputError(f"the kind {self.kind} takes no {field.name}")
            if field.name in ("hard", "objective", "integrate") and not isinstance(value, bool):
                raise InputError(f"{field.name} must be true or false, not {value!r}")
            if field.name == "amplitude":
                require_number(field.name, value)
            if field.name in ("duration", "time_step", "gust", "frequency"):
                require_scale(field.name, value)
            if field.name in ("function", "gradient") and not callable(value):
                raise InputError(f"{field.name} must be a Python function")
            if field.name in ("input", "output") and isinstance(value, list | range | np.ndarray):
                vars(self)[field.name] = tuple(value)
        if self.hard and self.objective:
            raise InputError("it cannot be both hard and an objective")
        if self.amplitude == 0:
            raise InputError("amplitude must not be zero")
        if self.plant is not None:
            require_whole("plant", self.plant, 1)
        if self.norm is not None:
            require_choice("norm", self.norm, ("largest", "frobenius"))
        if self.curve is not None:
            curve = vars(self)["curve"] = as_dense("curve", self.curve)
            if curve.shape[1] != 2 or len(curve) < 2 or not (np.diff(curve[:, 0]) > 0).all():
                raise InputError("curve must be two or more rows of a rising phase delay and a bandwidth")

    def _validate_bounds(self) -> None:
        if self.kind in FUNCTIONAL and not (np.isscalar(self.good) and np.isscalar(self.bad)):
            vars(self).update(_curves(self.good, self.bad))
            return
        for name in ("good", "bad"):
            require_number(name, getattr(self, name))
            vars(self)[name] = float(getattr(self, name))
        if self.good == self.bad:
            raise InputError(f"good and bad are both {self.good:g}, but must differ")
        if self.kind in FUNCTIONAL and not 0 <= self.good < self.bad:
            raise InputError("good must not be negative, and bad must be larger")
        if self.kind != "function" and (self.good > self.bad) != (self.kind in HIGHER_IS_BETTER):
            asked = "higher" if self.good > self.bad else "lower"
            warnings.warn(
                f"specification {self.name!r} asks for a {asked} {self.kind}: are good and bad swapped?",
                stacklevel=4,
            )


def margin_spec(margin: float) -> Spec:
    """What the option `margin` stands for."""
    return Spec("--margin", "margin", margin, margin / 2, hard=True)


@record("measure")
@dataclass(frozen=True, eq=False)
class Measure:
    """A specification's value. Of a functional one, the value and the bounds are those of its worst point."""

    value: float
    good: float
    bad: float
    check: str = "exact"
    details: tuple[tuple[str, float], ...] = ()
    doubt: float = 0.0
    """By how much the true normalized value may be larger."""

    @property
    def normalized(self) -> float:
        return (self.value - self.good) / (self.bad - self.good)

    @property
    def assured(self) -> float:
        """The normalized value at its worst, which is infinite if it is not a number."""
        return math.inf if math.isnan(self.normalized) else self.normalized + self.doubt


@record("spec-change")
@dataclass(frozen=True, eq=False)
class Change:
    """A value of a specification that was changed when a run went on.

    Attributes:
        name: The specification's.
        key: `good` or `bad`.
        old: The value before.
        new: The value after.
        evaluations: How many the run had made by then.
    """

    name: str
    key: str
    old: Any
    new: Any
    evaluations: int


def _curves(good: Any, bad: Any) -> dict[str, Array]:
    good, bad = (np.asarray(as_limits(name, rows)) for name, rows in (("good", good), ("bad", bad)))
    if good.shape != bad.shape or good.shape[1] != 3 or (good[:, 0] != bad[:, 0]).any():
        raise InputError("good and bad must be two numbers, or rows [point, lower, upper] at the same points")
    points = good[:, 0]
    if (np.diff(points) < 0).any() or not 0 <= points[0] < points[-1] < UNBOUNDED:
        raise InputError("the points of its curves must rise from 0 or more; repeat one for a jump")
    is_open = np.abs(good[:, 1:]) == UNBOUNDED
    margins = (np.where(is_open, 0, bad[:, 1:]) - np.where(is_open, 0, good[:, 1:])) * [-1, 1]
    if (good[:, 1] > good[:, 2]).any() or not (is_open | (margins > 0) & (margins < UNBOUNDED / 2)).all():
        raise InputError(
            "at every point, bad must lie outside good, and differ from it, on each bounded side"
        )
    if (is_open[1:] | is_open[:-1])[np.diff(points) > 0].all():
        raise InputError("its curves bound nothing")
    return {"good": good, "bad": bad}
