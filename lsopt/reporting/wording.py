"""What the terminal and the report's page both say."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lsopt.model.controller import Controller, Pid
from lsopt.model.matrices import Array
from lsopt.model.objective_table import OBJECTIVES, objectives_of

CHECKS = {
    "dense": "every eigenvalue was computed",
    "covered": "shift-invert probes rule out the half-plane right of the abscissa",
    "counted": "the argument principle counts no further root to the right",
    "none": "no check could finish, or rounding swamps it, so an eigenvalue may lie further right",
}

VALUE_CHECKS = {
    "hamiltonian": "the Hamiltonian test finds no higher peak",
    "lyapunov": "from the Lyapunov equation of the full plant",
    "quadrature": "from the integral of the full plant's frequency response",
    "projection": "from a projection that matches the full plant at samples, so a peak is a lower bound",
    "sweep": "a lower bound; a sweep that follows the poles and the delays finds no higher peak",
    "none": "no check could finish, or rounding swamps it, so the true value may be higher",
}
MARGIN_CHECKS = {
    "hamiltonian": "the Hamiltonian test finds no narrower disk at any frequency",
    "sweep": "a sweep that follows the poles and the delays finds no narrower disk",
    "projection": "from a projection that matches the full plant at its peaks and at the resonances found",
    "peak": "from the reduced model; the full plant confirms it at this frequency, but at no other",
    "reduced": "from the reduced model, which has the full loop's leading poles; `evaluate` checks more",
    "none": "no check could finish, so the true margins may be narrower",
}
VALUE_NAMES = {name: OBJECTIVES[name].label for name in objectives_of("norm")} | {"specs": "worst normalized"}
"""The terminal's names of the values that are not those of an eigenvalue."""

TOLERANCE_CHECKS = {
    "bound": "a bound at every frequency shows it",
    "corners": "the corners of that box, and their phases at every frequency, show it",
    "sampled": "only sampled: a search found no unstable corner of that box",
}

BACKENDS = {"slepc": "SLEPc", "scipy": "SciPy", "lapack": "LAPACK"}


def control_law(controller: Controller, pid: Pid | None, *, discrete: bool) -> tuple[str, dict[str, Array]]:
    """The formula, and the matrices that it names."""
    if controller.delay:
        law, matrices = control_law(replace(controller, delay=0.0), pid, discrete=discrete)
        return f"{law},  with u delayed by {controller.delay:.8g}", matrices
    if pid is not None:
        lag = f" / (1 + {pid.filter:g} s)" if pid.filter else ""
        law = f"u = (Kp + Ki / s + Kd s{lag}) y"
        return law, {"Kp": pid.Kp, "Ki": pid.Ki, "Kd": pid.Kd}
    if not controller.order:
        return "u = D y", {"D": controller.D}
    state = "z⁺" if discrete else "z'"
    return f"{state} = A z + B y,  u = C z + D y", {name: getattr(controller, name) for name in "ABCD"}


def tolerance_rows(own: Mapping[str, Any], figure: Callable[[float], str]) -> list[tuple[str, str]]:
    """`own` has the keys of a result's `tolerance`. Unless that is met, a warning speaks of it."""
    if not own["met"]:
        return []
    where = "the search's small model" if own["on_model"] else "the loop"
    claim = f"{where} stays stable if all gains change by up to {100 * own['change']:g}%"
    rows = [("tolerance", f"{claim}; {TOLERANCE_CHECKS[own['check']]}")]
    if own["pure_value"] is not None:
        rows.append(("pure optimum", f"{figure(own['pure_value'])}, but fragile; --tolerance 0 returns it"))
    return rows


def margin_rows(margins: Mapping[str, Any]) -> list[tuple[str, str]]:
    """`margins` has the keys of a result's, in which None stands for infinity."""
    delay, frequency = (math.inf if margins[key] is None else margins[key] for key in ("delay", "frequency"))
    disk, (lowest, highest) = margins["disk"], margins["gain"]
    where = f"at {frequency:.4g} rad/s" if frequency < math.inf else "at infinite frequency"
    digits = max(3, 2 - math.floor(math.log10(disk))) if disk else 3
    gain = (
        f"±{-20 * math.log10(lowest):.3g} dB  (from {lowest:.{digits}g} to {highest:.{digits}g} times)"
        if lowest
        else "any positive factor"
    )
    return [
        ("disk margin", f"{disk:.4g}  (least {where}; in all inputs at once)"),
        ("gain margin", gain),
        ("phase margin", f"±{margins['phase']:.3g}°"),
        ("delay margin", f"{delay:.4g} s" if delay < math.inf else "infinite: no common delay destabilizes"),
        ("margins by", f"{margins['check']}: {MARGIN_CHECKS[margins['check']]}"),
    ]


def stuck_mode(mode: str | None, obstacle: Mapping[str, Any]) -> str:
    """`obstacle` has the keys of a result's."""
    kinds = " and ".join("un" * (not obstacle[kind]) + kind for kind in ("controllable", "observable"))
    subject = "a mode whose place is lost in rounding" if mode is None else f"the mode at {mode}"
    return f"{subject} will not move far enough; it is {kinds}.\n{obstacle['advice']}"
