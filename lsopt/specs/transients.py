"""The simulated kinds: quickness, coupling and envelopes. All of one plant's share a simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.model.spec import Measure, Spec
from lsopt.specs.curves import Piece, local_maxima, pieces_of
from lsopt.specs.signals import input_of, output_of
from lsopt.specs.simulation import Simulation
from lsopt.specs.stepping import Probe, Source, Wiring
from lsopt.specs.variables import Variables

DURATION = 5.0
"""That of the report's step responses."""

SAMPLES = 200
"""The fewest steps in the shortest experiment."""

MAX_SEARCH_STEPS, MAX_CHECK_STEPS = 20_000, 200_000
FINER, SETTLED = 4, 1e-4
"""The check divides the step by the first, until no normalized value changes by more than the second."""

PEAKS = 3


class Peaks(NamedTuple):
    """Points of a response, each a weighted sum of three samples, with the good and bad values there."""

    times: Array
    instants: Array
    weights: Array
    values: Array
    good: Array
    bad: Array

    @property
    def normalized(self) -> Array:
        return (self.values - self.good) / (self.bad - self.good)


def duration_of(spec: Spec) -> float:
    return spec.duration or (float(spec.good[-1, 0]) if np.ndim(spec.good) else DURATION)


class Transients:
    def __init__(self, specs: Sequence[Spec], plant: Plant, variables: Variables) -> None:
        self.specs = specs
        sources = [Source(input_of(spec, plant, variables.commands), spec.gust) for spec in specs]
        probes = [Probe(output_of(spec, plant), bool(spec.integrate)) for spec in specs]
        trials = [(source, spec.amplitude or 1.0) for source, spec in zip(sources, specs, strict=True)]
        sources = _numbered(sources)[0]
        (probes, self.probes), (trials, self.experiments) = _numbered(probes), _numbered(trials)
        self.wiring = Wiring(plant, variables, sources, probes)
        self.amplitudes = np.array([[size * (own == source) for own, size in trials] for source in sources])
        self.duration, self.pieces = max(map(duration_of, specs)), [_pieces(spec) for spec in specs]
        self.step = self._first_step()
        if self.duration / self.step > MAX_SEARCH_STEPS:
            raise max(specs, key=duration_of).fault(
                f"its simulation needs {self.duration / self.step:,.0f} steps of {self.step:g}, and may"
                f" have {MAX_SEARCH_STEPS:,}: shorten its duration, or leave out the shortest delay or lag"
            )
        self._latest: dict[str, tuple[tuple[bytes, float], list]] = {}

    def surfaces(self, x: Array, h: float) -> list[Surfaces]:
        if (known := self._recalled("surfaces", x, h)) is not None:
            return known
        try:
            simulation = self.simulated(x, h, gradients=True)
        except np.linalg.LinAlgError:
            return self._kept("surfaces", x, h, [Surfaces.undefined(x.size)] * len(self.specs))
        each = self._peaks(simulation, h)
        counts, whole = (
            [len(peaks.times) for peaks in each],
            Peaks(*map(np.concatenate, zip(*each, strict=True))),
        )
        gradients = simulation.gradients(
            np.repeat(self.experiments, counts),
            np.repeat(self.probes, counts),
            whole.instants,
            whole.weights / (whole.bad - whole.good)[:, None],
        )
        parts = zip(each, np.split(gradients, np.cumsum(counts)[:-1]), strict=True)
        return self._kept("surfaces", x, h, [Surfaces(peaks.normalized, rows) for peaks, rows in parts])

    def estimates(self, x: Array, h: float) -> list[Measure]:
        """From one simulation with the step h."""
        if (known := self._recalled("estimates", x, h)) is not None:
            return known
        try:
            each = self._peaks(self.simulated(x, h), h)
        except np.linalg.LinAlgError:
            return [Measure(math.inf, 0.0, 1.0, "none")] * len(self.specs)
        found = [
            Measure(p.values.item(0), p.good.item(0), p.bad.item(0), "none", (("time", float(p.times[0])),))
            for p in each
        ]
        return self._kept("estimates", x, h, found)

    def measures(self, x: Array, fastest: float) -> list[Measure]:
        """With ever finer steps, the first of which resolves the frequency `fastest`, until they agree."""
        if (known := self._recalled("measures", x, fastest)) is not None:
            return known
        h, finest = self.step, self.duration / MAX_CHECK_STEPS
        while h * fastest > 1 and h / FINER**2 >= finest:
            h /= FINER
        found, changes = self.estimates(x, h), np.full(len(self.specs), np.inf)
        while not changes.max() <= SETTLED and h / FINER >= finest:
            before, found = found, self.estimates(x, h := h / FINER)
            changes = np.array(
                [
                    abs(a.normalized - b.normalized) / (1 + abs(a.normalized))
                    for a, b in zip(found, before, strict=True)
                ]
            )
        checked = [
            replace(m, check="simulation" if change <= 100 * SETTLED else "none")
            for m, change in zip(found, changes, strict=True)
        ]
        return self._kept("measures", x, fastest, checked)

    def simulated(self, x: Array, h: float, gradients: bool = False) -> Simulation:
        steps = math.ceil(self.duration / h - 1e-9)
        return Simulation(self.wiring, x, self.amplitudes, h, steps, gradients=gradients)

    def _peaks(self, simulation: Simulation, h: float) -> list[Peaks]:
        return [
            _worst_points(spec, pieces, simulation.samples[:, probe, experiment], h)
            for spec, pieces, probe, experiment in zip(
                self.specs, self.pieces, self.probes, self.experiments, strict=True
            )
        ]

    def _first_step(self) -> float:
        """It follows the actuators, unless a specification sets it, and divides the shortest delay."""
        own, given = self.wiring.actuators, [spec.time_step for spec in self.specs if spec.time_step]
        h = min(
            min(map(duration_of, self.specs)) / SAMPLES, math.inf if own is None else own.time_constant.min()
        )
        h = min(min(given, default=h), min(map(duration_of, self.specs)) / 4)
        if self.wiring.taus.size == 0:
            return h
        shortest = float(self.wiring.taus.min())
        return shortest / max(math.ceil(shortest / h - 1e-9), 2)

    def _recalled(self, what: str, x: Array, h: float) -> list | None:
        key, found = self._latest.get(what, (None, None))
        return found if key == (x.tobytes(), h) else None

    def _kept(self, what: str, x: Array, h: float, found: list) -> list:
        self._latest[what] = (x.tobytes(), h), found
        return found


def _numbered(items: list) -> tuple[list, Array]:
    """The distinct items, and the place of each item among them."""
    distinct = list(dict.fromkeys(items))
    return distinct, np.array([distinct.index(item) for item in items])


def _pieces(spec: Spec) -> list[Piece]:
    end, unit = duration_of(spec), np.ones(2)
    if np.ndim(spec.good):
        pieces = [piece for piece in pieces_of(spec.good, spec.bad) if piece.points[0] < end]
        ends = [np.minimum(piece.points, end) for piece in pieces]
        return [Piece(points, *piece.at(points)) for piece, points in zip(pieces, ends, strict=True)]
    if spec.kind == "envelope":
        return [
            Piece(np.array([0, end]), sign * spec.good * unit, sign * spec.bad * unit) for sign in (1, -1)
        ]
    # These are ratios to the amplitude: their highest points are sought, and judged afterwards.
    return [
        Piece(np.array([0, end]), 0 * unit, sign * (spec.amplitude or 1.0) * unit)
        for sign in (1, -1)[: 1 + (spec.kind == "coupling")]
    ]


def _worst_points(spec: Spec, pieces: list[Piece], y: Array, h: float) -> Peaks:
    """The worst first."""
    peaks = Peaks(*map(np.concatenate, zip(*(_highest(piece, y, h) for piece in pieces), strict=True)))
    is_ratio = spec.kind != "envelope"
    # To raise a maximum, only its top need rise.
    kept = np.argsort(-peaks.normalized, kind="stable")[: 1 if is_ratio and spec.good > spec.bad else PEAKS]
    peaks = Peaks(*(field[kept] for field in peaks))
    if not is_ratio:
        return peaks
    unit = np.ones(kept.size)
    weights, values = peaks.weights / peaks.bad[:, None], peaks.values / peaks.bad
    return Peaks(peaks.times, peaks.instants, weights, values, spec.good * unit, spec.bad * unit)


def _highest(piece: Piece, y: Array, h: float) -> Peaks:
    """The ends of a piece and the local maxima within it, by parabolas through the samples."""
    low, high = piece.points / h
    inside = np.arange(math.ceil(low), min(math.floor(high) + 1, y.size))
    places = [low, high]
    if inside.size > 2:
        good, bad = piece.at(inside * h)
        heights = (y[inside] - good) / (bad - good)
        tops = np.clip(local_maxima(heights, PEAKS), 1, inside.size - 2)
        for i, (left, middle, right) in zip(
            inside[tops], heights[tops[:, None] + np.arange(-1, 2)].tolist(), strict=True
        ):
            if (bend := 2 * middle - left - right) > 0 and abs(right - left) < 4 * bend:
                places.append(min(max(i + (right - left) / (2 * bend), low), high))
            else:
                places.append(i)
    at = np.unique(places + inside.tolist() * (inside.size <= 2))
    centres = np.clip(np.rint(at).astype(int), 1, y.size - 2)
    t, instants = at - centres, centres[:, None] + np.arange(-1, 2)
    weights = np.column_stack([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
    return Peaks(at * h, instants, weights, (weights * y[instants]).sum(axis=1), *piece.at(at * h))
