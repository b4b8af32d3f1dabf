"""Singular values against frequency, with exact delays."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from lsopt.model.controller import Controller
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.norms.channels import widths
from lsopt.norms.galerkin import with_fewer_channels
from lsopt.norms.loop import OpenLoop
from lsopt.norms.sweep import largest_singular_values
from lsopt.reporting.canvas import BLUE, GREEN, GREY, ORANGE, Drawn, Plot, attempt, logarithmic, new_axes
from lsopt.reporting.markup import number
from lsopt.reporting.models import Model, model_of, performance_model
from lsopt.reporting.snapshot import Snapshot
from lsopt.reporting.spectra import rates_after_design
from lsopt.reporting.verdict import is_shown_stable
from lsopt.specs.signals import open_loop_of

MOST_POINTS, FEWEST_POINTS, WORK = 500, 40, 2e9
"""Between these, the frequencies number `WORK` over the cube of the matrices' order."""

RESONANCES = 12
DECADES = 7
"""The widest range of frequencies, and of gains."""

MAX_PLANTS = 6


def frequency_plots(shot: Snapshot) -> Iterator[Plot]:
    yield attempt("frequency response", _open_and_closed, shot)
    yield attempt("loop at the plant's input", _loop, shot)


def _open_and_closed(shot: Snapshot) -> Drawn:
    K, count = shot.K, min(len(shot.problem.plants), MAX_PLANTS)
    own = [model for i in range(count) if (model := performance_model(shot, i))]
    has_channels = len(own) == count
    each = own if has_channels else [model_of(shot, i) for i in range(count)]
    axes = _new_axes()
    for i, model in enumerate(each):
        frequencies = _grid(shot, model, min(widths(model.plant)) if has_channels else 0)
        respond = _performance if has_channels else _through_controls
        for gain, name, style in ((0 * K, "open loop", (ORANGE, "--")), (K, "closed loop", (BLUE, "-"))):
            sizes = _largest(respond(model.plant, gain, frequencies))
            axes.plot(frequencies, sizes, color=style[0], ls=style[1], label="_" * (i > 0) + name)
    peak, value = shot.facts.get("peak_frequency"), shot.facts.get("value")
    if (
        has_channels
        and shot.run.settings.objective == "hinf"
        and value
        and not shot.problem.structure.gain_penalty
    ):
        axes.axhline(value, color=GREEN, lw=0.8, ls=":", label=f"the design's value, {number(value, 5)}")
        axes.plot([peak or math.nan], [value], "o", ms=4, color=GREEN)
    _finish(axes)
    path = "the disturbance w to the output z" if has_channels else "a disturbance at the input u to y"
    return axes, f"From {path}.{_remarks(shot, each)}"


def _loop(shot: Snapshot) -> Drawn:
    each = [model_of(shot, i) for i in range(min(len(shot.problem.plants), MAX_PLANTS))]
    axes, controller, peak = _new_axes(), Controller.from_gain(shot.K, shot.gains.order), 0.0
    for i, model in enumerate(each):
        plant, frequencies = model.plant, _grid(shot, model, 0)
        law = _controller_response(controller, _points(frequencies, plant.dt))
        L, T = (law @ _through_controls(plant, gain, frequencies) for gain in (0 * shot.K, shot.K))
        S = _largest(np.eye(len(controller.D)) + T)
        for sizes, name, colour in (
            (_largest(L), "L = K G", GREY),
            (S, "S", BLUE),
            (_largest(T), "T", GREEN),
        ):
            axes.plot(frequencies, sizes, color=colour, label="_" * (i > 0) + name)
        peak = max(peak, float(np.nanmax(S)))
    _finish(axes)
    return axes, (
        "The loop gain L, the sensitivity S = (I − L)⁻¹ and its complement T = L S."
        f" S reaches {number(peak, 3)} at these frequencies.{_remarks(shot, each)}"
    )


def _remarks(shot: Snapshot, each: list[Model]) -> str:
    plants = len(shot.problem.plants)
    several = f" One line for each of {len(each)} plants, out of {plants}." if plants > 1 else ""
    formal = " The loop is not shown to be stable, so these are not gains of a steady state."
    return several + max(model.remark for model in each) + ("" if is_shown_stable(shot) else formal)


def _performance(plant: Plant, K: Array, frequencies: Array) -> Array:
    """From w to z, with the same singular values. The plant has the controller's states."""
    return OpenLoop(with_fewer_channels(plant)).closed(K).performance(_points(frequencies, plant.dt))


def _through_controls(plant: Plant, K: Array, frequencies: Array) -> Array:
    """From an input that is added to u, to y."""
    whole = open_loop_of(replace(plant, performance=None), len(K) - plant.inputs)
    # Without ports at the controller, all inputs and outputs count as performance channels.
    loop = replace(whole.closed(K), m=0, p=0)
    return loop.performance(_points(frequencies, plant.dt))[:, : plant.outputs, : plant.inputs]


def _controller_response(controller: Controller, s: Array) -> Array:
    shifted = s[:, None, None] * np.eye(controller.order) - controller.A
    return controller.D + controller.C @ np.linalg.solve(shifted, controller.B[None])


def _points(frequencies: Array, dt: float | None) -> Array:
    return 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)


def _largest(stack: Array) -> Array:
    finite, sizes = np.isfinite(stack).all(axis=(1, 2)), np.full(len(stack), np.nan)
    sizes[finite] = largest_singular_values(stack[finite])
    return sizes


def _grid(shot: Snapshot, model: Model, width: int) -> Array:
    """From below the closed loop's slowest mode to above its fastest, with its resonances and its peak."""
    plant, modes = model.plant, np.concatenate(rates_after_design(shot))
    peak = [shot.facts["peak_frequency"]] if shot.facts.get("peak_frequency") else []
    rates = np.append(np.abs(modes), peak)
    rates = rates[rates > 1e-9 * rates.max(initial=0)] if rates.any() else np.ones(1)
    high = min(30 * rates.max(), model.reach) if plant.dt is None else math.pi / plant.dt
    low = min(rates.min() / 30, high / 100)
    high = min(high, max([low * 10**DECADES, *(10 * own for own in peak)]))
    order = max(plant.states * (1 + len(plant.delays)), width)
    grid = np.geomspace(low, high, int(np.clip(WORK / order**3, FEWEST_POINTS, MOST_POINTS)))
    # Just beside each, since a mode may lie on the axis.
    resonances = np.append(modes.imag[modes.imag > 0][:RESONANCES] * (1 + 1e-9), peak)
    return np.union1d(grid, resonances[(resonances > low) & (resonances < high)])


def _new_axes() -> Axes:
    axes = new_axes("frequency (rad per unit of time)", "largest singular value")
    logarithmic(axes, "x")
    axes.margins(x=0)
    return axes


def _finish(axes: Axes) -> None:
    sizes = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    sizes = sizes[sizes > 0]
    if sizes.size:
        logarithmic(axes, "y")
        # A mode on the axis, or a zero, would squeeze all else.
        middle, reach = float(np.median(sizes)), 10 ** (DECADES / 2)
        low, high = max(sizes.min(), middle / reach) / 2, 2 * min(sizes.max(), middle * reach**2)
        axes.set_ylim(min(low, high / 30), high)
    axes.legend()
