"""Methods in two phases, of which the second supplies the accuracy or the certainty that the first lacks."""

from dataclasses import dataclass
from typing import Any

from lsopt.methods.descent import Descent
from lsopt.methods.interior import Interior
from lsopt.methods.method import Method
from lsopt.methods.overton import Overton, OvertonState
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.records import record


@record("relay")
@dataclass(frozen=True, eq=False)
class ChainState:
    first: Any
    second: Any = None

    @property
    def x(self) -> Array:
        return self._leader.x

    @property
    def value(self) -> float:
        return self._leader.value

    @property
    def violation(self) -> float:
        return getattr(self._leader, "violation", self.value)

    @property
    def done(self) -> bool:
        if self.second is None:
            return isinstance(self.first, OvertonState) and self.first.proved
        return self.second.done

    @property
    def _leader(self) -> Any:
        return self.first if self.second is None or self.first.value < self.second.value else self.second


@dataclass(frozen=True)
class Chain:
    """Run `second` from where `first` ends, unless that point is proved optimal."""

    first: Method
    second: Method

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> ChainState:
        return ChainState(self.first.start(objective, space, x, seed))

    def step(self, objective: Objective, space: Space, state: ChainState) -> ChainState:
        if state.second is not None:
            return ChainState(state.first, self.second.step(objective, space, state.second))
        if state.first.done:
            return ChainState(state.first, self.second.start(objective, space, state.x, 0))
        return ChainState(self.first.step(objective, space, state.first))


FINISHERS: dict[str, Method] = {
    "interior": Interior(),
    "interior+overton": Chain(Interior(), Overton(iterations=6, trials=6)),
    "overton+interior": Chain(Overton(), Interior()),
    "bmi+interior": Chain(Descent(most=40, iterations=50), Interior()),
}
"""The methods that a symmetric family's surrogate may ask for."""
