"""The task of minimizing a norm or the pseudospectral abscissa: the worst of one criterion on each plant."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.problem import Problem
from lsopt.model.settings import Settings
from lsopt.norms.quantity import Reading
from lsopt.norms.support import is_dense, require_measurable
from lsopt.objectives.combined import Penalized, Worst
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.criterion import NormCriterion
from lsopt.tasks.designed_delay import NormWithDelay
from lsopt.tasks.guarded_task import GuardedTask, surrogates_of
from lsopt.tasks.solvers import stability_task

CHECKS = ("none", "sweep", "projection", "quadrature", "lyapunov", "hamiltonian")
"""The weakest first."""

UNCHECKED = "no check of the value could finish, so the true one may be higher"


def require_supported(problem: Problem, settings: Settings) -> None:
    objective = settings.objective
    for plant in problem.plants:
        require_measurable(plant, objective)
        if not (settings.subspace or is_dense(plant, objective)):
            raise InputError(f"at this size the objective {objective} needs the subspace")


def criteria_of(
    problem: Problem, gains: Gains, settings: Settings, backend: Backend | None
) -> list[NormCriterion]:
    kind = NormCriterion if gains.delays is None else NormWithDelay
    return [kind(plant, gains, settings, backend, i) for i, plant in enumerate(problem.plants)]


class NormTask(GuardedTask):
    def __init__(self, problem: Problem, settings: Settings, backend: Backend | None) -> None:
        gains = Gains.of(problem)
        stability = stability_task(problem, gains, True, backend)
        super().__init__(stability, criteria_of(problem, gains, settings, backend))
        self.penalty, self.dt = problem.structure.gain_penalty, problem.plant.dt

    def combined(self, surrogate: Surrogate, abscissa: Objective) -> Objective:
        pairs = zip(self.criteria, surrogates_of(surrogate)[1:], strict=True)
        parts = [criterion.objective(own) for criterion, own in pairs]
        worst = parts[0] if len(parts) == 1 else Worst(parts)
        return Penalized(worst, self.penalty) if self.penalty else worst

    def value(self, readings: Sequence[Reading], loop: Design, x: Array, terms: None) -> float:
        return max(reading.value for reading in readings) + self.penalty * float(x @ x)

    def own_facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if design is None or not surrogate.guarded:
            return {}
        facts = described(design.evidence.readings, self.dt)
        facts["first_value"] = surrogate.knowledge.first.value
        return facts if design.checked else facts | {"warnings": (UNCHECKED,)}


def described(readings: Sequence[Reading], dt: float | None) -> dict[str, Any]:
    """The fields of a result that say where a value comes from."""
    worst = readings[int(np.argmax([reading.value for reading in readings]))]
    frequency = float(worst.frequencies[0]) if worst.frequencies.size else None
    return {
        "value_check": min((reading.check for reading in readings), key=CHECKS.index),
        "peak_frequency": frequency if dt is None or frequency is None else 2 * math.atan(frequency) / dt,
        "plant_values": tuple(reading.value for reading in readings) if len(readings) > 1 else None,
    }
