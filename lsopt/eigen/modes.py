"""What an eigensolve of a whole loop returns, dense or sparse."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lsopt.model.feedback import Feedback
from lsopt.model.matrices import Array
from lsopt.model.records import record

EPS = float(np.finfo(float).eps)

TIE = 1e-8
"""Real parts that agree to this relative accuracy count as equal."""

MEANINGFUL = 0.1
"""An abscissa that rounding may move by more than this, relative to the leading eigenvalues, is unchecked."""

MARGINAL = 1e-8


@dataclass(frozen=True)
class Wanted:
    """The `count` rightmost eigenvalues, and all that lie right of `right_of`."""

    count: int = 1
    right_of: float = np.inf
    radius: float | None = None
    """A bound on their modulus, if one is known."""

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
    chain: float | None = None
    """For a neutral system, the strong abscissa of its chains of roots."""

    @property
    def abscissa(self) -> float:
        return float(self.values.real.max(initial=-np.inf if self.chain is None else self.chain))

    def through(self, feedback: Feedback) -> "Modes":
        """The same modes, coupled to the gain outside an algebraic loop."""
        return replace(self, inputs=self.inputs @ feedback.before, outputs=self.outputs @ feedback.after.T)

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


def verdict(values: Array, errors: Array, is_clear: Callable[[complex], bool]) -> tuple[bool, bool | None]:
    """Whether rounding leaves the abscissa meaningful, and whether it leaves no doubt of stability.

    `errors` are first-order bounds, which are far too large for a defective eigenvalue. Where one matters,
    `is_clear(s)` decides: it says whether no perturbation of the size of rounding puts an eigenvalue at s.
    """
    abscissa, scale = values[0].real, np.abs(values[:6]).max()
    if not scale > 0:
        return True, False

    def stays_left_of(limit: float) -> bool:
        doubtful = values[~(values.real + errors < limit)]
        return all(is_clear(complex((abscissa + limit) / 2, s.imag)) for s in doubtful)

    if not stays_left_of(abscissa + MEANINGFUL * scale):
        return False, False if abscissa - errors[0] > 0 else None
    if abscissa < 0 and stays_left_of(0):
        return True, True
    # Rounding may put an integrator's eigenvalue on either side of the axis, but it is not stable.
    return True, False if abscissa >= -MARGINAL * scale else None
