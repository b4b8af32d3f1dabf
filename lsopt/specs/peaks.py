"""The worst points of a sampled response, for each of the simulated kinds."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.spec import Spec
from lsopt.specs.curves import Piece, local_maxima, pieces_of

DURATION = 5.0
"""That of the report's step responses."""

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


NO_PEAKS = Peaks(np.empty(0), np.empty((0, 3), int), np.empty((0, 3)), *np.empty((3, 0)))


def joined(parts: Iterable[Peaks]) -> Peaks:
    return Peaks(*map(np.concatenate, zip(NO_PEAKS, *parts, strict=True)))


def duration_of(spec: Spec) -> float:
    return spec.duration or (float(spec.good[-1, 0]) if np.ndim(spec.good) else DURATION)


def pieces_within(spec: Spec, begin: float, end: float) -> list[Piece]:
    """What bounds the response between two times."""
    end = min(end, duration_of(spec))
    spans = ((piece, np.clip(piece.points, begin, end)) for piece in _pieces(spec))
    return [Piece(points, *piece.at(points)) for piece, points in spans if points[0] < points[1]]


def worst_points(spec: Spec, pieces: list[Piece], y: Array, h: float) -> Peaks:
    """Of the samples y, which are h apart."""
    peaks = joined(_highest(piece, y, h) for piece in pieces)
    kept = np.argsort(-peaks.normalized, kind="stable")[: 1 if _is_to_rise(spec) else PEAKS]
    peaks = Peaks(*(field[kept] for field in peaks))
    if spec.kind == "envelope":
        return peaks
    unit = np.ones(kept.size)
    weights, values = peaks.weights / peaks.bad[:, None], peaks.values / peaks.bad
    return Peaks(peaks.times, peaks.instants, weights, values, spec.good * unit, spec.bad * unit)


def deciding(spec: Spec, normalized: Array) -> Array:
    """The places of the points that count, the worst first."""
    if _is_to_rise(spec):
        return np.argsort(normalized, kind="stable")[:1]
    return np.argsort(-normalized, kind="stable")[:PEAKS]


def _is_to_rise(spec: Spec) -> bool:
    """To raise a maximum, only its top need rise."""
    return spec.kind != "envelope" and spec.good > spec.bad


def _pieces(spec: Spec) -> list[Piece]:
    if np.ndim(spec.good):
        return pieces_of(spec.good, spec.bad)
    span, unit = np.array([0, duration_of(spec)]), np.ones(2)
    if spec.kind == "envelope":
        return [Piece(span, sign * spec.good * unit, sign * spec.bad * unit) for sign in (1, -1)]
    # These are ratios to the amplitude: their highest points are sought, and judged afterwards.
    signs = (1, -1) if spec.kind == "coupling" else (1,)
    return [Piece(span, 0 * unit, sign * (spec.amplitude or 1.0) * unit) for sign in signs]


def _highest(piece: Piece, y: Array, h: float) -> Peaks:
    """The ends of a piece and the local maxima within it, by parabolas through the samples."""
    low, high = (piece.points / h).tolist()
    inside = np.arange(math.ceil(low), min(math.floor(high) + 1, y.size))
    places = {low, high}
    if inside.size > 2:
        good, bad = piece.at(inside * h)
        heights = (y[inside] - good) / (bad - good)
        tops = (inside.item(0) + _vertex(heights, i) for i in local_maxima(heights, PEAKS).tolist())
        places.update(min(max(top, low), high) for top in tops)
    else:
        places.update(inside.tolist())
    at = np.array(sorted(places))
    centres = np.minimum(np.maximum(np.rint(at).astype(int), 1), y.size - 2)
    t, instants = at - centres, centres[:, None] + np.arange(-1, 2)
    weights = np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2]).T
    return Peaks(at * h, instants, weights, (weights * y[instants]).sum(axis=1), *piece.at(at * h))


def _vertex(heights: Array, top: int) -> float:
    """Where a maximum lies between the samples.

    At a jump or a corner a parabola would overshoot, however short the step. Since the neighbours then bend
    far less than the top, the vertex is drawn back to the sample.
    """
    i = min(max(top, 1), heights.size - 2)
    left, middle, right = heights[i - 1 : i + 2].tolist()
    bend = 2 * middle - left - right
    if not abs(right - left) < 4 * bend:
        return top
    near = heights[max(i - 2, 0) : i + 3].tolist()
    least = min(2 * b - a - c for a, b, c in zip(near, near[1:], near[2:], strict=False))
    return top + min(max(4 * least / bend, 0), 1) * (i - top + (right - left) / (2 * bend))
