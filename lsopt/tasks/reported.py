"""What a task tells a result and a report, which know nothing of its own records."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from lsopt.eigen.modes import Modes
from lsopt.model.margins import Margins
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.search.state import Design, Surrogate
from lsopt.search.task import Projected, Task
from lsopt.tasks.listing import is_noise


class PlantSummary(NamedTuple):
    open_loop: Modes
    closed_loop: Modes | None
    """What the design's check found."""
    model: Plant | None = None
    """A reduced model from u to y, without delays."""
    reach: float = math.inf
    """The frequency up to which that follows the delays."""
    performance_model: Plant | None = None
    """A projection with the channels w and z of the objective, and with the controller's states."""
    model_at: Callable[[Array], Plant] | None = None
    """The `model` at any variables, where the controller's delay is among them."""
    with_delays: Plant | None = None
    """A reduced model that keeps the delays, if these are all at the inputs and the outputs."""
    margins: Margins | None = None
    """Of the design, if the task has had to find them."""

    @property
    def at_any_frequency(self) -> Plant | None:
        """A reduced model that does not end where a collocation of the delays does."""
        return self.model if self.reach == math.inf else self.with_delays


class ReportedTask(Task, Protocol):
    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        """The fields of the result that are this task's own."""

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        """One for each plant, or for a family whose eigenvalues are complex."""


class StabilityTask(ReportedTask, Projected, Protocol):
    """That of the abscissa of one plant or several, on which the other tasks of plants build."""


def facts_of(task: ReportedTask, surrogate: Surrogate, best: Design, finished: bool) -> dict[str, Any]:
    value = None if is_noise(best) else best.value + surrogate.offset
    return {"value": value, "x": best.x} | task.facts(surrogate, best, finished)


def is_auxiliary(surrogate: Surrogate) -> bool:
    """Whether its variables or its values are not the user's."""
    return bool(surrogate.origins) or surrogate.quota is not None or surrogate.prelude
