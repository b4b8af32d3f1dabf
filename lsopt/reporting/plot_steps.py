"""The closed loop's response to a step at each input."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.reporting.canvas import HALF, SERIES, THIRD, Drawn, Plot, attempt, new_axes
from lsopt.reporting.models import model_of
from lsopt.reporting.snapshot import Snapshot, UnavailableError
from lsopt.reporting.spectra import rates_after_design
from lsopt.specs.signals import Signal, open_loop_of
from lsopt.specs.simulation import Simulation
from lsopt.specs.stepping import Probe, Source, Wiring
from lsopt.specs.variables import Variables

MAX_INPUTS = 4
SAMPLES, MAX_STEPS = 600, 6000

SETTLING, GROWING = 4.0, 3.0
"""The time shown, in time constants of the leading mode."""

CROWD = 4
"""The most modes beside the abscissa that lengthen that time."""

TURN = 0.25
"""The radians by which a leading mode may turn in one step."""


def step_plots(shot: Snapshot) -> Iterator[Plot]:
    inputs = min(shot.problem.plant.inputs, MAX_INPUTS)
    for number in range(inputs):
        yield (plot := attempt(f"step at u{number + 1}", _step, shot, number, THIRD if inputs == 3 else HALF))
        if plot.figure is None:  # The others would only repeat its reason.
            return


def _step(shot: Snapshot, number: int, size: tuple[float, float]) -> Drawn:
    dt, modes = shot.problem.plant.dt, rates_after_design(shot)
    slowest = int(np.argmax([own.real.max(initial=-math.inf) for own in modes]))
    model, (duration, h) = model_of(shot, slowest), _time_scales(modes[slowest])
    plant = replace(model.plant, performance=None, actuators=None)
    if dt is None:
        times, outputs = _continuous(shot, plant, number, duration, h)
    else:
        times, outputs = _discrete(plant, shot.K, number, duration)
    axes = new_axes("time", "output", size)
    largest = np.sort(np.argsort(-np.abs(outputs).max(axis=0), kind="stable")[: len(SERIES)])
    for i, colour in zip(largest, SERIES, strict=False):
        style = "default" if dt is None else "steps-post"
        axes.plot(times, outputs[:, i], color=colour, lw=1.2, drawstyle=style, label=f"y{i + 1}")
    axes.margins(x=0)
    axes.legend(ncols=1 + (largest.size > 3))
    remarks = (
        (f" The {largest.size} largest of {plant.outputs} outputs.", largest.size < plant.outputs),
        (f" Plant {slowest + 1}, which decays most slowly.", len(modes) > 1),
        (" Without the actuators' limits.", model.plant.actuators is not None),
        (model.remark, True),
    )
    remark = "".join(text for text, applies in remarks if applies)
    return axes, f"The closed loop, when a unit step is added to the control u{number + 1}.{remark}"


def _time_scales(modes: Array) -> tuple[float, float]:
    """The time to show, and a step that follows the leading modes."""
    if modes.size == 0:
        raise UnavailableError("no eigenvalue is known that would give a time scale")
    abscissa, leading = float(modes.real.max()), modes[:4]
    rate = max(abs(abscissa), 1e-3 * float(np.abs(leading).max())) or 1.0
    # A minimizer has several modes with one decay rate, and each further one delays the settling.
    crowd = min(int((modes.real > 1.2 * abscissa).sum()), CROWD)
    duration = (SETTLING + 3 * crowd if abscissa < 0 else GROWING) / rate
    return duration, min(duration / SAMPLES, TURN / (float(np.abs(leading.imag).max()) or 1e-300))


def _continuous(shot: Snapshot, plant: Plant, number: int, duration: float, h: float) -> tuple[Array, Array]:
    probes = [Probe(Signal("y", i), False) for i in range(plant.outputs)]
    variables = Variables(shot.gains, (), shot.problem.structure.max_gain)
    wiring = Wiring(plant, variables, [Source(Signal("u", number), None)], probes)
    h = wiring.fitted_step(h)
    steps = min(math.ceil(duration / h), MAX_STEPS)
    simulation = Simulation(wiring, shot.x[: shot.gains.size], np.ones((1, 1)), h, steps, gradients=False)
    return h * np.arange(steps + 1), simulation.samples[:, :, 0]


def _discrete(plant: Plant, K: Array, number: int, duration: float) -> tuple[Array, Array]:
    assert plant.dt is not None
    loop = open_loop_of(plant, len(K) - plant.inputs).closed(K)
    steps = int(np.clip(duration / plant.dt, 20, MAX_STEPS))
    state, outputs = np.zeros(len(loop.A)), np.empty((steps + 1, len(loop.C)))
    for k in range(steps + 1):
        outputs[k], state = loop.C @ state + loop.D[:, number], loop.A @ state + loop.B[:, number]
    return plant.dt * np.arange(steps + 1), outputs[:, : plant.outputs]
