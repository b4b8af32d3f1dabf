"""The exact characteristic matrix of a small closed loop with delays."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.delay.chebyshev import Channels, Disc
from lsopt.delay.difference import on_cycles
from lsopt.delay.network import Network
from lsopt.eigen.modes import EPS
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array

NEWTON_STEPS = 12
LARGEST_EXPONENT = 300.0
"""Of e^(−sτ), so that its square does not overflow."""


@dataclass(frozen=True, eq=False)
class Characteristic:
    """Δ(s) = diag(sI, I) − S diag(I, e^(−sτ)), where S = [[A, L], [R, M]] maps (x, w) to (x', v).

    A change of the gain changes S by `drive` · dK · `sense`.
    """

    S: Array
    channels: Channels
    drive: Array
    sense: Array
    size: Array
    """The magnitudes that were added up to give S."""
    mass: Array | None = None
    """For a descriptor system [[E, H], [0, 0]], which times s diag(I, e^(−sτ)) takes the place of sI."""

    @classmethod
    def closing(cls, network: Network, K: Array) -> "Characteristic":
        """Close a small network by the gain K, which may be that of a dynamic controller."""
        core, m, p = network.core, network.inputs, network.outputs
        n, k, q = core.states, len(K) - m, network.channels.size
        S, drive, sense = (np.zeros(s) for s in ((n + k + q,) * 2, (n + k + q, m + k), (p + k, n + k + q)))
        S[:n, :n], S[:n, n + k :] = core.A, core.B[:, m:]
        S[n + k :, :n], S[n + k :, n + k :] = core.C[p:], core.D[p:, m:]
        drive[:n, :m], drive[n + k :, :m] = core.B[:, :m], core.D[p:, :m]
        sense[:p, :n], sense[:p, n + k :] = core.C[:p], core.D[:p, m:]
        drive[n : n + k, m:] = sense[p:, n : n + k] = np.eye(k)
        feedback = close_feedthrough(K, core.D[:p, :m])
        size = np.abs(S) + feedback.amplification * np.abs(drive) @ np.abs(feedback.G) @ np.abs(sense)
        scale = lapack.dgebal(size, scale=1, permute=0)[3]
        similar = scale / scale[:, None]
        S = (S + drive @ feedback.G @ sense) * similar
        drive, sense = drive @ feedback.before / scale[:, None], feedback.after @ sense * scale
        if core.E is None:
            return cls(S, network.channels, drive, sense, size * similar)
        mass = linalg.block_diag(core.E, np.eye(k), np.zeros((q, q)))
        if network.derivative is not None:
            mass[:n, n + k :] = network.derivative[:, m:]
        return cls(S, network.channels, drive, sense, size * similar, mass * similar)

    @property
    def states(self) -> int:
        return len(self.S) - self.channels.size

    @property
    def blocks(self) -> tuple[Array, Array, Array, Array]:
        n = self.states
        return self.S[:n, :n], self.S[:n, n:], self.S[n:, :n], self.S[n:, n:]

    def essential(self) -> "Characteristic":
        """The same roots, without the channels that lie on no loop."""
        keep = on_cycles(self.S)
        keep[: self.states] = True
        both = np.ix_(keep, keep)
        channels = self.channels.only(keep[self.states :])
        return Characteristic(self.S[both], channels, self.drive[keep], self.sense[:, keep], self.size[both])

    def matrices(self, s: Array) -> tuple[Array, Array, Array]:
        """Δ and its derivative at each point, and the diagonal of diag(I, e^(−sτ))."""
        n, s = self.states, s[:, None]
        exponent = -s * np.append(np.zeros(n), self.channels.taus)
        weights = np.exp(np.minimum(exponent.real, LARGEST_EXPONENT) + 1j * exponent.imag)
        delta = -self.S * weights[:, None, :]
        slope = -delta * np.append(np.zeros(n), self.channels.taus)
        i = np.arange(len(self.S))
        delta[:, i[n:], i[n:]] += 1
        if self.mass is None:
            delta[:, i[:n], i[:n]] += s
            slope[:, i[:n], i[:n]] += 1
        else:
            delta += self.mass * (s * weights)[:, None, :]
            slope += self.mass * ((1 + exponent) * weights)[:, None, :]
        return delta, slope, weights

    def estimates(self, disc: Disc) -> Array:
        """The eigenvalues of the collocated generator, which within the disc are the roots."""
        generator = self.channels.closed(*self.blocks, disc)[0]
        return linalg.eigvals(generator, overwrite_a=True, check_finite=False)

    def corrected(self, guesses: Array, neighbours: Array, tolerance: float = 1e-9) -> Array:
        """Newton's method on det Δ, and then the points that are roots to the relative `tolerance`.

        No guess moves more than a third of the way to the nearest of `neighbours`, among which it is itself.
        So two guesses never reach the same simple root, and a multiple root keeps all its copies.
        """
        if guesses.size == 0:
            return guesses
        distances = np.sort(np.abs(guesses[:, None] - neighbours), axis=1)
        reach = distances[:, 1] / 3 if neighbours.size > 1 else np.full(1, np.inf)
        roots, moving = guesses.copy(), np.arange(guesses.size)
        for _ in range(NEWTON_STEPS):
            delta, slope, _ = self.matrices(roots[moving])
            inexact = np.linalg.slogdet(delta)[0] != 0
            moving = moving[inexact]
            with np.errstate(all="ignore"):
                steps = 1 / np.linalg.solve(delta[inexact], slope[inexact]).trace(axis1=1, axis2=2)
            steps = np.where(roots[moving].imag == 0, steps.real, steps)
            allowed = np.abs(roots[moving] - steps - guesses[moving]) < reach[moving]
            roots[moving[allowed]] -= steps[allowed]
            moving = moving[allowed & (np.abs(steps) > 1e-9 * np.minimum(reach, np.abs(roots))[moving])]
            if moving.size == 0:
                break
        return roots[self.distances(roots) < tolerance]

    def distances(self, s: Array) -> Array:
        """The relative change of the system that would make each point a root."""
        delta, _, weights = self.matrices(s)
        rows, columns = _scales(self.magnitudes(s, weights))
        return np.linalg.svd(delta / rows / columns, compute_uv=False)[:, -1]

    def magnitudes(self, s: Array, weights: Array) -> Array:
        """For each entry of Δ, the size of the terms that it is made of."""
        sizes, i = self.size * np.abs(weights[:, None, :]), np.arange(len(self.S))
        sizes[:, i, i] += np.where(i < self.states, np.abs(s[:, None]) * (self.mass is None), 1)
        return sizes if self.mass is None else sizes + np.abs(self.mass * (s[:, None] * weights)[:, None, :])

    def couplings(self, roots: Array) -> tuple[Array, Array, Array, Array]:
        """The `inputs`, `outputs`, `conditions` and `errors` of Modes, from the null vectors u and v of Δ."""
        delta, slope, weights = self.matrices(roots)
        sizes = self.magnitudes(roots, weights)
        columns = 1 / np.maximum(np.abs(weights), 1)  # Far to the left, e^(−sτ) would swamp all else.
        rows, scales = _scales(sizes * columns[:, None, :])
        U, strengths, Vh = np.linalg.svd(delta * columns[:, None, :] / rows / scales)
        # The second copy of a multiple root takes the second null vector, if there is one.
        copies = np.tril(np.abs(roots[:, None] - roots) <= 1e-9 * np.abs(roots), -1).sum(axis=1)
        nullity = (strengths <= 1e-9).sum(axis=1)
        i, j = np.arange(roots.size), -1 - np.where(copies < nullity, copies, 0)
        left, right = U[i, :, j].conj() / rows[:, :, 0], Vh[i, j].conj() / scales[:, 0]
        left = left / np.abs(left).max(axis=1, keepdims=True)
        right = right / np.linalg.norm(right, axis=1, keepdims=True) * columns
        overlap = np.einsum("ka,kab,kb->k", left, slope, right)
        left = left / np.where(np.abs(overlap) > EPS**2, overlap, EPS**2)[:, None]
        rounding = EPS * np.einsum("kab,kb->ka", sizes, np.abs(right))
        residuals = np.abs(np.einsum("kab,kb->ka", delta, right)) + rounding
        errors = (np.abs(left) * residuals).sum(axis=1)
        return left @ self.drive, (weights * right) @ self.sense.T, np.linalg.norm(left, axis=1), errors


def _scales(sizes: Array) -> tuple[Array, Array]:
    """Divisors of the rows, and then of the columns, that leave each with a largest entry of one."""
    rows = sizes.max(axis=2, keepdims=True)
    rows[rows == 0] = 1
    columns = (sizes / rows).max(axis=1, keepdims=True)
    return rows, np.where(columns > 0, columns, 1)
