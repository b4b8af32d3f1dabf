"""The peaks of μ(S − I/2) as a function of the gains, quickly enough for the search.

The response H₀ from a to y is computed once, on a fixed grid, under a stabilizing gain K₀. Under any other it
is H = H₀ (I − (K − K₀) H₀)⁻¹, so an evaluation costs the same for any number of states. A peak is the vertex
of a parabola through log μ at three neighbours.
"""

import math

import numpy as np

from lsopt.model.errors import LsoptError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.norms.disk import (
    ON_ROOT,
    SLACK,
    bound_of,
    even_grid,
    local_maxima,
    responses,
    with_channels,
    with_ports_only,
)
from lsopt.norms.hinf import SEARCH_REACH
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.mu import balancing, scaled
from lsopt.norms.sweep import AROUND_POLE, delay_grid, distinct, largest_singular_values

BEYOND = 10.0 ** np.arange(0.2, 4, 0.2)
"""Other gains move the poles, so the grid goes on by these factors at both ends."""

ACCURACY = 1e-3
"""Of the scalings where σ₁ is multiple. Elsewhere they are far better, and they never understate μ."""

NEAR_ACTIVE, MAX_PEAKS = 0.7, 4
AROUND_WATCHED = np.array([0.96, 1, 1.04])

FOLLOWED, LIGHT = 60, 0.15
"""Up to so many states, the frequency of each pole with a lower damping ratio than this is looked at too."""


class DiskFigure:
    """`reference` are the variables of K₀, and `watched` the frequencies at which checks have found peaks.

    If the controller's delay is a variable, the plant has that of the reference.
    """

    def __init__(self, plant: Plant, gains: Gains, reference: Array, watched: Array) -> None:
        self.gains, self.D = gains, plant.D
        self.reference, self.delay = gains.matrix(reference), gains.delay(reference)
        self.open = with_ports_only(plant, len(self.reference) - plant.inputs)
        m, p = gains.shape
        self.loop = with_channels(self.open.closed(self.reference), np.eye(m), np.eye(p), np.zeros((p, m)))
        self.grid = _grid(self.loop, watched, plant.zero_modes > 0)
        self.H = responses(self.loop, self.grid)
        self.watched = np.searchsorted(self.grid, watched * (1 - 1e-12)).clip(max=self.grid.size - 1)

    def evaluate(self, x: Array) -> Surfaces:
        K = self.gains.matrix(x)
        try:
            if close_feedthrough(K, self.D).is_fragile:
                return Surfaces.undefined(x.size)
            surfaces = self._peaks(K, x)
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        is_finite = np.isfinite(surfaces.values).all() and np.isfinite(surfaces.gradients).all()
        return surfaces if is_finite else Surfaces.undefined(x.size)

    def _peaks(self, K: Array, x: Array) -> Surfaces:
        m, size, identity = self.gains.inputs, self.grid.size, np.eye(len(K))
        resonances = self._resonances(K)
        H = np.concatenate([self.H, responses(self.loop, resonances)]) if resonances.size else self.H
        s = 1j * np.nan_to_num(np.append(self.grid, resonances), posinf=0)
        lags = np.exp(-np.outer(s, np.arange(len(K)) < m) * (self.gains.delay(x) - self.delay))[:, :, None]
        H = H @ np.linalg.inv(identity - (lags * K - self.reference) @ H)
        S = identity[:m] + (lags * K)[:, :m] @ H
        M = S[:, :, :m] - identity[:m, :m] / 2
        d = balancing(M)
        rough = largest_singular_values(scaled(M, d))
        tops = np.append(local_maxima(rough[:size], NEAR_ACTIVE, MAX_PEAKS), self.watched)
        tops = np.unique(np.append(tops, np.arange(size, len(M))))
        tops = tops[rough[tops] >= NEAR_ACTIVE * rough.max()]
        is_inner = (tops > 1) & (tops < size - 2)
        triples = tops[:, None] + np.outer(is_inner, [-1, 0, 1])
        at, where = np.unique(triples, return_inverse=True)
        bound, where = bound_of(M[at], ACCURACY, d[at]), where.reshape(triples.shape)
        # M changes by S dK H.
        by_entries = S[at].transpose(0, 2, 1) @ bound.gradients @ H[at, :, :m].transpose(0, 2, 1)
        gains, pairs = self.gains.at(x), zip(s[at], lags[at] * by_entries, strict=True)
        slopes = np.array([gains.gradient(own.real, (point * own).real) for point, own in pairs])
        slopes /= bound.values[:, None]
        logs, weights = np.log(bound.values)[where], np.tile([0.0, 1.0, 0.0], (tops.size, 1))
        weights[is_inner] = _vertex_weights(self.grid[triples[is_inner]], logs[is_inner])
        values = np.exp((weights * logs).sum(axis=1)) * (1 + SLACK)
        gradients = values[:, None] * np.einsum("ij,ijk->ik", weights, slopes[where])
        return Surfaces.joined([Surfaces(values, gradients)])

    def _resonances(self, K: Array) -> Array:
        if self.open.n > FOLLOWED or self.open.channels.size:
            return np.empty(0)
        poles = np.linalg.eigvals(self.open.closed(K).in_continuous_time().A)
        return poles.imag[-poles.real < LIGHT * poles.imag].clip(min=0)


def _grid(loop: ClosedLoop, watched: Array, zero_root: bool) -> Array:
    even = even_grid(loop)
    light = loop.poles[np.abs(loop.poles.real) < LIGHT * loop.poles.imag]
    beside = (light.imag[:, None] + np.abs(light.real)[:, None] * AROUND_POLE).ravel()
    grid = distinct(np.concatenate([even[0] / BEYOND, even, even[-1] * BEYOND, beside[beside > 0]]))
    if loop.channels.size:
        grid = delay_grid(loop, grid[grid >= even[0]], SEARCH_REACH / loop.channels.taus.max())
    ends = [ON_ROOT * grid[0] if zero_root else 0, math.inf]
    return distinct(np.concatenate([ends, grid, np.outer(watched, AROUND_WATCHED).ravel()]))


def _vertex_weights(x: Array, f: Array) -> Array:
    """Lagrange's weights for the maximum, between the outer points, of the parabola through each row."""
    a, b, c = x.T
    left, right = (f[:, 1] - f[:, 0]) / (b - a), (f[:, 2] - f[:, 1]) / (c - b)
    is_concave = left > right
    vertex = (a + b) / 2 + left * (c - a) / (2 * np.where(is_concave, left - right, 1))
    t = np.where(is_concave, vertex.clip(a, c), np.where(f[:, 0] > f[:, 2], a, c))
    others = ((b, c), (a, c), (a, b))
    return np.column_stack(
        [(t - u) / (own - u) * (t - v) / (own - v) for own, (u, v) in zip(x.T, others, strict=True)]
    )
