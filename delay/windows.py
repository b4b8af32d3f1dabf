"""The intervals of a delay in which a loop is stable.

Stability changes only where a root crosses the axis. The crossings come from the frequency response,
and say how many roots each takes across. Wherever that leaves none on the right, a checked spectrum decides,
and another confirms the far side of each edge.
"""

import heapq
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy  # It loads `optimize` on first use, which spares other runs 20 MB.

from lsopt.delay.crossings import RESOLUTION, Series, of_one_delay, of_several_delays, through_zero
from lsopt.delay.direct import is_small
from lsopt.delay.loop_matrix import LoopMatrix
from lsopt.delay.parameter import Parameter, Varied
from lsopt.delay.parts import Graph
from lsopt.delay.return_ratio import ReturnRatio
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.verdict import SAFETY
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.results import Crossing, DelaySample

REACH = 10.0
"""Where the crossings are not periodic, the default limit is so many times the present value."""

DENSE_STATES, DENSE_CHANNELS = 2000, 300
"""Up to so many states the return ratio comes from a Schur form: if Krylov expansions fail, or if the whole
state is delayed, when each frequency costs an eigendecomposition."""

SAMPLES = 12
"""Of the abscissa, for a loop that has no return ratio of modest size."""

MAX_CROSSINGS, MAX_SPECTRA = 200_000, 500

log = logging.getLogger("lsopt")


class Loops:
    """The loops of all plants, at any value of the parameter. A large core is factored once for all."""

    def __init__(self, parameter: Parameter, K: Array, backend: Backend | None, spread: Spread) -> None:
        self.parameter, self.K, self.backend, self.spread = parameter, K, backend, spread
        self.unit = (parameter.nominal or 1.0) * (1 + 1e-3 / math.pi)
        """A value near the present one, at which no delay that changes equals one that does not."""
        self.systems = [self._system(own.at(self.unit)) for own in parameter.plants]
        self._shifts: list[Sequence[complex]] = [() for _ in self.systems]

    def modes(self, value: float, bar: float = math.inf) -> Modes:
        """Checked, unless the abscissa exceeds the `bar`."""
        found = []
        for i, (varied, system) in enumerate(zip(self.parameter.plants, self.systems, strict=True)):
            own = self._system(varied.at(value))
            own.share_factors(system)
            solution = own.solve(self.K, Wanted(), self._shifts[i], self.spread, bar)
            if solution.modes.stable is None and solution.modes.abscissa > bar:
                solution = own.solve(self.K, Wanted(), solution.shifts, self.spread)
            self._shifts[i] = solution.shifts
            found.append(solution.modes)
        modes = Modes.merged(found)
        log.info("at the delay %.8g the abscissa is %.6g (check: %s)", value, modes.abscissa, modes.check)
        return modes

    def sweeps(self) -> list[tuple[ReturnRatio, list[Array], int]] | None:
        """The return ratio of each part, its frequencies and its copies; None if one has none."""
        found = []
        for varied, whole in zip(self.parameter.plants, self.systems, strict=True):
            graph, shares = Graph(whole.plant, self.K), varied.shares_at(self.unit)
            parts = [(whole, self.K, 1)]
            if not graph.is_connected:
                parts = [(self._system(part.plant), part.K, part.copies) for part in graph.parts()]
            for system, K, copies in parts:
                if system.plant.is_delayed:
                    if (sweep := _swept(system, K, shares)) is None:
                        return None
                    found.append((*sweep, copies))
        return found

    def _system(self, plant: Plant) -> DelaySystem:
        return DelaySystem(plant, None if is_small(plant) else self.backend)


def _swept(
    system: DelaySystem, K: Array, shares: dict[float, float]
) -> tuple[ReturnRatio, list[Array]] | None:
    if system.backend is not None and system.network.core.delays:
        if system.plant.states > DENSE_CHANNELS:
            return None
    elif system.backend is not None and system.plant.states > DENSE_CHANNELS:
        with suppress(*[SolverError] * (system.plant.states <= DENSE_STATES)):
            return (ratio := ReturnRatio(system, K, shares)), ratio.stretches()
    return (ratio := ReturnRatio(DelaySystem(system.plant, None), K, shares)), ratio.stretches()


@dataclass
class Findings:
    up_to: float
    check: str = "swept"
    windows: list[tuple[float, float]] = field(default_factory=list)
    edges: list[Crossing] = field(default_factory=list)
    samples: list[DelaySample] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, value: float, modes: Modes) -> Modes:
        self.samples.append(sample_of(value, modes))
        return modes

    def doubt(self, reason: str) -> None:
        self.check = "none"
        self.warnings.append(reason)


def sample_of(value: float, modes: Modes) -> DelaySample:
    abscissa = None if modes.is_noise else modes.abscissa
    return DelaySample(delay=value, abscissa=abscissa, stable=modes.stable, check=modes.check)


def stable_windows(loops: Loops, up_to: float | None) -> Findings:
    with np.errstate(all="ignore"):
        sweeps = loops.sweeps()
        zeros = [own for own in loops.parameter.plants if own.plant.zero_modes]
        is_periodic = sweeps is not None and not zeros and not any(_has_several(own[0]) for own in sweeps)
        limit = up_to or (math.inf if is_periodic else REACH * (loops.parameter.nominal or 1.0))
        if sweeps is None:
            return _sampled(loops, limit)
        series = [own for sweep in sweeps for own in _series(*sweep, limit)]
        for varied in zeros:
            series += through_zero(partial(_matrix_at, varied, loops.K), varied.plant.zero_modes, limit)
    return _walked(loops, series, limit)


def _matrix_at(varied: Varied, K: Array, value: float) -> LoopMatrix:
    return LoopMatrix(varied.at(value), K)


def _has_several(ratio: ReturnRatio) -> bool:
    return np.unique(ratio.shares).size > 1


def _series(ratio: ReturnRatio, stretches: list[Array], copies: int, up_to: float) -> list[Series]:
    if _has_several(ratio):
        return of_several_delays(ratio, stretches, up_to)
    return [
        Series(
            own.first / ratio.shares[0],
            own.frequency,
            (own.change or 0) * copies,
            own.period / ratio.shares[0],
        )
        for own in of_one_delay(ratio, stretches, ratio.noise)
    ]


def _crossings(series: list[Series], up_to: float) -> Iterator[Series]:
    """In order, with those that coincide taken for one. The last is at the limit, and has no frequency."""
    last = None
    for value, own in heapq.merge(*series, key=lambda pair: pair[0]):
        if value >= up_to * (1 - RESOLUTION):
            break
        if last is not None and value - last.first <= RESOLUTION * value:
            change = None if last.change is None or own.change is None else last.change + own.change
            last = replace(last, change=change)
            continue
        yield from [last] if last else []
        last = replace(own, first=value)
    yield from [last] if last else []
    yield Series(up_to, math.nan)


def _walked(loops: Loops, series: list[Series], up_to: float) -> Findings:
    """Go from crossing to crossing, with a lower bound of the number of unstable roots."""
    found, start = Findings(up_to), 0.0
    unstable, is_exact, was_stable = 0, False, False
    # Each series that stabilizes has one of a higher frequency that does the opposite, and more often.
    hopeless = sum(math.inf if own.change is None else max(-own.change, 0) for own in series)
    before = None
    for number, crossing in enumerate(_crossings(series, up_to)):
        if number > MAX_CROSSINGS or len(found.samples) >= MAX_SPECTRA:
            found.up_to = start
            found.warnings.append(f"roots cross the axis so often that the search ends at {start:.6g}")
            break
        end, is_stable = crossing.first, False
        if unstable <= 0 or was_stable:
            value = min((start + end) / 2, 1.5 * start or (math.inf if number or series else loops.unit))
            modes = found.note(value, loops.modes(value, 0.0))
            is_stable = modes.stable is True
            if modes.stable is None:
                found.doubt(f"no check shows whether the loop is stable between {start:.8g} and {end:.8g}")
            elif (is_stable and unstable > 0) or (is_exact and is_stable != (unstable == 0)):
                found.doubt(
                    f"the spectrum at {value:.8g} contradicts the crossings, so one is missing or false"
                )
            listed, is_exact = _unstable_roots(modes)
            unstable = listed if is_exact else max(listed, unstable)
        if is_stable:
            found.windows.append((start, end))
        if before is not None and (is_stable or was_stable):
            found.edges.append(Crossing(delay=start, frequency=before.frequency, stabilizes=is_stable))
        if unstable > hopeless:
            break
        start, was_stable, before = end, is_stable, crossing
        unstable, is_exact = (0, False) if crossing.change is None else (unstable + crossing.change, is_exact)
    return found


def _unstable_roots(modes: Modes) -> tuple[int, bool]:
    """How many are certain, and whether these are all that are not stable."""
    if modes.stable:
        return 0, True
    blur, values = SAFETY * modes.errors + RESOLUTION * np.abs(modes.values), modes.values
    listed = int(((values.real > blur) * (1 + (values.imag > 0))).sum())
    is_complete = modes.check != "none" and modes.line < 0 and (modes.chain is None or modes.chain < 0)
    return listed, bool(is_complete and listed and (np.abs(values.real) > blur).all())


def _sampled(loops: Loops, up_to: float) -> Findings:
    """Edges by Brent's method on the abscissa, between samples whose verdicts differ."""
    found, known = Findings(up_to, "sampled"), {}

    def abscissa(value: float) -> float:
        if value not in known:
            known[value] = found.note(value, loops.modes(value))
            if known[value].check == "none":
                found.doubt(f"no check confirms the spectrum at {value:.8g}")
        return known[value].abscissa

    grid = np.linspace(0, up_to, SAMPLES + 1).clip(1e-3 * up_to / SAMPLES).tolist()
    is_stable = [abscissa(value) < 0 and known[value].stable is True for value in grid]
    for i in np.flatnonzero(np.diff(is_stable)):
        edge = grid[i + is_stable[i + 1]]
        if abscissa(grid[i]) * abscissa(grid[i + 1]) < 0:
            edge = scipy.optimize.brentq(abscissa, grid[i], grid[i + 1], xtol=RESOLUTION * grid[i + 1])
        frequency = float(known[edge].values[:1].imag.sum())
        found.edges.append(Crossing(delay=edge, frequency=frequency, stabilizes=is_stable[i + 1]))
    ends = [0.0] * is_stable[0] + [edge.delay for edge in found.edges] + [up_to] * is_stable[-1]
    found.windows = list(zip(ends[::2], ends[1::2], strict=True))
    found.warnings.append(
        f"the abscissa was sampled every {up_to / SAMPLES:.4g}, so a narrower window, or gap, may be missed"
    )
    return found
