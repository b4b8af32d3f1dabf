"""The values of a delay at which a root lies on the imaginary axis, from the loop's return ratio L."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy  # It loads `optimize` on first use, which spares other runs 20 MB.

from lsopt.delay.loop_matrix import LoopMatrix
from lsopt.delay.return_ratio import ReturnRatio
from lsopt.delay.sweep import log_determinants
from lsopt.eigen.modes import EPS
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

RESOLUTION = 1e-9
"""Delays that agree to this relative accuracy count as one, and so do frequencies."""

BEND = 4.0
"""A curve may stray from its chord by this many times what it does at the middle. A corner needs two."""

SMALL_CHANGE = 0.6
"""A cell across which log det changes by less holds no zero. Around one it changes by at least π/2."""

MAX_PASSES = 120
MAX_CELLS = 400_000
_BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class Series:
    """Roots cross at ± i `frequency` when the parameter is `first`, and again after each `period`."""

    first: float
    frequency: float
    change: int | None = None
    """How many more roots lie in the right half-plane afterwards; None if that is not known."""
    period: float = math.inf

    def __iter__(self) -> Iterator[tuple[float, "Series"]]:
        yield self.first, self
        for k in count(1) if self.period < math.inf else ():
            yield self.first + k * self.period, self


def of_one_delay(ratio: Callable[[Array], Array], stretches: list[Array], noise: float) -> list[Series]:
    """All crossings of a delay τ in feedback with `ratio`, whose relative error is `noise`.

    They are where an eigenvalue λ of L(iω) has modulus one, and ωτ = arg λ + 2πk. If |λ| falls with ω, the
    roots move to the right as τ grows, for every k (Cooke and van den Driessche).
    """

    def levels(omega: Array) -> Array:
        """log |λ| in rising order, which is continuous; zero where rounding hides its sign."""
        moduli = np.sort(np.abs(np.linalg.eigvals(ratio(omega))))
        logs = np.log(moduli.clip(1e-2, 1e2))
        return np.where(np.abs(logs) > (noise + 100 * EPS * moduli[:, -1:]).clip(max=1e-3), logs, 0)

    def eigenvalues(omega: float) -> Array:
        values = np.linalg.eigvals(ratio(np.array([omega]))[0])
        return values[np.argsort(np.abs(values))]

    found: list[Series] = []
    for stretch in stretches:
        omega, logs = _resolved(levels, stretch, noise)
        known: list[float] = []
        for k, curve in enumerate(logs.T):
            w, signs = omega[curve != 0], np.sign(curve[curve != 0])
            for i in np.flatnonzero(np.diff(signs)):
                at = scipy.optimize.brentq(
                    lambda x, k=k: abs(eigenvalues(x)[k]) - 1, *w[i : i + 2], xtol=EPS * w[i]
                )
                # Eigenvalues of equal modulus keep their order only within one evaluation.
                known.append(at := next((own for own in known if abs(own - at) < 1e-3 * RESOLUTION * at), at))
                phase = float(np.angle(eigenvalues(at)[k])) % (2 * math.pi)
                phase = phase if phase > 10 * noise else 2 * math.pi  # Without the delay, it is marginal.
                found.append(Series(phase / at, at, 2 * int(signs[i]), 2 * math.pi / at))
    return found


def _resolved(levels: Callable[[Array], Array], omega: Array, noise: float) -> tuple[Array, Array]:
    """Halve the intervals until each curve is clear of zero, or crosses it nearly straight."""
    values, unsettled = levels(omega), np.arange(omega.size - 1)
    for _ in range(MAX_PASSES):
        if not unsettled.size:
            return omega, values
        if omega.size > MAX_CELLS:
            break
        middles = (omega[unsettled] + omega[unsettled + 1]) / 2
        left, middle, right = values[unsettled], levels(middles), values[unsettled + 1]
        stray = BEND * np.abs(middle - (left + right) / 2)
        room = np.where(left * right > 0, np.minimum(np.abs(left), np.abs(right)), np.abs(right - left) / 4)
        again = (stray > room + BEND * noise).any(axis=1) & (middles - omega[unsettled] > 1e-13 * middles)
        omega, values = np.insert(omega, unsettled + 1, middles), np.insert(values, unsettled + 1, middle, 0)
        firsts = (unsettled + np.arange(unsettled.size))[again]
        unsettled = np.sort(np.append(firsts, firsts + 1))
    raise SolverError("the loop's gain passes one at too many frequencies to follow")


def of_several_delays(ratio: ReturnRatio, stretches: list[Array], up_to: float) -> list[Series]:
    """The crossings up to a limit, of delays that are different shares c of the parameter τ.

    They are the zeros of det(I − L(iω) diag(e^(−icφ))) in the plane of ω and φ = ωτ. Cells of that plane are
    halved until the determinant changes little across them, or they have shrunk to a point.
    """
    cells, found = _first_cells(stretches, up_to, 0.5 / ratio.shares.sum()), []
    for _ in range(MAX_PASSES):
        middles = cells.mean(axis=2)
        widths = np.ptp(cells, axis=2) / np.maximum(middles, [0, 1e-3])
        is_point = widths.max(axis=1) < RESOLUTION / 100
        found.append(middles[is_point])
        cells, middles, widths = (own[~is_point] for own in (cells, middles, widths))
        if not cells.size:
            points = np.concatenate(found)
            return [Series(phase / w, w) for w, phase in points.tolist() if phase > 100 * ratio.noise]
        if len(cells) > MAX_CELLS:
            break
        logs = _logarithms(ratio, np.insert(cells, 1, middles, axis=2))
        values = np.exp(logs - logs.real.max(axis=(1, 2), keepdims=True))
        along = [np.abs(np.diff(values, axis=axis)).max(axis=(1, 2)) for axis in (1, 2)]
        is_open = ~(_distance(logs - logs[:, 1:2, 1:2]).max(axis=(1, 2)) < SMALL_CHANGE)
        # Halve the side along which the function itself changes most, unless that has become a point.
        side = np.where(
            widths.min(axis=1) < RESOLUTION / 1000, widths.argmax(axis=1), np.argmax(along, axis=0)
        )
        lower, upper, rows = cells.copy(), cells.copy(), np.arange(len(cells))
        lower[rows, side, 1] = upper[rows, side, 0] = middles[rows, side]
        cells = np.concatenate([lower[is_open], upper[is_open]])
        cells = cells[cells[:, 1, 0] <= cells[:, 0, 1] * up_to]
    raise SolverError(f"roots cross the axis too often to follow up to {up_to:g}: give a smaller --up-to")


def _first_cells(stretches: list[Array], up_to: float, step: float) -> Array:
    """Each is [[ω₀, ω₁], [φ₀, φ₁]]. The slivers around an undamped pole of L are left out."""
    bands = np.concatenate([np.empty((0, 2)), *(np.column_stack([w[:-1], w[1:]]) for w in stretches)])
    bands = bands[np.ptp(bands, axis=1) > 0.6 * RESOLUTION * bands[:, 1]]
    counts = np.ceil(bands[:, 1] * up_to / step)
    if counts.sum() > MAX_CELLS:
        raise SolverError(f"roots cross the axis too often to follow up to {up_to:g}: give a smaller --up-to")
    bands, index = np.repeat(bands, counts.astype(int), axis=0), np.concatenate([[], *map(np.arange, counts)])
    return np.stack([bands, np.minimum(step * (index[:, None] + [0, 1]), bands[:, 1:] * up_to)], axis=1)


def _logarithms(ratio: ReturnRatio, grids: Array) -> Array:
    """log det at the 3 × 3 points of each cell."""
    q, found = ratio.shares.size, []
    for batch in np.array_split(grids, min(len(grids), 9 * len(grids) * q**2 // _BATCH_ENTRIES + 1)):
        omega, place = np.unique(batch[:, 0], return_inverse=True)
        L = ratio(omega)[place.reshape(-1, 3, 1)]
        turns = np.exp(-1j * batch[:, None, 1, :, None, None] * ratio.shares)
        found.append(log_determinants(np.eye(q) - L * turns))
    return np.concatenate(found)


def _distance(change: Array) -> Array:
    return np.hypot(change.real, (change.imag + np.pi) % (2 * np.pi) - np.pi)


def through_zero(matrix_at: Callable[[float], LoopMatrix], zeros: int, up_to: float) -> list[Series]:
    """Where a real root passes the `zeros` that stay at the origin, so that det Δ(s) / s^zeros vanishes.

    That quotient is a polynomial in the parameter, and Cauchy's formula gives its values.
    """
    circle = np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)

    def quotient(tau: float, unit: float = 0.0) -> tuple[float, float]:
        matrix = matrix_at(tau)
        logs = matrix.logarithms(circle * (radius := 1e-2 / matrix.longest))
        size = float(logs.real.max())
        return float((np.exp(logs - size) / circle**zeros).real.mean()), size - zeros * math.log(
            radius
        ) - unit

    def value(tau: float, unit: float) -> float:
        share, size = quotient(tau, unit)
        return share * math.exp(size)

    taus = up_to * np.union1d(np.geomspace(1e-4, 1, 16), np.linspace(0, 1, 33)[1:])
    shares, sizes = np.array([quotient(tau) for tau in taus]).T
    return [
        Series(scipy.optimize.brentq(value, *taus[i : i + 2], (sizes[i],), xtol=EPS * up_to), 0.0)
        for i in np.flatnonzero(np.diff(np.sign(shares)))
    ]
