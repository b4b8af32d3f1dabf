"""Degrees of freedom that a structure's stiffness holds by a penalty, but not its damping.

Each is an oscillator so fast that rounding hides its decay, and with it the abscissa. A penalty in the
damping too moves its poles far out on the real axis, and no other pole by more than rounding.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lsopt.eigen.second_order import kinematics_of
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

PENALTY = 1e12
"""A penalty exceeds by this factor the rest of its row, and the median stiffness per mass."""

LIGHT = 1e-6
"""A larger damping ratio is resolved as it is. One that is not positive is never changed."""

CREEP = 1e3
"""The slower of the two real poles lies at this multiple of the median frequency."""


def with_damped_penalties(plant: Plant) -> Plant:
    positions, velocities, factors = kinematics_of(plant.A, plant.E)
    if plant.dt is not None or not positions.size:
        return plant
    A = sparse.csr_array(plant.A)
    masses = np.ones(positions.size) if plant.E is None else plant.E.diagonal()[velocities]
    stiffness = A[velocities][:, positions] @ sparse.diags_array(factors)
    own = stiffness.diagonal()
    others = abs(stiffness - sparse.diags_array(own)).sum(axis=1)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(-own / masses, posinf=0.0)
        ratios = -A.diagonal()[velocities] / (2 * masses * np.sqrt(squares))
    typical = float(np.median(np.abs(squares)))
    held = (others > 0) & (np.abs(own) / PENALTY > others) & (squares / PENALTY > typical) & (typical > 0)
    held &= (ratios > 0) & (ratios < LIGHT)
    if held.any():
        held &= ~_in_a_loop(plant, positions, velocities)
    if not held.any():
        return plant
    damping = own[held] / (CREEP * np.sqrt(typical))
    return replace(plant, A=plant.A + sparse.csr_array((damping, (velocities[held],) * 2), A.shape))


def _in_a_loop(plant: Plant, positions: Array, velocities: Array) -> Array:
    """Those that are both driven and seen, by feedback, a delayed term or a norm's channels."""
    into: list[Matrix | None] = [plant.B]
    out_of: list[Matrix | None] = [plant.C]
    for delay in plant.delays:
        into, out_of = [*into, delay.A, delay.H, delay.B], [*out_of, delay.A, delay.H, delay.C]
    if plant.performance is not None:
        into, out_of = [*into, plant.performance.B1], [*out_of, plant.performance.C1]
    driven, seen = (
        np.sum([abs(M).sum(axis=axis) for M in matrices if M is not None], axis=0) > 0
        for axis, matrices in ((1, into), (0, out_of))
    )
    return driven[velocities] & (seen[positions] | seen[velocities])
