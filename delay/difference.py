"""The difference equation v(t) = M w(t) that a neutral or delay-algebraic system contains.

Its roots form vertical chains, whose position jumps under arbitrarily small changes of the delays. The strong
abscissa (Hale and Verduyn Lunel) is the worst case: the r at which the spectral radius of M e^(−rτ + iθ),
maximized over one phase θ for each delay, equals one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lsopt.delay.chebyshev import Channels
from lsopt.model.matrices import Array

MAX_STEPS = 200
CLIMBS = 4
"""The best so many samples of the phases are refined."""

NEGLIGIBLE = 1e-100
"""The chain of a smaller gain lies left of every line that is ever counted, where e^(−sτ) nears overflow."""


@dataclass(frozen=True, eq=False)
class Chain:
    """The strong abscissa, which changes by Re(left · dM · right), and the phase of each channel there."""

    abscissa: float
    left: Array
    right: Array
    phases: Array


def on_cycles(pattern: Array) -> Array:
    """Which nodes of a directed graph can reach themselves."""
    reach = (pattern != 0).astype(np.float32)
    for _ in range(max(len(reach), 1).bit_length()):
        reach = np.minimum(reach + reach @ reach, 1)
    return reach.diagonal() > 0


def strong_chain(M: Array, channels: Channels, samples: int) -> Chain | None:
    """None if the system is retarded. The phases are sampled `samples` times for each delay, then refined."""
    live = on_cycles(M) if M.any() else np.zeros(len(M), bool)
    if not live.any():
        return None
    M, taus = M[np.ix_(live, live)], channels.taus[live]
    groups = np.unique(channels.groups[live], return_inverse=True)[1]
    phases, r, best = phase_samples(groups, samples), 0.0, None
    for _ in range(3):  # Which phases are worst depends on r, so sample again where the last climb ended.
        radii = np.abs(np.linalg.eigvals(M * np.exp(1j * phases - r * taus)[:, None, :])).max(axis=1)
        if not radii.max() > max(1e-14 * np.abs(M * np.exp(-r * taus)).max(), NEGLIGIBLE):
            break
        climbs = [_climb(M, taus, groups, start, r) for start in phases[np.argsort(-radii)[:CLIMBS]]]
        top = max(climbs, key=lambda chain: chain.abscissa)
        if best is not None and top.abscissa <= best.abscissa + 1e-12 / taus.max():
            break
        best, r = top, top.abscissa
        if groups.max() == 0:
            break
    if best is None:
        return None
    spread = np.eye(live.size)[:, live]
    return Chain(best.abscissa, spread @ best.left, spread @ best.right, spread @ best.phases)


def phase_samples(groups: Array, samples: int) -> Array:
    """Phases for each channel, equal within a group. A common phase changes no modulus, so the first is 0."""
    free = int(groups.max())
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (samples * free + 1, free + 1))
    angles[0], angles[:, 0] = 0, 0
    return angles[:, groups]


def _climb(M: Array, taus: Array, groups: Array, phases: Array, r: float) -> Chain:
    """Turn each delay's share of the dominant eigenvalue μ into line with it, and solve |μ| = 1 by Newton."""
    damping, last = 1.0, -math.inf
    for _ in range(MAX_STEPS):
        weights = np.exp(1j * phases - r * taus)
        values, U, V = linalg.eig(M * weights, left=True, check_finite=False)
        i = np.abs(values).argmax()
        overlap = np.vdot(U[:, i], V[:, i])
        left, right = U[:, i].conj() / (overlap if abs(overlap) > 1e-14 else 1e-14), V[:, i]
        shares = left * right  # d log μ = Σ shares · d log(weights)
        slope = float(np.clip(shares.real @ taus, taus.min(), taus.max() * 4))
        root = r + math.log(max(abs(values[i]), 1e-300)) / slope
        by_group = np.bincount(groups, shares.real) + 1j * np.bincount(groups, shares.imag)
        chain = Chain(root, left / (values[i] * slope), weights * right, phases)
        if abs(root - r) * taus.max() < 1e-14 and damping * np.abs(by_group.imag).max() < 1e-8:
            break
        if root < last - 1e-15 / taus.max() and abs(root - r) * taus.max() < 0.1:
            damping /= 2
        phases, r, last = phases - damping * np.angle(by_group)[groups], root, root
    return chain
