"""The plainest criterion of a specification."""

from collections.abc import Callable
from typing import Any

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.spec import Measure, Spec
from lsopt.search.state import Surrogate
from lsopt.specs.figure import Figure
from lsopt.tasks.reported import PlantSummary


class Direct:
    """The criterion of a figure that needs no model, and the base of the others."""

    def __init__(self, spec: Spec, plant_index: int, figure: Callable[[Space], Figure] | None = None) -> None:
        self.spec, self.plant_index, self._figure = spec, plant_index, figure

    def initial(self, space: Space) -> Surrogate:
        return Surrogate(space, "exact", None)

    def objective(self, surrogate: Surrogate) -> Figure:
        assert self._figure is not None
        return self._figure(surrogate.space)

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Measure, Any]:
        return self.objective(surrogate).measure(x), None

    def refine(self, surrogate: Surrogate, x: Array, findings: Any) -> Surrogate:
        return surrogate

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        return surrogate

    def summary(self, summary: PlantSummary, surrogate: Surrogate, reading: Measure | None) -> PlantSummary:
        return summary
