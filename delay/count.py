"""Count the roots right of a line by the argument principle, without computing any.

With G(s) = R (sI − A)⁻¹L and Γ(s) = Θ (I − M Θ)⁻¹ for Θ = diag(e^(−sτ)), the roots are the zeros of
det(sI − A) · det(I − M Θ) · f(s), where f = det(I − Γ G). The second factor has none right of the strong
abscissa. So the count is that of A's eigenvalues, plus the turns of f along the line. Where the loop gain is
below one for every phase of the delays, f cannot turn. That leaves a few *bands* of frequency to follow.

A long band is narrowed first. The gain is resolved until it need only be below one, and then short delays are
taken with their true phases, which turn slowly, so that only the gain through the others has to be small.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.difference import Chain, phase_samples
from lsopt.delay.gain import MAX_POINTS, SMALL_GAIN, loud_intervals, runs, worst_gains
from lsopt.delay.rank import spanning_rows
from lsopt.delay.sweep import follow, frequencies, log_determinants, radius_bound, wrapped
from lsopt.eigen.pencil import norm_bound
from lsopt.model.matrices import Array

WHOLE = 0.01
"""The half-turns of f must add up to a whole number within this. More shows that the phase was lost."""

MAX_WORK = 6e7
"""Of one count before it refines: samples of f, times the entries of the matrices that each one needs."""

BATCH_ENTRIES = 2**17

OVERHEAD = 300
"""A call for samples costs as much as so many more of them."""

LONG = 300.0
"""A stretch is worth narrowing if the delays turn f by more radians along it."""

NARROWING = 8
"""A worst gain costs about as much as so many samples of f, times the square of the number of its phases."""

SHORT = 0.25
"""Delays are followed apart from the others if they make up less than this share of all."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Sample frequencies along Re s = line, one array for each stretch on which roots can cross it."""

    line: float
    stretches: list[Array]
    turning: float
    """Of the phase, everywhere else on the upper half of the line; NaN if a pole lies on it."""
    short: Array
    """The channels that were followed with their true phases outside the stretches."""
    crossings: list[Array] = field(default_factory=list)
    """A count adds frequencies and the slopes of the phase there. A root near the line, on its right, makes
    the slope steep and negative."""

    @property
    def length(self) -> float:
        return float(sum(stretch[-1] - stretch[0] for stretch in self.stretches))


class Counter:
    def __init__(self, system: Characteristic, chain: Chain | None) -> None:
        self.A, self.L, self.R, self.M = system.blocks
        self.channels, self.chain = system.channels, chain
        self.poles, self._transfer = system.poles, system.transfer
        self._size = float(np.linalg.norm(self.A))
        # Delays of the same signals repeat rows of M + G. The determinant then has fewer terms.
        is_several = np.unique(self.channels.taus).size > 1
        self._span = spanning_rows(system.S[system.states :]) if is_several else None
        self._rank = self.channels.size if self._span is None else self._span[0].size
        self.total_delay = self._largest_delay(np.full(self.channels.size, True))
        """The largest delay in the determinant. Along a band, roots lie about 2π over this apart."""
        share = (system.states + self._rank) / len(system.S)
        self.budget = int(MAX_WORK / max(share * system.cost, 30))
        self.spent = 0.0
        """Samples of f so far, and their like in narrowing bands."""

    def samples(self, bands: Bands) -> float:
        """The fewest that a count takes."""
        return 2 * bands.length * self.total_delay

    def _largest_delay(self, chosen: Array) -> float:
        return float(np.sort(self.channels.taus[chosen])[::-1][: self._rank].sum())

    def coarse_stretches(self, line: float) -> list[Array]:
        """The frequencies at which a bound of the loop's gain, taken entry by entry, is not small."""
        bound = self._bound(line)
        norm = np.linalg.norm
        # Beyond this frequency the norms alone show that the gain is small.
        highest = self._size + abs(line) + norm(bound @ np.abs(self.R)) * norm(self.L) / (0.9 * SMALL_GAIN)
        omega = frequencies(self.poles, line, float(highest) * 1.01 + 1e-300)
        G = self._transfer(line + 1j * omega)
        gains = np.minimum(radius_bound(bound @ np.abs(G)), norm_bound(bound) * norm(G, axis=(1, 2)))
        high = ~(gains <= SMALL_GAIN)
        return [omega[first : last + 1] for first, last in runs(high[:-1] | high[1:])]

    def bands(self, line: float) -> Bands:
        stretches: list[Array] = []
        turning, short = 0.0, np.full(self.channels.size, False)
        for omega in self.coarse_stretches(line):
            ends = self._principal_phases(line + 1j * omega[[0, -1]])
            narrowed = self._narrowed(line, omega, 0.0)
            stretches, short = stretches + narrowed.stretches, short | narrowed.short
            turning += narrowed.turning - ends[1] + (ends[0] if omega[0] else 0)
        return Bands(line, stretches, turning, short)

    def count(self, bands: Bands) -> int | None:
        """The number of roots right of the line; None if one lies on it, or the bands are too long."""
        if self.samples(bands) > self.budget:
            return None
        turning, every = bands.turning, np.full(self.channels.size, True)
        for stretch in bands.stretches:
            if (followed := self._follow(bands.line, stretch, every)) is None:
                return None
            points, steps = followed
            turning += steps.sum()
            bands.crossings.append(np.array([points[1:], steps / np.diff(points).clip(1e-300)]))
        turns = turning / math.pi
        if not (math.isfinite(turns) and abs(turns - round(turns)) < WHOLE):
            return None
        return int((self.poles.real > bands.line).sum()) - round(turns)

    def _follow(self, line: float, points: Array, chosen: Array) -> tuple[Array, Array] | None:
        """Like `follow`, for the loop through the chosen channels alone."""
        even = np.arange(points[0], points[-1], 0.5 / self._largest_delay(chosen))
        points = np.union1d(points, even)
        return follow(lambda w: self._logarithm(line + 1j * w, chosen), points, 2 * self.budget)

    def _narrowed(self, line: float, points: Array, limit: float) -> Bands:
        """The bands within a stretch, and the turning between them.

        Delays up to `limit` keep their phases, and so do differences of delays up to it.
        """
        taus, length = self.channels.taus, points[-1] - points[0]
        short, whole = taus <= limit, Bands(line, [points], 0.0, np.full(taus.size, False))
        if length * self.total_delay < LONG or short.all():
            return whole
        delays = np.unique(taus[~short])
        gaps = np.diff(delays, prepend=0)
        bases = np.maximum.accumulate(delays * (gaps > limit))[np.searchsorted(delays, taus[~short])]
        pace = taus[short].sum() + (taus[~short] - bases).sum()
        if pace > SHORT * taus.sum() or 2 * length * pace > MAX_POINTS:
            return whole
        cost = NARROWING * np.unique(bases).size ** 2
        if pace * cost > self.total_delay and self.samples(whole) < self.budget:
            return whole  # Following it is cheaper.
        if pace > 0:
            points = np.union1d(points, np.arange(points[0], points[-1], 0.5 / pace))
        if short.any():
            if not (followed := self._follow(line, points, short)):
                return whole
            points = followed[0]

        def gain(w: Array) -> Array:
            self.spent += OVERHEAD + w.size * cost
            return worst_gains(self._long_loops(line + 1j * w, short), bases)

        points, is_loud = loud_intervals(gain, points, 1 / self.total_delay)
        stretches: list[Array] = []
        turning, followed_short = 0.0, short
        for first, last in runs(~is_loud):
            s = line + 1j * points[first : last + 1]
            factors = 1 - np.linalg.eigvals(self._long_loops(s[[0, -1]], short))
            turning += np.diff(np.angle(factors).sum(axis=1))[0]
            turning += wrapped(np.diff(self._logarithm(s, short).imag)).sum() if short.any() else 0.0
        for first, last in runs(is_loud):
            inner = self._narrowed(
                line, points[first : last + 1], max(gaps[gaps > limit].min(initial=math.inf), limit) * 1.01
            )
            stretches, turning = stretches + inner.stretches, turning + inner.turning
            followed_short = followed_short | inner.short
        return Bands(line, stretches, turning, followed_short)

    def _loops(self, s: Array) -> Array:
        """(M + G) Θ."""
        return (self.M + self._transfer(s)) * np.exp(-s[:, None, None] * self.channels.taus)

    def _long_loops(self, s: Array, short: Array) -> Array:
        """The loop through the other channels, once the `short` ones are closed."""
        with np.errstate(invalid="ignore"):
            loops = self._loops(s)
            upper, lower = loops[:, short], loops[:, ~short]
            closed = np.linalg.solve(np.eye(short.sum()) - upper[:, :, short], upper[:, :, ~short])
            return lower[:, :, ~short] + lower[:, :, short] @ closed

    def _bound(self, line: float) -> Array:
        """An entrywise bound of |Γ| on the line, for all phases."""
        weights, identity = np.exp(-line * self.channels.taus), np.eye(self.channels.size)
        if not self.M.any():
            return np.diag(weights)
        if np.abs(np.linalg.eigvals(np.abs(self.M) * weights)).max() < 1:
            return weights[:, None] * np.abs(np.linalg.inv(identity - np.abs(self.M) * weights))
        groups = np.unique(self.channels.groups, return_inverse=True)[1]
        phases = phase_samples(groups, 32)
        if self.chain is not None:
            phases = np.vstack([phases, self.chain.phases])
        # Γ is largest where an eigenvalue of M Θ comes nearest to one, so turn the dominant one that way.
        turned = self.M * (weights * np.exp(1j * phases))[:, None, :]
        values = np.linalg.eigvals(turned)
        turned = turned[:, None] * np.exp(-1j * np.angle(values))[:, :, None, None]
        return 1.5 * weights[:, None] * np.abs(np.linalg.inv(identity - turned)).max(axis=(0, 1))

    def _logarithm(self, s: Array, chosen: Array) -> Array:
        """log (det(I − M Θ) f), which unlike f has no poles at the chains, however near the line they are."""

        def logarithms(s: Array) -> Array:
            if self._span is None:
                loops = self._loops(s)[:, chosen][:, :, chosen]
            else:
                rows, P = self._span
                theta = np.exp(-s[:, None, None] * delays)[:, :, places]
                loops = np.tensordot(
                    (self.M[rows] + self._transfer(s)[:, rows]) * theta, P * chosen[:, None], 1
                )
            return log_determinants(np.eye(loops.shape[1]) - loops)

        self.spent += s.size + OVERHEAD
        delays, places = np.unique(self.channels.taus, return_inverse=True)
        batches = np.array_split(s, min(s.size, s.size * self.M.size // BATCH_ENTRIES + 1))
        with np.errstate(invalid="ignore"):
            return np.concatenate([logarithms(batch) for batch in batches])

    def _principal_phases(self, s: Array) -> Array:
        """The phase of that product where the gain is small, so that no factor's eigenvalue circles zero."""
        theta, identity = np.exp(-s[:, None, None] * self.channels.taus), np.eye(self.channels.size)
        difference = identity - self.M * theta
        loop = identity - np.linalg.solve(difference, self._transfer(s) * theta)
        loop[s.imag == 0] = identity  # No phase is needed there, where a pole may lie.
        if not np.isfinite(loop).all():
            return np.full(s.size, np.nan)
        return np.angle(np.linalg.eigvals(np.array([difference, loop]))).sum(axis=(0, 2))
