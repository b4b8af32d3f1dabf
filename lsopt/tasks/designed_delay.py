"""The abscissa and the norms where the controller's delay is the last variable.

The plants hold the longest delay that is allowed, and the models keep it apart from their cores, so each
evaluation only sets it anew. `Gains.at` supplies the derivative in the delay.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from lsopt.delay.system import DelaySolution, DelaySystem
from lsopt.delay.zero_roots import without_zero_modes
from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread
from lsopt.model.closing import at_design
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.plant import Plant
from lsopt.norms.interpolation import Interpolation
from lsopt.norms.objective import LoopFigure
from lsopt.norms.quantity import Reading
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.criterion import Findings, Knowledge, NormCriterion
from lsopt.tasks.delay_stabilization import DelayKnowledge, DelayStabilization
from lsopt.tasks.reported import PlantSummary


@dataclass(frozen=True)
class _AtEachDelay:
    objective_at: Callable[[Array], Objective]

    def evaluate(self, x: Array) -> Surfaces:
        return self.objective_at(x).evaluate(x)


class StabilizationWithDelay(DelayStabilization):
    def objective(self, surrogate: Surrogate) -> Objective:
        def objective_at(x: Array) -> Objective:
            task = self._at(x)
            knowledge = replace(surrogate.knowledge, model=task._model(surrogate.knowledge))
            return DelayStabilization.objective(task, replace(surrogate, knowledge=knowledge))

        if self.movable:
            self.movable.floored(_AtEachDelay(objective_at))  # Its floor is found once, and then shared.
        return _AtEachDelay(objective_at)

    def confirm(
        self, surrogate: Surrogate, x: Array, bar: float, spread: Spread
    ) -> tuple[Design, DelaySolution]:
        task = self._at(x)
        task.whole = DelaySystem(at_design(self.whole.plant, self.gains, x), self.whole.backend)
        return DelayStabilization.confirm(task, surrogate, x, bar, spread)

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        def model_at(x: Array) -> Plant:
            return self._at(x)._model(surrogate.knowledge)

        (summary,) = super().summaries(surrogate, design)
        summary = summary._replace(model_at=model_at)
        if design is None:
            return [summary]
        with_delays = summary.with_delays and at_design(summary.with_delays, self.gains, design.x)
        return [summary._replace(model=model_at(design.x), with_delays=with_delays)]

    def _at(self, x: Array) -> "StabilizationWithDelay":
        """With the network of the delay at x. The first channels are those of the inputs."""
        assert self.gains.delays is not None
        network, task = self.system.network, copy(self)
        is_input = np.arange(network.channels.size) < self.gains.inputs
        taus = network.channels.taus + is_input * (self.gains.delay(x) - self.gains.delays[1])
        task.gains, task.system = self.gains.at(x), copy(self.system)
        task.system.network = replace(network, channels=replace(network.channels, taus=taus))
        return task

    def _model(self, knowledge: DelayKnowledge) -> Plant:
        network, zeros = self.system.network, self.system.plant.zero_modes
        if knowledge.core is not None and knowledge.core.model is not None:
            network = replace(network, core=knowledge.core.model)
        model = network.collocated(knowledge.disc)
        return without_zero_modes(model, zeros) if zeros else model


class NormWithDelay(NormCriterion):
    def objective(self, surrogate: Surrogate) -> Objective:
        known, model = surrogate.knowledge, self._model(surrogate.knowledge)
        return _AtEachDelay(
            lambda x: LoopFigure(
                at_design(model, self.gains, x), self.gains.at(x), self.quantity, known.watched, known.missing
            )
        )

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Reading, Findings]:
        return NormCriterion.read(self._at(x), surrogate, x, modes, spread)

    def refine(self, surrogate: Surrogate, x: Array, findings: Findings) -> Surrogate:
        return NormCriterion.refine(self._at(x), surrogate, x, findings)

    def _model(self, knowledge: Knowledge) -> Plant:
        """A projection has the delay of the design at which it was made."""
        return replace(super()._model(knowledge), input_delay=self.plant.input_delay)

    def _at(self, x: Array) -> "NormWithDelay":
        criterion = copy(self)
        criterion.plant = at_design(self.plant, self.gains, x)
        criterion.given = self.given and at_design(self.given, self.gains, x)
        if self.interpolation is not None:
            criterion.interpolation = Interpolation(criterion.plant, self.interpolation.pencil, self.quantity)
        return criterion
