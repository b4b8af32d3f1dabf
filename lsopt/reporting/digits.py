"""Numbers with only those digits that their errors support."""

import math
from collections.abc import Mapping
from typing import Any

UNCHECKED_DIGITS = 3
"""Of an abscissa without a check, which is only a lower bound."""

UNESTIMATED_DIGITS = 6
"""Of a checked value without an estimate of its error, as in a run of version 0.1."""

NOISE = "lost in rounding"


def supported(value: float | None, error: float | None, most: int) -> str:
    """With at most so many digits, of which the last is worth no less than the error."""
    if value is None or math.isnan(value):
        return NOISE
    if error is None or math.isnan(error):
        most = min(most, UNESTIMATED_DIGITS)
    elif error and math.isfinite(value):
        if abs(value) < error:
            return "0"
        most = min(most, max(math.floor(math.log10(abs(value))) - math.ceil(math.log10(error)) + 1, 1))
    return f"{value:.{most}g}"


def supported_mode(value: complex, error: float | None, most: int) -> str:
    """An eigenvalue and its conjugate."""
    real, imaginary = (supported(part, error, most) for part in (value.real, abs(value.imag)))
    return f"{real} ± {imaginary}i" if value.imag and real != NOISE else real


def leading_name(facts: Mapping[str, Any]) -> str:
    """`facts` has the keys of a result, which in version 0.1 lacks `discrete`."""
    return "radius" if facts.get("discrete") or facts.get("radius") is not None else "abscissa"


def most_digits(facts: Mapping[str, Any], most: int) -> int:
    return UNCHECKED_DIGITS if facts.get("check") == "none" else most


def like_leading(facts: Mapping[str, Any], value: float | None, most: int) -> str:
    """The abscissa or the radius of `facts`, or a value that is no better known."""
    return supported(value, _error(facts), most_digits(facts, most))


def like_objective(facts: Mapping[str, Any], value: float | None, most: int) -> str:
    """A value of the objective, which may be an abscissa or a radius."""
    if value is None or (facts.get("objective") in ("abscissa", "radius") and not facts.get("bmi")):
        return like_leading(facts, value, most)
    return f"{value:.{most}g}"


def leading_remark(facts: Mapping[str, Any], most: int) -> str:
    """How well the abscissa or the radius is known, and what it was before the design."""
    name, remarks = leading_name(facts), []
    if facts.get(name) is not None and facts.get("check") == "none":
        remarks.append("only a lower bound")
    elif facts.get(name) is not None and (error := facts.get("abscissa_error")) is not None:
        remarks.append(f"error {error:.1g}")
    if (before := facts.get(f"open_loop_{name}")) is not None:
        origin = "open loop" if facts.get("controller") else "at the start"
        remarks.append(f"{origin}: {supported(before, facts.get('open_loop_error'), most)}")
    return "; ".join(remarks)


def obstacle_mode(facts: Mapping[str, Any], value: complex | None, most: int) -> str | None:
    """An obstacle leads the loop, or nearly does."""
    return None if value is None else supported_mode(value, _error(facts), most_digits(facts, most))


def _error(facts: Mapping[str, Any]) -> float | None:
    """An infinite one is that of some plant's noise, and says nothing of a value that remains."""
    error = facts.get("abscissa_error")
    return None if error == math.inf else error


def horizon_remark(horizon: float) -> str:
    return f"rounding hides whether any eigenvalue beyond the modulus {horizon:.1g} is finite"
