"""A figure of a large sparse loop, from a projection that grows until it has nothing more to learn.

Each pass factors the plant at a few frequencies: the projection's peaks, and those where its residuals are
largest. A resonance of the plant that the projection lacks leaves a residual at every frequency near it, so
it cannot hide between the samples. Wide channels are represented in the residuals by random combinations.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lsopt.eigen.group import Group, real_parts
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Performance, Plant
from lsopt.norms.channels import channels_of, widths
from lsopt.norms.galerkin import projected, with_channels
from lsopt.norms.loop import ClosedLoop, OpenLoop, points
from lsopt.norms.quantity import Quantity, Reading
from lsopt.norms.states import FEW, Terms, characteristic_matrix, driven, leading_directions
from lsopt.norms.sweep import grid_for, largest_singular_values

MAX_PASSES, MAX_VECTORS = 30, 400
"""Beyond this many vectors the subspace grows only at the highest peak, and the value is unchecked."""

BATCH = 4
"""Frequencies in a pass. It does not depend on the ranks, so that the result does not."""

NEGLIGIBLE = 1e-7
"""A unit vector this close to the subspace adds nothing, since errors are its square."""

PROBES, SKETCH = 2, 6
"""Random combinations of wide channels, and random vectors against which residuals are measured."""

PROBE_ACCURACY = 1e-3
"""A probe sees only a random share of a resonance, so its residuals must be this much smaller."""

NUDGE = 1e-5
"""Samples lie right of the line by this share of its distance to the poles, which spares an integrator."""

SETTLED = 1e-9


def point_of(frequency: float, line: float, dt: float | None) -> complex:
    """The point of the plant's own plane that stands for a frequency of its continuous-time form."""
    if dt is None:
        return complex(line, frequency)
    return -1 + 0j if frequency == math.inf else complex(np.exp(2j * math.atan(frequency)))


class Interpolation:
    def __init__(self, plant: Plant, pencil: Pencil, quantity: Quantity) -> None:
        self.plant, self.pencil, self.quantity, self.group = plant, pencil, quantity, pencil.group
        random = np.random.default_rng(1)
        self.probes = [
            np.eye(size) if size <= FEW else random.standard_normal((size, PROBES)) for size in widths(plant)
        ]
        self.is_wide = max(widths(plant)) > FEW
        (B1, C1, D11, D12, D21), (W, Z) = channels_of(plant), self.probes
        narrow = Performance(B1 @ W, (C1.T @ Z).T, Z.T @ (D11 @ W), Z.T @ dense(D12), dense(D21) @ W)
        self.probed = replace(plant, performance=narrow) if self.is_wide else plant

    def read(
        self, K: Array, leaders: Array, basis: Array | None, hints: Array, spread: Spread
    ) -> tuple[Reading, Array, Plant]:
        """The figure under the gain K, the grown subspace, and the projection on it.

        `leaders` are the loop's rightmost eigenvalues as exponents, checked, the rightmost first.
        """
        abscissa = float(leaders[0].real)
        V = (
            np.empty((self.pencil.rows.stop - self.pencil.rows.start, 0), order="F")
            if basis is None
            else basis
        )
        line = self.quantity.first_line(abscissa)
        first = np.abs(leaders.imag[:2]) if self.plant.dt is None else np.tan(np.abs(leaders.imag[:2]) / 2)
        wanted = [
            (float(frequency), True)
            for frequency in np.unique(np.append(hints[:2], first))
            if frequency < math.inf
        ]
        before, is_accurate = math.nan, True
        for _ in range(MAX_PASSES):
            sample = partial(self._sample, K, line, NUDGE * (line - abscissa))
            for vectors, accurate in spread(sample, wanted):
                V = np.hstack([V, self.group.complement(V, vectors, NEGLIGIBLE)])
                is_accurate = accurate if accurate is not None else is_accurate
            model = with_channels(projected(self.plant, V, self.group), self.plant, V, self.group)
            loop = OpenLoop(model).closed(K)
            reading = self.quantity.read(loop, hints)
            line, hints = max(reading.line, abscissa + 1e-3 * (line - abscissa)), reading.frequencies[:6]
            gap = line - abscissa
            is_settled = abs(reading.value - before) <= SETTLED * (gap if reading.line else reading.value)
            rough = self._rough(K, V, loop.in_continuous_time(), reading, gap)
            is_full = V.shape[1] >= min(MAX_VECTORS, self.pencil.n - 4 * SKETCH)
            if (is_settled or not math.isfinite(reading.value)) and (is_full or not rough):
                break
            peaks = [
                (float(frequency), True) for frequency in hints[: 1 if is_full else 2] if frequency < math.inf
            ]
            wanted = [(frequency, False) for frequency in ([] if is_full else rough)]
            wanted, before = (wanted + ([] if is_settled else peaks)[::-1])[-BATCH:], reading.value
        is_checked = is_settled and is_accurate and not rough and reading.check != "none"
        return replace(reading, check="projection" if is_checked else "none"), V, model

    def _sample(
        self, K: Array, line: float, nudge: float, item: tuple[float, bool]
    ) -> tuple[Array, bool | None]:
        """Real vectors that span the states at a frequency and, at a peak, whether its direction is exact."""
        frequency, is_peak = item
        sides = driven(self.plant, self.pencil, K, point_of(frequency, line, self.plant.dt), nudge)
        inputs, is_accurate = list(self.probes), True
        if self.is_wide and (is_peak or min(widths(self.plant)) <= FEW):
            *leading, is_accurate = leading_directions(sides, is_peak)
            inputs = [
                np.hstack(pair) if len(pair[0]) > FEW else pair[1]
                for pair in zip(leading, inputs, strict=True)
            ]
        states = [
            X
            for side, w in zip(sides, inputs, strict=True)
            for X in (side.injected()[0], side.disturbed(w)[0])
        ]
        return real_parts(self.group.normalized(np.hstack(states))), is_accurate if is_peak else None

    def _rough(self, K: Array, V: Array, loop: ClosedLoop, reading: Reading, gap: float) -> list[float]:
        """A few frequencies, well apart, at which the residuals are furthest above their tolerance."""
        k, n = V.shape[1], self.pencil.n
        sketch = np.column_stack([self.pencil.gaussian(7, i) for i in range(SKETCH)])
        both = np.hstack([V, self.group.complement(V, sketch, NEGLIGIBLE)])
        outer = with_channels(projected(self.probed, both, self.group), self.probed, both, self.group)
        inner = np.eye(both.shape[1])[:, :k]
        small = with_channels(projected(outer, inner, Group()), outer, inner, Group())
        grid = grid_for(loop, reading.line, flanks=False)
        grid = grid[np.isfinite(grid)]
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


def _residuals(outer: Plant, small: Plant, K: Array, s: complex, gap: float) -> float:
    """The product of the right and left residuals of `small`, as the further states of `outer` see them."""
    k, (B1, C1, *_) = small.states, channels_of(outer)
    s += NUDGE * gap
    terms = Terms.at(outer, s)
    delta, product = characteristic_matrix(outer, s, terms), 1.0
    sides = driven(small, None, K, s, 0.0)
    for side, M, B, W in zip(sides, (delta, delta.T), (terms.B, terms.C.T), (B1, C1.T), strict=True):
        x, _, u = side.disturbed(np.eye(W.shape[1]))
        product *= float(np.linalg.norm(M[k:, :k] @ x - B[k:] @ u - W[k:]))
    return product
