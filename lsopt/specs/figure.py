"""A specification as a function of the variables, and the kinds that need no plant."""

from typing import Protocol

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.spec import Measure, Spec
from lsopt.specs.variables import Variables

DIFFERENCE = 6e-6
"""The relative step of a central difference, which balances rounding against curvature."""


class Figure(Protocol):
    def evaluate(self, x: Array) -> Surfaces:
        """Normalized surfaces."""

    def measure(self, x: Array) -> Measure:
        """The value behind the top surface."""


def normalized(spec: Spec, values: Array, gradients: Array) -> Surfaces:
    """The surfaces of a value that is the worst of several."""
    unit = spec.bad - spec.good
    return Surfaces.joined([Surfaces((values - spec.good) / unit, gradients / unit)])


class Scaled:
    """A specification on an objective of the gains alone. Its value is `sign` · objective + `offset`."""

    def __init__(
        self, spec: Spec, objective: Objective, gains: int, sign: float = 1.0, offset: float = 0.0
    ) -> None:
        self.spec, self.objective, self.gains, self.sign, self.offset = spec, objective, gains, sign, offset

    def evaluate(self, x: Array) -> Surfaces:
        own, spec = self.objective.evaluate(x[: self.gains]), self.spec
        if own.value == np.inf:
            return Surfaces.undefined(x.size)
        # To raise a maximum, only its top surface need rise.
        kept = slice(None if self.sign * (spec.bad - spec.good) > 0 else 1)
        gradients = np.pad(own.gradients[kept], ((0, 0), (0, x.size - self.gains)))
        return normalized(spec, self.sign * own.values[kept] + self.offset, self.sign * gradients)

    def measure(self, x: Array) -> Measure:
        value = self.sign * self.objective.evaluate(x[: self.gains]).value + self.offset
        return Measure(value, self.spec.good, self.spec.bad)


class GainSize:
    """The largest magnitude in K = [[D, C], [B, A]], or its Frobenius norm."""

    def __init__(self, variables: Variables, norm: str | None) -> None:
        self.variables, self.norm = variables, norm

    def evaluate(self, x: Array) -> Surfaces:
        K = self.variables.gain(x).ravel()
        slopes = self.variables.slopes[: x.size].reshape(x.size, -1).T
        if self.norm == "frobenius":
            size = float(np.linalg.norm(K))
            return Surfaces(np.array([size]), K[None] @ slopes / (size or 1.0))
        return Surfaces.joined([Surfaces(K, slopes), Surfaces(-K, -slopes)])


class UserFunction:
    def __init__(self, spec: Spec, variables: Variables, scale: Array) -> None:
        self.spec, self.variables, self.scale = spec, variables, scale

    def evaluate(self, x: Array) -> Surfaces:
        values = self._values(x)
        if not np.isfinite(values).all():
            return Surfaces.undefined(x.size)
        if self.spec.gradient is not None:
            gradients = np.asarray(self.spec.gradient(self.variables.candidate(x)), float)
            if gradients.size != values.size * x.size:
                raise self.spec.fault(
                    f"its gradient must have {x.size} entries for each of its {values.size} values"
                )
        else:
            steps = DIFFERENCE * np.maximum(np.abs(x), self.scale)
            gradients = np.array([self._values(x + h) - self._values(x - h) for h in np.diag(steps)]).T / (
                2 * steps
            )
        if not np.isfinite(gradients).all():
            return Surfaces.undefined(x.size)
        return normalized(self.spec, values, gradients.reshape(values.size, x.size))

    def measure(self, x: Array) -> Measure:
        values, spec = self._values(x), self.spec
        worst = values[np.argmax(values * (spec.bad - spec.good))]
        return Measure(float(worst), spec.good, spec.bad)

    def _values(self, x: Array) -> Array:
        assert self.spec.function is not None
        answer = np.ravel(self.spec.function(self.variables.candidate(x)))
        if answer.size == 0 or answer.dtype.kind not in "iuf":
            raise self.spec.fault("its function must return a real number, or an array of them")
        return answer.astype(float)
