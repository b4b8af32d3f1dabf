"""The simulated kinds: quickness, coupling and envelopes. All of one plant's share a simulation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.model.spec import Measure, Spec
from lsopt.specs.peaks import Peaks, deciding, duration_of, joined, pieces_within, worst_points
from lsopt.specs.signals import input_of, output_of
from lsopt.specs.simulation import Simulation
from lsopt.specs.stepping import Probe, Source, Wiring
from lsopt.specs.variables import Variables
from lsopt.specs.windows import FINER, finer, resolving, uniform, work_of

SAMPLES = 200
"""The fewest steps in the shortest experiment."""

MAX_SEARCH_STEPS, MAX_CHECK_STEPS = 20_000, 500_000

SETTLED, SETTLED_EXACTLY, UNSETTLED = 1e-4, 1e-6, 1e-2
"""The change of a normalized value at which the check ends, or if the samples are exact; and that beyond
which it has failed."""

REMEMBERED = 8


class Transients:
    """Its figures are lists, with an entry for each specification. For a grid, see `windows`."""

    def __init__(self, specs: Sequence[Spec], plant: Plant, variables: Variables) -> None:
        self.specs = specs
        sources = [Source(input_of(spec, plant, variables.commands), spec.gust) for spec in specs]
        probes = [Probe(output_of(spec, plant), bool(spec.integrate)) for spec in specs]
        trials = [(source, spec.amplitude or 1.0) for source, spec in zip(sources, specs, strict=True)]
        sources = _numbered(sources)[0]
        (probes, self.probes), (trials, self.experiments) = _numbered(probes), _numbered(trials)
        self.wiring = Wiring(plant, variables, sources, probes)
        self.amplitudes = np.array([[size * (own == source) for own, size in trials] for source in sources])
        self.duration, self.step = max(map(duration_of, specs)), self._first_step()
        if self.duration > MAX_SEARCH_STEPS * self.step:
            raise max(specs, key=duration_of).fault(
                f"its simulation needs {self.duration / self.step:,.0f} steps of {self.step:g}, and may"
                f" have {MAX_SEARCH_STEPS:,}: shorten its duration, or leave out the shortest delay or lag"
            )
        self._lead, self._pieces = _last_jump(plant, self.wiring.taus), cache(pieces_within)
        # Each specification's criterion asks in turn for what one simulation gives to all.
        self.surfaces = _remembering(self._surfaces)
        self.estimates, self.measures = _remembering(self._estimates), _remembering(self._measures)

    def simulated(self, x: Array, h: float, gradients: bool = False, end: float | None = None) -> Simulation:
        steps = max(math.ceil((end or self.duration) / h - 1e-9), 2)
        return Simulation(self.wiring, x, self.amplitudes, h, steps, gradients=gradients)

    def grids(self, x: Array, poles: Array, most: float) -> Iterator[Array]:
        """Ever finer ones, of at most so many steps, that show the loop's `poles` and its parts' modes."""
        grid = resolving(np.append(poles, self.wiring.modes(x)), self.step, self.duration, self._lead)
        while work_of(grid, self.wiring.taus) <= most:
            yield grid
            grid = finer(grid)

    def _surfaces(self, x: Array, grid: Array) -> list[Surfaces]:
        try:
            windows = [self._surfaces_within(x, *window) for window in grid.tolist()]
        except np.linalg.LinAlgError:
            return [Surfaces.undefined(x.size)] * len(self.specs)
        found = []
        for spec, parts in zip(self.specs, zip(*windows, strict=True), strict=True):
            values, gradients = map(np.concatenate, zip(*parts, strict=True))
            kept = deciding(spec, values)
            found.append(Surfaces(values[kept], gradients[kept]))
        return found

    def _surfaces_within(self, x: Array, h: float, begin: float, end: float) -> list[tuple[Array, Array]]:
        """The values and the gradients of the points that count in one window."""
        simulation = self.simulated(x, h, True, end)
        each = self._peaks(simulation, h, begin, end)
        counts, whole = [len(peaks.times) for peaks in each], joined(each)
        gradients = simulation.gradients(
            np.repeat(self.experiments, counts),
            np.repeat(self.probes, counts),
            whole.instants,
            whole.weights / (whole.bad - whole.good)[:, None],
        )
        rows = np.split(gradients, np.cumsum(counts)[:-1])
        return [(peaks.normalized, own) for peaks, own in zip(each, rows, strict=True)]

    def _estimates(self, x: Array, grid: Array) -> list[Measure]:
        try:
            windows = [
                self._peaks(self.simulated(x, h, end=end), h, begin, end) for h, begin, end in grid.tolist()
            ]
        except np.linalg.LinAlgError:
            return [_diverged(spec) for spec in self.specs]
        each = map(joined, zip(*windows, strict=True))
        return [_measure(spec, peaks) for spec, peaks in zip(self.specs, each, strict=True)]

    def _measures(self, x: Array, poles: Array) -> list[Measure]:
        """On ever finer grids, until they agree."""
        grids = self.grids(x, poles, MAX_CHECK_STEPS)
        found = self.estimates(x, next(grids, uniform(self.step, self.duration)))
        settled = SETTLED_EXACTLY if self.wiring.is_exact else SETTLED
        for grid in grids:
            found = [_compared(*pair) for pair in zip(self.estimates(x, grid), found, strict=True)]
            if all(math.isinf(own.value) or _is_within(own, settled) for own in found):
                break
        return found

    def _peaks(self, simulation: Simulation, h: float, begin: float, end: float) -> list[Peaks]:
        return [
            worst_points(spec, self._pieces(spec, begin, end), simulation.samples[:, probe, experiment], h)
            for spec, probe, experiment in zip(self.specs, self.probes, self.experiments, strict=True)
        ]

    def _first_step(self) -> float:
        """It follows the actuators, unless a specification sets it, and divides the shortest delay."""
        own, given = self.wiring.actuators, [spec.time_step for spec in self.specs if spec.time_step]
        briefest = min(map(duration_of, self.specs))
        usual = min(briefest / SAMPLES, math.inf if own is None else own.time_constant.min())
        return self.wiring.fitted_step(min(min(given, default=usual), briefest / 4))


def _numbered(items: list) -> tuple[list, Array]:
    """The distinct items, and the place of each item among them."""
    distinct = list(dict.fromkeys(items))
    return distinct, np.array([distinct.index(item) for item in items])


def _remembering(compute: Callable[[Array, Array], list]) -> Callable[[Array, Array], list]:
    known: dict[tuple[bytes, bytes], list] = {}

    def recall(x: Array, other: Array) -> list:
        key = x.tobytes(), other.tobytes()
        if key not in known:
            if len(known) >= REMEMBERED:
                del known[next(iter(known))]
            known[key] = compute(x, other)
        return known[key]

    return recall


def _last_jump(plant: Plant, delays: Array) -> float:
    """The time by which a step has gone twice round the loop. Actuators smooth it, if it passes them."""
    if plant.actuators is not None and plant.output_delay is None and not plant.delays:
        return 0.0
    return 2 * float(np.unique(delays).sum())


def _measure(spec: Spec, peaks: Peaks) -> Measure:
    i = deciding(spec, peaks.normalized)[0]
    details = (("time", peaks.times.item(i)),)
    return Measure(peaks.values.item(i), peaks.good.item(i), peaks.bad.item(i), "none", details)


def _diverged(spec: Spec) -> Measure:
    piece = pieces_within(spec, 0, math.inf)[0]
    good, bad = (piece.good.item(0), piece.bad.item(0)) if spec.kind == "envelope" else (spec.good, spec.bad)
    return Measure(math.copysign(math.inf, bad - good), good, bad, "none")


def _compared(fine: Measure, coarse: Measure) -> Measure:
    """The doubt is what all further refinements would add up to, if the error were of the first order."""
    if math.isinf(fine.value) or math.isinf(coarse.value):
        return fine
    fine = replace(fine, doubt=abs(fine.normalized - coarse.normalized) / (FINER - 1), check="simulation")
    return fine if _is_within(fine, UNSETTLED) else replace(fine, check="none")


def _is_within(measure: Measure, change: float) -> bool:
    return measure.check != "none" and (FINER - 1) * measure.doubt <= change * (1 + abs(measure.normalized))
