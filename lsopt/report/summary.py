"""The few lines that a command prints when it ends."""

import shlex
from pathlib import Path

from lsopt.model.controller import Controller
from lsopt.model.options import RESUMABLE
from lsopt.model.results import Obstacle, Result, Spectrum

CHECKS = {
    "dense": "every eigenvalue was computed",
    "covered": "shift-invert probes rule out the half-plane right of the abscissa",
    "counted": "the argument principle counts no further root to the right",
    "none": "no check could finish, or rounding swamps it, so an eigenvalue may lie further right",
}

BACKENDS = {"slepc": "SLEPc", "scipy": "SciPy", "lapack": "LAPACK"}

MAX_SHOWN_GAINS = 120


def summarize_result(result: Result) -> str:
    rows = [("status", result.status)]
    if result.abscissa is not None and result.controller is not None:
        before = (
            "" if result.open_loop_abscissa is None else f"  (open loop: {result.open_loop_abscissa:.8g})"
        )
        rows += [
            ("abscissa", f"{result.abscissa:.8g}{before}"),
            ("stable", _verdict(result.stable, result.abscissa)),
            ("check", f"{result.check}: {CHECKS[result.check]}"),
        ]
        if result.target is not None and result.status != "target-reached":
            rows.append(("target", f"{result.target:g} was not reached"))
        rows += _chain(result)
        rows += _gains(result.controller)
    if result.on_bound:
        rows.append(("note", "a gain is on its bound, so a larger --max-gain may do better"))
    if result.obstacle is not None:
        rows.append(("obstacle", _obstacle(result.obstacle)))
    effort = f"{result.evaluations:,} evaluations, {result.full_solves:,} full eigensolves"
    rows.append(("effort", f"{effort}, {_where(result)}"))
    if result.run is not None:
        rows.append(("files", f"{Path(result.run, 'result.json')} (gains at full precision), checkpoint.h5"))
        if result.status in RESUMABLE:
            rows.append(("to go on", f"lsopt resume {shlex.quote(result.run)}"))
    return table(rows)


def summarize_spectrum(spectrum: Spectrum) -> str:
    listed = "\n".join(_complex(value) for value in spectrum.eigenvalues if value.imag >= 0)
    rows = [
        ("eigenvalues", listed or "none right of the line"),
        ("abscissa", f"{spectrum.abscissa:.10g}"),
        ("stable", _verdict(spectrum.stable, spectrum.abscissa)),
        ("check", f"{spectrum.check}: {CHECKS[spectrum.check]}"),
    ]
    rows += _chain(spectrum)
    if not spectrum.complete and spectrum.check != "none":
        rows.append(("note", "left of the abscissa, the list may have gaps"))
    return table([*rows, ("effort", _where(spectrum))])


def table(rows: list[tuple[str, str]]) -> str:
    """Labels in one column and their texts, which may have several lines, in another."""
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(label.ljust(width) + text.replace("\n", "\n" + " " * width) for label, text in rows)


def _verdict(stable: bool | None, abscissa: float) -> str:
    if stable is None:
        return "not known"
    if not stable and abscissa < 0:
        return "no: the margin is no larger than the rounding errors"
    return "yes" if stable else "no"


def _chain(answer: Result | Spectrum) -> list[tuple[str, str]]:
    if answer.chain_abscissa is None:
        return []
    return [("neutral", f"small changes of the delays put chains of roots at {answer.chain_abscissa:.8g}")]


def _gains(controller: Controller) -> list[tuple[str, str]]:
    if controller.gain.size > MAX_SHOWN_GAINS:
        return [("controller", f"{controller.gain.size} gains, of order {controller.order}")]
    rows = [("controller", "z' = A z + B y,  u = C z + D y" if controller.order else "u = D y")]
    for name in "ABCD" if controller.order else "D":
        lines = ("  ".join(f"{gain:>13.7g}" for gain in row) for row in getattr(controller, name))
        rows.append((f"  {name}", "\n".join(lines)))
    return rows


def _obstacle(obstacle: Obstacle) -> str:
    control = "controllable" if obstacle.controllable else "uncontrollable"
    observation = "observable" if obstacle.observable else "unobservable"
    mode = _complex(obstacle.eigenvalue).strip()
    return f"the mode at {mode} will not move further; it is {control} and {observation}.\n{obstacle.advice}"


def _complex(value: complex) -> str:
    return f"{value.real: .10g} ± {abs(value.imag):.10g}i" if value.imag else f"{value.real: .10g}"


def _where(answer: Result | Spectrum) -> str:
    ranks = f" with {answer.ranks} ranks" if answer.ranks > 1 else ""
    return f"{answer.seconds:.1f} s on {BACKENDS[answer.backend]}{ranks}"
