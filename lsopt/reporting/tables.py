"""The tables of a report."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsopt import __version__
from lsopt.model.family import Family
from lsopt.model.matrices import Array, shape_of
from lsopt.model.plant import Plant
from lsopt.model.problem import is_discrete
from lsopt.reporting.markup import Markup, definitions, joined, number, table, tag
from lsopt.reporting.sensitivity import CHANGE, MAX_VARIABLES, Effects, variable_names
from lsopt.reporting.snapshot import Snapshot, has_plant
from lsopt.reporting.verdict import objective_figure, objective_name, standing_of
from lsopt.reporting.wording import BACKENDS, control_law, margin_rows, tolerance_rows

MAX_ENTRIES = 400

_STATIONARY = ". A small one shows a stationary point, perhaps no minimum; a large one shows nothing."


def specifications(shot: Snapshot) -> Markup:
    if not (specs := shot.facts.get("specs")):
        return Markup()
    head = ("specification", "standing", "role", "check", "value", "good", "bad", "normalized")
    return table(head, map(_specification, specs), words=(0, 1, 2, 3))


def _specification(own: dict[str, Any]) -> tuple[str, ...]:
    standing = standing_of(own)
    tone = {"met": "good", "missed": "bad"}.get(standing, "doubt")
    remark = joined([tag("span", standing, style=f"pill {tone}"), " limiting" * own["limiting"]])
    figures = (number(own[key], 4) for key in ("value", "good", "bad", "normalized"))
    return own["name"], remark, own["role"], own["check"] or "–", *figures


def changes(shot: Snapshot) -> Markup:
    def shown(value: Any) -> str:
        return "curves" if np.ndim(value) else number(value)

    recorded = () if shot.stored is None else shot.run.changes
    rows = [(own.name, own.key, shown(own.old), shown(own.new), f"{own.evaluations:,}") for own in recorded]
    head = ("specification", "value", "from", "to", "after evaluations")
    return joined([tag("h3", "Changes"), table(head, rows, words=(0, 1))] if rows else [])


def controller(shot: Snapshot) -> Markup:
    if not has_plant(shot) or shot.point is None:
        return Markup()
    gains, x = shot.gains, shot.x[: shot.gains.size]
    law, parts = control_law(gains.controller(x), gains.pid(x), discrete=is_discrete(shot.problem))
    advice = ". The feedback is positive. These figures are rounded: take the gains from the run's result."
    matrices = (_matrix(name, M) for name, M in parts.items())
    return joined([tag("p", tag("b", law), advice), tag("div", *matrices, style="matrices")])


def _matrix(name: str, M: Array) -> Markup:
    if M.size > MAX_ENTRIES:
        return tag("p", f"{name} is {shape_of(M)}, too large to show.")
    rows = (tag("tr", *(tag("td", number(entry), style="n") for entry in row)) for row in M)
    return tag("div", tag("b", f"{name} ="), tag("div", tag("table", *rows), style="scroll"), style="matrix")


def margins(shot: Snapshot) -> Markup:
    return definitions([(name.capitalize(), text) for name, text in margin_rows(shot.facts["margins"])])


def robustness(shot: Snapshot) -> Markup:
    """The result's own figures, in which all variables change together."""
    rows = []
    if own := shot.facts.get("sensitivity"):
        worst, rounded = (
            objective_figure(shot, np.inf if own[key] is None else own[key])
            for key in ("value", "rounded_value")
        )
        rows += [
            ("As designed", f"{objective_name(shot)} {objective_figure(shot, shot.facts['value'])}"),
            (f"All changed by {own['change']:.2%}", f"{worst}, in the worst case found"),
            ("Rounded to four digits", rounded),
        ]
    if own := shot.facts.get("stationarity"):
        rows.append(
            (
                "Stationarity",
                f"{number(own['measure'], 2)}, within a relative {number(own['radius'])}{_STATIONARY}",
            )
        )
    surrogate = None if shot.stored is None else shot.stored.search.view
    if rows and surrogate is not None and surrogate.kind == "projection":
        rows.append(("Known from", "the search's models, but for the value as designed"))
    if own := shot.facts.get("tolerance"):
        said = tolerance_rows(own, lambda value: objective_figure(shot, value))
        rows += [(name.capitalize(), text) for name, text in said]
    return definitions(rows) if rows else Markup()


def variables(shot: Snapshot, effects: Effects | None) -> Markup:
    if shot.stored is None or shot.point is None:
        return Markup()
    pairs = list(zip(variable_names(shot), shot.x, strict=True))[:MAX_VARIABLES]
    tried = [] if effects is None else [[number(own, 2) for own in row] for row in effects.changes]
    rows = [
        (name, number(x, 8), *(tried[i] if i < len(tried) else "––")) for i, (name, x) in enumerate(pairs)
    ]
    head = ("variable", "value", f"effect of −{CHANGE:.1%}", f"of +{CHANGE:.1%}")
    rest = f"And {shot.x.size - len(rows):,} more." if shot.x.size > len(rows) else ""
    return tag("div", table(head, rows), rest, style="long")


def particulars(shot: Snapshot) -> Markup:
    return definitions(_particulars(shot))


def _particulars(shot: Snapshot) -> Iterator[tuple[str, str]]:
    status, result = shot.status, shot.result
    if shot.stored is not None:
        settings = shot.run.settings
        if shot.run.source:
            yield "Problem", shot.run.source
        if has_plant(shot):
            yield from (("Plant", _plant(plant)) for plant in shot.run.given or shot.problem.plants)
        else:
            is_stored = isinstance(shot.problem, Family)
            yield (
                "Family",
                f"a {shape_of(shot.problem.constant)} matrix" if is_stored else "a Python function",
            )
        asked = ("objective", "method", "target", "delta", "epsilon", "starts", "seed")
        yield (
            "Search",
            ", ".join(f"{key} {own}" for key in asked if (own := getattr(settings, key)) is not None),
        )
    effort = (
        f"{status.evaluations:,} evaluations, {status.full_solves:,} full eigensolves, {status.seconds:.1f} s"
    )
    yield "Effort", effort
    if shot.stored is not None and not result:
        yield "Checkpoint", f"after {shot.run.search.evaluations:,} evaluations"
    if result.get("backend") in BACKENDS:
        yield "Ran on", f"{BACKENDS[result['backend']]}, {result['ranks']} rank{'s' * (result['ranks'] > 1)}"
    if status.job_id:
        yield "Job", f"{status.job_id} ({status.scheduler})"
    yield "Written", f"{time.strftime('%Y-%m-%d %H:%M:%S %Z')}, by lsopt {__version__}"


def _plant(plant: Plant) -> str:
    sizes = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    traits = (
        (f"sampling time {number(plant.dt)}", plant.dt is not None),
        ("delays", plant.is_delayed),
        (f"{plant.zero_modes} zero mode{'s' * (plant.zero_modes > 1)} left out", plant.zero_modes > 0),
        ("actuators", plant.actuators is not None),
    )
    counts = (f"{count:,} {name}{'s' * (count != 1)}" for name, count in sizes.items())
    return ", ".join([*counts, *(text for text, applies in traits if applies)])
