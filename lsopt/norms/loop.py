"""The transfer functions of a small closed loop.

Beside the disturbance w and the output z, the loop has two ports at the controller: an input a that is added
to K y, and the output y. A change of the gain changes every transfer function H by  H[:, a] dK H[y, :].
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, schur

from lsopt.delay.chebyshev import Channels, Disc
from lsopt.delay.sweep import log_determinants
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.norms.channels import network_with_channels

MODAL_CONDITION = 1e6
"""Eigenvectors that are worse conditioned than this give way to linear solves."""

_BATCH = 2**21
"""The most entries in a stack of matrices."""

_NO_DELAYS = Channels(np.empty(0), np.empty(0, int))


class OpenLoop:
    """A small plant with performance channels, ready to be closed by any static gain."""

    def __init__(self, plant: Plant) -> None:
        network = network_with_channels(plant)
        core, self.channels, self.dt = network.core, network.channels, plant.dt
        self.S = np.block([[core.A, core.B], [core.C, core.D]])
        self.n, self.m, self.p = core.states, plant.inputs, plant.outputs

    def closed(self, K: Array) -> "ClosedLoop":
        """Raises InputError if the loop is ill-posed, and LinAlgError if it overflows."""
        n, S = self.n, self.S
        a, y = slice(n, n + self.m), slice(n, n + self.p)
        S = S + S[:, a] @ close_feedthrough(K, S[y, a]).G @ S[y]
        if not np.isfinite(S).all():
            raise np.linalg.LinAlgError("the closed loop overflows")
        A, _, _, scale, _ = lapack.dgebal(S[:n, :n], scale=1, permute=0)
        B, C = S[:n, n:] / scale[:, None], S[n:, :n] * scale
        if self.dt is not None:
            # In continuous time a pole near −1 is huge. Only a triangle keeps its rounding from the others.
            A, Z = schur(A)
            B, C = Z.T @ B, C @ Z
        return ClosedLoop(A, B, C, S[n:, n:], self.m, self.p, self.channels, self.dt)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The inputs are (a, w, d) and the outputs (y, z, v), where each delay closes dᵢ(t) = vᵢ(t − τᵢ)."""

    A: Array
    B: Array
    C: Array
    D: Array
    m: int
    p: int
    channels: Channels
    dt: float | None = None

    @property
    def w(self) -> slice:
        return slice(self.m, self.B.shape[1] - self.channels.size)

    @property
    def z(self) -> slice:
        return slice(self.p, len(self.C) - self.channels.size)

    def in_continuous_time(self) -> "ClosedLoop":
        """By z = (1 + s)/(1 − s), which keeps the Gramians, and maps the angle θ to the frequency tan θ/2."""
        if self.dt is None:
            return self
        identity = np.eye(len(self.A))
        F = np.linalg.inv(identity + self.A)
        B, C = math.sqrt(2) * F @ self.B, math.sqrt(2) * self.C @ F
        return ClosedLoop(identity - 2 * F, B, C, self.D - self.C @ F @ self.B, self.m, self.p, self.channels)

    def collocated(self, disc: Disc) -> "ClosedLoop":
        """A loop without delays that has the same transfer functions within the disc."""
        A, B, C, D = self.channels.closed(self.A, self.B, self.C, self.D, disc)
        return ClosedLoop(A, B, C, D, self.m, self.p, _NO_DELAYS)

    def shifted(self, line: float) -> "ClosedLoop":
        """The loop whose transfer functions on the axis are this one's on Re s = line."""
        factors = np.append(np.ones(self.w.stop), np.exp(-line * self.channels.taus))
        return replace(self, A=self.A - line * np.eye(len(self.A)), B=self.B * factors, D=self.D * factors)

    def slopes(self, s: complex, count: int) -> tuple[Array, Array]:
        """The largest singular values from w to z, and their derivatives in the real part of s."""
        n, i, j = len(self.A), self.z.stop, self.w.stop
        (delta,), (weights,) = self._matrices(np.array([s]), None)
        inverse, sense = np.linalg.inv(delta), np.hstack([self.C[self.z], self.D[self.z, j:]]) * weights
        driven = inverse @ np.vstack([self.B[:, self.w], self.D[i:, self.w]])
        U, values, Vh = np.linalg.svd(sense @ driven + self.D[self.z, self.w], full_matrices=False)
        left, right = U[:, :count].conj().T @ sense @ inverse, Vh[:count].conj() @ driven.T
        return values[:count], -((left * right) @ np.append(np.ones(n), self.channels.taus)).real

    @cached_property
    def _modes(self) -> tuple[Array, Array | None, Array | None]:
        """The eigenvalues of A and, if they are accurate, B and C in the basis of its eigenvectors."""
        values, V = np.linalg.eig(self.A)
        try:
            inverse = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return values, None, None
        if not np.abs(inverse).max() < MODAL_CONDITION:
            return values, None, None
        return values, inverse @ self.B, self.C @ V

    @property
    def poles(self) -> Array:
        """Those of the loop with its delays cut open."""
        return self._modes[0]

    def residues(self) -> Array | None:
        """The size of each pole's term in the transfer function from w to z, if that is known."""
        _, B, C = self._modes
        if B is None or C is None or self.channels.size:
            return None
        return np.linalg.norm(B[:, self.w], axis=1) * np.linalg.norm(C[self.z], axis=0)

    def response(self, s: Array, phases: Array | None = None) -> Array:
        """From (a, w) to (y, z) at each point, by linear solves. `phases` replace the ωτ of the delays."""
        return self._solved(s, 0, 0, phases)

    def performance(self, s: Array) -> Array:
        """From w to z, in the basis of eigenvectors where that is accurate."""
        if self._modes[1] is None or len(self.A) <= 4:
            return self._solved(s, self.p, self.m, None)
        H = self.cut_open(s, self.p, self.m)
        if not (q := self.channels.size):
            return H
        near = self._beside_poles(s)
        H[near] = 0
        delayed = np.exp(-np.where(np.isfinite(s), s, 0)[:, None, None] * self.channels.taus)
        inner = np.linalg.solve(np.eye(q) - H[:, -q:, -q:] * delayed, H[:, -q:, :-q])
        T = H[:, :-q, :-q] + H[:, :-q, -q:] * delayed @ inner
        if near.any():
            T[near] = self._solved(s[near], self.p, self.m, None)
        return T

    def cut_open(self, s: Array, row: int, column: int) -> Array:
        """The transfer functions without the delays, from this input and this output on."""
        values, B, C = self._modes
        if B is None or C is None:
            return ClosedLoop(self.A, self.B, self.C, self.D, 0, 0, _NO_DELAYS)._solved(s, row, column, None)
        B, C, finite = B[:, column:], C[row:], np.isfinite(s)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = np.where(finite, 1 / (np.where(finite, s[:, None], 1j) - values), 0)
            if len(C) * B.shape[1] <= 4 * len(values):
                terms = (C.T[:, :, None] * B[:, None, :]).reshape(len(values), -1)
                return (weights @ terms).reshape(s.size, len(C), -1) + self.D[row:, column:]
            return (weights[:, None, :] * C) @ B + self.D[row:, column:]

    def determinants(self, s: Array) -> Array:
        """The logarithm of the characteristic function at each point."""
        return np.concatenate([self._determinants(part) for part in self._batches(s)])

    def _determinants(self, s: Array) -> Array:
        """Away from the poles it is det(sI − A) det(I − H[v, d] e^(−sτ)), whose matrix is the smaller."""
        logs, q = np.empty(s.size, complex), self.channels.size
        far = ~self._beside_poles(s) & (q > 0 and self._modes[1] is not None)
        logs[~far] = log_determinants(self._matrices(s[~far], None)[0])
        if far.any():
            s, H = s[far, None], self.cut_open(s[far], self.z.stop, self.w.stop)
            closing = np.eye(q) - H * np.exp(-s * self.channels.taus)[:, None, :]
            logs[far] = np.log(s - self.poles).sum(axis=1) + log_determinants(closing)
        return logs

    def _beside_poles(self, s: Array) -> Array:
        """Where closing the delays would cancel too much of the transfer functions without them."""
        return (np.abs(s[:, None] - self.poles) <= 1e-5 * np.abs(self.poles).max()).any(axis=1)

    def _solved(self, s: Array, row: int, column: int, phases: Array | None) -> Array:
        i, j = self.z.stop, self.w.stop
        drive = np.vstack([self.B[:, column:j], self.D[i:, column:j]])
        sense = np.hstack([self.C[row:i], self.D[row:i, j:]])
        parts = []
        for part in self._batches(s):
            delta, weights = self._matrices(part, phases)
            parts.append(sense * weights[:, None, :] @ np.linalg.solve(delta, drive[None]))
        return np.concatenate(parts) + self.D[row:i, column:j]

    def _batches(self, s: Array) -> list[Array]:
        size = max(_BATCH // (len(self.A) + self.channels.size) ** 2, 1)
        return [s[i : i + size] for i in range(0, s.size, size)]

    def _matrices(self, s: Array, phases: Array | None) -> tuple[Array, Array]:
        """diag(sI, I) − [[A, B_d], [C_v, D_vd]] W, and the diagonal of W = diag(I, e^(−sτ)).

        At s = ∞ the state is at rest, which zeros in W express.
        """
        n, i, j, finite = len(self.A), self.z.stop, self.w.stop, np.isfinite(s)[:, None]
        s = np.where(finite, s[:, None], 1j)
        weights = np.empty((s.size, n + self.channels.size), complex)
        weights[:, :n] = finite
        weights[:, n:] = np.exp(-s * self.channels.taus if phases is None else -1j * phases)
        S = (
            np.block([[self.A, self.B[:, j:]], [self.C[i:], self.D[i:, j:]]])
            if self.channels.size
            else self.A
        )
        delta, diagonal = -S * weights[:, None, :], np.arange(len(S))
        delta[:, diagonal, diagonal] += np.where(diagonal < n, s, 1)
        return delta, weights


def points(frequencies: Array, line: float = 0.0) -> Array:
    """line + iω, also for ω = ∞."""
    s = np.full(len(frequencies), line, complex)
    s.imag = frequencies
    return s
