"""Command models with feedforward, as in the ADOCS structure of Levine and Barlow."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

from lsopt.model.errors import InputError
from lsopt.model.matrices import as_dense
from lsopt.model.records import record
from lsopt.model.settings import require_choice, require_number, require_whole

TYPES = ("attitude", "rate", "direct")
SIGNAL = re.compile(r"([uwyz])([0-9]{1,9})")
"""The name of one of the plant's own signals, counted from 1."""


def require_scale(name: str, value: Any) -> None:
    """A time, a frequency or the like, whose powers must not overflow."""
    require_number(name, value, positive=True)
    if not 1e-30 <= value <= 1e30:
        raise InputError(f"{name} must lie between 1e-30 and 1e30, not {value!r}")


@record("command")
@dataclass(frozen=True, eq=False)
class Command:
    """A command r, and the response m that it asks for. Signals count from 1.

    Args:
        name: By which a specification takes it as its input.
        control: The input of the plant to which its feedforward is added.
        type: `attitude` for m'' + 2 damping ω m' + ω² m = ω² r, `rate` for m'' + ω m' = ω r, or `direct`,
            which adds r itself to the control.
        output: The controller acts on this output less m.
        rate_output: It acts on this output less m'.
        frequency: ω.
        frequency_range: Within which ω is tuned; by default, from a tenth of the frequency to ten times it.
        damping: Of the attitude model.
        feedforward: The gains on m, m' and m''. Those that are not zero are tuned.
        fixed: Whether a design leaves the frequency and the feedforward as they are.
    """

    name: str
    control: int
    _: KW_ONLY
    type: str = "attitude"
    output: int | None = None
    rate_output: int | None = None
    frequency: float = 1.0
    frequency_range: Any = None
    damping: float = 1.0
    feedforward: Any = (0.0, 0.0, 0.0)
    fixed: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or SIGNAL.fullmatch(self.name):
            raise InputError(f"a command needs a name that is not a signal's, not {self.name!r}")
        try:
            self._validate()
        except InputError as error:
            raise InputError(f"command {self.name!r}: {error}") from None

    def _validate(self) -> None:
        require_choice("type", self.type, TYPES)
        require_whole("control", self.control, 1)
        for name in ("output", "rate_output"):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), 1)
        require_scale("frequency", self.frequency)
        require_scale("damping", self.damping)
        if not isinstance(self.fixed, bool):
            raise InputError(f"fixed must be true or false, not {self.fixed!r}")
        usual, given = (self.frequency / 10, self.frequency * 10), self.frequency_range
        span = _numbers("frequency_range", usual if given is None else given)
        gains = _numbers("feedforward", self.feedforward)
        if len(span) != 2 or not 0 < span[0] <= self.frequency <= span[1] or span[0] == span[1]:
            raise InputError("frequency_range must be two positive numbers, with the frequency between them")
        if len(gains) != 3:
            raise InputError(
                "feedforward must be three numbers: the gains on the response, its rate and its acceleration"
            )
        if self.type != "direct" and not (any(gains) or self.output or self.rate_output):
            raise InputError("it has no effect: give it an output, a rate_output or a feedforward")
        vars(self).update(frequency=float(self.frequency), frequency_range=span, feedforward=gains)


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    return tuple(as_dense(name, value).ravel().tolist())
