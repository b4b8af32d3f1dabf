"""Collocation of a signal's history on Chebyshev points (Breda, Maset and Vermiglio).

The history φ(θ) = v(t + θ) e^(−cθ) on [−τ, 0] obeys ∂φ/∂t = ∂φ/∂θ + cφ. Collocation turns this into a small
linear system whose transfer function equals e^(−sτ) to rounding in a disc around the centre c, and whose
modulus right of Re s = Re c exceeds e^(−τ Re c) by no more than `OVERSHOOT` at any frequency.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.records import record

OVERSHOOT = 1.05
MIN_DEGREE = 6


@record("disc")
@dataclass(frozen=True)
class Disc:
    """The part of the complex plane in which the collocation of each delay is exact to about 1e-13."""

    centre: complex
    radius: float
    short_delay: float = 0.0
    short_radius: float = 0.0
    """Delays up to `short_delay` are exact in this larger radius, which a fast loop through them needs."""

    def degree(self, tau: float) -> int:
        """Fitted to the measured error; far out it is π points for each wavelength."""
        x = max(self.radius, self.short_radius if tau <= self.short_delay else 0.0) * tau
        return max(math.ceil(x / 2 + 7 * x ** (1 / 3) + 3), MIN_DEGREE)

    def reach(self, tau: float) -> float:
        """The larger radius within which the error is about 1e-6: enough to tell where roots are not."""
        x = self.radius * tau
        return (x + 4 * x ** (1 / 3)) / tau

    @classmethod
    def reaching(cls, centre: float, radius: float, reach: float, tau: float) -> "Disc":
        """The smallest disc of at least this radius and this reach."""
        if reach == math.inf:
            return cls(complex(centre), reach)
        root = np.roots([1, 0, 4, -1.001 * reach * tau]).real.max()
        return cls(complex(centre), max(radius, float(root) ** 3 / tau))


class History:
    """φ' = F φ + g v for the history of v over the time `span`, at the nodes before the present."""

    def __init__(self, span: float, disc: Disc) -> None:
        self.span, self.degree = span, disc.degree(span)
        self.centre = disc.centre if disc.centre.imag else disc.centre.real
        D = _differentiation(self.degree) * (2 / span)
        self.F, self.g = D[1:, 1:] + self.centre * np.eye(self.degree), D[1:, 0]

    def tap(self, tau: float) -> Array:
        """Weights on (v, φ) that give v(t − τ), by barycentric interpolation."""
        nodes, weights = _nodes(self.degree)
        distances = 1 - 2 * tau / self.span - nodes
        hit = np.abs(distances) < 1e-15
        terms = hit.astype(float) if hit.any() else weights / distances
        return terms / terms.sum() * np.exp(-self.centre * tau)

    def error(self, tau: float, s: Array) -> Array:
        """How far the transfer function from v to its tap is from e^(−sτ)."""
        tap, identity = self.tap(tau), np.eye(self.degree)
        taps = [tap[0] + tap[1:] @ np.linalg.solve(point * identity - self.F, self.g) for point in s]
        return np.abs(np.array(taps) - np.exp(-s * tau))


@dataclass(frozen=True, eq=False)
class Channels:
    taus: Array
    groups: Array
    """Channels with the same number share one physical delay, and so drift together."""

    @property
    def size(self) -> int:
        return self.taus.size

    def only(self, chosen: Array) -> "Channels":
        return Channels(self.taus[chosen], self.groups[chosen])

    def collocated(self, disc: Disc) -> tuple[Array, Array, Array]:
        """F, G and H of the system φ' = F φ + G v, w = H φ that stands for the delays within the disc."""
        histories = [History(tau, disc) for tau in self.taus]
        ends = np.cumsum([history.degree for history in histories], dtype=int)
        size, dtype = ends.max(initial=0), complex if disc.centre.imag else float
        F, G, H = (np.zeros(shape, dtype) for shape in ((size, size), (size, self.size), (self.size, size)))
        for i, (history, end) in enumerate(zip(histories, ends, strict=True)):
            own = slice(end - history.degree, end)
            F[own, own], G[own, i], H[i, own] = history.F, history.g, history.tap(history.span)[1:]
        return F, G, H

    def closed(self, A: Array, B: Array, C: Array, D: Array, disc: Disc) -> tuple[Array, Array, Array, Array]:
        """What remains of a system once the collocated delays lead its last outputs to its last inputs."""
        F, G, H = self.collocated(disc)
        p, m = len(C) - self.size, B.shape[1] - self.size
        A = np.block([[A, B[:, m:] @ H], [G @ C[p:], F + G @ D[p:, m:] @ H]])
        return A, np.vstack([B[:, :m], G @ D[p:, :m]]), np.hstack([C[:p], D[:p, m:] @ H]), D[:p, :m]


def _nodes(degree: int) -> tuple[Array, Array]:
    """The extrema of the Chebyshev polynomial from 1 down to −1, and their barycentric weights."""
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    return np.sin(np.pi * np.arange(degree, -degree - 1, -2) / (2 * degree)), weights


@lru_cache(maxsize=64)
def _differentiation(degree: int) -> Array:
    nodes, weights = _nodes(degree)
    D = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(degree + 1))
    np.fill_diagonal(D, 0)
    return D - np.diag(D.sum(axis=1))  # Constants have derivative zero, exactly.
