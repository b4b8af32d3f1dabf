"""The seam between objectives and methods: min over a box of the largest of several smooth surfaces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.records import record

ON_BOUND = 1e-9
"""A variable within this share of its size from a bound is reported to be on it: the rest is rounding."""


@record("surfaces")
@dataclass(frozen=True, eq=False)
class Surfaces:
    """The leading surfaces at a point: `values`, largest first, and one row of `gradients` for each."""

    values: Array
    gradients: Array
    violation: "Surfaces | None" = None
    """Where the objective is +∞ for want of a condition, such as stability: what to lower to reach it."""

    def __post_init__(self) -> None:
        # A strided view, such as `.real`, rounds otherwise in products than its copy in a checkpoint does.
        vars(self).update(
            values=np.ascontiguousarray(self.values), gradients=np.ascontiguousarray(self.gradients)
        )

    @classmethod
    def joined(cls, parts: Sequence["Surfaces"]) -> "Surfaces":
        """The surfaces of the maximum of several objectives."""
        values = np.concatenate([part.values for part in parts])
        order = np.argsort(-values, kind="stable")
        return cls(values[order], np.vstack([part.gradients for part in parts])[order])

    @classmethod
    def undefined(cls, size: int) -> "Surfaces":
        """Stands for a point at which the objective does not exist, such as an ill-posed loop."""
        return cls(np.array([np.inf]), np.zeros((1, size)))

    @classmethod
    def outside(cls, violation: "Surfaces") -> "Surfaces":
        """Stands for a point that violates a condition. Its gradient shows which way the wall lies."""
        return cls(np.array([np.inf]), violation.gradients[:1], violation)

    @property
    def value(self) -> float:
        return float(self.values[0])


class Objective(Protocol):
    def evaluate(self, x: Array) -> Surfaces:
        """Return at least one surface. Gradients are finite, and a value is finite or +∞."""


@dataclass(frozen=True, eq=False)
class Jet:
    """A small matrix F(x) with its derivatives, whose eigenvalues give an objective's surfaces."""

    F: Array
    first: Array
    """∂F/∂xᵢ, along the first axis."""
    second: Callable[[Array, Array], Array] | None = None
    """(u, v) ↦ the matrix of uᵀ (∂²F/∂xᵢ∂xⱼ) v, for complex u and v; None where F is affine."""
    radius: bool = False
    """Whether the surfaces are the moduli of the eigenvalues, and not their real parts."""


@runtime_checkable
class Spectral(Protocol):
    def jet(self, x: Array) -> Jet | None:
        """The matrix behind the leading surface at a point that has been evaluated, if there is one."""


def operator_of(objective: Objective) -> Any:
    """The structure behind an objective, for the methods that are made for it; None if it shows none."""
    return getattr(objective, "operator", None)


def jet_of(objective: Objective, x: Array) -> Jet | None:
    """For second-order methods, and for objectives that wrap another."""
    return objective.jet(x) if isinstance(objective, Spectral) else None


@record("space")
@dataclass(frozen=True, eq=False)
class Space:
    """Where to search: lower ≤ x ≤ upper, beginning at `start`.

    `scale` is the size at which each variable begins to matter. It follows the units of the problem, so a
    method that measures its steps by it does not depend on them.
    """

    lower: Array
    upper: Array
    start: Array
    scale: Array

    @property
    def size(self) -> int:
        return self.start.size

    def is_on_bound(self, x: Array) -> bool:
        slack = ON_BOUND * np.maximum(np.abs(x), self.scale)
        return bool(((self.upper > self.lower) & (np.minimum(x - self.lower, self.upper - x) <= slack)).any())

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)


def box(lower: Array | None, upper: Array | None, bound: float, size: int) -> tuple[Array, Array]:
    """The given limits of so many variables, cut to ±bound."""
    lower = np.full(size, -bound) if lower is None else np.maximum(lower.ravel(), -bound)
    upper = np.full(size, bound) if upper is None else np.minimum(upper.ravel(), bound)
    if (lower >= upper).any():
        i = int((lower >= upper).argmax())
        limits = f"lower bound {lower[i]:g} and upper bound {upper[i]:g} (max_gain is {bound:g})"
        raise InputError(f"variable {i + 1} has no room between its {limits}")
    return lower, upper
