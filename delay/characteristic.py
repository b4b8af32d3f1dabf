"""The exact characteristic matrix of a small closed loop with delays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from lsopt.delay.chebyshev import Channels, Disc
from lsopt.delay.network import Network
from lsopt.eigen.modes import EPS
from lsopt.eigen.verdict import SAFETY
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array

NEWTON_STEPS = 12
LARGEST_EXPONENT = 300.0
"""Of e^(−sτ), so that its square does not overflow."""

_BATCH_ENTRIES = 2**18
_WORTH_SCHUR = 60, 400
"""States, or points, above which a substitution in Python beats a batch of dense solves."""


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

    @property
    def poles(self) -> Array:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.blocks[0]).astype(complex)

    @property
    def cost(self) -> int:
        """About the work of `transfer` for one point."""
        return len(self.S) ** 2

    def transfer(self, s: Array) -> Array:
        """G = R (sI − A)⁻¹L at each point; not finite on a pole."""
        (A, L, R, M), n = self.blocks, self.states
        if n > _WORTH_SCHUR[0] or s.size > _WORTH_SCHUR[1]:
            batches = np.array_split(s, min(s.size, s.size * L.size // _BATCH_ENTRIES + 1))
            return np.concatenate([self._by_substitution(batch) for batch in batches])
        try:
            return R @ np.linalg.solve(s[:, None, None] * np.eye(n) - A, L[None])
        except np.linalg.LinAlgError:
            return np.full((s.size, *M.shape), np.nan)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return linalg.rsf2csf(*linalg.schur(self.blocks[0]))

    def _by_substitution(self, s: Array) -> Array:
        """G from the Schur form of A, at n² operations for each point in place of n³."""
        (T, Q), (_, L, R, _) = self._schur, self.blocks
        X = np.repeat((Q.conj().T @ L)[:, :, None], s.size, axis=2)
        with np.errstate(all="ignore"):
            for i in reversed(range(len(T))):
                X[i] = (X[i] + np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) * (1 / (s - T[i, i]))
            return np.tensordot(R @ Q, X, 1).transpose(2, 0, 1)

    def essential(self) -> "Characteristic":
        """The same roots, without the channels that lie on no loop."""
        return self.only(self.live_channels())

    def live_channels(self) -> Array:
        """Which channels lie on a loop."""
        edges = sparse.csr_array(self.S != 0)
        labels = csgraph.connected_components(edges, connection="strong")[1]
        return ((np.bincount(labels)[labels] > 1) | edges.diagonal())[self.states :]

    def only(self, chosen: Array) -> "Characteristic":
        """With the other channels cut."""
        keep = np.append(np.full(self.states, True), chosen)
        both, channels = np.ix_(keep, keep), self.channels.only(chosen)
        mass = None if self.mass is None else self.mass[both]
        return Characteristic(
            self.S[both], channels, self.drive[keep], self.sense[:, keep], self.size[both], mass
        )

    def weights(self, s: Array) -> Array:
        """The diagonal of diag(I, e^(−sτ)) at each point."""
        exponent = -s[:, None] * np.append(np.zeros(self.states), self.channels.taus)
        return np.exp(np.minimum(exponent.real, LARGEST_EXPONENT) + 1j * exponent.imag)

    def matrices(self, s: Array) -> tuple[Array, Array, Array]:
        """Δ and its derivative at each point, and the `weights`."""
        n, weights, s = self.states, self.weights(s), s[:, None]
        exponent = -s * np.append(np.zeros(n), self.channels.taus)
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
            steps = self.newton_steps(roots[moving])
            steps = np.where(roots[moving].imag == 0, steps.real, steps)
            allowed = np.abs(roots[moving] - steps - guesses[moving]) < reach[moving]
            roots[moving[allowed]] -= steps[allowed]
            moving = moving[allowed & (np.abs(steps) > 1e-9 * np.minimum(reach, np.abs(roots))[moving])]
            if moving.size == 0:
                break
        return roots[self.distances(roots) < tolerance]

    def newton_steps(self, s: Array) -> Array:
        """det Δ over its derivative."""
        delta, slope, _ = self.matrices(s)
        steps, inexact = np.zeros(s.size, complex), np.linalg.slogdet(delta)[0] != 0
        with np.errstate(all="ignore"):
            steps[inexact] = 1 / np.linalg.solve(delta[inexact], slope[inexact]).trace(axis1=1, axis2=2)
        return steps

    def is_clear(self, s: complex, root: complex) -> bool:
        """Whether rounding cannot make s a root. The nearest `root` shows what the search has changed."""
        here, found = self.distances(np.array([s, root]))
        return bool(here > max(8 * EPS * len(self.S), SAFETY * found))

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
