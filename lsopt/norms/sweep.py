"""The peaks of the largest singular value along a line, from a grid that follows the poles.

A transfer function varies on the scale of the distance to its nearest pole, so that is the grid's step. Each
local maximum is then refined by parabolas through 1/σ², which beside a resonance is itself a parabola.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.norms.loop import ClosedLoop, points

PER_DECADE = 5
BEYOND = 30.0
"""The grid reaches this factor below the slowest pole, and above the fastest."""

AROUND_POLE = np.array([-8, -3.5, -1.5, -0.6, 0, 0.6, 1.5, 3.5, 8])
"""Points beside a resonance, in units of its half-width."""

FAINT = 1e-4
"""A resonance this much lower than the highest gets no points of its own."""

NEAR_ACTIVE = 0.5
"""Peaks below this share of the highest are dropped."""

WIDE = 60
"""With more inputs and outputs than this, a whole sweep costs more than the Hamiltonian test."""

MAX_PEAKS, MAX_REFINEMENTS = 30, 25
DELAY_STEP, MAX_DELAY_POINTS = 0.5, 4000
"""The largest step of ωτ, and the most such steps."""


class Sweep(NamedTuple):
    frequencies: Array
    """Of the local maxima, highest first."""
    heights: Array
    grid: Array
    gains: Array
    """At the grid's points. Those far below the top may be too high."""


def largest_singular_values(T: Array) -> Array:
    """Of a stack of matrices."""
    if min(T.shape[1:]) == 1:
        return _frobenius(T)
    adjoint = T.conj().transpose(0, 2, 1)
    return np.sqrt(np.linalg.eigvalsh(adjoint @ T if T.shape[1] >= T.shape[2] else T @ adjoint)[:, -1])


def sweep(loop: ClosedLoop, grid: Array, line: float = 0.0, modal: bool = True) -> Sweep:
    """The local maxima among the sorted frequencies of `grid`, refined."""
    gains = gains_on(loop, grid, line, modal)
    padded = np.concatenate([[-1], gains, [-1]])
    tops = np.flatnonzero(
        (gains >= padded[:-2]) & (gains > padded[2:]) & (gains >= NEAR_ACTIVE * gains.max())
    )
    tops = tops[np.argsort(-gains[tops], kind="stable")[:MAX_PEAKS]]
    frequencies, heights = grid[tops], gains[tops]
    inner = (tops > 0) & (tops < np.isfinite(grid).sum() - 1) & (heights > 0)
    around = tops[inner, None] + np.arange(-1, 2)
    frequencies[inner], heights[inner] = climbed(
        lambda at: largest_singular_values(_matrices(loop, at, line, modal)), grid[around], gains[around]
    )
    order = np.argsort(-heights, kind="stable")
    return Sweep(frequencies[order], heights[order], grid, gains)


def gains_on(loop: ClosedLoop, grid: Array, line: float = 0.0, modal: bool = True) -> Array:
    """The gains on the grid. Where the Frobenius norm is already too low to matter, it stands in for them."""
    entries = loop.D[loop.z, loop.w].size
    size, top, parts = max(2**21 // entries, 1), 0.0, []
    for first in range(0, grid.size, size):
        T = _matrices(loop, grid[first : first + size], line, modal)
        if not np.isfinite(T).all():
            raise np.linalg.LinAlgError("the loop has a pole on the line")
        if entries < 100:
            parts.append(largest_singular_values(T))
            continue
        gains = _frobenius(T)
        top = max(top, float(largest_singular_values(T[[gains.argmax()]])[0]))
        high = gains >= NEAR_ACTIVE * top
        gains[high] = largest_singular_values(T[high])
        parts.append(gains)
    return np.concatenate(parts)


def grid_for(loop: ClosedLoop, line: float = 0.0, extra: Array | None = None, flanks: bool = True) -> Array:
    """Frequencies from 0 to ∞ that resolve a loop without delays, or the delay-free part of one with them."""
    poles = loop.poles - line
    sizes, widths = np.abs(poles), np.maximum(np.abs(poles.real), 1e-14 * np.abs(poles))
    highest = BEYOND * sizes.max() or 1.0
    lowest = max(sizes.min(), 1e-16 * highest) / BEYOND
    resonant = poles.imag > 1.5 * widths
    if resonant.any() and (residues := loop.residues()) is not None:
        heights = residues / np.maximum(widths, 1e-300)
        resonant &= heights > FAINT * heights[resonant].max()
    beside = (poles.imag[resonant, None] + widths[resonant, None] * (AROUND_POLE if flanks else 0)).ravel()
    decades = np.arange(math.floor(PER_DECADE * math.log10(lowest)), PER_DECADE * math.log10(highest) + 1)
    parts = [np.array([0, math.inf]), 10 ** (decades / PER_DECADE), beside[beside > 0]]
    return distinct(np.concatenate(parts if extra is None else [*parts, extra]))


def distinct(frequencies: Array) -> Array:
    """Sorted, and without points so close together that rounding would decide between their gains."""
    ordered = np.unique(frequencies)
    return ordered[np.append(True, ordered[:-1] < ordered[1:] * (1 - 1e-13))]


def delay_grid(loop: ClosedLoop, grid: Array, reach: float) -> Array:
    """Add steps that follow the delays up to the frequency `reach`, and close in on roots near the axis."""
    step = DELAY_STEP / loop.channels.taus.max()
    grid = grid[np.isfinite(grid)]
    uniform = step * np.append(2.0 ** np.arange(-8, 0), np.arange(1, min(reach / step + 2, MAX_DELAY_POINTS)))
    grid = distinct(np.concatenate([grid, uniform]))
    fine, coarse = grid[grid <= uniform[-1]], grid[grid > uniform[-1]]
    logs = _return_difference(loop, fine)
    for _ in range(MAX_REFINEMENTS):
        change = np.diff(logs)
        rough = np.flatnonzero((np.abs(change.real) > 0.7) | (np.cos(change.imag) < 0.8))
        if not 0 < rough.size < MAX_DELAY_POINTS:
            break
        added = (fine[rough, None] + np.diff(fine)[rough, None] * np.array([0.25, 0.5, 0.75])).ravel()
        order = np.argsort(np.append(fine, added), kind="stable")
        fine, logs = np.append(fine, added)[order], np.append(logs, _return_difference(loop, added))[order]
    return distinct(np.concatenate([fine, coarse]))


def _frobenius(T: Array) -> Array:
    return np.sqrt((T.real**2 + T.imag**2).sum(axis=(1, 2)))


def _return_difference(loop: ClosedLoop, frequencies: Array) -> Array:
    """log det Δ(iω), less the trend of its poles, which are moved off the axis so that they add no jump."""
    s, tau = points(frequencies), loop.channels.taus.max()
    mirrored = -np.maximum(np.abs(loop.poles.real), 1 / tau) + 1j * loop.poles.imag
    return loop.determinants(s) - np.log(s[:, None] - mirrored).sum(axis=1)


def _matrices(loop: ClosedLoop, frequencies: Array, line: float, modal: bool) -> Array:
    s = points(frequencies, line)
    return loop.performance(s) if modal else loop.response(s)[:, loop.z, loop.w]


def climbed(
    gain: Callable[[Array], Array], x: Array, f: Array, steps: int = MAX_REFINEMENTS
) -> tuple[Array, Array]:
    """The maximum within each bracket, which is a row of three points with the highest in the middle."""
    active, before = np.arange(len(x)), np.zeros(len(x))
    for _ in range(steps):
        (a, b, c), heights = x[active].T, f[active]
        left, _, right = (heights[:, 1:2] / np.maximum(heights, 1e-100 * heights[:, 1:2])).T ** 2 - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            curvature = (left / (b - a) + right / (c - b)) / (c - a)
            step = (c - b) / 2 - right / (c - b) / (2 * curvature)
        # A wide bracket may put its vertex on the middle by chance, so the last step must have gained little.
        settled = (curvature * step**2 < 1e-13) & (heights[:, 1] < before[active] * (1 + 1e-4))
        going = (np.maximum(left, right) > 1e-12) & ~settled & np.isfinite(step)
        active, a, b, c, step = active[going], a[going], b[going], c[going], step[going]
        if active.size == 0:
            break
        vertex, before[active] = b + step, f[active, 1]
        spacing = np.minimum(
            np.maximum(np.abs(step) / 4, 0.02 * (c - a)), np.minimum(vertex - a, c - vertex) / 2
        )
        trials = vertex[:, None] + spacing[:, None] * np.array([-1, 0, 1])
        values = gain(trials.ravel()).reshape(trials.shape)
        xs, fs = np.hstack([x[active], trials]), np.hstack([f[active], values])
        rows = np.arange(active.size)[:, None]
        best = fs.argmax(axis=1)[:, None]
        best = np.where(fs[rows, best] > fs[:, 1:2], best, 1)
        offsets = xs - xs[rows, best]
        apart = 1e-3 * spacing[:, None]
        below = np.where(offsets < -apart, offsets, -np.inf).argmax(axis=1)[:, None]
        above = np.where(offsets > apart, offsets, np.inf).argmin(axis=1)[:, None]
        chosen = np.hstack([below, best, above])
        x[active], f[active] = xs[rows, chosen], fs[rows, chosen]
    return x[:, 1], f[:, 1]
