"""Whether a small loop stays stable when each entry of its gain Q changes by up to a share R of itself.

With T the closed loop's response from the gain's output to its input, a change Δ puts a pole at s exactly if
det(I − Δ T(s)) = 0. The changes that are allowed, |Δ| ≤ R |Q|, are a box.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Performance, Plant
from lsopt.norms.level_set import crossings
from lsopt.norms.loop import ClosedLoop, OpenLoop, points
from lsopt.norms.mu import balancing, mu_bound
from lsopt.norms.sweep import NEAR_ACTIVE, climbed, distinct, grid_for, largest_singular_values

PEAKS, CLIMBS = 4, 1
"""The highest peaks that a step must respect, and the parabolas that refine each. No proof rests on them."""

SQUARINGS = 6
"""The Perron vectors are those of the 64th power."""

SAFETY = 1e-3
"""A bound must hold by this share, which is far more than rounding does to a frequency response."""

MAX_SCALINGS, SCALING_ACCURACY = 12, 1e-3
"""The Hamiltonian tests of one proof, and the relative accuracy to which the scalings of each are best."""

MOST_CORNER_GAINS, CORNER_WORK = 10, 2e7
"""All corners are solved for up to so many gains, while their number times the cube of the order is less."""

MAX_HALVINGS, MOST_PHASES = 60, 5e7
"""The budget of the sweep of the corners' phases: its depth, and the angles that it computes."""


class GainBox:
    """A small plant without delays under a static gain. Raises InputError if the plant is improper."""

    def __init__(self, plant: Plant) -> None:
        both_ports = Performance(plant.B, plant.C, plant.D, plant.D, plant.D)
        self.open = OpenLoop(replace(plant, performance=both_ports))

    def loop(self, Q: Array) -> ClosedLoop:
        """From w to z it is T, in continuous time. Raises LinAlgError unless it is stable."""
        loop = self.open.closed(Q).in_continuous_time()
        if not (loop.poles.real < 0).all():
            raise np.linalg.LinAlgError("the loop is not stable")
        return loop

    def corners_prove(self, Q: Array, R: float) -> bool:
        """Whether the corners of the box show all of it to be stable. False also if they are too many.

        The characteristic polynomial is affine in each gain, so its value at a point lies in the convex hull
        of the corners' values (the mapping theorem of Zadeh and Desoer). That hull excludes zero while their
        phases differ by less than π.
        """
        n, m, p, count = self.open.n, self.open.m, self.open.p, np.count_nonzero(Q)
        if count > MOST_CORNER_GAINS or 2**count * n**3 > CORNER_WORK:
            return False
        corners = np.zeros((2**count, m, p))
        corners[:, Q != 0] = Q[Q != 0] * (1 + R * np.array([*itertools.product((-1, 1), repeat=count)]))
        A, B, C, D = (
            self.open.S[i, j] for i in (np.s_[:n], np.s_[n : n + p]) for j in (np.s_[:n], np.s_[n : n + m])
        )
        algebraic = np.eye(m) - corners @ D
        if abs(np.sign(np.linalg.det(algebraic)).sum()) < len(corners):
            return False
        poles = np.linalg.eigvals(A + B @ np.linalg.solve(algebraic, corners) @ C).astype(complex)
        if self.open.dt is not None:
            with np.errstate(all="ignore"):
                poles = (poles - 1) / (poles + 1)
        return bool((poles.real < 0).all()) and _phases_agree(poles)


def peaks(loop: ClosedLoop, Q: Array) -> tuple[Array, Array]:
    """The frequencies of the highest peaks of the Perron root of |Q| |T(iω)|, and T at each.

    While R times that root is below 1, not even complex changes make I − Δ T singular.
    """

    def roots(frequencies: Array) -> Array:
        sizes = np.abs(loop.performance(points(frequencies)))
        return _perron(np.abs(Q) @ sizes if len(Q) <= Q.shape[1] else sizes @ np.abs(Q))[0]

    grid = grid_for(loop)
    heights = roots(grid)
    padded = np.concatenate([[-1], heights, [-1]])
    is_top = (heights >= padded[:-2]) & (heights > padded[2:]) & (heights >= NEAR_ACTIVE * heights.max())
    tops = np.flatnonzero(is_top)
    tops = tops[np.argsort(-heights[tops], kind="stable")[:PEAKS]]
    frequencies, inner = grid[tops], (tops > 0) & (tops < grid.size - 2) & (heights[tops] > 0)
    around = tops[inner, None] + np.arange(-1, 2)
    frequencies[inner] = climbed(roots, grid[around], heights[around], CLIMBS)[0]
    return frequencies, loop.performance(points(frequencies))


def log_peaks(loop: ClosedLoop, Q: Array) -> Surfaces:
    """The logarithms of those peaks, with gradients in the entries of Q, row by row. dT = T dQ T."""
    T = peaks(loop, Q)[1]
    roots, weights = _perron(np.abs(Q) @ np.abs(T))
    roots = np.maximum(roots, np.finfo(float).tiny)
    by_size = np.sign(Q) * (np.abs(T) @ weights).swapaxes(1, 2)
    by_response = (weights @ np.abs(Q)) * np.exp(-1j * np.angle(T)).swapaxes(1, 2)
    gradients = (by_size + (T @ by_response @ T).real.swapaxes(1, 2)) / roots[:, None, None]
    return Surfaces.joined([Surfaces(np.log(roots), gradients.reshape(len(T), -1))])


def bound_proves(loop: ClosedLoop, Q: Array, R: float) -> bool:
    """Whether at each frequency there are diagonal scalings a and b with R ‖a T b‖ ‖b⁻¹|Q| a⁻¹‖ < 1.

    The best scalings of one frequency serve all others but some intervals, whose ends a Hamiltonian matrix
    gives. The next scalings are taken within those, until none is left.
    """
    rows, columns = Q.any(axis=1), Q.any(axis=0)
    if not rows.any():
        return True
    sizes, (m, p) = np.abs(Q[np.ix_(rows, columns)]), (rows.sum(), columns.sum())
    B, C = loop.B[:, loop.w][:, rows], loop.C[loop.z][columns]
    D = loop.D[loop.z, loop.w][np.ix_(columns, rows)]
    loop = replace(loop, B=B, C=C, D=D, m=0, p=0)
    grid, frequency = grid_for(loop), peaks(loop, sizes)[0][0]
    edges, is_open = (
        np.zeros(1),
        np.ones(1, bool),
    )  # Each interval reaches from its edge to the next, or to ∞.
    for _ in range(MAX_SCALINGS):
        T = loop.performance(points(np.array([frequency])))[0]
        both = np.block([[np.zeros((m, m)), sizes], [T, np.zeros((p, p))]])
        a, b, level = _scaled_level(balancing(both[None])[0], sizes, R)
        if not np.linalg.norm(a * T * b, 2) < level / 2:  # Only a close call is worth the best scalings.
            a, b, level = _scaled_level(mu_bound(both[None], SCALING_ACCURACY).scalings[0], sizes, R)
        if not np.linalg.norm(a * T * b, 2) < level:
            return False
        finer = np.union1d(edges, crossings(replace(loop, B=B * b, C=a * C, D=a * D * b), level))
        edges, is_open = finer, is_open[np.searchsorted(edges, finer, "right") - 1]
        # One point decides an interval. The grid's serve as well, in case rounding has hidden a crossing.
        probes = distinct(np.concatenate([grid, (edges[:-1] + edges[1:]) / 2, 2 * edges[-1:]]))
        owners = np.searchsorted(edges, probes, "right") - 1
        gains = largest_singular_values(a * loop.performance(points(probes)) * b) * is_open[owners]
        is_open &= np.isin(np.arange(edges.size), owners[~(gains < level)])
        if not is_open.any():
            return True
        frequency = probes[gains.argmax()]
    return False


def suspect_corners(loop: ClosedLoop, Q: Array, directions: int) -> list[Array]:
    """The signs that move det(I − Δ T) furthest at a peak, to first order, in each of so many directions."""
    with suppress(np.linalg.LinAlgError):
        terms = Q * peaks(loop, Q)[1].swapaxes(1, 2)
        turns = np.exp(1j * math.pi * np.linspace(-0.5, 0.5, directions + 2)[1:-1])
        return [np.sign((turn * own).real) for own in terms for turn in sorted(turns, key=lambda t: -t.real)]
    return []


def _scaled_level(scalings: Array, sizes: Array, R: float) -> tuple[Array, Array, float]:
    """The column a and the row b, and the level below which ‖a T b‖ must stay."""
    a, b = scalings[len(sizes) :, None], 1 / scalings[: len(sizes)]
    return a, b, (1 - SAFETY) / (R * float(np.linalg.norm(sizes / b[:, None] / a.T, 2)))


def _perron(X: Array) -> tuple[Array, Array]:
    """Of a stack of nonnegative matrices: the largest eigenvalues, and W such that they change by tr W dX."""
    W, tiny = X, np.finfo(float).tiny
    for _ in range(SQUARINGS):
        W = W / (np.einsum("kij->k", W)[:, None, None] + tiny)
        W = W @ W
    W = W / (np.einsum("kii->k", W)[:, None, None] + tiny)
    return np.einsum("kij,kji->k", W, X), W


def _phases_agree(poles: Array) -> bool:
    """Whether the phases of stable monic polynomials, one to a row, differ by less than π at each frequency.

    Each phase rises with the frequency, so the ends of an interval bound it within: no peak can be missed.
    """
    rate, spent = float(np.exp(np.log(np.abs(poles)).mean())), 0
    lows, highs = np.zeros(1), np.full(1, math.pi / 2)  # The frequency is rate · tan(angle).

    def phases(angles: Array) -> Array:
        return np.array([np.angle(1j * rate * math.tan(angle) - poles).sum(axis=1) for angle in angles])

    for _ in range(MAX_HALVINGS):
        if (spent := spent + 2 * lows.size * poles.size) > MOST_PHASES:
            break
        below, above, most = phases(lows), phases(highs), (1 - SAFETY) * math.pi
        if (np.ptp(above, axis=1) >= most).any():
            break
        is_open = above.max(axis=1) - below.min(axis=1) >= most
        if not is_open.any():
            return True
        lows, highs = lows[is_open], highs[is_open]
        lows, highs = np.append(lows, (lows + highs) / 2), np.append((lows + highs) / 2, highs)
    return False
