"""The least delay, common to all inputs, that destabilizes a loop.

A delay τ puts a root at iω exactly if L(iω) = K G has the eigenvalue e^(iωτ). The eigenvalues λ of L are
those ν = (1 + λ) / 2(1 − λ) of M = S − I/2, which has no poles on the axis, and |λ| < 1 where Re ν > 0.
"""

import math

import numpy as np

from lsopt.model.matrices import Array
from lsopt.norms.disk import responses
from lsopt.norms.high_frequency import worst_phases
from lsopt.norms.loop import ClosedLoop, points

PASSES, PARTS = 5, np.arange(1, 8) / 8
"""Each pass cuts the intervals in doubt into eighths. Interpolation then leaves the square of their width."""

MAX_DOUBTS = 200
"""Of the intervals that one pass cuts. Only a locus that runs along the circle has more."""

BEYOND = 10.0 ** np.arange(0.5, 8, 0.5)
"""A locus may cross far beyond the closed loop's poles, so the grid goes on by these factors at both ends."""

ON_CIRCLE = 1e-12
"""A real part of ν below this share of max(|ν|, 1) is rounding."""


def delay_margin(loop: ClosedLoop, grid: Array, dt: float | None) -> float:
    """For M from w to z and a grid that resolves it.

    In discrete time a delay is a phase lag in proportion to the frequency, and need not be whole steps.
    """
    limit = loop.response(points(np.array([math.inf])), worst_phases(loop))[:, loop.z, loop.w]
    # If |λ| ≥ 1 at the highest frequency, any delay destabilizes; in discrete time, one step does.
    ceiling = math.inf if _sides(_loci(limit)).all() else dt or 0.0
    if ceiling == 0:
        return 0.0
    grid = grid[(grid > 0) & np.isfinite(grid)]
    below = np.empty(0) if loop.channels.size else grid[0] / BEYOND[::-1]  # Delays may leave a root at zero.
    grid = np.concatenate([below, grid, grid[-1] * BEYOND])
    loci = _loci(responses(loop, grid))
    for _ in range(PASSES):
        doubts = _in_doubt(loci)[:MAX_DOUBTS]
        if doubts.size == 0:
            break
        added = (grid[doubts, None] + np.diff(grid)[doubts, None] * PARTS).ravel()
        order = np.argsort(np.append(grid, added), kind="stable")
        grid, loci = np.append(grid, added)[order], np.vstack([loci, _loci(responses(loop, added))])[order]
    i, k = np.nonzero(np.diff(_sides(loci), axis=0))
    before, after = loci[i, k], loci[i + 1, k]
    share = (before.real / (before.real - after.real)).clip(0, 1)
    frequencies = grid[i] + share * (grid[i + 1] - grid[i])
    # Two loci may swap places within an interval, and then there is nothing to interpolate.
    is_same = np.abs(after - before) < 1e-2 * np.abs(before)
    heights = np.where(is_same, before.imag + share * (after - before).imag, np.stack([before, after]).imag)
    delays = 2 * np.arctan2(1, 2 * heights).min(axis=0, initial=math.inf)
    delays /= frequencies if dt is None else 2 * np.arctan(frequencies) / dt
    return float(delays.min(initial=ceiling))


def _loci(M: Array) -> Array:
    """The eigenvalues in the order of their real parts, each of which is then continuous."""
    return np.sort_complex(np.linalg.eigvals(M))


def _sides(loci: Array) -> Array:
    """Whether each λ lies inside the unit circle."""
    return loci.real > ON_CIRCLE * np.maximum(np.abs(loci), 1)


def _in_doubt(loci: Array) -> Array:
    """The intervals in which a locus crosses the circle, or turns back so near it that it may have."""
    sizes, steps = np.abs(loci.real), np.abs(np.diff(loci.real, axis=0))
    is_turn = (
        (sizes[1:-1] <= sizes[:-2])
        & (sizes[1:-1] <= sizes[2:])
        & (sizes[1:-1] < 2 * (steps[:-1] + steps[1:]))
    )
    doubts = np.diff(_sides(loci), axis=0).any(axis=1)
    doubts[:-1] |= is_turn.any(axis=1)
    doubts[1:] |= is_turn.any(axis=1)
    return np.flatnonzero(doubts)
