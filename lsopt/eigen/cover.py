"""Which part of a half-plane the probes have not ruled out, and where to probe next."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsopt.eigen.probe import Probe
from lsopt.model.matrices import Array

MAX_DEPTH = 60
MAX_CELLS = 20_000
MAX_LEVELS = 600

CLEARANCE = 1.0
"""A cell is split only if its centre is ruled out by this margin, so splitting ends at a gap's edge."""

REACH = 64.0
"""The ratio of frequencies that one real shift is expected to rule out. It grows as the steps to the
fourth."""

MAX_RUNGS = 8
"""Of one ladder of real shifts. A wider range is mostly empty, as below a penalty, and a shift sees
further."""

COMPLEX_BATCH, SLIVER = 2, 0.5
"""A batch has no two shifts that are nearer than this share of the distance to the earlier ones."""

STANDOFF, STEEPEST = 1.5, 0.3
"""A complex shift sees furthest along the line from this many times as far right of it as the spectrum is
left of it. But it stays within this share of its height."""

_QUARTERS = np.array([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j]) / 2


def gaps(probes: Sequence["Probe | _Logarithmic"], line: float, radius: float) -> Array:
    """Points that mark what is left of {Re λ ≥ line, Im λ ≥ 0, |λ| ≤ radius}; none if all is ruled out.

    The region is tiled by squares that double in size away from the line's foot. A square is dropped once
    one probe rules out all of it.
    """
    probes = [probe.doubting(line) for probe in probes]
    levels = math.log2((radius + abs(line)) / (abs(line) or radius * 1e-60))
    sizes = (radius + abs(line)) * 0.5 ** np.arange(1, 40 + min(levels, MAX_LEVELS))
    centres = line + np.append(
        np.outer(sizes, [1.5 + 0.5j, 0.5 + 1.5j, 1.5 + 1.5j]), sizes[-1] * (0.5 + 0.5j)
    )
    halves = np.append(np.repeat(sizes, 3), sizes[-1]) / 2
    found = []
    for _ in range(MAX_DEPTH):
        if not 0 < centres.size <= MAX_CELLS:
            break
        radii = math.sqrt(2) * halves
        margins = np.array([probe.margin(centres) for probe in probes])
        cleared = np.abs(centres) - radii > radius
        # The second best may know a Ritz value of the best to be an eigenvalue that has been found.
        for ranking in np.argsort(-margins, axis=0)[:2]:
            for i in np.unique(ranking[~cleared]):
                tried = (ranking == i) & ~cleared & (margins[i] > 0)
                cleared[tried] = probes[i].margin(centres[tried], radii[tried]) > 0
        promising = (margins.max(axis=0) > CLEARANCE) | (np.abs(centres) > radius)
        found.append(centres[~cleared & ~promising])
        split = ~cleared & promising
        centres = (centres[split, None] + halves[split, None] * _QUARTERS).ravel()
        halves = np.repeat(halves[split] / 2, 4)
    return np.concatenate([*found, centres])


def next_shifts(
    points: Array, used: Sequence[complex], line: float, reach: float = REACH, outline: Array | None = None
) -> list[complex]:
    """Shifts that should close the gaps at `points`: real ones while they may help, since they cost less.

    A `reach` of zero says that the region is known to be small, so one shift at a time is placed inside it.
    `outline` holds points on the edge of the spectrum.
    """
    finite = np.array([shift for shift in used if shift != math.inf], dtype=complex) - line
    offsets = _real_offsets(np.abs(points - line), np.abs(finite[finite.imag == 0]), reach) if reach else []
    edge = np.empty(0) if outline is None else outline[outline.real < line] - line
    offsets = offsets or _complex_offsets(points - line, finite, edge, COMPLEX_BATCH if reach else 1)
    return [complex(line + offset) for offset in offsets]


def gaps_outside_circle(probes: Sequence[Probe], line: float, radius: float) -> Array:
    """Like `gaps` for {e^line ≤ |z| ≤ radius}, in the plane of log z."""
    reach = math.hypot(math.pi, max(abs(line), abs(math.log(radius))))
    points = gaps([_Logarithmic(probe) for probe in probes], line, reach)
    return points.real + 1j * np.abs(np.angle(np.exp(1j * points.imag)))


def next_shifts_outside_circle(points: Array, used: Sequence[complex], line: float) -> list[complex]:
    """Like `next_shifts`, for gaps in the plane of log z."""
    logarithms = [complex(math.log(abs(z)), abs(cmath.phase(z))) for z in used if 0 < abs(z) < math.inf]
    return [cmath.exp(w) for w in next_shifts(points, logarithms, line)]


class _Logarithmic:
    def __init__(self, probe: Probe) -> None:
        self.probe = probe

    def doubting(self, line: float) -> "_Logarithmic":
        return _Logarithmic(replace(self.probe, doubted=np.abs(self.probe.estimates) > math.exp(line)))

    def margin(self, centres: Array, radii: Array | None = None) -> Array:
        """Of the discs that hold the images under exp. A complex shift sees the mirror image better."""
        z = np.exp(centres.real.clip(max=100) + 1j * centres.imag)
        z = z.real + 1j * np.abs(z.imag)
        return self.probe.margin(z, None if radii is None else np.abs(z) * np.expm1(radii.clip(max=50)))


def _real_offsets(distances: Array, used: Array, reach: float) -> list[complex]:
    """A geometric ladder through the distances that no real shift is within a factor of three of."""

    def separation(r: Array) -> Array:
        return np.abs(np.log(r[:, None] / np.maximum(used, 1e-300))).min(axis=1, initial=np.inf)

    # Next to the line's foot a gap is part of one that a nearer look, and no further rung, must close.
    far = distances[distances > used.min(initial=np.inf) / 3] if used.size else distances
    remaining = np.sort(far[separation(far) > math.log(3)])
    ladder: list[complex] = []
    reach = max(reach, (remaining[-1] / remaining[0]) ** (1 / MAX_RUNGS)) if remaining.size else reach
    while remaining.size:
        span = remaining[remaining <= reach * remaining[0]]
        rung = np.sqrt(span[:1] * span[-1])
        ladder.append(float(rung[0] if separation(rung)[0] > math.log(2) else span[0]))
        remaining = remaining[span.size :]
    return ladder


def _complex_offsets(points: Array, used: Array, edge: Array, count: int) -> list[complex]:
    """The points that are furthest, relatively, from every shift so far."""
    offsets: list[complex] = []
    chosen, width = np.intp(0), 0.0
    for _ in range(count):
        distances = np.abs(points[:, None] - used)
        remoteness = (distances / (np.abs(points[:, None]) + np.abs(used))).min(axis=1)
        point = complex(points[remoteness.argmax()])
        if offsets and abs(point - points[chosen]) < SLIVER * width:
            break
        width = distances[chosen := remoteness.argmax()].min()
        # Eigenvalues crowd just left of the line, so look from there unless that has been tried.
        depth = -edge[np.abs(edge - 1j * point.imag).argmin()].real if edge.size else 0.0
        near = complex(max(0.02 * point.real, min(STANDOFF * depth, STEEPEST * point.imag)), point.imag)
        offset = near if np.abs(near - used).min() > point.real / 2 else point
        if np.abs(offset - used).min() > 0:
            offsets.append(offset)
            used = np.append(used, offset)
    return offsets
