"""The peak over frequency of μ(M), for M = S − I/2 at a small plant's inputs. The disk margin is its inverse.

A sweep that follows the poles finds the peak. The Hamiltonian test then shows that there is no higher one, as
in Lawrence, Tits and Van Dooren (2000): the scalings of one frequency bound μ on whole intervals, and further
scalings are added until those cover the axis. Frequencies are those of the loop's continuous-time form.
"""

import math
from dataclasses import replace

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.plant import Performance, Plant
from lsopt.norms.channels import augmented
from lsopt.norms.high_frequency import reach_of, worst_phases
from lsopt.norms.level_set import crossings
from lsopt.norms.loop import ClosedLoop, OpenLoop, points
from lsopt.norms.mu import Bound, balancing, mu_bound, scaled
from lsopt.norms.quantity import Reading
from lsopt.norms.sweep import AROUND_POLE, delay_grid, distinct, grid_for, largest_singular_values

SLACK = 1e-4
"""A reading lies this share above the highest μ found, which covers the errors of the peak and the bound."""

MANY_INPUTS, ROUGH = 12, 1e-2
"""The scalings cost the fourth power of the inputs, so for more of them they are only this near the best."""

PER_DECADE = 12

NEAR_TOP, MAX_PEAKS = 0.8, 8
"""On a grid that follows the poles, a point below this share of the highest lies beside no higher peak."""

ZOOMS, ZOOM = 4, np.linspace(-1, 1, 9)
"""Each zoom narrows the bracket of a peak fourfold, and so leaves a sixteenth of the error."""

MAX_SCALINGS = 30

ON_ROOT = 1e-6
"""Where a zero mode remains a root, the sweep begins at this share of its lowest other frequency."""


def with_ports_only(plant: Plant, order: int) -> OpenLoop:
    """A small plant without its performance channels, ready to be closed by a controller of this order."""
    idle = Performance(np.zeros((plant.states, 1)), np.zeros((1, plant.states)))
    return OpenLoop(augmented(replace(plant, performance=idle), order))


def with_channels(loop: ClosedLoop, drive: Array, sense: Array, direct: Array) -> ClosedLoop:
    """In continuous time, with a new w, which adds `drive` w to a, and z = `sense` y + `direct` a."""
    loop = loop.in_continuous_time()
    m, p, d, v = loop.m, loop.p, loop.w.stop, loop.z.stop
    B, D = (np.hstack([M[:, :m], M[:, :m] @ drive, M[:, d:]]) for M in (loop.B, loop.D))
    C, D = (np.vstack([M[:p], sense @ M[:p], M[v:]]) for M in (loop.C, D))
    D[p : p + len(sense), : m + drive.shape[1]] += np.hstack([direct, direct @ drive])
    return replace(loop, B=B, C=C, D=D)


def at_inputs(loop: ClosedLoop, K: Array, inputs: int) -> ClosedLoop:
    """The loop under the gain K, with M = K H[y, a] + I/2 from w to z. Further rows of K are states."""
    chosen = np.eye(len(K))[:inputs]
    return with_channels(loop, chosen.T, K[:inputs], chosen / 2)


def bound_of(M: Array, accuracy: float = SLACK / 100, start: Array | None = None) -> Bound:
    return mu_bound(M, accuracy if M.shape[1] <= MANY_INPUTS else ROUGH, start)


def rough_bound(M: Array) -> Array:
    """From balancing alone. It is a few percent above the best bound, and much cheaper."""
    return largest_singular_values(scaled(M, balancing(M)))


def responses(loop: ClosedLoop, frequencies: Array) -> Array:
    """From w to z. Raises LinAlgError."""
    M = loop.performance(points(frequencies))
    if not np.isfinite(M).all():
        raise np.linalg.LinAlgError("the loop has a pole on the axis")
    return M


def local_maxima(heights: Array, share: float, most: int) -> Array:
    """The indices of those above a share of the highest, which comes first."""
    padded = np.concatenate([[-1], heights, [-1]])
    tops = np.flatnonzero(
        (heights >= padded[:-2]) & (heights > padded[2:]) & (heights >= share * heights.max())
    )
    return tops[np.argsort(-heights[tops], kind="stable")[:most]]


def even_grid(loop: ClosedLoop) -> Array:
    """From well below the slowest pole to well above the fastest."""
    low, high = grid_for(loop)[[1, -2]]
    return np.geomspace(low, high, math.ceil(PER_DECADE * math.log10(high / low)) + 1)


def resolving_grid(loop: ClosedLoop, hints: Array, zero_root: bool = False) -> Array:
    """Frequencies that resolve every resonance, however faint, and the ripple of the delays."""
    poles = loop.poles
    resonant = poles[poles.imag > np.abs(poles.real)]
    beside = (resonant.imag[:, None] + np.abs(resonant.real)[:, None] * AROUND_POLE).ravel()
    grid = distinct(np.concatenate([[0, math.inf], even_grid(loop), beside[beside > 0], hints]))
    if loop.channels.size:
        grid = delay_grid(loop, grid[1:], 0.0)
        M = responses(loop, grid)
        heights = rough_bound(M)
        level = rescaled(loop, balancing(np.abs(M).mean(axis=0)[None])[0])
        grid = delay_grid(loop, grid, reach_of(level, grid, float(heights.max())))
        grid = np.append(ON_ROOT * grid[0] if zero_root else 0, grid)
    return grid


def rescaled(loop: ClosedLoop, d: Array) -> ClosedLoop:
    """With D M D⁻¹ in place of M."""
    rows, columns = np.ones(len(loop.C)), np.ones(loop.B.shape[1])
    rows[loop.z], columns[loop.w] = d, 1 / d
    return replace(loop, B=loop.B * columns, C=rows[:, None] * loop.C, D=rows[:, None] * loop.D * columns)


def swept(loop: ClosedLoop, grid: Array) -> Reading:
    """The peaks of μ on a resolving grid, refined. Raises LinAlgError."""
    M = responses(loop, grid)
    heights, is_rough = rough_bound(M), np.full(grid.size, M.shape[1] > 2)
    # Only points that may lie beside the highest peak are worth their best scalings.
    share, top = NEAR_TOP if M.shape[1] <= MANY_INPUTS else 1.0, 0.0
    while (doubts := np.flatnonzero(is_rough & (heights > share * top))).size:
        doubts = doubts[np.argsort(-heights[doubts])[: None if top and share < 1 else 3]]
        heights[doubts], is_rough[doubts] = bound_of(M[doubts]).values, False
        top = float(heights[~is_rough].max())
    tops = local_maxima(heights, NEAR_TOP, MAX_PEAKS if share < 1 else 2)
    frequencies, heights = grid[tops], heights[tops]
    last = np.isfinite(grid).sum() - 1
    inner = np.flatnonzero((tops > 0) & (tops <= last))
    brackets = grid[tops[inner] - 1], grid[tops[inner]], grid[np.minimum(tops[inner] + 1, last)]
    frequencies[inner], heights[inner] = _zoomed(loop, *brackets)
    if loop.channels.size:  # At frequencies so high, the delays may have any phases.
        limit = loop.response(points(np.array([math.inf])), worst_phases(loop))[:, loop.z, loop.w]
        frequencies, heights = np.append(frequencies, math.inf), np.append(heights, bound_of(limit).values)
    order = np.argsort(-heights, kind="stable")
    return Reading(float(heights.max()) * (1 + SLACK), "sweep", frequencies[order])


def verified(loop: ClosedLoop, reading: Reading) -> Reading:
    """After the Hamiltonian test, for a loop without delays. It stays a sweep if the test does not end."""
    scalings, edges, worst = [], np.zeros(1), responses(loop, reading.frequencies[:1])
    for _ in range(MAX_SCALINGS):
        scalings.append(bound_of(worst).scalings[0])
        edges = distinct(np.append(edges, crossings(rescaled(loop, scalings[-1]), reading.value)))
        ends = np.append(edges[1:], 4 * edges[-1] or 1.0)
        middles = np.where(edges > 0, np.sqrt(edges * ends), ends / 2)
        M = responses(loop, middles)
        heights = np.min([largest_singular_values(scaled(M, d)) for d in scalings], axis=0)
        if heights[i := int(heights.argmax())] < reading.value:
            return replace(reading, check="hamiltonian")
        worst = M[[i]]
        if bound_of(worst).values[0] * (1 + SLACK / 2) > reading.value:
            at, height = _zoomed(loop, edges[[i]], middles[[i]], ends[[i]])
            reading = Reading(float(height[0]) * (1 + SLACK), "sweep", np.append(at, reading.frequencies))
            scalings, edges, worst = [], np.zeros(1), responses(loop, at)
    return reading


def _zoomed(loop: ClosedLoop, left: Array, middle: Array, right: Array) -> tuple[Array, Array]:
    """The place and the height of the maximum within each bracket."""
    rows, heights = np.arange(middle.size), np.zeros((middle.size, 1))
    for _ in range(ZOOMS if middle.size else 0):
        trials = middle[:, None] + ZOOM * np.where(
            ZOOM < 0, (middle - left)[:, None], (right - middle)[:, None]
        )
        heights = bound_of(responses(loop, trials.ravel())).values.reshape(trials.shape)
        best = heights.argmax(axis=1)
        left, middle, right = (trials[rows, np.clip(best + step, 0, ZOOM.size - 1)] for step in (-1, 0, 1))
    return middle, heights.max(axis=1)
