"""The seam between the driver and a kind of problem."""

from typing import Any, Protocol, runtime_checkable

from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.search.state import Design, View


class Task(Protocol):
    """Pure functions of a view, so that a resumed search repeats an unbroken one. All are collective."""

    def survey(self, spread: Spread) -> View:
        """Take the first look at the problem."""

    def baseline(self, view: View) -> Design | None:
        """The design at the start, if the survey has confirmed it already."""

    def objective(self, view: View) -> Objective:
        """What the methods minimize."""

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        """Evaluate and check x on the full problem; the check may end once the value exceeds `bar`.

        Also returns what `improve` needs, such as eigenvectors.
        """

    def improve(self, view: View, design: Design, findings: Any, spread: Spread) -> View:
        """Return a view that agrees with the full problem at the design."""

    def sharpen(self, view: View, value: float) -> tuple[View, float]:
        """For a sketch: a more accurate view, and the relative noise in x that rounding will amount to."""

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        """The fields of the result that are this task's own."""

    def unprojected(self, view: View) -> View:
        """Return a view of the full problem, for when the projection has stopped helping."""


@runtime_checkable
class Staged(Protocol):
    """A task that may go on, with other variables or another method, where a search would end."""

    def sequel(self, view: View, best: Design, spread: Spread) -> tuple[View, Design] | None:
        """The next stage, and the best design in its terms. A stage without origins ends the search."""
