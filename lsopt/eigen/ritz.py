"""What the Ritz values of a probe suggest about eigenvalues that have not been found."""

from collections.abc import Sequence

import numpy as np

from lsopt.eigen.modes import exponents
from lsopt.eigen.probe import Probe
from lsopt.model.matrices import Array

CONVINCING = 1e-4
"""The relative residual at which a Ritz value is taken to point to an eigenvalue."""

PROMISING = 1e-2
"""The relative residual up to which it may, if it is right of the line by many times its uncertainty."""

VISIBLE = 1e-7
"""Beside the largest Ritz value, a smaller one may be an infinite eigenvalue that rounding has moved."""


def suspects(look: Probe, line: float, radius: float, discrete: bool) -> Array:
    """Indices of the probe's converged Ritz values right of the line, rightmost first."""
    estimates = exponents(look.estimates, discrete)
    visible = (np.abs(look.ritz) > VISIBLE * np.abs(look.ritz[0])) & (np.abs(look.estimates) < 2 * radius)
    # Only in real arithmetic do they come in conjugate pairs.
    upper = (estimates.imag >= 0) | (look.shift.imag != 0) | (look.weights is not None)
    offsets = estimates - line
    uncertainties = look.uncertainties / (np.abs(look.estimates) if discrete else 1)
    is_credible = ((look.residuals < CONVINCING) & (uncertainties < PROMISING * np.abs(offsets))) | (
        (look.residuals < PROMISING) & (10 * uncertainties < offsets.real)
    )
    chosen = np.flatnonzero(is_credible & visible & upper & (estimates.real > line))
    return chosen[np.argsort(-estimates[chosen].real, kind="stable")]


def has_settled_left(look: Probe, index: int, line: float, discrete: bool) -> bool:
    return bool(look.residuals[index] < CONVINCING and exponents(look.estimates, discrete)[index].real < line)


def spacing_at(look: Probe, index: int, neighbour: int) -> float:
    """The distance from a Ritz value to the n-th nearest, or to the probe's shift if that is less."""
    estimates, target = look.estimates, look.estimates[index]
    distances = np.sort(np.abs(estimates[np.isfinite(estimates)] - target))
    return float(min(distances[min(neighbour, distances.size - 1)], abs(target - look.shift)) or abs(target))


def outline(probes: Sequence[Probe]) -> Array:
    """Ritz values trace the edge of the spectrum long before they converge."""
    estimates = np.concatenate([look.estimates for look in probes])
    return estimates[np.isfinite(estimates)]
