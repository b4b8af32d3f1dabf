"""A figure of a large sparse loop, from a projection that grows until it has nothing more to learn.

Each pass factors the plant at a few frequencies: the projection's peaks, and those where its residuals are
largest. A resonance that the projection lacks leaves a residual at every frequency near it, but a faint one
if the plant is far from normal. So the plant's own gain is compared with the projection's at each lightly
damped pole that is known (see `resonances`). Wide channels are represented in the residuals by random
combinations. These show where the poles are, but not how high a peak is to which many directions contribute,
so each such peak is sampled too.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lsopt.eigen.group import Group, real_parts
from lsopt.eigen.memo import digest_of, remembered, remembered_vectors
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import Spread
from lsopt.model.errors import InputError, SolverError
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Performance, Plant
from lsopt.norms.channels import channels_of, widths
from lsopt.norms.galerkin import projected, with_fewer_channels
from lsopt.norms.loop import ClosedLoop, OpenLoop, points
from lsopt.norms.quantity import Interpolated, Reading
from lsopt.norms.resonances import ladder, lightly_damped, poles_near
from lsopt.norms.states import FEW, POWER_STEPS, Terms, characteristic_matrix, driven, leading_directions
from lsopt.norms.sweep import grid_for, largest_singular_values

MAX_PASSES, MAX_VECTORS = 30, 400
"""Beyond this many vectors the subspace grows only at the highest peak, and the value is unchecked."""

BATCH = 4
"""Frequencies in a pass. It does not depend on the ranks, so that the result does not."""

NEGLIGIBLE = 1e-7
"""A unit vector this close to the subspace adds nothing, since errors are its square."""

FINEST = 1e-13
"""A large resolvent magnifies those errors. So if a pass adds nothing, nearer vectors count, down to this."""

MAX_SWAMPED = 3
"""After so many projections whose own value rounding swamps, a larger one will be no better."""

PROBES, SKETCH = 2, 6
"""Random combinations of wide channels, and random vectors against which residuals are measured."""

PROBE_ACCURACY = 1e-3
"""A probe sees only a random share of a resonance, so its residuals must be this much smaller."""

NUDGE = 1e-5
"""Samples lie right of the line by this share of its distance to the poles, which spares an integrator."""

SETTLED, NOISY = 1e-9, 1e-7
"""The change at which a value has settled, and the most that rounding in a stiff plant may excuse."""

LOW_PEAK, MIXED = 0.02, 0.2
"""A peak is in doubt above this share of the highest, if σ₂ is above this share of σ₁."""

MISMATCH = 1e-3
"""A gain that the projection misses by this share of the deciding level is sampled. The margin allows for a
frequency that is a few half-widths off its peak."""


class Projection(NamedTuple):
    basis: Array
    whole: Plant
    """With the plant's own w and z."""
    plant: Plant
    loop: ClosedLoop
    """In continuous time."""
    reading: Reading


def point_of(frequency: float, line: float, dt: float | None) -> complex:
    """The point of the plant's own plane that stands for a frequency of its continuous-time form."""
    if dt is None:
        return complex(line, frequency)
    return -1 + 0j if frequency == math.inf else complex(np.exp(2j * math.atan(frequency)))


def continuous_poles(exponents: Array, dt: float | None) -> Array:
    """The poles of the continuous-time form."""
    return exponents if dt is None else np.tanh(exponents / 2)


class Interpolation:
    def __init__(
        self, plant: Plant, pencil: Pencil, quantity: Interpolated, settled: float = SETTLED
    ) -> None:
        self.settled = settled
        self.plant, self.pencil, self.quantity, self.group = plant, pencil, quantity, pencil.group
        random = np.random.default_rng(1)
        self.probes = [
            np.eye(size) if size <= FEW else random.standard_normal((size, PROBES)) for size in widths(plant)
        ]
        self.is_wide, self.is_wide_twice = max(widths(plant)) > FEW, min(widths(plant)) > FEW
        (B1, C1, D11, D12, D21), (W, Z) = channels_of(plant), self.probes
        narrow = Performance(B1 @ W, (C1.T @ Z).T, Z.T @ (D11 @ W), Z.T @ dense(D12), dense(D21) @ W)
        self.probed = replace(plant, performance=narrow) if self.is_wide else plant

    def read(
        self, K: Array, leaders: Array, basis: Array | None, hints: Array, spread: Spread
    ) -> tuple[Reading, Array, Plant]:
        """The figure under the gain K, the grown subspace, and the projection on it.

        `leaders` are the loop's rightmost eigenvalues as exponents, checked, the rightmost first.
        """
        abscissa, rows = float(leaders[0].real), self.pencil.rows
        V = np.empty((rows.stop - rows.start, 0), order="F") if basis is None else basis
        line, whole, before = self.quantity.first_line(abscissa), None, math.nan
        first = np.abs(leaders.imag[:2]) if self.plant.dt is None else np.tan(np.abs(leaders.imag[:2]) / 2)
        wanted = _as_peaks(np.unique(np.append(hints[:2], first)))
        examined: dict[float, bool] = {}
        # A subspace that is passed on has been compared on the ladder, and holds what was found there.
        rungs = ladder(self.pencil, line - abscissa) if basis is None else np.empty(0)
        poles = np.concatenate(
            [
                continuous_poles(leaders, self.plant.dt),
                *spread(self._poles_near, rungs.tolist()),
            ]
        )
        gains: dict[float, float] | None = None
        negligible, swamped = NEGLIGIBLE, 0
        for _ in range(MAX_PASSES):
            nudge = max(NUDGE * (line - abscissa), 1e-15 * abs(abscissa))
            size, samples = V.shape[1], spread(partial(self._kept_sample, K, line, nudge, whole), wanted)
            for (frequency, is_peak), (vectors, is_accurate) in zip(wanted, samples, strict=True):
                V = np.hstack([V, self.group.complement(V, vectors, negligible)])
                examined |= {frequency: is_accurate} if is_peak else {}
            found = self._projection(K, V, hints)
            V, whole, reading = found.basis, found.whole, found.reading
            if reading.value == math.inf:  # A direct path, which no subspace changes.
                return reading, V, found.plant
            line, hints = max(reading.line, abscissa + 1e-3 * (line - abscissa)), reading.frequencies[:6]
            is_settled = _is_settled(found, before, line - abscissa, self.settled)
            lacking = [(frequency, False) for frequency in self._rough(K, found, line - abscissa)]
            if is_settled and not lacking and self.is_wide_twice:
                lacking = _as_peaks(_in_doubt(found.loop, reading, np.array(list(examined))))
            if is_settled and not lacking:
                if gains is None:
                    at = np.append(rungs, lightly_damped(poles - line, found.loop.poles - line)).tolist()
                    measure = partial(self._kept_gain, K, line, nudge)
                    gains = dict(zip(at, spread(measure, at), strict=True))
                unseen = {f: gain for f, gain in gains.items() if f not in examined}
                lacking = _as_peaks(self._missed(K, found, nudge, unseen))
            is_full = V.shape[1] >= min(MAX_VECTORS, self.pencil.n - 4 * SKETCH)
            is_stuck, swamped = V.shape[1] == size, swamped + (reading.check == "none")
            if is_settled and (is_full or not lacking or (is_stuck and negligible <= FINEST)):
                break
            if reading.check == "none" and swamped >= MAX_SWAMPED:
                break
            negligible = max(negligible / 1000, FINEST) if is_stuck else negligible
            peaks = [] if is_settled else _as_peaks(hints[: 1 if is_full else 2])
            wanted, before = (([] if is_full else lacking) + peaks[::-1])[-BATCH:], reading.value
        is_checked = is_settled and not lacking and reading.check != "none" and _is_exact(reading, examined)
        return replace(reading, check="projection" if is_checked else "none"), V, found.plant

    @cached_property
    def _digest(self) -> str:
        return digest_of(self.plant)

    def _poles_near(self, rung: float) -> Array:
        return remembered(self.pencil, ("poles", rung), partial(poles_near, self.pencil, rung))

    def _kept_gain(self, *inputs: Any) -> float:
        measure = partial(self._gain, self.plant, self.pencil, *inputs)
        return remembered(self.pencil, ("gain", self._digest, inputs), measure)

    def _kept_sample(self, *inputs: Any) -> tuple[Array, bool]:
        name = "sample", self._digest, inputs
        is_accurate, vectors = remembered_vectors(self.pencil, name, lambda: self._sample(*inputs)[::-1])
        return vectors, is_accurate

    def _projection(self, K: Array, V: Array, hints: Array) -> Projection:
        """Random vectors mend a subspace that is empty, or gives a singular E or a pole on the line."""
        for attempt in range(SKETCH):
            if V.shape[1]:
                whole = projected(self.plant, V, self.group)
                plant = with_fewer_channels(whole)
                with suppress(np.linalg.LinAlgError, InputError):
                    loop = OpenLoop(plant).closed(K)
                    reading = self.quantity.read(loop, hints)
                    return Projection(V, whole, plant, loop.in_continuous_time(), reading)
            extra = self.pencil.gaussian(11, V.shape[1], attempt)[:, None]
            V = np.hstack([V, self.group.complement(V, extra, NEGLIGIBLE)])
        raise SolverError("rounding hides the norm of the plant's projection")

    def _sample(
        self, K: Array, line: float, nudge: float, projection: Plant | None, item: tuple[float, bool]
    ) -> tuple[Array, bool]:
        """Real vectors that span the states at a frequency, and whether a peak's direction is exact."""
        frequency, is_peak = item
        s = point_of(frequency, line, self.plant.dt)
        sides = driven(self.plant, self.pencil, K, s, nudge)
        inputs, is_accurate = list(self.probes), True
        if self.is_wide and (is_peak or not self.is_wide_twice):
            *leading, is_accurate = leading_directions(sides, is_peak)
            inputs = [
                np.hstack(pair) if len(pair[0]) > FEW else pair[1]
                for pair in zip(leading, inputs, strict=True)
            ]
        if self.is_wide_twice and is_peak and projection is not None:
            # The projection may peak in a direction of its own, which the plant's directions leave alone.
            *own, _ = leading_directions(driven(projection, None, K, s, nudge), False)
            inputs = [np.hstack([w, more[:, :1]]) for w, more in zip(inputs, own, strict=True)]
        states = [
            X
            for side, w in zip(sides, inputs, strict=True)
            for X in (side.injected()[0], side.disturbed(w)[0])
        ]
        return real_parts(self.group.normalized(np.hstack(states))), is_accurate

    def _gain(
        self, plant: Plant, pencil: Pencil | None, K: Array, line: float, nudge: float, frequency: float
    ) -> float:
        """The largest singular value, or with wide channels an estimate from below."""
        sides = driven(plant, pencil, K, point_of(frequency, line, plant.dt), nudge)
        return float(np.linalg.norm(sides[0].disturbed(leading_directions(sides, False)[0][:, :1])[1]))

    def _missed(self, K: Array, found: Projection, nudge: float, gains: dict[float, float]) -> Array:
        """The frequencies at which the projection does not have the plant's `gains`, the worst last."""
        reading = found.reading
        errors = np.array(
            [
                abs(gain - self._gain(found.plant, None, K, reading.line, nudge, frequency))
                / max(self.quantity.level(reading, frequency), 1e-300)
                for frequency, gain in gains.items()
            ]
        )
        order = np.argsort(errors, kind="stable")
        return np.array(list(gains))[order[errors[order] > MISMATCH]]

    def _rough(self, K: Array, found: Projection, gap: float) -> list[float]:
        """A few frequencies, well apart, at which the residuals are furthest above their tolerance."""
        V, loop, reading = found.basis, found.loop, found.reading
        k, n = V.shape[1], self.pencil.n
        sketch = np.column_stack([self.pencil.gaussian(7, i) for i in range(SKETCH)])
        both = np.hstack([V, self.group.complement(V, sketch, NEGLIGIBLE)])
        outer = with_fewer_channels(projected(self.probed, both, self.group))
        small = with_fewer_channels(projected(outer, np.eye(both.shape[1])[:, :k], Group()))
        grid = _test_grid(loop, reading)
        products = np.array(
            [_residuals(outer, small, K, point_of(f, reading.line, outer.dt), gap) for f in grid]
        )
        products *= (n - k) / max(both.shape[1] - k, 1)
        if self.is_wide and self.quantity.has_peaks:
            gains, products = np.zeros(grid.size), products / PROBE_ACCURACY
        else:
            gains = largest_singular_values(loop.performance(points(grid, reading.line)))
        excess = products / np.maximum(self.quantity.tolerance(reading, grid, gains, gap), 1e-300)
        chosen: list[float] = []
        while excess.max() > 1 and len(chosen) < BATCH - 1:
            chosen.append(float(grid[i := excess.argmax()]))
            excess[max(i - 3, 0) : i + 4] = 0
            excess[np.abs(grid - grid[i]) < 0.3 * gap] = 0
        return chosen


def _as_peaks(frequencies: Array) -> list[tuple[float, bool]]:
    return [(float(frequency), True) for frequency in frequencies if frequency < math.inf]


def _is_settled(found: Projection, before: float, gap: float, settled: float) -> bool:
    reading = found.reading
    rounding = 1e-16 * float(np.abs(found.loop.poles).max()) / max(gap, 1e-300)
    tolerance = max(settled, min(rounding, NOISY))
    return abs(reading.value - before) <= tolerance * (gap if reading.line else reading.value)


def _is_exact(reading: Reading, examined: dict[float, bool]) -> bool:
    """Whether the last sample at the highest peak found its direction."""
    if not (reading.frequencies.size and examined and reading.frequencies[0] < math.inf):
        return True
    return examined[min(examined, key=lambda frequency: abs(frequency - reading.frequencies[0]))]


def _test_grid(loop: ClosedLoop, reading: Reading) -> Array:
    """Where a projection is tested. With delays, its poles do not show where the lower peaks are."""
    grid = grid_for(loop, reading.line, reading.frequencies[1:] if loop.channels.size else None, flanks=False)
    return grid[np.isfinite(grid)]


def _in_doubt(loop: ClosedLoop, reading: Reading, examined: Array) -> Array:
    """The peaks not examined yet at which the projection may hold only a mean of many singular values."""
    grid = _test_grid(loop, reading)
    s = points(grid, reading.line)
    first, second = np.vstack([_two_gains(loop.performance(s[i : i + 8])) for i in range(0, s.size, 8)]).T
    padded = np.pad(first, 1)
    is_peak = (first >= padded[:-2]) & (first > padded[2:]) & (first > LOW_PEAK * first.max())
    reach = 0.3 * np.abs(s[:, None] - loop.poles).min(axis=1)
    is_examined = (np.abs(grid[:, None] - examined) <= reach[:, None]).any(axis=1)
    doubts = np.flatnonzero(is_peak & (second > MIXED * first) & ~is_examined)
    return grid[doubts[np.argsort(first[doubts], kind="stable")]]


def _two_gains(T: Array) -> Array:
    """Estimates of σ₁ and σ₂ in a stack of matrices, by subspace iteration."""
    X, adjoint = np.random.default_rng(0).standard_normal((T.shape[2], 4)), T.conj().transpose(0, 2, 1)
    for _ in range(POWER_STEPS):
        X = np.linalg.qr(adjoint @ (T @ X))[0]
    return np.pad(np.linalg.svd(T @ X, compute_uv=False), ((0, 0), (0, 1)))[:, :2]


def _residuals(outer: Plant, small: Plant, K: Array, s: complex, gap: float) -> float:
    """The product of the right and left residuals of `small`, as the further states of `outer` see them.

    The error is this product times the resolvent, which for a normal loop is at most 1/gap. Where that of
    `small` is larger, the product grows by the ratio.
    """
    k, (B1, C1, *_) = small.states, channels_of(outer)
    s += NUDGE * gap
    terms = Terms.at(outer, s)
    delta, product = characteristic_matrix(outer, s, terms), 1.0
    sides = driven(small, None, K, s, 0.0)
    for side, M, B, W in zip(sides, (delta, delta.T), (terms.B, terms.C.T), (B1, C1.T), strict=True):
        x, _, u = side.disturbed(np.eye(W.shape[1]))
        product *= float(np.linalg.norm(M[k:, :k] @ x - B[k:] @ u - W[k:]))
    x = sides[0].forced(np.random.default_rng(0).standard_normal(k) + 0j)
    resolvent = float(np.linalg.norm(sides[1].forced(x.conj())) / np.linalg.norm(x))
    return product * max(1.0, gap * resolvent)
