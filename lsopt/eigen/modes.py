"""What an eigensolve of a whole loop returns, dense or sparse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.records import record

EPS = float(np.finfo(float).eps)

TIE = 1e-8
"""Real parts that agree to this relative accuracy count as equal."""


@dataclass(frozen=True)
class Wanted:
    """The `count` rightmost eigenvalues, and all that lie right of `right_of`."""

    count: int = 1
    right_of: float = np.inf

    def line(self, values: Array) -> float:
        """The real part from which on nothing may be missed, given eigenvalues sorted rightmost first."""
        return min(float(values[min(self.count, values.size) - 1].real), self.right_of)


@record("modes")
@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenvalues with Im λ ≥ 0, rightmost first, and how each couples to the feedback.

    With uᴴEv = 1 and ‖v‖ = 1, a change of the gain moves λ by inputs · dK · outputs.
    """

    values: Array
    inputs: Array
    """The rows uᴴB; zero where the left vector was not found."""
    outputs: Array
    """The rows (Cv)ᵀ."""
    conditions: Array
    """‖u‖."""
    errors: Array
    """First-order estimates of what rounding does to each eigenvalue."""
    line: float
    """With a check, the list is complete right of this real part."""
    check: str
    stable: bool | None

    @property
    def abscissa(self) -> float:
        return float(self.values[0].real)

    def with_conjugates(self) -> Array:
        pairs = np.column_stack([self.values, self.values.conj()])
        return pairs[np.column_stack([np.full(self.values.size, True), self.values.imag > 0])]

    def leading(self, count: int) -> Array:
        """The first `count` eigenvalues with conjugates, and one more if that completes a pair."""
        values = self.with_conjugates()
        return values[: count + int(0 < count < values.size and values[count - 1].imag > 0)]

    def complete_count(self) -> int:
        """How many eigenvalues, with conjugates, lie on or right of `line`."""
        return int((self.with_conjugates().real >= self.line - 2 * TIE * abs(self.line)).sum())


def is_stable(values: Array, errors: Array, is_clear: Callable[[complex], bool]) -> bool:
    """Whether the eigenvalues lie left of the imaginary axis by more than rounding can explain.

    `errors` are first-order bounds, which are far too large for a defective eigenvalue. Where one reaches the
    axis, `is_clear(s)` decides: it says whether no perturbation of the size of rounding puts an eigenvalue
    at s, halfway to the axis.
    """
    doubtful = values[~(values.real + errors < 0)]
    return bool(values[0].real < 0) and all(is_clear(complex(s.real / 2, s.imag)) for s in doubtful)
