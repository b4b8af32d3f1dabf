"""What an eigensolve of a whole loop returns, dense or sparse."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsopt.model.feedback import Feedback
from lsopt.model.matrices import Array
from lsopt.model.records import record

EPS = float(np.finfo(float).eps)

TIE = 1e-8
"""Real parts that agree to this relative accuracy count as equal."""

SAME = 1e-6
"""The relative distance within which two computed eigenvalues are taken for one."""


@dataclass(frozen=True)
class Wanted:
    """The `count` rightmost eigenvalues, and all that lie right of `right_of`."""

    count: int = 1
    right_of: float = np.inf
    radius: float | None = None
    """A bound on their modulus, if one is known."""

    def line(self, leads: Array) -> float:
        """The real part from which on nothing may be missed, given the eigenvalues' own, largest first."""
        return min(float(leads[min(self.count, leads.size) - 1]), self.right_of)


def exponents(values: Array, discrete: bool) -> Array:
    """Eigenvalues as exponents of growth.

    In discrete time these are their logarithms, so that a circle becomes a line, and rightmost means largest.
    """
    return np.log(np.where(values == 0, 1e-300, values) + 0j) if discrete else values


def leading_parts(values: Array, discrete: bool) -> tuple[Array, Array]:
    """The real parts, or the moduli, and the factors t such that they change by Re(t dλ)."""
    if discrete:
        return np.abs(values), np.exp(-1j * np.angle(values))
    return values.real, np.ones(values.size)


@record("modes")
@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenvalues with Im λ ≥ 0, rightmost first, and how each couples to the feedback.

    With uᴴEv = 1 and ‖v‖ = 1, a change of the gain moves λ by inputs · dK · outputs.
    """

    values: Array
    inputs: Array
    """The rows uᴴB; zero where the left vector was not found."""
    outputs: Array
    """The rows (Cv)ᵀ."""
    conditions: Array
    """‖u‖."""
    errors: Array
    """First-order estimates of what rounding does to each eigenvalue."""
    line: float
    """With a check, the list is complete right of this real part."""
    check: str
    stable: bool | None
    chain: float | None = None
    """For a neutral system, the strong abscissa of its chains of roots."""
    discrete: bool = False
    """Then `line` and `abscissa` are logarithms of moduli."""
    error: float | None = None
    """How far rounding may have moved the abscissa, or the radius; infinite if it is noise."""
    horizon: float | None = None
    """The modulus beyond which rounding hides whether an eigenvalue is finite; None if none is hidden."""

    @classmethod
    def merged(cls, parts: Sequence["Modes"]) -> "Modes":
        """Those of several loops, side by side."""
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.values for part in parts])
        order = np.argsort(-parts[0].leads(values), kind="stable")
        stable, check = joint_verdict([(part.stable, part.check) for part in parts])
        nothing = np.empty((values.size, 0))
        return replace(
            parts[0],
            inputs=nothing,
            outputs=nothing,
            conditions=np.full(values.size, np.inf),
            errors=np.concatenate([part.errors for part in parts])[order],
            values=values[order],
            line=max(part.line for part in parts),
            check=check,
            stable=stable,
            chain=max((part.chain for part in parts if part.chain is not None), default=None),
            error=_joint_error(parts),
            horizon=min((part.horizon for part in parts if part.horizon is not None), default=None),
        )

    @property
    def abscissa(self) -> float:
        return float(self.leads(self.values).max(initial=-np.inf if self.chain is None else self.chain))

    @property
    def figure(self) -> float:
        """The abscissa, or in discrete time the radius."""
        return float(np.abs(self.values).max(initial=0)) if self.discrete else self.abscissa

    @property
    def is_noise(self) -> bool:
        return self.error == np.inf

    def leads(self, values: Array) -> Array:
        return exponents(values, self.discrete).real

    def figures(self) -> dict[str, Any]:
        """The verdict, under the names that results give it."""
        return {
            "radius" if self.discrete else "abscissa": None if self.is_noise else self.figure,
            "abscissa_error": None if self.check == "none" else self.error,
            "stable": self.stable,
            "check": self.check,
            "chain_abscissa": self.chain,
            "horizon": self.horizon,
        }

    def coupled_like(self, other: "Modes | None", K: Array) -> "Modes":
        """With the couplings that `other` has for the same eigenvalues, and none where it lacks them."""
        inputs, outputs = (np.zeros((self.values.size, size), complex) for size in K.shape)
        conditions = np.full(self.values.size, np.inf)
        if other is not None:
            free = np.full(other.values.size, True)
            reach = SAME * (np.abs(self.values) + np.abs(self.values[:6]).max())
            for i, value in enumerate(self.values[: 10 * free.size]):
                distances = np.where(free, np.abs(other.values - value), np.inf)
                if distances[j := distances.argmin()] <= reach[i]:
                    inputs[i], outputs[i], conditions[i] = (
                        other.inputs[j],
                        other.outputs[j],
                        other.conditions[j],
                    )
                    free[j] = False
        return replace(self, inputs=inputs, outputs=outputs, conditions=conditions)

    def through(self, feedback: Feedback) -> "Modes":
        """The same modes, coupled to the gain outside an algebraic loop."""
        return replace(self, inputs=self.inputs @ feedback.before, outputs=self.outputs @ feedback.after.T)

    def with_conjugates(self) -> Array:
        pairs = np.column_stack([self.values, self.values.conj()])
        return pairs[np.column_stack([np.full(self.values.size, True), self.values.imag > 0])]

    def leading(self, count: int) -> Array:
        """The first `count` eigenvalues with conjugates, and one more if that completes a pair."""
        values = self.with_conjugates()
        return values[: count + int(0 < count < values.size and values[count - 1].imag > 0)]

    def complete_count(self) -> int:
        """How many eigenvalues, with conjugates, lie on or right of `line`."""
        return int((self.leads(self.with_conjugates()) >= self.line - 2 * TIE * abs(self.line)).sum())


def scalar_modes(values: Array, discrete: bool) -> Modes:
    """Of equations with one state each, whose eigenvalues are the quotients of two numbers."""
    values = values[np.argsort(-leading_parts(values, discrete)[0], kind="stable")].astype(complex)
    nothing, errors = np.empty((values.size, 0)), EPS * np.abs(values)
    stable = bool(leading_parts(values[:1], discrete)[0][0] < discrete)
    return Modes(
        values,
        nothing,
        nothing,
        1 + 0 * errors,
        errors,
        -np.inf,
        "dense",
        stable,
        None,
        discrete,
        2 * errors[0],
    )


def _joint_error(parts: Sequence[Modes]) -> float | None:
    """The leading part's, or as far as another may reach beyond it."""
    errors, top = [part.error for part in parts], max(part.figure for part in parts)
    reaches = [
        part.figure - top + error for part, error in zip(parts, errors, strict=True) if error is not None
    ]
    return max(reaches) if len(reaches) == len(parts) else None


def joint_verdict(parts: Sequence[tuple[bool | None, str]]) -> tuple[bool | None, str]:
    """Whether several loops are all stable, and the weakest of their checks."""
    verdicts, checks = zip(*parts, strict=True)
    stable = False if False in verdicts else None if None in verdicts else True
    return stable, weakest(checks)


def weakest(checks: Collection[str]) -> str:
    return next(check for check in ("none", "covered", "counted", "dense") if check in checks)
