"""The seam between the driver and a kind of problem."""

from typing import Any, Protocol, runtime_checkable

from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.search.state import Design, Surrogate


class Task(Protocol):
    """Pure functions of a surrogate, so that a resumed search repeats an unbroken one. All are collective."""

    def first_surrogate(self, spread: Spread) -> Surrogate:
        """Take the first look at the problem."""

    def baseline(self, surrogate: Surrogate) -> Design | None:
        """The design at the start, if that first look has confirmed it already."""

    def objective(self, surrogate: Surrogate) -> Objective:
        """What the methods minimize."""

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        """Evaluate and check x on the full problem; the check may end once the value exceeds `bar`.

        Also returns what `refine` needs, such as eigenvectors.
        """


@runtime_checkable
class Refinable(Protocol):
    """A task whose surrogate learns from each confirmation."""

    def refine(self, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
        """Return a surrogate that agrees with the full problem at the design."""


@runtime_checkable
class Projected(Refinable, Protocol):
    """A task whose surrogate may be a reduced model."""

    def tighten(self, surrogate: Surrogate, value: float) -> tuple[Surrogate, float]:
        """For a sketch: a finer truncation, and the relative noise in x that rounding amounts to.

        If that is a sketch again, the coarser one could not be trusted to have found the right valley.
        """

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        """Return a surrogate of the full problem, for when the projection has stopped helping."""


NextStage = tuple[Surrogate, Design] | None


@runtime_checkable
class Staged(Protocol):
    """A task that may go on, with other variables or another method, where a search would end."""

    def next_stage(self, surrogate: Surrogate, best: Design, spread: Spread) -> NextStage:
        """The next stage, and the best design in its terms. A stage without origins ends the search."""


@runtime_checkable
class Restated(Protocol):
    """A task whose last surrogate may be one for a method of its own, or in other variables."""

    def restated(self, surrogate: Surrogate, best: Design) -> Surrogate:
        """A surrogate in the design's variables, whose objective any method can minimize."""


def refined(task: Task, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
    return task.refine(surrogate, design, findings, spread) if isinstance(task, Refinable) else surrogate
