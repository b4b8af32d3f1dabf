"""Where a large plant may have a peak that neither its channels nor the check of stability point to.

A cascade can amplify a faint input by many orders of magnitude, at a frequency far from the rightmost poles.
Its residuals are as faint as that input, but Arnoldi's process from a random vector finds its poles.
Frequencies and poles are those of the plant's continuous-time form.
"""

import math

import numpy as np
from scipy import sparse

from lsopt.eigen.pencil import Pencil, Shifted, SingularShiftError, norm_bound
from lsopt.eigen.probe import probe
from lsopt.model.matrices import Array, Matrix

LIGHT = 0.3
"""Below this damping ratio a pole's peak is narrow enough to hide between the frequencies of `ladder`."""

RATIO, STEPS = 16.0, 60
"""Between two real shifts, and at each. A pole then lies within a factor of 4 of one, where each step brings
it out from a real spectrum by about a factor of 2, which leaves steps to spare for repeated poles."""

CONVERGED = 1e-3
"""The relative residual up to which a Ritz value stands for a pole."""

SYMMETRIC_A, SYMMETRIC_E = 1e-14, 1e-12
"""Relative skew parts that count as rounding. That of A bounds the frequencies, so it is the stricter."""

MAX_RUNGS = 12


def ladder(pencil: Pencil, gap: float) -> Array:
    """Frequencies from `gap` to as far as the resolvent may exceed a normal one's; none if it is symmetric.

    By Bendixson's theorem the skew part of A bounds the imaginary parts of its numerical range.
    """
    plant, E = pencil.plant, pencil.plant.E
    skew = sum(_skew(M) for M in (plant.A, *(delay.A for delay in plant.delays)) if M is not None)
    if E is not None and (_skew(E) > SYMMETRIC_E * pencil.norm_E or (E.diagonal() <= 0).any()):
        skew = pencil.norm_A
    if skew <= SYMMETRIC_A * pencil.norm_A:
        return np.empty(0)
    low, high = (gap, RATIO * skew / pencil.norm_E) if plant.dt is None else (min(gap, 0.1) / 2, 0.0)
    high = high or 1.5 / low  # As near to z = −1 as to z = 1, and no rung at z = ∞.
    if high <= low:
        return np.empty(0)
    return np.geomspace(low, high, min(math.ceil(math.log(high / low, RATIO)) + 1, MAX_RUNGS))


def poles_near(pencil: Pencil, rung: float) -> Array:
    """Poles of the open loop without its delays that show from the real shift `rung`."""
    is_discrete = pencil.plant.dt is not None
    shift = complex((1 + rung) / (1 - rung) if is_discrete else rung)
    try:
        shifted = Shifted(pencil, pencil.factor(shift), True)
    except SingularShiftError:
        return np.empty(0, complex)
    start, E = pencil.gaussian(13), pencil.sides[0].E
    look = probe(
        lambda x: shifted.solve(pencil.times(E, x), False),
        shift,
        np.empty((start.size, 0)),
        start,
        min(STEPS, pencil.n - 1),
        pencil.group,
    )
    if look is None:
        return np.empty(0, complex)
    poles = look.estimates[(look.residuals < CONVERGED) & np.isfinite(look.estimates)]
    return (poles - 1) / (poles + 1 + 1e-300) if is_discrete else poles


def lightly_damped(poles: Array, known: Array) -> Array:
    """The frequencies of such poles, but for those within a tenth of their half-width of a `known` one."""
    frequencies = []
    for pole in poles[(poles.imag > 0) & (np.abs(poles.real) < LIGHT * np.abs(poles))]:
        if not (np.abs(known - pole) < 0.1 * abs(pole.real)).any():
            frequencies.append(pole.imag)
            known = np.append(known, pole)
    return np.array(frequencies)


def _skew(M: Matrix) -> float:
    M = sparse.csr_array(M)
    return norm_bound(M - M.T) / 2
