"""Bandwidth and phase delay, as ADS-33C defines them for an attitude response.

The bandwidth is the first frequency at which the phase is −135°. With ω₁₈₀ the first at which it is −180°,
the phase delay is  −(φ(2ω₁₈₀) + π) / (2ω₁₈₀).
"""

import math
from typing import NamedTuple

import numpy as np

from lsopt.model.command import Command
from lsopt.model.errors import LsoptError
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.model.spec import Measure, Spec
from lsopt.specs.figure import normalized
from lsopt.specs.response import Channel, Response
from lsopt.specs.variables import Variables

PER_DECADE, FINE = 16, 400
"""Points in a decade of the search, and of the check."""

MAX_DECADES, MAX_SPLITS, MAX_NEWTON = 16, 30, 40
BEYOND = 1e3
"""Without delays, the phase is followed up to this many times the fastest pole."""

STEEP, TURNING = 1.3, 1.0
"""How fast, against log ω, the log of the magnitude and the phase fall where a response rolls off."""

SIDES = np.array([1, 1 - 1e-5, 1 + 1e-5])


class Point(NamedTuple):
    frequency: float
    phase: float
    slope: float


class Phase:
    """The continuous phase of a response, known on a grid that grows as it is asked for more."""

    def __init__(self, response: Response, lowest: float, density: int) -> None:
        self.response, self.density, self.grid = response, density, np.array([lowest])
        # The turns below the first frequency do not count. Nor does the sign, unless a model prescribes it.
        first = np.angle(response(self.grid))
        if _model_of(response) is None:
            self.phases = (first - math.pi / 4) % math.pi - 3 * math.pi / 4
        else:
            self.phases = (first - 3 * math.pi / 4) % (2 * math.pi) - 5 * math.pi / 4
        self.sign = np.exp(1j * (first - self.phases))
        loop = response.loop
        self.delay = float(loop.channels.taus.max(initial=0))
        self.highest = BEYOND * max(
            float(np.abs(loop.poles).max()), 1 / (self.delay or math.inf), 10 * lowest
        )

    def crossing(self, level: float) -> Point | None:
        for _ in range(MAX_DECADES):
            if self.phases.min() <= level or self.grid[-1] >= self.highest:
                break
            self._extend(10 * self.grid[-1])
        i = int(np.argmax(self.phases <= level))
        if i == 0:
            return Point(self.grid[0], level, -math.inf) if self.phases[0] <= level else None
        (low, high), (before, after) = self.grid[i - 1 : i + 1], self.phases[i - 1 : i + 1]
        frequency = low + (high - low) * (before - level) / (before - after)
        for _ in range(MAX_NEWTON):
            point = self.at(frequency)
            step = (level - point.phase) / (point.slope or -1e-300)
            if abs(step) < 1e-7 * frequency:
                return Point(frequency + step, level, point.slope)
            low, high = (frequency, high) if point.phase > level else (low, frequency)
            frequency = frequency + step if low < frequency + step < high else (low + high) / 2
        return point

    def at(self, frequency: float) -> Point:
        if frequency > self.grid[-1]:
            self._extend(frequency)
        near = np.interp(frequency, self.grid, self.phases)
        phase, below, above = near + np.angle(self._values(frequency * SIDES) * np.exp(-1j * near))
        return Point(frequency, phase, (above - below) / (frequency * (SIDES[2] - SIDES[1])))

    def _values(self, frequencies: Array) -> Array:
        return self.response(frequencies) / self.sign

    def _extend(self, end: float) -> None:
        first, poles = self.grid[-1], self.response.loop.poles
        count = max(
            self.density * math.log10(end / first), min(2 * self.delay * end * math.log(end / first), 4000)
        )
        resonances = (poles.imag + np.outer([-1, 0, 1], poles.real)).ravel()
        grid = np.union1d(
            np.geomspace(first, end, math.ceil(count) + 2),
            resonances[(resonances > first) & (resonances < end)],
        )
        values = self._values(grid)
        for _ in range(MAX_SPLITS):
            rough = np.flatnonzero(np.abs(np.angle(values[1:] * values[:-1].conj())) > 1)
            if not 0 < rough.size < 4000:
                break
            middles = (grid[rough] + grid[rough + 1]) / 2
            grid, values = (
                np.insert(grid, rough + 1, middles),
                np.insert(values, rough + 1, self._values(middles)),
            )
        turns = np.cumsum(np.angle(values[1:] * values[:-1].conj()))
        self.grid, self.phases = (
            np.append(self.grid, grid[1:]),
            np.append(self.phases, self.phases[-1] + turns),
        )


class Bandwidth:
    """The bandwidth, less what the specification's curve calls for at the phase delay."""

    def __init__(self, spec: Spec, plant: Plant, variables: Variables) -> None:
        self.spec, self.channel = spec, Channel(spec, plant, variables)

    def evaluate(self, x: Array) -> Surfaces:
        try:
            measure, gradient = self._figures(x, PER_DECADE)
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        if not np.isfinite(gradient).all():
            return Surfaces.undefined(x.size)
        return normalized(self.spec, np.array([measure.value]), gradient[None])

    def measure(self, x: Array) -> Measure:
        return self._figures(x, FINE)[0]

    def _figures(self, x: Array, density: int) -> tuple[Measure, Array]:
        spec, response = self.spec, Response(self.channel, x)
        phase = Phase(response, spec.frequency or _lowest(response), density)
        if not response(phase.grid).any():
            return Measure(0.0 - called_for(spec, 0.0)[0], spec.good, spec.bad), np.zeros(x.size)
        edge, half_turn = phase.crossing(-3 * math.pi / 4), phase.crossing(-math.pi)
        bandwidth, delay, gradient = phase.highest, 0.0, np.zeros(x.size)
        if edge is not None and math.isinf(edge.slope):  # The phase begins beyond −135°.
            bandwidth = 0.0
        elif edge is not None:
            bandwidth = edge.frequency
            gradient = -response.log_gradients(np.array([bandwidth]))[0].imag / edge.slope
        if half_turn is not None:
            double = phase.at(2 * half_turn.frequency)
            delay = -(double.phase + math.pi) / double.frequency
            turns = response.log_gradients(np.array([half_turn.frequency, double.frequency])).imag
            moved = -2 * turns[0] / half_turn.slope
            gradient = (
                gradient
                + called_for(spec, delay)[1] * (turns[1] + (double.slope + delay) * moved) / double.frequency
            )
        details = ("bandwidth", float(bandwidth)), ("phase_delay", float(delay))
        value = float(bandwidth - called_for(spec, delay)[0])
        return Measure(value, spec.good, spec.bad, "sweep", details), gradient


def called_for(spec: Spec, delay: float) -> tuple[float, float]:
    """The curve and its slope. It is level to the left of its rows, and goes on straight to the right."""
    if spec.curve is None:
        return 0.0, 0.0
    delays, levels = spec.curve.T
    if delay <= delays[0]:
        return levels[0], 0.0
    i = min(int(np.searchsorted(delays, delay)), delays.size - 1)
    slope = (levels[i] - levels[i - 1]) / (delays[i] - delays[i - 1])
    return levels[i] + slope * (delay - delays[i]), slope


def _model_of(response: Response) -> Command | None:
    family, number = response.channel.input
    command = response.channel.variables.commands[number] if family == "r" else None
    return command if command and command.type != "direct" else None


def _lowest(response: Response) -> float:
    """Below every pole or, so that slow drifts do not count, only well below the command's model."""
    loop, command = response.loop, _model_of(response)
    sizes = np.append(np.abs(loop.poles), 1 / loop.channels.taus)
    floor = float(sizes[sizes > 1e-12 * sizes.max()].min(initial=1.0)) / 100
    if command is None:
        return floor
    frequency = math.sqrt(math.prod(command.frequency_range)) / 5
    floor = min(floor, command.frequency_range[0] / 100)
    while frequency > floor and _is_rolling_off(response, frequency):
        frequency /= 4
    return frequency


def _is_rolling_off(response: Response, frequency: float) -> bool:
    """Whether the bandwidth may lie below this frequency, where a phase of −270° would pass for a lead."""
    below, above = response(frequency * SIDES[1:])
    if below == 0 or above == 0:
        return False
    slope = np.log(above / below) / (SIDES[2] - SIDES[1])
    return bool(slope.real < -STEEP or slope.imag < -TURNING)
