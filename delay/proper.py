"""The algebraic part of a network: eliminated from a small one, and measured at s = ∞ in a large one."""

import math

import numpy as np

from lsopt.delay.network import Network, network_of
from lsopt.eigen.balance import scaled, scalings
from lsopt.eigen.dense import WELL_CONDITIONED, finite_count
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.reduction import Part
from lsopt.eigen.rightmost import HORIZON
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

ADVANCED = (
    "the system is of advanced type: a delayed signal is differentiated more often than the present state,"
    " so its roots reach arbitrarily far to the right"
)

_NOISE = 1e-11


def proper_network(plant: Plant) -> Network:
    """A small plant as a dense core with E = I and no derivative of w, in which every delay is a channel."""
    network = network_of(plant, plant.states)
    core = network.core
    A, B, C, D = dense(core.A), core.B, core.C, core.D
    H = np.zeros_like(B) if network.derivative is None else network.derivative
    if core.E is not None:
        left, right = scalings(A, core.E)
        A, E = scaled(A, left, right), scaled(dense(core.E), left, right)
        B, H, C = left[:, None] * B, left[:, None] * H, C * right
        if np.linalg.cond(E) < WELL_CONDITIONED:
            A, B, H = (np.linalg.solve(E, M) for M in (A, B, H))
        else:
            A, B, H, C, static = _finite_part(E, A, B, H, C)
            D = D + static
    # With ξ = x + H w, the derivative of w drops out of x' + H w' = A x + B w.
    return Network(Plant(A, B - A @ H, C, D - C @ H), network.channels)


def algebraic_feedthrough(pencil: Pencil) -> Array:
    """The limit of C (sE − A)⁻¹B at s = ∞, for a large plant whose E is singular."""
    near, far = (
        pencil.group.inner(pencil.sides[0].Ct, pencil.shifted(complex(factor * pencil.rate)).response(False))
        for factor in (math.sqrt(HORIZON), 100 * math.sqrt(HORIZON))
    )
    if (np.abs(far) > 10 * np.abs(near) + 1e-9 * np.abs(near).max(initial=0)).any():
        raise InputError(ADVANCED)
    # What is strictly proper falls a hundredfold between the two, and extrapolation removes it.
    return np.where(np.abs(far) > 0.1 * np.abs(near), (100 * far - near) / 99, 0)


def _finite_part(E: Array, A: Array, B: Array, H: Array, C: Array) -> tuple[Array, ...]:
    """Split C (sE − A)⁻¹(B − sH) into the like of it with E = I, and a constant."""
    try:
        finite = finite_count(A, E)
    except np.linalg.LinAlgError:
        raise InputError(f"the pencil (A, E) of the undelayed terms is singular, or {ADVANCED}") from None
    rate = np.linalg.norm(A) / (np.linalg.norm(E) or 1.0)
    shift = min(rate * np.array([0.37, 0.93, 2.3]), key=lambda shift: np.linalg.cond(shift * E - A))
    whole = Part.of(E, A, np.hstack([B, H]), C, shift)
    slow, instant = whole.split(lambda theta: np.argsort(np.argsort(-np.abs(theta))) < finite)
    b, h = np.hsplit(instant.b, 2)
    # With nilpotent T, C (I + (s − σ) T)⁻¹ (b − s h) is a polynomial in s, which has to be constant.
    at = [
        instant.C @ np.linalg.solve(np.eye(len(b)) + (s - shift) * instant.T, b - s * h)
        for s in (shift, 1j * rate)
    ]
    drive = np.linalg.norm(whole.b, axis=0).reshape(2, -1)
    size = np.outer(np.linalg.norm(C, axis=1), drive[0] + rate * drive[1])
    if (np.abs(at[1] - at[0]) > 1e3 * _NOISE * size).any():
        raise InputError(ADVANCED)
    static = np.where(np.abs(at[0]) > 1e-3 * _NOISE * size, at[0], 0)
    if finite == 0:  # A difference equation alone. One idle, fast state keeps the matrices from being empty.
        return -1e9 * np.ones((1, 1)), *np.zeros((2, 1, B.shape[1])), np.zeros((len(C), 1)), static
    A, both, C = slow.state_space(shift)
    return A, *np.hsplit(both, 2), C, static
