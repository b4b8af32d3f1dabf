"""Everything that a search knows. A checkpoint is this state written out."""

from dataclasses import dataclass
from typing import Any

from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.records import record
from lsopt.search.race import Race


@record("design")
@dataclass(frozen=True, eq=False)
class Design:
    """A point and its value on the full problem."""

    x: Array
    value: float
    checked: bool
    """Whether the value is known to be no lower than the truth."""
    acceptable: bool
    """Whether it is shown to meet the problem's constraints, such as stability."""
    evidence: Any
    """The task's own record of how this is known."""

    @property
    def rank(self) -> tuple[bool, float]:
        """Smaller is better."""
        return not self.acceptable, self.value


@record("view")
@dataclass(frozen=True, eq=False)
class View:
    """What the methods see of a problem: the problem itself, or an approximation that confirmations improve."""

    space: Space
    kind: str
    """`exact`; `projection`, a small stand-in; or `glance`, the full problem without its check."""
    knowledge: Any
    """The task's own record."""
    basis: Array | None = None
    """This rank's rows of the subspace."""


@record("search")
@dataclass(frozen=True, eq=False)
class Search:
    view: View | None = None
    race: Race | None = None
    best: Design | None = None
    round: int = 0
    """The number of races that have ended and been confirmed."""
    stalls: int = 0
    """Rounds in a row that did not improve on the best design."""
    outcome: str | None = None
    """`converged` or `target-reached`, once the search is over."""
    limit: str | None = None
    """The name of the budget that stopped it last, if one did."""
    evaluations: int = 0
    full_solves: int = 0
    seconds: float = 0.0
