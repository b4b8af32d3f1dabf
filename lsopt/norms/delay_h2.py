"""The H2 norm of a loop with delays, √(∫ ‖T(iω)‖² dω / π), by adaptive quadrature of the exact response.

The delays make the integrand f ripple for ever, while it falls only like 1/ω². So beyond the resonances, f is
replaced by a moving average Σ κₖ f(ω + k h), which has no ripple and can be integrated up to ∞. That changes
the integral only by a boundary term, which the weights below the cut make up for exactly.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.norms.high_frequency import direct_paths
from lsopt.norms.loop import ClosedLoop, points
from lsopt.norms.loop_roots import wall_of
from lsopt.norms.quantity import Reading
from lsopt.norms.sweep import delay_grid, distinct, grid_for

NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)

CHECKED = 1e-6
"""The relative error that the square of a checked norm may have."""

CUT = 20.0
"""The least ωτ, for the longest delay, beyond which the ripple is averaged."""

LOBE, WINDOW = 16.0, 2.2
"""Kaiser's parameter of the average, and its length in units of LOBE over the shortest lag in the ripple.
Then less than 1e-6 of that ripple remains."""

SAME_LAG = 1e-9
"""Delays that differ by less than this share make no beat."""

MAX_HALVINGS, _BATCH = 50, 2**21


class Effort(NamedTuple):
    tolerance: float
    panels: int
    """The most that are halved below the cut. Beyond it, each costs as much as the average has taps."""
    step: float
    """h times the longest delay τ, or less for a neutral loop. Lags up to 2πτ/step are averaged out."""
    taps: int


SEARCH, CHECK = Effort(1e-7, 600, 1.0, 150), Effort(1e-9, 20_000, 0.2, 4000)


def h2_surfaces(loop: ClosedLoop, gains: Gains) -> Surfaces:
    """d‖T‖² = (2/π) ∫ Re tr(Tᴴ H[z, a] dK H[y, w]) dω."""
    ports, gradient = replace(loop, m=0, p=0), np.zeros(gains.size)
    frequencies, weights, square, _ = _rule(loop, SEARCH)
    for part in _batches(frequencies.size, loop):
        H = ports.performance(s := points(frequencies[part]))
        adjoint = weights[part, None, None] * H[:, loop.z, loop.w].conj().transpose(0, 2, 1)
        M = H[:, : loop.p, loop.w] @ adjoint @ H[:, loop.z, : loop.m]
        gradient += gains.gradient(M.sum(axis=0).real.T, np.tensordot(s, M, 1).real.T)
    value = math.sqrt(square / math.pi)
    return Surfaces(np.array([value]), gradient[None] / (math.pi * (value or 1.0)))


def h2_reading(loop: ClosedLoop) -> Reading:
    if direct_paths(loop.D, loop.channels.size)[loop.z, loop.w].any():
        return Reading(math.inf, "quadrature", np.array([math.inf]))
    *_, square, error = _rule(loop, CHECK)
    check = "quadrature" if error <= CHECKED * square else "none"
    return Reading(math.sqrt(square / math.pi), check, np.empty(0))


def _rule(loop: ClosedLoop, effort: Effort) -> tuple[Array, Array, float, float]:
    """Frequencies and weights for ∫ ‖T‖² dω from 0 to ∞, that integral, and an estimate of its error."""
    taus, poles = loop.channels.taus, loop.poles
    h, kernel = _average(loop, effort)
    offsets = h * np.arange(kernel.size)
    resonant = poles.imag[poles.imag > 3 * np.abs(poles.real)]
    cut = max(CUT / taus.max(), 1.5 * resonant.max(initial=0))

    def squares(frequencies: Array) -> Array:
        parts = (loop.performance(points(frequencies[part])) for part in _batches(frequencies.size, loop))
        found = np.concatenate([(T.real**2 + T.imag**2).sum(axis=(1, 2)) for T in parts])
        if not np.isfinite(found).all():
            raise np.linalg.LinAlgError("the loop has a root on the axis")
        return found

    def share(frequencies: Array) -> Array:
        """What the averages leave of each frequency."""
        return 1 - np.append(0, kernel.cumsum())[np.searchsorted(cut + offsets, frequencies)]

    def averaged(u: Array) -> Array:
        """In the variable u = cut/ω."""
        return squares((cut / u[:, None] + offsets).ravel()).reshape(u.size, -1) @ kernel * cut / u**2

    grid = grid_for(loop)
    grid = delay_grid(loop, grid, cut) if effort is CHECK else np.append(0, grid[1::2])
    edges = distinct(np.append(grid[grid < cut], cut + offsets))
    low, low_weights, head, head_error = _adapted(
        lambda at: squares(at) * share(at), edges, effort.tolerance, 0.0, effort.panels
    )
    steps = math.ceil(math.log(max(np.abs(poles).max() / cut, 1), 4))
    edges = np.append(0, 4.0 ** np.arange(-steps, 1))
    u, weights, tail, error = _adapted(averaged, edges, effort.tolerance, head, effort.panels // kernel.size)
    return (
        np.append(low, cut / u[:, None] + offsets),
        np.append(low_weights * share(low), np.outer(weights * cut / u**2, kernel)),
        head + tail,
        head_error + error,
    )


def _average(loop: ClosedLoop, effort: Effort) -> tuple[float, Array]:
    """The step h, and weights κ that span the slowest ripple if so many taps can: a delay's, or a beat's."""
    taus, h = loop.channels.taus, effort.step / loop.channels.taus.max()
    lags = np.diff(np.unique(np.append(0, taus)))
    span = WINDOW * LOBE / lags[lags > SAME_LAG * taus.max()].min()
    if (wall := wall_of(loop, False)) is not None:
        # The echo of a neutral loop at the lag t has the size e^(t · chain).
        h = min(h, max(2 * math.pi * -wall.chain / LOBE, span / effort.taps))
    kernel = np.kaiser(min(math.ceil(span / h), effort.taps), LOBE)
    return h, kernel / kernel.sum()


def _adapted(
    f: Callable[[Array], Array], edges: Array, tolerance: float, rest: float, budget: int
) -> tuple[Array, Array, float, float]:
    """Nodes, weights, integral and error of Gauss's rule on panels, of which the worst are halved.

    The tolerance is relative to the integral plus `rest`.
    """

    def halves(a: Array, b: Array) -> tuple[Array, Array]:
        return np.append(a, (a + b) / 2), np.append((a + b) / 2, b)

    def rule(a: Array, b: Array) -> tuple[Array, Array]:
        radii = (b - a)[:, None] / 2
        return (a + b)[:, None] / 2 + radii * NODES, radii * WEIGHTS

    def integrals(a: Array, b: Array) -> Array:
        nodes, weights = rule(a, b)
        return (f(nodes.ravel()).reshape(nodes.shape) * weights).sum(axis=1)

    def panels(a: Array, b: Array, whole: Array) -> Array:
        """Rows of the ends, the integrals over the halves, and the error."""
        left, right = integrals(*halves(a, b)).reshape(2, -1)
        return np.column_stack([a, b, left, right, np.abs(left + right - whole)])

    table = panels(edges[:-1], edges[1:], integrals(edges[:-1], edges[1:]))
    for _ in range(MAX_HALVINGS):
        table = table[np.argsort(table[:, 4], kind="stable")]
        allowed = tolerance * (table[:, 2:4].sum() + rest)
        if table[:, 4].sum() <= allowed or budget <= 0:
            break
        is_rough = (table[:, 4].cumsum() > allowed / 2) & (table[:, 4] > table[-1, 4] / 1000)
        count = min(int(is_rough.sum()), budget)
        a, b, left, right, _ = table[-count:].T
        table, budget = (
            np.vstack([table[:-count], panels(*halves(a, b), np.append(left, right))]),
            budget - count,
        )
    nodes, weights = rule(*halves(table[:, 0], table[:, 1]))
    return nodes.ravel(), weights.ravel(), float(table[:, 2:4].sum()), float(table[:, 4].sum())


def _batches(count: int, loop: ClosedLoop) -> list[slice]:
    size = max(_BATCH // (loop.D.size + len(loop.A)), 1)
    return [slice(i, i + size) for i in range(0, count, size)]
