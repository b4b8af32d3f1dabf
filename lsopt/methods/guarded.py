"""Any method, for an objective that exists only where a condition such as stability holds."""

import math
from dataclasses import dataclass
from typing import Any

from lsopt.methods.method import Method
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("approach")
@dataclass(frozen=True, eq=False)
class PhaseOne:
    """The state of a start that does not meet the condition yet."""

    inner: Any
    seed: int

    @property
    def x(self) -> Array:
        return self.inner.x

    @property
    def value(self) -> float:
        return math.inf

    @property
    def done(self) -> bool:
        return self.inner.done


@dataclass(frozen=True)
class Guarded:
    """Lowers the violation until a point meets the condition, and begins afresh there on the objective."""

    method: Method

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> Any:
        violation = _Violation(objective)
        return self._next(violation, space, self.method.start(violation, space, x, seed), seed)

    def step(self, objective: Objective, space: Space, state: Any) -> Any:
        if not isinstance(state, PhaseOne):
            return self.method.step(objective, space, state)
        violation = _Violation(objective)
        return self._next(violation, space, self.method.step(violation, space, state.inner), state.seed)

    def _next(self, violation: "_Violation", space: Space, inner: Any, seed: int) -> Any:
        if violation.inside is None:
            return PhaseOne(inner, seed)
        return self.method.start(violation.objective, space, violation.inside, seed)


class _Violation:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.inside: Array | None = None

    def evaluate(self, x: Array) -> Surfaces:
        surfaces = self.objective.evaluate(x)
        if surfaces.value < math.inf and self.inside is None:
            self.inside = x
        return surfaces.violation or Surfaces.undefined(x.size)
