"""Where a loop through delays has a gain below one, whatever their phases."""

import math
from collections.abc import Callable

import numpy as np

from lsopt.model.matrices import Array

SMALL_GAIN = 0.6
"""Below this the loop gain counts as small. The rest of the way to one is for what lies between samples."""

BELOW_ONE = 1 - 1e-12
"""A gain that is resolved between its samples only has to clear one by more than its own rounding."""

MAX_TERMS = 64
"""Of the determinant as a polynomial in the delays, if it is to be expanded."""

MAX_PASSES, MAX_POINTS = 20, 20_000


def worst_gains(loops: Array, taus: Array) -> Array:
    """For each matrix X, a figure below one only if ρ(X Θ) < 1 for all Θ with one phase for each delay."""
    delays, classes, widths = np.unique(taus, return_inverse=True, return_counts=True)
    gains, is_finite = np.full(len(loops), np.inf), np.isfinite(loops).all(axis=(1, 2))
    loops = loops[is_finite]
    found = np.abs(np.linalg.eigvals(loops if delays.size == 1 else np.abs(loops))).max(axis=1)
    if delays.size > 1 and math.prod((widths + 1).tolist()) <= MAX_TERMS:
        # det(I − X Θ) is one plus terms in which X may cancel. If their sum is below one, it has no zero.
        grid = np.indices(tuple(widths + 1)).reshape(delays.size, -1).T / (widths + 1)
        phases, large = np.exp(2j * np.pi * grid)[:, None, classes], found > SMALL_GAIN
        with np.errstate(all="ignore"):
            values = np.linalg.det(np.eye(taus.size) - loops[large, None] * phases) - 1
            terms = np.fft.fftn(values.reshape(-1, *(widths + 1)), axes=range(1, delays.size + 1))
            found[large] = np.fmin(found[large], np.abs(terms).reshape(values.shape).mean(axis=1))
    gains[is_finite] = found
    return gains


def loud_intervals(gain: Callable[[Array], Array], points: Array, finest: float) -> tuple[Array, Array]:
    """More points, and for each interval between them whether the gain may reach one there.

    An interval is split while the slopes around it leave that open, down to the width `finest`.
    """
    gains = gain(points)
    for passes in range(MAX_PASSES + 1):
        widths, ends = np.diff(points), np.array([gains[:-1], gains[1:]])
        with np.errstate(invalid="ignore"):
            slopes = np.pad(np.abs(np.diff(gains)) / widths, 1)
            steepest = np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
            highest = ends.max(axis=0)
            is_loud = ~((highest <= SMALL_GAIN) | (highest + steepest * widths < BELOW_ONE))
        is_open = is_loud & (ends.min(axis=0) < BELOW_ONE) & (widths > np.maximum(finest, 1e-12 * points[1:]))
        if passes == MAX_PASSES or not is_open.any() or points.size > MAX_POINTS:
            break
        split = np.flatnonzero(is_open)
        middles = points[split] + widths[split] / 2
        points, gains = np.insert(points, split + 1, middles), np.insert(gains, split + 1, gain(middles))
    return points, is_loud


def runs(flags: Array) -> Array:
    """For each run of flagged intervals, the indices of its first and its last point."""
    return np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]))).reshape(-1, 2)
