"""The seam between a figure of a closed loop and the means by which it is computed at any size."""

from dataclasses import dataclass
from typing import Protocol

from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.records import record
from lsopt.norms.loop import ClosedLoop


@record("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    value: float
    check: str
    """How the value is known: `hamiltonian`, `lyapunov`, `quadrature`, `sweep`, `projection` or `none`."""
    frequencies: Array
    """Where the value is decided, the most important first. In discrete time they are tan θ/2."""
    line: float = 0.0
    """The real part of those points."""


class Interpolated(Protocol):
    """What the projection of a large plant must know of a figure."""

    has_peaks: bool
    """Whether the largest singular value at a few points decides it, and not all of them everywhere."""

    def first_line(self, abscissa: float) -> float:
        """A guess of the line on which it is decided."""

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        """With the best check that the size allows. `hints` are frequencies near which peaks are expected."""

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        """The product of right and left residuals at which a projection is good enough at each frequency.

        `gains` are the projection's, and no pole lies within `gap` of the line.
        """

    def level(self, reading: Reading, frequency: float) -> float:
        """The gain of a peak at this frequency that would account for the whole value."""


class Quantity(Interpolated, Protocol):
    def surfaces(self, loop: ClosedLoop, gains: Gains, watched: Array) -> Surfaces:
        """Quickly, for the search. It looks at the `watched` frequencies too. Raises LinAlgError."""
