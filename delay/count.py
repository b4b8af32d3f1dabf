"""Count the roots right of a line by the argument principle, without computing any.

With G(s) = R (sI − A)⁻¹L and Γ(s) = Θ (I − M Θ)⁻¹ for Θ = diag(e^(−sτ)), the roots are the zeros of
det(sI − A) · det(I − M Θ) · f(s), where f = det(I − Γ G). The second factor has none right of the strong
abscissa. So the count is that of A's eigenvalues, plus the turns of f along the line. Where the loop gain is
below one for every phase of the delays, f cannot turn. That leaves a few *bands* of frequency to follow.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.difference import Chain, phase_samples
from lsopt.delay.sweep import follow, frequencies, log_determinants, radius_bound
from lsopt.eigen.pencil import norm_bound
from lsopt.model.matrices import Array

SMALL_GAIN = 0.6
"""Below this the loop gain counts as small. The rest of the way to one is for what lies between samples."""

WHOLE = 0.01
"""The half-turns of f must add up to a whole number within this. More shows that the phase was lost."""

MAX_WORK = 3e7
"""Samples of f, times the entries of the matrices that each one needs."""

_BATCH_ENTRIES = 2**20
_WORTH_SCHUR = 60
"""States above which a substitution in Python beats a batch of dense solves."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Sample frequencies along Re s = line, one array for each stretch on which roots can cross it."""

    line: float
    stretches: list[Array]

    @property
    def length(self) -> float:
        return float(sum(stretch[-1] - stretch[0] for stretch in self.stretches))


class Counter:
    def __init__(self, system: Characteristic, chain: Chain | None) -> None:
        self.A, self.L, self.R, self.M = system.blocks
        self.channels, self.chain = system.channels, chain
        self.poles = np.linalg.eigvals(self.A).astype(complex)
        self.schur = linalg.rsf2csf(*linalg.schur(self.A)) if len(self.A) > _WORTH_SCHUR else None
        self.total_delay = float(self.channels.taus.sum())
        """The largest delay in the determinant. Along a band, roots lie about 2π over this apart."""
        self.budget = int(MAX_WORK / max(len(system.S) ** 2, 30))

    def bands(self, line: float) -> Bands:
        bound = self._bound(line)
        norm = np.linalg.norm
        # Beyond this frequency the norms alone show that the gain is small.
        highest = norm(self.A) + abs(line) + norm(bound @ np.abs(self.R)) * norm(self.L) / (0.9 * SMALL_GAIN)
        omega = frequencies(self.poles, line, float(highest) * 1.01 + 1e-300)
        G = self._transfer(line + 1j * omega)
        gains = np.minimum(radius_bound(bound @ np.abs(G)), norm_bound(bound) * norm(G, axis=(1, 2)))
        high = ~(gains <= SMALL_GAIN)
        edges = np.flatnonzero(np.diff(np.concatenate([[0], high[:-1] | high[1:], [0]])))
        return Bands(line, [omega[first : last + 1] for first, last in edges.reshape(-1, 2)])

    def count(self, bands: Bands) -> int | None:
        """The number of roots right of the line; None if one lies on it, or the bands are too long."""
        if bands.length * self.total_delay > self.budget:
            return None
        turning = 0.0
        for stretch in bands.stretches:
            even = np.arange(stretch[0], stretch[-1], 0.5 / self.total_delay)
            followed = follow(
                lambda w: self._logarithm(bands.line + 1j * w), np.union1d(stretch, even), self.budget
            )
            if followed is None:
                return None
            ends = self._principal_phases(bands.line + 1j * stretch[[0, -1]])
            turning += followed[1] - ends[1] + (ends[0] if stretch[0] else 0)
        turns = turning / math.pi
        if not abs(turns - round(turns)) < WHOLE:
            return None
        return int((self.poles.real > bands.line).sum()) - round(turns)

    def _bound(self, line: float) -> Array:
        """An entrywise bound of |Γ| on the line, for all phases."""
        weights, identity = np.exp(-line * self.channels.taus), np.eye(self.channels.size)
        if not self.M.any():
            return np.diag(weights)
        if np.abs(np.linalg.eigvals(np.abs(self.M) * weights)).max() < 1:
            return weights[:, None] * np.abs(np.linalg.inv(identity - np.abs(self.M) * weights))
        groups = np.unique(self.channels.groups, return_inverse=True)[1]
        phases = phase_samples(groups, 32)
        if self.chain is not None:
            phases = np.vstack([phases, self.chain.phases])
        # Γ is largest where an eigenvalue of M Θ comes nearest to one, so turn the dominant one that way.
        turned = self.M * (weights * np.exp(1j * phases))[:, None, :]
        values = np.linalg.eigvals(turned)
        turned = turned[:, None] * np.exp(-1j * np.angle(values))[:, :, None, None]
        return 1.5 * weights[:, None] * np.abs(np.linalg.inv(identity - turned)).max(axis=(0, 1))

    def _transfer(self, s: Array) -> Array:
        n = len(self.A)
        if self.schur is not None:
            batches = np.array_split(s, min(s.size, s.size * self.L.size // _BATCH_ENTRIES + 1))
            return np.concatenate([self._by_substitution(self.schur[0], self.schur[1], b) for b in batches])
        size = _BATCH_ENTRIES // n**2
        batches = [s[first : first + size] for first in range(0, s.size, size)]
        try:
            solves = (np.linalg.solve(b[:, None, None] * np.eye(n) - self.A, self.L[None]) for b in batches)
            return np.concatenate([self.R @ X for X in solves])
        except np.linalg.LinAlgError:  # A pole lies on the line.
            return np.full((s.size, *self.M.shape), np.nan)

    def _by_substitution(self, T: Array, Q: Array, s: Array) -> Array:
        """G from the Schur form of A, at n² operations for each point in place of n³."""
        X, shifts = np.tile(Q.conj().T @ self.L, s.size), np.repeat(s, self.L.shape[1])
        with np.errstate(all="ignore"):  # A pole may lie on the line.
            for i in reversed(range(len(T))):
                X[i] = (X[i] + T[i, i + 1 :] @ X[i + 1 :]) / (shifts - T[i, i])
            return (self.R @ Q @ X).reshape(len(self.R), s.size, -1).transpose(1, 0, 2)

    def _logarithm(self, s: Array) -> Array:
        """log (det(I − M Θ) f), which unlike f has no poles at the chains, however near the line they are."""
        theta = np.exp(-s[:, None, None] * self.channels.taus)
        with np.errstate(invalid="ignore"):
            return log_determinants(np.eye(self.channels.size) - (self.M + self._transfer(s)) * theta)

    def _principal_phases(self, s: Array) -> Array:
        """The phase of that product where the gain is small, so that no factor's eigenvalue circles zero."""
        theta, identity = np.exp(-s[:, None, None] * self.channels.taus), np.eye(self.channels.size)
        difference = identity - self.M * theta
        loop = identity - np.linalg.solve(difference, self._transfer(s) * theta)
        return np.angle(np.linalg.eigvals(np.array([difference, loop]))).sum(axis=(0, 2))
