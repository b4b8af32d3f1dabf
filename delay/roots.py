"""The rightmost roots of a small delay system: located by collocation, corrected by Newton, and counted.

The count says how many roots lie right of a line, and its bands say at which frequencies. Those are searched
in windows of modest degree, until the roots found are as many as were counted.
"""

import math
from collections.abc import Iterator

import numpy as np

from lsopt.delay.accuracy import with_chain
from lsopt.delay.characteristic import Characteristic
from lsopt.delay.chebyshev import Disc
from lsopt.delay.count import Bands, Counter
from lsopt.delay.difference import strong_chain
from lsopt.delay.gain import SMALL_GAIN
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.verdict import verdict
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

HEIGHT = 10.37
"""Half the height of a window, times the longest delay."""

DEPTH = 2.5
"""How far left of its centre a window is trusted, times the longest delay."""

NEAR_CHAIN = 1e-3
"""If no root lies right of a chain, this is shown to within so much, divided by the longest delay."""

LEFTMOST = 150.0
"""No line lies further left than this over the longest delay, where e^(−sτ) nears overflow."""

NEAR_AXIS = 1e-4
"""A root with a smaller damping ratio may owe its side to rounding, so it gets an error estimate."""

MAX_ROOTS = 2000
FEW_WINDOWS, MAX_WINDOWS = 4, 1500
MAX_LINES = 80
MAX_COUNTS = 2
"""Once a search has spent the budget of so many counts, it comes no nearer to a chain."""

PHASE_SAMPLES = 256
WITH_VECTORS = 48
"""The leading so many roots get null vectors and error estimates, and so does any that is near the axis."""


def rightmost_roots(
    system: Characteristic, wanted: Wanted, beyond: float = -math.inf, exact: Characteristic | None = None
) -> Modes:
    """Of the wanted roots, those left of `beyond` may be left out.

    If the system was derived from an `exact` one, the roots are corrected and judged on that.
    """
    essential = system.essential()
    if essential.channels.size == 0:
        roots = essential.poles
        line, check, chain, unit = -math.inf, "dense", None, 1.0
    else:
        search = _Search(essential)
        line, counted = search.run(wanted, beyond)
        roots, check, chain, unit = (
            search.roots(),
            "counted" if counted else "none",
            search.chain,
            search.unit,
        )
        if roots.size == 0 and chain is None and not (counted and beyond > -math.inf):
            return _unsupported(search.estimates(), system)
    if exact is not None:
        roots = exact.corrected(roots[roots.imag >= 0], roots, math.inf)
    roots, judge = roots[roots.imag >= 0], exact or system
    roots = roots[np.argsort(-roots.real, kind="stable")]

    def is_clear(s: complex) -> bool:
        return (exact or essential).is_clear(s, roots[np.abs(roots - s).argmin()])

    near_axis = np.flatnonzero(np.abs(roots.real) < NEAR_AXIS * np.abs(roots))
    studied = max(WITH_VECTORS, int(near_axis.max(initial=0)) + 1)
    inputs, outputs, conditions, errors = judge.couplings(roots[:studied])
    complete = check != "none" and line < 0
    error, stable = (
        verdict(roots[:studied], errors, is_clear, complete=complete)
        if roots.size
        else (0.0, complete or None)
    )
    if rest := roots.size - errors.size:
        inputs, outputs = (np.pad(rows, ((0, rest), (0, 0))) for rows in (inputs, outputs))
        conditions, errors = np.pad(conditions, (0, rest), constant_values=np.inf), np.pad(errors, (0, rest))
    check = check if error < math.inf else "none"
    modes = Modes(roots, inputs, outputs, conditions, errors, line, check, stable, error=error)
    return with_chain(modes, chain, essential.size[essential.states :, essential.states :], unit, beyond)


def _unsupported(guesses: Array, system: Characteristic) -> Modes:
    """Modes that say no more than that the abscissa is not known."""
    guess, unknown = guesses[guesses.imag >= 0][:1], np.full(1, np.inf)
    inputs, outputs = np.zeros((1, system.drive.shape[1])), np.zeros((1, len(system.sense)))
    return Modes(guess, inputs, outputs, unknown, unknown, math.inf, "none", None, error=math.inf)


class _Search:
    def __init__(self, system: Characteristic) -> None:
        self.system = system
        self.chain = strong_chain(system.blocks[3], system.channels, PHASE_SAMPLES)
        self.counter = Counter(system, self.chain)
        self.unit = 1 / float(system.channels.taus.max())
        self.floor = -math.inf if self.chain is None else self.chain.abscissa
        self.centre = 0.0
        self.windows: dict[int, Array] = {}
        """The roots in each window that has been searched. They are numbered upwards from the real axis."""

    def roots(self) -> Array:
        """All that have been found, with conjugates."""
        upper = np.concatenate([np.empty(0, complex), *self.windows.values()])
        return np.concatenate([upper, upper[upper.imag > 0].conj()])

    def estimates(self) -> Array:
        """The rightmost eigenvalue of the generator, for when Newton's method has accepted none."""
        estimates = self.system.estimates(Disc(0j, HEIGHT * self.unit))
        return estimates[estimates.real == estimates.real.max()]

    def run(self, wanted: Wanted, beyond: float) -> tuple[float, bool]:
        """Find the wanted roots. Returns a line, and whether every root right of it is known."""
        if (line := min(beyond, wanted.right_of)) > max(self.floor + 0.1 * self.unit, -LEFTMOST * self.unit):
            bands, plenty = self.counter.bands(line), 2 * wanted.count + 40
            total = self.counter.count(bands) if self._expected(bands) < plenty else None
            if total == 0 or (total and total <= plenty and self._collect(bands, total)):
                return line, True
            self.windows = {}
        if wanted.right_of < math.inf:
            line, counted, total = self._right_of(wanted.right_of)
            if total or not counted:
                return line, counted
        return self._rightmost(wanted.count)

    def _right_of(self, limit: float) -> tuple[float, bool, int]:
        """Like `run`, with the number of roots right of the line. Raises InputError if they are too many."""
        self.centre = max(limit, -LEFTMOST * self.unit)
        if self.floor < limit == self.centre:
            # A root or a pole may lie exactly on the user's line, so count a little further left.
            for nudge in (1e-6, 1.7e-4, 3.1e-3):
                line = limit - nudge * min(self.unit, limit - self.floor)
                bands = self.counter.bands(line)
                total = self.counter.count(bands) if self._expected(bands) < 20 * MAX_ROOTS else MAX_ROOTS + 1
                if total is not None:
                    break
            if total is not None and total <= MAX_ROOTS:
                return line, self._collect(bands, total), total
        line = max(self.floor, self.centre)
        for step in range(MAX_LINES):
            line += self.unit * 0.05 * 1.2**step
            if self._expected(self.counter.bands(line)) < MAX_ROOTS / 10:
                break
        many = "infinitely many" if limit <= self.floor else f"more than {MAX_ROOTS:,}"
        raise InputError(f"{many} roots lie right of {limit:g}, too many to list: try --right-of {line:.4g}")

    def _rightmost(self, count: int, thrifty: bool = True) -> tuple[float, bool]:
        """Move a line by bisection until it has enough roots on its right, but not many more.

        If `thrifty`, a line with long bands is taken to have too many, unless a count costs less than the
        search has so far.
        """
        poles = self.counter.poles
        self.centre = max(min(poles.real.max(), 0.0), self.floor, -3 * self.unit)
        self._search_window(0, 1)
        low, high, step = self.floor, math.inf, 0.7 * self.unit
        line = self._line_after(count, self.centre)
        # Right of `low` lie too many roots, and right of `high` too few: `fallback` has its bands and count.
        fallback, guessed = None, False
        for _ in range(MAX_LINES):
            if not low < line < high:
                line = low + (min((high - low) / 4, self.unit) if low == self.floor else (high - low) / 2)
            bands = self.counter.bands(line)
            if self._is_at_chain(high, 1) and self.counter.samples(bands) > self.counter.budget / 4:
                break  # The gap is small already.
            # Counting is cheaper than finding, so narrow down before taking on many more than are wanted.
            plenty = MAX_ROOTS + count if high - low < 1e-3 * self.unit else 2 * count + 40
            at_chain = fallback and line - self.floor < self.unit
            skip = thrifty and self._expected(bands) >= 30 * (2 * count + 40) and not at_chain
            skip = skip and self.counter.samples(bands) > self.counter.spent
            total = None if skip else self.counter.count(bands)
            if total is not None and count <= total <= plenty:
                return line, self._collect(bands, total)
            if total is not None and total < count:
                high, fallback = line, (bands, total)
                if line <= -LEFTMOST * self.unit:
                    break
                line, step = max(line - step, -LEFTMOST * self.unit), 1.3 * step
            else:
                low, line, step, guessed = line, line + step, 1.3 * step, skip
            is_loose = fallback and self._expected(fallback[0]) > 10 * (2 * count + 40)
            if thrifty and guessed and (is_loose or high - low < 1e-8 * self.unit):
                # Long bands need not hold many roots: `low` was never counted, and may be far off.
                return self._rightmost(count, thrifty=False)
            spent = total is None and not skip and fallback and self.chain
            if spent and high - low < min((high - self.floor) / 2, 0.01 * self.unit):
                break  # Further bisection would only find where the budget of a count ends.
            if fallback and self.chain and self.counter.spent > MAX_COUNTS * self.counter.budget:
                break
            if high - low < 1e-9 * self.unit or (fallback and self._is_at_chain(high, fallback[1])):
                break
        if fallback is None:
            return math.inf, False
        if self.chain and fallback[1] == 0 and self.floor < 0 <= high:  # The verdict is still to be had.
            bands = self.counter.bands(line := 0.01 * self.floor)
            if (total := self.counter.count(bands)) is not None and total <= MAX_ROOTS:
                high, fallback = line, (bands, total)
        if fallback[1] == 0 and not self._is_at_chain(high, 1):
            # No root lies right of the line, but what lies between it and the known roots was not counted.
            self._search_window(round(abs(poles[poles.real.argmax()].imag) / (2 * HEIGHT * self.unit)), 1)
            # A chain bounds the abscissa from below, and the gap becomes its error.
            return (high, True) if self.chain else (math.inf, False)
        # There are no more roots, or no more before a chain that never ends.
        return fallback[0].line, self._collect(*fallback)

    def _is_at_chain(self, line: float, total: int) -> bool:
        """Whether to stop approaching a chain, since the cost of a count grows as the distance falls."""
        near = NEAR_CHAIN * (30 if total else 1) * (0.01 if self.floor < 0 <= line else 1)
        return line - self.floor < near * self.unit

    def _line_after(self, count: int, default: float) -> float:
        """A line just left of the first `count` roots known, and clear of every root and pole."""
        known = np.sort(self.roots().real)[::-1]
        if known.size == 0:
            return default - 0.0371 * self.unit
        top = known[min(count, known.size) - 1]
        marks = np.concatenate([known, self.counter.poles.real, [top - 0.4 * self.unit]])
        marks = np.unique(marks[(marks <= top) & (marks >= top - 0.4 * self.unit)])
        widest = np.diff(marks).argmax()
        line = float(0.382 * marks[widest] + 0.618 * marks[widest + 1])
        return line if known.size >= count else min(line, default - 0.0371 * self.unit)

    def _expected(self, bands: Bands) -> float:
        """About the most roots that the bands can hold."""
        return bands.length * self.counter.total_delay / math.pi

    def _collect(self, bands: Bands, total: int) -> bool:
        """Search windows until `total` roots are known right of the bands' line."""
        # First the cheapest try: one window, just large enough for Newton's method to finish the job.
        # Roots need a gain of one, so they end before the bands do.
        top = SMALL_GAIN * max((stretch[-1] for stretch in bands.stretches), default=0.0)
        if not self.windows and top < HEIGHT * self.unit:
            estimates = self.system.estimates(Disc.reaching(bands.line, 0.0, top, 1 / self.unit))
            near = (estimates.real > bands.line - 0.01 * self.unit) & (estimates.imag >= 0)
            self.windows = {0: self.system.corrected(estimates[near], estimates, 1e-15)}
            if (self.roots().real > bands.line).sum() == total:
                return True
            self.windows = {}
        for effort in (1, 2, 4):
            if effort > 1 or not -DEPTH * 0.9 < (bands.line - self.centre) / self.unit < DEPTH:
                self.centre, self.windows = bands.line, {}
            for searched, index in enumerate(self._window_order(bands)):
                if (self.roots().real > bands.line).sum() >= total or searched > MAX_WINDOWS:
                    break
                if index not in self.windows:
                    self._search_window(index, effort)
            if (self.roots().real > bands.line).sum() == total:
                return True
        return False

    def _window_order(self, bands: Bands) -> Iterator[int]:
        """The windows at poles right of the line, then those on the bands, then their neighbours."""
        poles, height = self.counter.poles, 2 * HEIGHT * self.unit
        at_poles = np.rint(np.abs(poles[poles.real > bands.line].imag) / height).astype(int).tolist()
        spans = [(round(stretch[0] / height), round(stretch[-1] / height)) for stretch in bands.stretches]
        yield from at_poles
        if sum(last - first for first, last in spans) > FEW_WINDOWS:
            omega, slopes = np.hstack(bands.crossings)
            steep = np.argsort(slopes)[: (slopes < -self.counter.total_delay).sum()]
            yield from dict.fromkeys(np.rint(omega[steep] / height).astype(int).tolist())
        if bands.short.any():
            # Far right of the line the long delays fade, and the roots are those that the short ones give.
            search = _Search(self.system.only(bands.short))
            if search.floor < bands.line and (
                total := search.counter.count(own := search.counter.bands(bands.line))
            ):
                search._collect(own, total)
                yield from np.rint(np.abs(search.roots().imag) / height).astype(int).tolist()
        for first, last in spans:
            yield from range(first, last + 1)
        for index in {*at_poles, *(end for span in spans for end in span)}:
            yield from (index + 1, abs(index - 1))
        yield 0

    def _search_window(self, index: int, effort: int) -> None:
        height = HEIGHT * self.unit
        estimates = self.system.estimates(
            Disc(complex(self.centre, 2 * index * height), 1.1 * effort * height)
        )
        offsets = np.abs(estimates.imag - 2 * index * height)
        near = (offsets < 1.05 * height) & (estimates.real > self.centre - DEPTH * self.unit)
        roots = self.system.corrected(estimates[near & (estimates.imag >= 0)], estimates)
        self.windows[index] = roots[np.rint(roots.imag / (2 * height)) == index]
