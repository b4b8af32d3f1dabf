"""What delays can do to a loop's gain at frequencies so high that they may have any phase."""

import math
from itertools import product

import numpy as np

from lsopt.model.matrices import Array
from lsopt.norms.loop import ClosedLoop, points
from lsopt.norms.sweep import largest_singular_values

NEGLIGIBLE = 1e-9
"""Delays that add less than this share of the level cannot change the digits to which a norm is given."""

PHASES, ZOOMS, PASSES = 16, 6, 12
"""Each delay's phase is sampled on so many intervals, so many times finer, in up to so many turns of all."""

SAMPLES, CLIMBS = 64, 3
"""With several delays, so many random phases are tried for each, and the best so many are refined."""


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

    Any phases occur after an arbitrarily small change of the delays, so this limit belongs to the *strong*
    norm of Gumussoy and Michiels.
    """
    q, D = loop.channels.size, loop.D[loop.p :, loop.m :]
    if not q or not D[:, :-q].any():
        return None
    if not (D[-q:, :-q].any() and D[:-q, -q:].any()):
        return np.zeros(q)
    return _highest(D, loop.channels.groups)[1]


def worst_gain_beyond(loop: ClosedLoop, grid: Array, frequency: float) -> float:
    """The highest gain that any phases give from this frequency on: sharper than the bound, but sampled."""
    grid = np.append(frequency, grid[(grid > frequency) & np.isfinite(grid)])
    return max(_highest(H, loop.channels.groups)[0] for H in loop.cut_open(points(grid), loop.p, loop.m))


def direct_paths(D: Array, q: int) -> Array:
    """Which inputs reach which outputs past every state, once delays lead the last q outputs back in."""
    paths = D != 0
    for _ in range(q):
        paths = paths[:-1, :-1] | np.outer(paths[:-1, -1], paths[-1, :-1])
    return paths


def _highest(H: Array, groups: Array) -> tuple[float, Array]:
    """The highest gain of H with its last outputs fed back at any phases, one for each group; and those."""
    q, groups = groups.size, np.unique(groups, return_inverse=True)[1]
    count = int(groups.max()) + 1

    def gains(trials: Array) -> Array:
        delayed = np.exp(-1j * trials)[:, None, :]
        inner = np.linalg.solve(np.eye(q) - H[-q:, -q:] * delayed, H[None, -q:, :-q])
        return largest_singular_values(H[:-q, :-q] + H[:-q, -q:] * delayed @ inner)

    starts = np.zeros((1, q))
    if count > 1:  # Turning one delay at a time may end on a lower summit.
        samples = np.random.default_rng(0).uniform(0, 2 * np.pi, (SAMPLES * count, count))[:, groups]
        starts = np.vstack([starts, samples[np.argsort(-gains(samples))[:CLIMBS]]])
    rows, heights = np.arange(len(starts)), gains(starts)
    for _ in range(PASSES if count > 1 else 1):
        before = heights.max()
        for group, zoom in product(range(count), range(ZOOMS)):
            turns = np.linspace(-np.pi, np.pi, PHASES + 1) * (2 / PHASES) ** zoom
            trials = starts[:, None, :] + np.outer(turns, groups == group)
            found = gains(trials.reshape(-1, q)).reshape(rows.size, -1)
            starts, heights = trials[rows, found.argmax(axis=1)], found.max(axis=1)
        if heights.max() <= before * (1 + NEGLIGIBLE):
            break
    return float(heights.max()), starts[heights.argmax()]
