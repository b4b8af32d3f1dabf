"""The algebraic part of a network: eliminated from a small one, and measured at s = ∞ in a large one."""

import math

import numpy as np

from lsopt.delay.network import Network, network_of
from lsopt.eigen.balance import scaled, scalings
from lsopt.eigen.dense import WELL_CONDITIONED
from lsopt.eigen.infinite import finite_count
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.reduction import Part
from lsopt.eigen.schur import diagonal_eigenvalues
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

ADVANCED = (
    "the system is of advanced type: a delayed signal is differentiated more often than the present state,"
    " so its roots reach arbitrarily far to the right"
)

_NOISE = 1e-11
"""The relative size of what rounding leaves of a term that should vanish."""

GROWING, GROWING_FLOOR = 10, 1e-9
"""Over two decades of s a proper term stays level and an improper one grows a hundredfold: the first lies
halfway. The second is the share of the largest entry below which growth is rounding."""

FAR = 1e4
"""So far beyond the fastest dynamics, a large plant's transfer function is taken to be near its limit."""

FAST, GAP = 1e7, 1e4
"""A mode counts as instant if it is FAST times quicker than the shortest delay and the slowest mode, and GAP
times quicker than each mode that does not. Beside it, rounding would leave the slow modes few digits."""

SWEEPS = 100


def proper_network(plant: Plant) -> Network:
    """A small plant as a dense core with E = I and no derivative of w, in which every delay is a channel."""
    network = network_of(plant, plant.states)
    if network.core.E is None:
        return _explicit(network)
    return _explicit(_rescaled(network, *scalings(network.core.A, network.core.E)))


def slow_and_exact(plant: Plant) -> tuple[Network, Network | None]:
    """Like `proper_network`, with the fast modes taken for instant; and as given, if the two differ."""
    network = network_of(plant, plant.states)
    core, m, p = network.core, network.inputs, network.outputs
    A, E = np.abs(dense(core.A)), np.eye(core.states) if core.E is None else np.abs(dense(core.E))
    terms = A + np.abs(core.B[:, m:]) @ np.abs(core.C[p:])
    quickest = 1 / network.channels.taus.min(initial=network.longest)
    left, right = _equilibrated(terms + E / network.longest)
    with np.errstate(all="ignore"):
        rates = (terms @ right) / (E @ right)
    is_fast = ~(rates <= FAST * quickest)
    if core.E is None and not is_fast.any():
        return _explicit(network), None
    if not is_fast.any():
        exact = _rescaled(network, *scalings(core.A, core.E))
        if np.linalg.cond(dense(exact.core.E)) < WELL_CONDITIONED:
            return _explicit(exact), exact
    usual = rates[~is_fast & (rates > 0)]
    rate = float(np.median(usual)) if usual.size else quickest
    left, right = _equilibrated(terms + rate * E)
    exact = _rescaled(network, left, right)
    return _explicit(exact, rate, FAST * quickest), exact


def _equilibrated(M: Array) -> tuple[Array, Array]:
    """Powers of two that give the rows and columns of M ≥ 0 about unit sums, by Sinkhorn's iteration."""
    left, right = np.ones((2, len(M)))
    for _ in range(SWEEPS):
        rows, columns = left * (M @ right), right * (left @ M)
        left, right = left / np.sqrt(rows + (rows == 0)), right / np.sqrt(columns + (columns == 0))
    return np.exp2(np.rint(np.log2(left))), np.exp2(np.rint(np.log2(right)))


def _rescaled(network: Network, left: Array, right: Array) -> Network:
    core, H = network.core, network.derivative
    E = np.eye(core.states) if core.E is None else dense(core.E)
    A, E = scaled(dense(core.A), left, right), scaled(E, left, right)
    core = Plant(A, left[:, None] * core.B, core.C * right, core.D, E=E)
    return Network(core, network.channels, None if H is None else left[:, None] * H)


def _explicit(network: Network, rate: float | None = None, fastest: float = math.inf) -> Network:
    """`rate` is that of the usual dynamics, and modes beyond `fastest` may be taken for instant."""
    core = network.core
    A, B, C, D, E = dense(core.A), core.B, core.C, core.D, core.E
    H = np.zeros_like(B) if network.derivative is None else network.derivative
    if E is not None and np.linalg.cond(E) < WELL_CONDITIONED:
        A, B, H = (np.linalg.solve(E, M) for M in (A, B, H))
    elif E is not None:
        rate = rate or float(np.linalg.norm(A) / (np.linalg.norm(E) or 1.0))
        A, B, H, C, static = _finite_part(E, A, B, H, C, rate, fastest)
        D = D + static
    # With ξ = x + H w, the derivative of w drops out of x' + H w' = A x + B w.
    return Network(Plant(A, B - A @ H, C, D - C @ H), network.channels)


def algebraic_feedthrough(pencil: Pencil) -> Array:
    """The limit of C (sE − A)⁻¹B at s = ∞, for a large plant whose E is singular."""
    near, far = (
        pencil.group.inner(pencil.sides[0].Ct, pencil.shifted(complex(factor * pencil.rate)).response(False))
        for factor in (FAR, 100 * FAR)
    )
    if (np.abs(far) > GROWING * np.abs(near) + GROWING_FLOOR * np.abs(near).max(initial=0)).any():
        raise InputError(ADVANCED)
    # What is strictly proper falls a hundredfold between the two, and extrapolation removes it.
    return np.where(np.abs(far) > 0.1 * np.abs(near), (100 * far - near) / 99, 0)


def _finite_part(
    E: Array, A: Array, B: Array, H: Array, C: Array, rate: float, fastest: float
) -> tuple[Array, ...]:
    """Split C (sE − A)⁻¹(B − sH) into the like of it with E = I, and a constant."""
    try:
        finite = finite_count(A, E)
    except np.linalg.LinAlgError:
        raise InputError(f"the pencil (A, E) of the undelayed terms is singular, or {ADVANCED}") from None
    shift = min(rate * np.array([0.37, 0.93, 2.3]), key=lambda shift: np.linalg.cond(shift * E - A))
    whole = Part.of(E, A, np.hstack([B, H]), C, shift)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        speeds = np.sort(1 / np.abs(diagonal_eigenvalues(whole.T)))[:finite]
        is_cut = (speeds[1:] > GAP * speeds[:-1]) & (speeds[1:] > max(fastest, FAST * speeds[:1].sum()))
    finite = int(np.flatnonzero(is_cut).min(initial=finite - 1)) + 1
    slow, instant = whole.split(lambda theta: np.argsort(np.argsort(-np.abs(theta))) < finite)
    b, h = np.hsplit(instant.b, 2)
    # With nilpotent T, C (I + (s − σ) T)⁻¹ (b − s h) is a polynomial in s, which has to be constant.
    at = [
        instant.C @ np.linalg.solve(np.eye(len(b)) + (s - shift) * instant.T, b - s * h)
        for s in (shift, 1j * rate)
    ]
    drive = np.linalg.norm(whole.b, axis=0).reshape(2, -1)
    size = np.outer(np.linalg.norm(C, axis=1), drive[0] + rate * drive[1])
    lag = 10 * rate / speeds[finite] if finite < speeds.size else 0.0  # Of the fast modes, at that rate.
    if (np.abs(at[1] - at[0]) > (1e3 * _NOISE + lag) * size).any():
        raise InputError(ADVANCED)
    static = np.where(np.abs(at[0]) > 1e-3 * _NOISE * size, at[0], 0)
    if finite == 0:  # A difference equation alone. One idle, fast state keeps the matrices from being empty.
        return -1e9 * np.ones((1, 1)), *np.zeros((2, 1, B.shape[1])), np.zeros((len(C), 1)), static
    A, both, C = slow.state_space(shift)
    return A, *np.hsplit(both, 2), C, static
