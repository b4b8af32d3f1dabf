"""Sampling along a vertical line, finely enough that nothing between two samples is missed."""

from collections.abc import Callable

import numpy as np

from lsopt.model.matrices import Array

RATIO = 1.3
"""Of neighbouring frequencies, away from the poles."""

SMALL_CHANGE = 0.7
"""The most that log f may change between two samples."""

MAX_PASSES = 30


def frequencies(poles: Array, line: float, highest: float) -> Array:
    """Frequencies from 0 to `highest` whose spacing is well below the distance to the nearest pole."""
    offsets = poles - line
    nearest = max(float(np.abs(offsets).min(initial=highest)), 1e-16 * min(highest, abs(line) or highest))
    steps = int(np.log(4 * highest / nearest) / np.log(RATIO)) + 2
    parts = [np.zeros(1), highest / RATIO ** np.arange(steps)]
    for pole in offsets[offsets.imag > np.abs(offsets.real)]:
        width = max(abs(pole.real), 1e-15 * pole.imag)
        sides = width * 1.5 ** np.arange(-2, np.log(pole.imag / width) / np.log(1.5))
        parts += [pole.imag + np.concatenate([-sides, [0], sides])]
    return np.unique(np.concatenate(parts).clip(0, highest))


def follow(logarithm: Callable[[Array], Array], points: Array, budget: int) -> tuple[Array, Array] | None:
    """Split the intervals until log f changes little across each. Returns the points and the steps of phase.

    The neighbours of a failing interval are split too: two zeros near the middle of an interval leave its
    ends alike, but not those of its neighbours. None means a zero on the line, or a spent budget.
    """
    values = logarithm(points)
    for _ in range(MAX_PASSES):
        if points.size > budget or not np.isfinite(values).all():
            break
        change = np.diff(values)
        turns = wrapped(change.imag)
        failing = np.hypot(change.real, turns) > SMALL_CHANGE
        if not failing.any():
            return points, turns
        split = np.flatnonzero(np.convolve(failing, [1, 1, 1])[1:-1])
        # Quarters, since a further pass costs more than a few more points.
        middles = (points[split, None] + np.diff(points)[split, None] * [0.25, 0.5, 0.75]).ravel()
        split = np.repeat(split, 3)
        points = np.insert(points, split + 1, middles)
        values = np.insert(values, split + 1, logarithm(middles))
    return None


def wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def log_determinants(matrices: Array) -> Array:
    sign, size = np.linalg.slogdet(matrices)
    return size + 1j * np.angle(sign)


def radius_bound(matrices: Array) -> Array:
    """‖X¹⁶‖^(1/16) for each matrix X ≥ 0, which bounds its spectral radius and cares little about units."""
    size = np.maximum(matrices.sum(axis=2).max(axis=1, initial=0), 1e-300)
    power = matrices / size[:, None, None]
    for _ in range(4):
        power = power @ power
    return size * power.sum(axis=2).max(axis=1, initial=0) ** (1 / 16)
