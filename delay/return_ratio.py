"""What the delays that change see of the rest of a loop, along the imaginary axis.

With the controller and every other delay closed, the channels that change are in feedback with a matrix L(s).
The loop has the root iω where I − L(iω) diag(e^(−iωτ)) is singular.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.difference import phase_samples, strong_chain
from lsopt.delay.sweep import follow, frequencies, log_determinants, radius_bound
from lsopt.delay.system import DelaySystem
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

SMALL_GAIN = 0.7
"""Below this no phase gives a root. The rest of the way to one is for what lies between samples."""

SLOWEST, FASTEST = 1e-9, 1e6
"""The sweep reaches so far beyond the slowest and the fastest dynamics."""

SHARPEST = 1e-9
"""A resonance with a smaller damping ratio is sampled as if it had this one."""

MAX_SAMPLES = 200_000
PHASE_SAMPLES = 64
_BATCH_ENTRIES = 2**20


class _Dense:
    """The transfer function between the channels of a small loop."""

    noise = 1e-10

    def __init__(self, system: DelaySystem, K: Array) -> None:
        closed = Characteristic.closing(system.network, K).essential()
        (A, L, R, self.limit), self.channels = closed.blocks, closed.channels
        self.T, Q = linalg.schur(A, "complex")
        self.L, self.R = Q.conj().T @ L, R @ Q
        self.rates = np.array([np.linalg.norm(A), np.linalg.norm(L) * np.linalg.norm(R)])

    def poles(self, highest: float) -> Array:
        return self.T.diagonal()

    def __call__(self, s: Array) -> tuple[Array, Array]:
        """Its values, and the logarithm of a function whose zeros are any poles that `poles` leaves out."""
        (n, q), found = self.L.shape, []
        for batch in np.array_split(s, min(s.size, s.size * self.L.size // _BATCH_ENTRIES + 1)):
            X, shifts = np.tile(self.L, batch.size), np.repeat(batch, q)
            for i in reversed(range(n)):
                X[i] = (X[i] + self.T[i, i + 1 :] @ X[i + 1 :]) / (shifts - self.T[i, i])
            found.append((self.R @ X).reshape(q, batch.size, q).transpose(1, 0, 2))
        return np.concatenate(found) + self.limit, np.zeros(s.size)


class _Krylov:
    """The same for a large loop, from the expansions of its core."""

    noise = 1e-7

    def __init__(self, system: DelaySystem, K: Array) -> None:
        self.network, self.K, self.live = system.network, K, system.network.live_channels(K)
        core, m, p = self.network.core, self.network.inputs, self.network.outputs
        self.channels = self.network.channels.only(self.live)
        self.limit = self._closed(system.feedthrough[None], K[None, :m, :p])[0][0]
        self.response = system.bandwidth.responses[0]
        self.response.begin(system.bandwidth.home)
        coupling = (1 + np.abs(K).sum()) * np.abs(core.B).max(initial=0) * np.abs(core.C).max(initial=0)
        self.rates = np.array([system.pencil.rate, coupling / system.pencil.norm_E])

    def poles(self, highest: float) -> Array:
        own = np.linalg.eigvals(self.K[self.network.inputs :, self.network.outputs :])
        for _ in range(2):  # Each pass makes the expansions that show the poles to the next.
            self.response(1j * _samples(np.append(self.response.poles(), own), 0.0, highest), 0.0)
        return np.append(self.response.poles(), own)

    def __call__(self, s: Array) -> tuple[Array, Array]:
        K, m, p = self.K, self.network.inputs, self.network.outputs
        resolvent = s[:, None, None] * np.eye(len(K) - m) - K[m:, p:]
        controller = K[:m, :p] + K[:m, p:] @ np.linalg.solve(resolvent, K[None, m:, :p])
        return self._closed(self.response(s, 0.0)[0] + self.network.core.D, controller)

    def _closed(self, G: Array, controller: Array) -> tuple[Array, Array]:
        m, p = self.network.inputs, self.network.outputs
        difference = np.eye(m) - controller @ G[:, :p, :m]
        closed = G[:, p:, m:] + G[:, p:, :m] @ np.linalg.solve(difference, controller @ G[:, :p, m:])
        return closed[:, self.live][:, :, self.live], log_determinants(difference)


class ReturnRatio:
    def __init__(self, system: DelaySystem, K: Array, shares: Mapping[float, float]) -> None:
        """`shares` has the share of the parameter for each value among the system's delays that changes."""
        self.transfer = _Dense(system, K) if system.backend is None else _Krylov(system, K)
        self.channels, self.noise = self.transfer.channels, self.transfer.noise
        each = np.array([shares.get(tau, 0.0) for tau in self.channels.taus.tolist()])
        self.changes, self.shares = each > 0, each[each > 0]

    def __call__(self, omega: Array) -> Array:
        return self._with_fixed_delays(1j * omega)[0]

    def stretches(self) -> list[Array]:
        """Frequencies that resolve L, one array for each stretch on which it can have a root.

        There are none if the chains of a neutral loop are unstable, which they then are for all delays.
        """
        limit, rates = self.transfer.limit, self.transfer.rates
        chain = strong_chain(limit, self.channels, 4 * PHASE_SAMPLES)
        if not self.shares.size or (chain is not None and chain.abscissa >= 0):
            return []
        rates = np.append(rates[rates > 0], 1 / self.channels.taus.max())
        poles = self.transfer.poles(highest := FASTEST * rates.max())
        slow = np.abs(poles)[np.abs(poles) > 1e-14 * rates[0]]
        omega = self._followed(_samples(poles, SLOWEST * min(*rates, *slow), highest), False)
        gains = self._gains(self.transfer(1j * omega)[0], None if chain is None else chain.phases)
        high = ~(gains <= max(SMALL_GAIN, (1 + gains[-1]) / 2))
        edges = np.flatnonzero(np.diff(np.concatenate([[0], high[:-1] | high[1:], [0]])))
        stretches = [omega[first : last + 1] for first, last in edges.reshape(-1, 2)]
        if not (fixed := self.channels.taus[~self.changes].sum()):
            return stretches
        if 2 * fixed * sum(own[-1] - own[0] for own in stretches) > MAX_SAMPLES:
            raise SolverError("the loop is too fast beside the delays that stay fixed to follow its phase")
        return [
            self._followed(np.union1d(own, np.arange(own[0], own[-1], 0.5 / fixed)), True)
            for own in stretches
        ]

    def _followed(self, omega: Array, with_fixed: bool) -> Array:
        """Add samples at the resonances that feedback makes, seen from just right of the axis."""
        transfer = self._with_fixed_delays if with_fixed else self.transfer
        followed = follow(lambda w: transfer(w * (SHARPEST + 1j))[1], omega, MAX_SAMPLES)
        if followed is None:
            raise SolverError("the loop has too many resonances to follow")
        return followed[0]

    def _gains(self, G: Array, worst: Array | None) -> Array:
        """The largest spectral radius that any phases give, or a bound of it."""
        gains = radius_bound(np.abs(G))
        if worst is None or gains[-1] < SMALL_GAIN:
            return gains
        groups = np.unique(self.channels.groups, return_inverse=True)[1]
        phases = np.vstack([phase_samples(groups, PHASE_SAMPLES), worst])
        return np.max([np.abs(np.linalg.eigvals(G * np.exp(1j * own))).max(axis=1) for own in phases], axis=0)

    def _with_fixed_delays(self, s: Array) -> tuple[Array, Array]:
        (G, inner), changes, fixed = self.transfer(s), self.changes, ~self.changes
        late = G[:, :, fixed] * np.exp(-s[:, None, None] * self.channels.taus[fixed])
        difference, G = np.eye(fixed.sum()) - late[:, fixed], G[:, :, changes]
        L = G[:, changes] + late[:, changes] @ np.linalg.solve(difference, G[:, fixed])
        return L, inner + log_determinants(difference)


def _samples(poles: Array, lowest: float, highest: float) -> Array:
    """Positive frequencies from about `lowest` on, none of which hits an undamped pole."""
    poles = poles[np.abs(poles) > lowest]
    poles = np.maximum(np.abs(poles.real), SHARPEST * np.abs(poles)) + 1j * poles.imag * (1 + SHARPEST / 7)
    omega = frequencies(np.append(poles, lowest or highest), 0.0, highest)
    return omega[omega > lowest / math.e]
