"""The few lines that a command prints when it ends."""

import math
import shlex
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lsopt.formats.result_file import LYAPUNOV_FILE
from lsopt.model.matrices import Array
from lsopt.model.objective_table import SYMMETRIC_OBJECTIVES
from lsopt.model.options import RESUMABLE
from lsopt.model.results import DelayMargin, Evaluation, Result, Spectrum
from lsopt.reporting import digits
from lsopt.reporting.plain_text import spec_chart, table
from lsopt.reporting.wording import (
    BACKENDS,
    CHECKS,
    VALUE_CHECKS,
    VALUE_NAMES,
    control_law,
    margin_rows,
    stuck_mode,
    tolerance_rows,
)

MAX_SHOWN = 120

LIST_CHECKS = {
    "dense": "all were computed",
    "covered": "shift-invert probes rule out any other",
    "counted": "the argument principle counts no other",
    "none": "no check could finish, so some may be missing",
}


def summarize_result(result: Result) -> str:
    rows = [("status", result.status)]
    if result.x is not None:
        rows += _figures(result) + _warnings(result)
        if result.target is not None and result.status != "target-reached":
            rows.append(("target", f"{result.target:g} was not reached"))
        rows += _variables(result, result.x)
    else:
        rows += _warnings(result)
    rows += _specs(result)
    if (stationarity := result.stationarity) is not None:
        rows.append(
            ("stationarity", f"{stationarity.measure:.2g}, within a relative {stationarity.radius:g}")
        )
    if (sensitivity := result.sensitivity) is not None:
        worst, rounded = (
            digits.like_objective(vars(result), own, 5)
            for own in (sensitivity.value, sensitivity.rounded_value)
        )
        changed = f"{worst} after a relative change of {sensitivity.change:g}"
        rows.append(("sensitivity", f"{changed}; {rounded} with four digits"))
    if result.tolerance is not None:
        rows += tolerance_rows(
            vars(result.tolerance), lambda own: digits.like_objective(vars(result), own, 5)
        )
    if result.on_bound:
        rows.append(("note", "a variable is on its bound, so a wider one (--max-gain) may do better"))
    if (obstacle := result.obstacle) is not None:
        mode = digits.obstacle_mode(vars(result), obstacle.eigenvalue, 10)
        rows.append(("obstacle", stuck_mode(mode, vars(obstacle))))
    effort = f"{result.evaluations:,} evaluations, {result.full_solves:,} full eigensolves"
    rows.append(("effort", f"{effort}, {effort_of(result)}"))
    if result.run is not None:
        others = "checkpoint.h5" if result.bmi is None else f"{LYAPUNOV_FILE}, checkpoint.h5"
        rows.append(("files", f"{Path(result.run, 'result.json')} (at full precision), {others}"))
        if result.status in RESUMABLE:
            rows.append(("to go on", f"lsopt resume {shlex.quote(result.run)}"))
    return _chart(result) + table(rows)


def _chart(answer: Evaluation) -> str:
    return f"{spec_chart([vars(own) for own in answer.specs])}\n\n" if answer.specs else ""


def _specs(result: Result) -> list[tuple[str, str]]:
    """What the chart leaves unsaid."""
    rows = [
        (
            f"  {c.name}",
            f"frequency {c.frequency:.7g}, feedforward {'  '.join(f'{gain:.7g}' for gain in c.feedforward)}",
        )
        for c in result.commands or ()
        if c.type != "direct"
    ]
    rows = [("commands", "the models of the responses, and the gains on (m, m', m'')"), *rows] if rows else []
    for change in result.changes or ():
        values = (
            "its curves" if np.ndim(change.new) + np.ndim(change.old) else f"{change.old:g} to {change.new:g}"
        )
        rows.append(
            ("changed", f"{change.key} of {change.name}: {values}, after {change.evaluations:,} evaluations")
        )
    specs = result.specs or ()
    if unmet := [own.name for own in specs if own.role == "hard" and not own.met]:
        rows.append(("hard, not met", ", ".join(unmet)))
    if result.status not in RESUMABLE and any(not own.met and own.role != "objective" for own in specs):
        conflict = [own.name for own in specs if own.limiting and own.role != "objective"]
        rows += [("in conflict", ", ".join(conflict))] if len(conflict) > 1 else []
    return rows


def _figures(result: Result) -> list[tuple[str, str]]:
    """The value of a result, and what is known of its eigenvalues."""
    own = _value(result, _value_name(result))
    if result.first_value is not None:
        own.append(("at first", f"{result.first_value:.8g}, that of the first stabilizing controller"))
    if result.multiplicities is not None:
        own.append(("multiplicity", " and ".join(map(str, result.multiplicities))))
    if result.violation is not None:
        own.append(("violation", f"{result.violation:.3g}, the largest eigenvalue of the constraint"))
    if result.objective in SYMMETRIC_OBJECTIVES:
        return own
    rows, value = [_leading(result, 8)], getattr(result, digits.leading_name(vars(result)))
    if None in (result.value, value) or not math.isclose(
        result.value or 0, value, rel_tol=1e-12, abs_tol=1e-15
    ):
        rows += own
    if result.bmi is not None:
        rows.append(("proof", f"a verified matrix P of order {len(result.bmi.lyapunov):,}"))
    return rows + _stability(result)


def _value(answer: Evaluation, name: str) -> list[tuple[str, str]]:
    if answer.value is None:
        return []
    where = "" if answer.peak_frequency is None else f"  (at the frequency {answer.peak_frequency:.6g})"
    rows = [(name, digits.like_objective(vars(answer), answer.value, 8) + where)]
    if answer.value_check is not None:
        rows.append(("known by", f"{answer.value_check}: {VALUE_CHECKS[answer.value_check]}"))
    return rows


def _stability(answer: Evaluation | Spectrum) -> list[tuple[str, str]]:
    rows = [
        ("stable", _verdict(answer)),
        ("check", f"{answer.check}: {CHECKS[answer.check]}"),
        *_chain(answer),
    ]
    if answer.zero_modes:
        rows.append(("zero modes", f"{answer.zero_modes} confirmed, and left out"))
    if answer.horizon is not None:
        rows.append(("horizon", digits.horizon_remark(answer.horizon)))
    if isinstance(answer, Evaluation) and answer.margins is not None:
        rows += margin_rows(vars(answer.margins))
    if isinstance(answer, Evaluation) and answer.plant_values is not None:
        each = (digits.like_objective(vars(answer), value, 6) for value in answer.plant_values)
        return [("each plant", "  ".join(each)), *rows]
    return rows


def _warnings(answer: Evaluation | Spectrum) -> list[tuple[str, str]]:
    return [("warning", warning) for warning in answer.warnings]


def summarize_evaluation(evaluation: Evaluation) -> str:
    own = _value(evaluation, VALUE_NAMES[evaluation.objective]) if evaluation.objective in VALUE_NAMES else []
    return _chart(evaluation) + table(
        [
            *own,
            _leading(evaluation, 10),
            *_stability(evaluation),
            *_warnings(evaluation),
            ("effort", effort_of(evaluation)),
        ]
    )


def _value_name(result: Result) -> str:
    if result.bmi is None:
        return VALUE_NAMES.get(result.objective, "objective")
    return "certified α" if result.bmi.gamma is None else "certified γ"


def _summarize_list(spectrum: Spectrum) -> str:
    """Zeros, or the roots in a rectangle, which need not hold their conjugates."""
    most, lines, values = digits.most_digits(vars(spectrum), 10), [], spectrum.eigenvalues
    for value, error in zip(values, spectrum.eigenvalue_errors, strict=True):
        if not (value.imag < 0 and value.conjugate() in values):
            sign = "±" if value.conjugate() in values else "+" if value.imag > 0 else "-"
            mode = digits.supported_mode(value, error, most).replace("±", sign)
            lines.append(" " * (mode[0] != "-") + mode)
    rows = [("zeros" if spectrum.kind == "zeros" else "eigenvalues", "\n".join(lines) or "none")]
    if spectrum.rectangle is not None:
        rows.append(
            (
                "rectangle",
                "{:g} ≤ Re ≤ {:g}, {:g} ≤ Im ≤ {:g}".format(*spectrum.rectangle) + f", holds {values.size}",
            )
        )
    rows += [("stable", "no")] * (spectrum.stable is False)
    rows.append(("check", f"{spectrum.check}: {LIST_CHECKS[spectrum.check]}"))
    return table([*rows, *_warnings(spectrum), ("effort", effort_of(spectrum))])


def summarize_spectrum(spectrum: Spectrum) -> str:
    if spectrum.rectangle is not None or spectrum.kind == "zeros":
        return _summarize_list(spectrum)
    most = digits.most_digits(vars(spectrum), 10)
    pairs = zip(spectrum.eigenvalues, spectrum.eigenvalue_errors, strict=True)
    modes = [digits.supported_mode(value, error, most) for value, error in pairs if not value.imag < 0]
    listed = "\n".join(" " * (mode[0] != "-") + mode for mode in modes)
    rows = [
        ("eigenvalues", listed or "none right of the line"),
        _leading(spectrum, 10),
        *_stability(spectrum),
        *_warnings(spectrum),
    ]
    if not spectrum.complete and spectrum.check != "none":
        rows.append(("note", "left of the abscissa, the list may have gaps"))
    return table([*rows, ("effort", effort_of(spectrum))])


def _leading(answer: Evaluation | Spectrum, most: int) -> tuple[str, str]:
    facts = vars(answer)
    name, remark = digits.leading_name(facts), digits.leading_remark(facts, most)
    return name, digits.like_leading(facts, facts[name], most) + (f"  ({remark})" if remark else "")


def _verdict(answer: Evaluation | Spectrum) -> str:
    if answer.stable is None:
        return "not known"
    value = answer.radius if answer.discrete else answer.abscissa
    if not answer.stable and value is not None and value < answer.discrete:
        return "no: the margin is no larger than the rounding errors"
    return "yes" if answer.stable else "no"


def _chain(answer: Evaluation | Spectrum) -> list[tuple[str, str]]:
    if answer.chain_abscissa is None:
        return []
    return [("neutral", f"small changes of the delays put chains of roots at {answer.chain_abscissa:.8g}")]


def _variables(result: Result, x: Array) -> list[tuple[str, str]]:
    if x.size > MAX_SHOWN:
        return [("variables", f"{x.size:,}, too many to show")]
    if result.controller is None:
        return [("x", _lines(np.array_split(x, -(-x.size // 6))))]
    law, matrices = control_law(result.controller, result.pid, discrete=result.discrete)
    return [("controller", law), *((f"  {name}", _lines(matrix)) for name, matrix in matrices.items())]


def _lines(rows: Iterable[Array]) -> str:
    return "\n".join("  ".join(f"{entry:>13.7g}" for entry in row) for row in rows)


def effort_of(answer: Evaluation | Spectrum | DelayMargin) -> str:
    ranks = f" with {answer.ranks} ranks" if answer.ranks > 1 else ""
    solver = ", by iterative solves" * (answer.solver == "iterative")
    return f"{answer.seconds:.1f} s on {BACKENDS[answer.backend]}{ranks}{solver}"
