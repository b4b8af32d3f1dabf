"""What rounding leaves known of an abscissa, and so of stability."""

import math
from collections.abc import Callable
from typing import NamedTuple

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
) -> Verdict:
    """Judge eigenvalues with Im λ ≥ 0, the leading one first. Unless `complete`, others may lead them.

    `errors` are first-order estimates, which fail where eigenvalues cluster. There `is_clear(s)` decides: it
    says whether no perturbation of the size of rounding puts an eigenvalue at s.
    """
    discs = _Discs(values, SAFETY * np.nan_to_num(errors, nan=np.inf, posinf=np.inf), is_clear, discrete)
    lead, lowest, highest = float(discs.leads[0]), discs.lowest(), discs.highest()
    error = max(highest - lead, lead - lowest)
    scale = next(iter(discs.sizes[discs.radii < RESOLVED * discs.sizes]), 0.0)
    is_marginal = lowest <= 0 <= highest and error <= MARGINAL * scale
    stable = False if lowest >= 0 or is_marginal else True if complete and highest < 0 else None
    return Verdict(error if error <= max(abs(lead), RESOLVED * scale) else math.inf, stable)


class _Discs:
    """Discs around computed eigenvalues that hold the true ones. A *lead* is Re λ, or |λ| − 1."""

    def __init__(
        self, values: Array, radii: Array, is_clear: Callable[[complex], bool], discrete: bool
    ) -> None:
        self.values, self.radii, self.is_clear, self.discrete = values, radii, is_clear, discrete
        self.leads = np.abs(values) - 1 if discrete else values.real
        self.sizes = np.abs(values - discrete)
        self.known: dict[complex, bool] = {}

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
        value, radius = self.values[i], self.radii[i]
        if radius <= min(ACCURATE * self.sizes[i], abs(self.leads[i])) or radius == 0:
            return False
        distances = np.abs(self.values - value)
        distances[i] = 2 * value.imag or math.inf
        return not distances.min() > 2 * radius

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
