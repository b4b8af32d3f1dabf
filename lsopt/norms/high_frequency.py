"""What delays can do to a loop's gain at frequencies so high that they may have any phase."""

import math

import numpy as np

from lsopt.model.matrices import Array
from lsopt.norms.loop import ClosedLoop, points
from lsopt.norms.sweep import largest_singular_values

NEGLIGIBLE = 1e-9
"""Delays that add less than this share of the level cannot change the digits to which a norm is given."""

PHASES, ZOOMS, PASSES = 16, 6, 3
"""Each delay's phase is sampled on so many intervals, so many times finer, in so many turns of all delays."""


def reach_of(loop: ClosedLoop, grid: Array, level: float) -> float:
    """A frequency beyond which no phases of the delays raise the gain above the level; ∞ if none is known.

    With the delays cut open, ‖T‖ ≤ ‖H[z, w]‖ + ‖H[z, d]‖ (I − |H[v, d]|)⁻¹ ‖H[v, w]‖, where the last norms
    are those of each column and each row, provided that the series of the inverse converges.
    """
    q, grid = loop.channels.size, grid[(grid > 0) & np.isfinite(grid)]
    H = np.nan_to_num(
        loop.cut_open(points(grid, 1e-12 * grid[0]), loop.p, loop.m), posinf=1e100, neginf=1e100
    )
    inner, rows = np.abs(H[:, -q:, -q:]), np.linalg.norm(H[:, -q:, :-q], axis=2)
    # The series converges exactly if (I − |H|)⁻¹ maps a positive vector to a positive one.
    series = np.linalg.solve(np.eye(q) * (1 - 1e-12) - inner, np.stack([rows, np.ones_like(rows)], axis=2))
    delayed = (np.linalg.norm(H[:, :-q, -q:], axis=1) * series[:, :, 0]).sum(axis=1)
    bound = largest_singular_values(H[:, :-q, :-q]) + delayed
    # Where the delays add nothing, the sweep's own grid resolves the gain.
    is_quiet = (series[:, :, 1] > 0).all(axis=1) & ((bound <= level) | (delayed <= NEGLIGIBLE * level))
    loud = np.flatnonzero(~is_quiet)
    if loud.size == 0:
        return 0.0
    return math.inf if loud[-1] + 1 >= grid.size else 1.2 * float(grid[loud[-1] + 1])


def worst_phases(loop: ClosedLoop) -> Array | None:
    """The phases of the delays that maximize the gain at ω = ∞; None if there is no direct path from w to z.

    Any phases occur after an arbitrarily small change of the delays, so this limit belongs to the norm.
    """
    q, D = loop.channels.size, loop.D[loop.p :, loop.m :]
    if not q or not D[:, :-q].any():
        return None
    groups, phases = loop.channels.groups, np.zeros(q)
    if not (D[-q:, :-q].any() and D[:-q, -q:].any()):
        return phases
    for group in np.tile(np.unique(groups), PASSES if np.ptp(groups) else 1):
        for zoom in range(ZOOMS):
            turns = np.linspace(-np.pi, np.pi, PHASES + 1) * (2 / PHASES) ** zoom
            trials = phases + np.outer(turns, groups == group)
            delayed = np.exp(-1j * trials)[:, None, :]
            inner = np.linalg.solve(np.eye(q) - D[-q:, -q:] * delayed, D[None, -q:, :-q])
            phases = trials[largest_singular_values(D[:-q, :-q] + D[:-q, -q:] * delayed @ inner).argmax()]
    return phases
