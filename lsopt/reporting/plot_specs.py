"""Each specification against its good and bad values, and the responses that they judge."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lsopt.model.matrices import Array
from lsopt.model.spec import FUNCTIONAL, SIMULATED, Spec
from lsopt.reporting import canvas
from lsopt.reporting.canvas import SPEC, THIRD, VERBATIM, Drawn, Plot, attempt, label, new_axes
from lsopt.reporting.snapshot import Snapshot, UnavailableError, has_specs
from lsopt.reporting.verdict import is_shown_stable, standing_of
from lsopt.specs.bandwidth import called_for
from lsopt.specs.curves import Piece, pieces_of
from lsopt.specs.peaks import duration_of, pieces_within
from lsopt.specs.response import Channel, Response
from lsopt.specs.signals import output_of
from lsopt.specs.support import OF_RESPONSES, plants_of, transients_of, variables_of

LEFT, RIGHT = -2.0, 2.0
"""The normalized values at the edges of the chart."""

MAX_RESPONSES, STEPS, FREQUENCIES = 30, 2000, 300

COLOURS = {"met": canvas.GREEN, "missed": canvas.RED}

Curve = tuple[Array, Array]


def chart_plots(shot: Snapshot) -> Iterator[Plot]:
    if shot.facts.get("specs") or shot.status.specs:
        yield attempt("specifications", _chart, shot)


def response_plots(shot: Snapshot) -> Iterator[Plot]:
    if not has_specs(shot):
        return
    drawn = [spec for spec in shot.problem.specs if spec.kind in OF_RESPONSES]
    if drawn and not is_shown_stable(shot):
        yield Plot("every response", None, "the loop is not shown to be stable")
        return
    simulate = cache(partial(_simulated, shot))
    for spec in drawn[:MAX_RESPONSES]:
        if spec.kind in SIMULATED:
            yield attempt(SPEC + spec.name, _transient, shot, spec, simulate)
        else:
            yield attempt(
                SPEC + spec.name, _magnitude if spec.kind == "magnitude" else _bandwidth, shot, spec
            )
    if len(drawn) > MAX_RESPONSES:
        yield Plot(
            "every further response", None, f"only the first {MAX_RESPONSES} of {len(drawn)} are drawn"
        )


def _chart(shot: Snapshot) -> Drawn:
    checked = shot.facts.get("specs") or []
    estimated = [] if shot.result.get("specs") else shot.status.specs or []
    rows = {own["name"]: i for i, own in enumerate(checked or estimated)}
    axes = new_axes("", "", (7.0, 1.3 + 0.19 * len(rows)))
    for left, right, fill in (
        (LEFT - 1, 0, canvas.GOOD_FILL),
        (0, 1, canvas.MIDDLE_FILL),
        (1, RIGHT + 1, canvas.BAD_FILL),
    ):
        axes.axvspan(left, right, color=fill, lw=0, zorder=0)
    first = [(own["name"], _first_normalized(own)) for own in checked]
    _marks(axes, rows, first, "at first", marker="|", color=canvas.GREY, mew=2)
    latest = [(own["name"], own["normalized"]) for own in estimated]
    _marks(axes, rows, latest, "search's estimate", marker="D", color=canvas.BLUE, mfc="none")
    for standing in dict.fromkeys(map(standing_of, checked)):
        values = [(own["name"], own["normalized"]) for own in checked if standing_of(own) == standing]
        _marks(axes, rows, values, standing, marker="o", color=COLOURS.get(standing, canvas.INK))
    axes.set_yticks(range(len(rows)), [label(name) for name in rows], **VERBATIM)
    axes.set_xticks([LEFT, -1, 0, 1, RIGHT], [f"≤ −{-LEFT:g}", "−1", "0: good", "1: bad", f"≥ {RIGHT:g}"])
    axes.set(xlim=(LEFT - 0.1, RIGHT + 0.1), ylim=(len(rows) - 0.5, -0.5))
    if axes.lines:
        axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    axes.grid(axis="x", visible=False)
    return axes, "The normalized value is (value − good) / (bad − good). Further left is better."


def _first_normalized(own: dict[str, Any]) -> float | None:
    """Between curves, the first value may have had other bounds than those of the worst point now."""
    if own["kind"] in FUNCTIONAL or None in (own["first_value"], own["good"], own["bad"]):
        return None
    return (own["first_value"] - own["good"]) / (own["bad"] - own["good"])


def _marks(
    axes: Axes, rows: dict[str, int], values: Sequence[tuple[str, float | None]], name: str, **style: Any
) -> None:
    if known := [(value, rows[key]) for key, value in values if value is not None and key in rows]:
        places, heights = zip(*known, strict=True)
        axes.plot(np.clip(places, LEFT, RIGHT), heights, ls="", label=name, **style)


def _simulated(shot: Snapshot, index: int) -> dict[str, Curve]:
    """The responses of one plant, by the names of their specifications. They share a simulation."""
    transients = transients_of(shot.problem, index)
    assert transients is not None
    h = transients.step / max(math.floor(STEPS * transients.step / transients.duration), 1)
    samples = transients.simulated(shot.x, h).samples
    times = h * np.arange(len(samples))
    triples = zip(transients.specs, transients.probes, transients.experiments, strict=True)
    ends = {spec.name: math.ceil(duration_of(spec) / h) + 1 for spec in transients.specs}
    return {
        s.name: (times[: ends[s.name]], samples[: ends[s.name], probe, trial]) for s, probe, trial in triples
    }


def _transient(shot: Snapshot, spec: Spec, simulate: Any) -> Drawn:
    family, number = output_of(spec, shot.problem.plants[(spec.plant or 1) - 1])
    axes = new_axes("time", "integral of " * bool(spec.integrate) + f"{family}{number + 1}", THIRD)
    for index in plants_of(spec, shot.problem):
        axes.plot(*simulate(index)[spec.name], color=canvas.BLUE)
    pieces = pieces_within(spec, 0, math.inf)
    if spec.kind != "envelope":  # Their good and bad values are ratios to the step's size.
        pieces = [Piece(piece.points, spec.good * piece.bad, spec.bad * piece.bad) for piece in pieces]
    _bounds(axes, pieces)
    axes.set_xlim(0, duration_of(spec))
    rule = (
        "Its peak must reach" if spec.kind != "envelope" and spec.good > spec.bad else "It must keep within"
    )
    return axes, f"A {'gust' if spec.gust else 'step'} of {spec.amplitude or 1:.3g}. {rule} the green line."


def _magnitude(shot: Snapshot, spec: Spec) -> Drawn:
    axes, variables = new_axes("frequency", "magnitude", THIRD), variables_of(shot.problem)
    canvas.logarithmic(axes, "xy")
    frequencies = np.geomspace(spec.good[0, 0], spec.good[-1, 0], FREQUENCIES)
    if worst := _details(shot, spec).get("frequency"):
        frequencies = np.union1d(frequencies, [worst])
    for index in plants_of(spec, shot.problem):
        response = Response(Channel(spec, shot.problem.plants[index], variables), shot.x)
        axes.plot(frequencies, np.abs(response(frequencies)), color=canvas.BLUE)
    _bounds(axes, pieces_of(spec.good, spec.bad))
    return axes, "It must keep within the green line."


def _bandwidth(shot: Snapshot, spec: Spec) -> Drawn:
    details = _details(shot, spec)
    if details.get("bandwidth") is None or details.get("phase_delay") is None:
        raise UnavailableError("the bandwidth of this design is not known")
    bandwidth, delay = details["bandwidth"], details["phase_delay"]
    corners = [0.0, 1.5 * delay or 1.0] if spec.curve is None else spec.curve[:, 0]
    delays = np.array([min(0, corners[0], delay), *corners, max(corners[-1], 1.2 * delay)])
    levels = np.array([called_for(spec, at)[0] for at in delays])
    axes = new_axes("bandwidth", "phase delay", THIRD)
    axes.fill_betweenx(delays, levels + spec.good, levels + spec.bad, color=canvas.MIDDLE_FILL)
    axes.plot(levels + spec.good, delays, color=canvas.GREEN, lw=1)
    axes.plot(levels + spec.bad, delays, color=canvas.RED, lw=1, ls="--")
    axes.plot([bandwidth], [delay], "o", color=canvas.BLUE, clip_on=False)
    axes.margins(x=0.15, y=0)
    return axes, f"The point must lie {'right' if spec.good > spec.bad else 'left'} of the green curve."


def _details(shot: Snapshot, spec: Spec) -> dict[str, float]:
    return next((own["details"] for own in shot.facts.get("specs") or () if own["name"] == spec.name), {})


def _bounds(axes: Axes, pieces: Sequence[Piece]) -> None:
    for points, good, bad in pieces:
        axes.fill_between(points, good, bad, color=canvas.MIDDLE_FILL, lw=0)
        axes.plot(points, good, color=canvas.GREEN, lw=1, zorder=1.5)
        axes.plot(points, bad, color=canvas.RED, lw=1, ls="--", zorder=1.5)
