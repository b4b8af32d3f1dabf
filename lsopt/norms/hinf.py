"""The H∞ norm, sup σ₁(T(iω)). With singular vectors u and v, dσ = Re(uᴴ H[z, a] dK H[y, w] v)."""

import math

import numpy as np

from lsopt.delay.chebyshev import Disc
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.norms.high_frequency import reach_of, worst_gain_beyond, worst_phases
from lsopt.norms.level_set import highest_peak
from lsopt.norms.loop import ClosedLoop, points
from lsopt.norms.quantity import Reading
from lsopt.norms.sweep import (
    DELAY_STEP,
    MAX_DELAY_POINTS,
    NEAR_ACTIVE,
    WIDE,
    Sweep,
    delay_grid,
    distinct,
    grid_for,
    sweep,
)

SHOULDER = 0.9
"""Grid points above this share of the norm are surfaces too, since an optimal response tends to be flat."""

SEARCH_REACH = 100.0
"""The ωτ up to which the search follows the ripple of the delays, unless a check has found a peak beyond."""

MAX_COLLOCATED = 800
"""The most states of a loop with collocated delays that the Hamiltonian test takes."""


class Hinf:
    has_peaks = True

    def first_line(self, abscissa: float) -> float:
        return 0.0

    def surfaces(self, loop: ClosedLoop, gains: Gains, watched: Array) -> Surfaces:
        loop = loop.in_continuous_time()
        found = swept(loop, watched, SEARCH_REACH)
        count = gains.size + 2
        frequencies = found.frequencies[:count]
        if loop.B.shape[1] < 20 and len(loop.A) < 40:
            flat = np.setdiff1d(found.grid[found.gains > SHOULDER * found.heights[0]], frequencies)
            frequencies = np.append(frequencies, flat[:: 1 + flat.size // count])
        H = loop.response(s := points(frequencies))
        if (phases := worst_phases(loop)) is not None:
            H = np.concatenate([H, loop.response(points(np.array([math.inf])), phases)])
        values, left, right, index = singular_triples(loop, H)
        kept = np.argsort(-values, kind="stable")[: 3 * count]
        s = np.append(np.where(np.isfinite(s), s, 0), 0)  # The gain at ∞ does not depend on any delay.
        return Surfaces(values[kept], gains.gradients(left[kept], right[kept], s[index[kept]]))

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        loop = loop.in_continuous_time()
        if loop.channels.size:
            return with_delays(loop, hints)
        found = highest_peak(loop, first_look(loop, hints))
        return Reading(float(found.heights[0]), "hamiltonian", found.frequencies)

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        return gap * np.maximum((reading.value - gains) / 10, 1e-8 * reading.value)

    def level(self, reading: Reading, frequency: float) -> float:
        return reading.value


def singular_triples(loop: ClosedLoop, H: Array) -> tuple[Array, Array, Array, Array]:
    """The near-active singular values in a stack, the rows uᴴ H[z, a] and H[y, w] v, and their places."""
    U, values, Vh = np.linalg.svd(H[:, loop.z, loop.w], full_matrices=False)
    i, j = np.nonzero(values >= NEAR_ACTIVE * values.max())
    left = np.einsum("kz,kza->ka", U[i, :, j].conj(), H[i, loop.z, : loop.m])
    return values[i, j], left, np.einsum("kyw,kw->ky", H[i, : loop.p, loop.w], Vh[i, j].conj()), i


def first_look(loop: ClosedLoop, hints: Array, line: float = 0.0) -> Sweep:
    """Peaks of a loop without delays, whose heights are from linear solves."""
    if min(loop.D[loop.z, loop.w].shape) <= WIDE:
        hints = sweep(loop, grid_for(loop, line, hints), line).frequencies
    elif hints.size == 0:
        leaders = loop.poles[np.argsort(-loop.poles.real)[:4]] - line
        # With real poles alone the gain may vanish at 0 and ∞, and the Hamiltonian test needs a level.
        hints = np.append(np.abs(leaders.imag), np.abs(leaders[-1]))
    around = np.concatenate([[0, math.inf], np.outer(hints, [1 - 1e-4, 1, 1 + 1e-4]).ravel()])
    return sweep(loop, distinct(around), line, modal=False)


def swept(loop: ClosedLoop, watched: Array, reach: float) -> Sweep:
    """The peaks on the axis. The ripple of the delays is followed up to ωτ = `reach` at most."""
    grid = grid_for(loop, extra=np.outer(watched, [0.97, 1, 1.03]).ravel())
    if not loop.channels.size:
        return sweep(loop, grid)
    tau, grid = loop.channels.taus.max(), grid[np.isfinite(grid)]
    level = sweep(loop, np.append(0, grid[1::3])).heights[0]
    grid = distinct(np.concatenate([grid, (watched[:, None] + np.array([-1, 1]) * DELAY_STEP / tau).ravel()]))
    grid = grid[np.isfinite(grid) & (grid >= 0)]
    return sweep(loop, delay_grid(loop, grid, min(reach_of(loop, grid, level), reach / tau)))


def with_delays(loop: ClosedLoop, hints: Array) -> Reading:
    """Sweep as far as the delays can matter, and make the Hamiltonian test with them collocated that far."""
    found, tau = swept(loop, hints, math.inf), loop.channels.taus.max()
    if (phases := worst_phases(loop)) is not None:
        limit = np.linalg.norm(loop.response(points(np.array([math.inf])), phases)[0, loop.z, loop.w], 2)
        if limit > found.heights[0]:
            frequencies, heights = np.append(math.inf, found.frequencies), np.append(limit, found.heights)
            found = found._replace(frequencies=frequencies, heights=heights)
    reach = reach_of(loop, found.grid, found.heights[0])
    if reach * tau > DELAY_STEP * MAX_DELAY_POINTS:
        # Beyond the sweep, nothing bounds the gain below the norm; it may come within 1% of it.
        level, end = 1.01 * found.heights[0], DELAY_STEP * MAX_DELAY_POINTS / tau
        is_close = (
            reach_of(loop, found.grid, level) <= end or worst_gain_beyond(loop, found.grid, end) <= level
        )
        return Reading(float(found.heights[0]), "sweep" if is_close else "none", found.frequencies)
    disc = Disc(0j, max(reach, 1 / tau))
    if len(loop.A) + sum(map(disc.degree, loop.channels.taus)) > MAX_COLLOCATED:
        return Reading(float(found.heights[0]), "sweep", found.frequencies)
    found = highest_peak(loop, found, 0.0, loop.collocated(disc))
    return Reading(float(found.heights[0]), "hamiltonian", found.frequencies)
