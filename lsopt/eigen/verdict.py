"""What rounding leaves known of an abscissa, and so of stability."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array

SAFETY = 4.0
"""First-order estimates are widened by this. Rounding scatters a k-fold eigenvalue on a circle, where each
estimate is at least 1/k of the radius and the spacing is 2π/k of it, so that widened discs overlap."""

LARGEST_CLUSTER = 16.0
"""How many widened estimates such a circle may be across, which serves up to a 32-fold eigenvalue."""

ACCURATE = 1e-7
"""A smaller relative error is not worth a factorization to sharpen, unless it reaches the axis."""

TIGHT, ISOLATED = 1e-9, 10.0
"""An error above this share of the lead is sharpened, if the nearest eigenvalue is so many errors away."""

LEFT_ERROR = 1e-2
"""The relative error that is allowed for in the entries of a left vector."""

RESOLVED = 0.1
"""An eigenvalue with a smaller relative error sets a time scale. An abscissa is noise if its error exceeds
both itself and this share of the leading time scale."""

MARGINAL = 1e-8
"""An abscissa that is zero to this share of the leading time scale is on the axis, like an integrator's."""

BISECTIONS, MAX_TESTS = 6, 200
"""Of the distance from one eigenvalue to the edge of its pseudospectrum, and in all."""


class Verdict(NamedTuple):
    error: float
    """How far rounding may have moved the abscissa, or the radius; infinite if it is noise."""
    stable: bool | None


def verdict(
    values: Array,
    errors: Array,
    is_clear: Callable[[complex], bool],
    discrete: bool = False,
    complete: bool = True,
    drift: Callable[[int], float] | None = None,
) -> Verdict:
    """Judge eigenvalues with Im λ ≥ 0, the leading one first. Unless `complete`, others may lead them.

    `errors` are first-order estimates, which fail where eigenvalues cluster. There `is_clear(s)` decides: it
    says whether no perturbation of the size of rounding puts an eigenvalue at s. For an isolated eigenvalue,
    `drift(i)` may give a sharper estimate of the error in its real part or modulus.
    """
    discs = _Discs(values, SAFETY * np.nan_to_num(errors, nan=np.inf, posinf=np.inf), is_clear, discrete)
    if drift is not None:
        discs.sharpen(drift)
    lead, lowest, highest = float(discs.leads[0]), discs.lowest(), discs.highest()
    error = max(highest - lead, lead - lowest)
    # The mode of a penalty sets no time scale: its error may exceed every decay rate of the plant.
    resolved = discs.sizes[discs.radii < RESOLVED * discs.sizes]
    scale = min(resolved[0], float(np.median(resolved))) if resolved.size else 0.0
    is_marginal = lowest <= 0 <= highest and error <= MARGINAL * scale
    stable = False if lowest >= 0 or is_marginal else True if complete and highest < 0 else None
    return Verdict(error if error <= max(abs(lead), RESOLVED * scale) else math.inf, stable)


def real_drift(
    value: complex,
    u: Array,
    v: Array,
    residual: Callable[[Array], Array],
    magnitudes: Callable[[Array], Array],
    discrete: bool,
    total: Callable[[Any], Any] = lambda local: local,
) -> float:
    """The first-order error in Re λ, or |λ|, from the residual (A − λE) v and from rounding each entry.

    Rounding errors are real. In a stiffness they move a lightly damped mode along the axis, and hardly across
    it: Re(uᵢ vⱼ) is small, which shows once v is turned to be as real as it can. `total` sums over ranks.
    """
    turn = np.exp(-0.5j * np.angle(total(v @ v)))
    u, v = u / turn * (np.exp(-1j * np.angle(value)) if discrete else 1), v * turn
    r = residual(v)
    rounding = np.abs(u.real) @ magnitudes(np.abs(v.real)) + np.abs(u.imag) @ magnitudes(np.abs(v.imag))
    return float(
        EPS * abs(value) + abs(total(u @ r).real) + total(EPS * rounding + LEFT_ERROR * np.abs(u) @ np.abs(r))
    )


def is_clear(
    solve: Callable[[Array], Array],
    solve_transposed: Callable[[Array], Array],
    start: Array,
    norm: Callable[[Array], Any],
    residual: float,
) -> bool:
    """Whether a matrix with rows of unit size stays regular under rounding, and under changes as large as the
    `residual` of its computed eigenvectors. The norm of its inverse comes from the power method."""
    x = start
    with np.errstate(all="ignore"):
        for operator in (solve, solve_transposed) * 2:
            x = operator(x / norm(x)).conj()
        return bool(SAFETY * (EPS + residual) * norm(x) < 1)


class _Discs:
    """Discs around computed eigenvalues that hold the true ones. A *lead* is Re λ, or |λ| − 1."""

    def __init__(
        self, values: Array, radii: Array, is_clear: Callable[[complex], bool], discrete: bool
    ) -> None:
        self.values, self.radii, self.is_clear, self.discrete = values, radii, is_clear, discrete
        self.leads = np.abs(values) - 1 if discrete else values.real
        self.sizes = np.abs(values - discrete)
        self.known: dict[complex, bool] = {}

    def sharpen(self, drift: Callable[[int], float]) -> None:
        """Narrow the isolated discs that matter. The second order is about radius² / gap."""
        matters = (self.leads + self.radii >= self.leads[0]) & (self.radii > TIGHT * np.abs(self.leads))
        for i in np.flatnonzero(matters):
            if (gap := self._gap(i)) > ISOLATED * (radius := self.radii[i]):
                self.radii[i] = min(radius, SAFETY * drift(i) + radius**2 / gap)

    def highest(self) -> float:
        """No true eigenvalue has a larger lead."""
        highest = float(self.leads[0])
        for i in np.flatnonzero(self.leads + self.radii > highest):
            reach = self.leads[i] + self.radii[i]
            if reach > highest and self._is_doubtful(i):
                if highest > self.leads[0] and self._is_clear_at(i, highest):
                    continue
                reach = highest + self._edge(i, highest, reach - highest)
                self.radii[i] = reach - self.leads[i]
            highest = max(highest, float(reach))
        return highest

    def lowest(self) -> float:
        """Some true eigenvalue has at least this lead."""
        lowest = -math.inf
        for i, (lead, radius) in enumerate(zip(self.leads, self.radii, strict=True)):
            if lead <= lowest or (i and lowest > self.leads[0] - 2 * (self.leads[0] - lead)):
                break
            if self._is_doubtful(i):
                radius = self._edge(i, lead, -LARGEST_CLUSTER * radius)
            lowest = max(lowest, float(lead - radius))
        return lowest

    def _is_doubtful(self, i: int) -> bool:
        """Whether the disc matters, and meets another, so that its estimate cannot be trusted."""
        radius = self.radii[i]
        return radius > min(ACCURATE * self.sizes[i], abs(self.leads[i])) and not self._gap(i) > 2 * radius

    def _gap(self, i: int) -> float:
        """The distance to the nearest other eigenvalue."""
        distances = np.abs(self.values - self.values[i])
        distances[i] = 2 * self.values[i].imag or math.inf
        return float(distances.min())

    def _edge(self, i: int, origin: float, step: float) -> float:
        """About the shortest way from the lead `origin` towards `origin + step` that ends in the clear."""
        side, extent = math.copysign(1, step), float(self.sizes.max()) or 1.0
        far = min(abs(step), 2 * extent)
        near = EPS * min(self.sizes[i] or extent, far)
        if not self._is_clear_at(i, origin + side * far):
            return abs(step)
        for _ in range(BISECTIONS + (far > 1e20 * near) * 4):
            middle = math.sqrt(near) * math.sqrt(far)
            near, far = (near, middle) if self._is_clear_at(i, origin + side * middle) else (middle, far)
        return far

    def _is_clear_at(self, i: int, lead: float) -> bool:
        value = self.values[i]
        s = complex((1 + lead) * np.exp(1j * np.angle(value)) if self.discrete else lead + 1j * value.imag)
        if s not in self.known:
            self.known[s] = len(self.known) < MAX_TESTS and self.is_clear(s)
        return self.known[s]
