"""The frequency above which the delays of a large loop cannot move a root across a line.

Above it, the loop through the delays has a gain below one whatever their phases. The exact system and its
collocation then have as many roots right of the line, provided that they agree below that frequency.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lsopt.delay.chebyshev import OVERSHOOT
from lsopt.delay.network import Network
from lsopt.delay.numerical_range import NumericalRange
from lsopt.delay.response import Response
from lsopt.delay.sweep import follow, frequencies, log_determinants, radius_bound
from lsopt.eigen.home import home_shift
from lsopt.eigen.pencil import Pencil, norm_bound
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

SMALL_GAIN = 0.7
"""Below this the loop gain counts as small. The rest of the way to one is for what lies between samples."""

HORIZON = 1e6
"""The sweep ends this far beyond the fastest dynamics."""

MAX_SAMPLES = 20_000


class Bandwidth:
    def __init__(self, network: Network, pencil: Pencil, shifts: int) -> None:
        """`pencil` is that of the network's core, without its state delays. It is factored at up to so many
        `shifts`."""
        self.network, self.pencil = network, pencil
        self.responses = Response(pencil, False, shifts), Response(pencil, True, shifts)
        self.state_delays = [(delay.tau, norm_bound(delay.A)) for delay in network.core.delays]

    @cached_property
    def range(self) -> NumericalRange:
        return NumericalRange(self.pencil)

    @cached_property
    def home(self) -> complex:
        return home_shift(self.pencil)

    def box_of_open_loop(self, line: float) -> complex:
        """The width and the height of a box at the line that holds the core's roots right of it.

        Beyond the box, sE − A outweighs the delayed terms. The distance grows upwards and to the right.
        """
        if not self.state_delays:
            return 0j
        lengths = np.geomspace(
            1e-2 / max(tau for tau, _ in self.state_delays), HORIZON * self.pencil.rate, 800
        )
        width = lengths[self.range.distance(line + lengths + 0j) > self.strength(line + lengths)]
        height = lengths[self.range.distance(line + 1j * lengths) > self.strength(line)]
        return complex(width.min(initial=math.inf), height.min(initial=math.inf))

    def of_loop(
        self, K: Array, live: Array, line: float, centre: float, short: float = 0.0, top: float = 0.0
    ) -> float:
        """The frequency for the loop under K with its `live` channels, collocated around `centre`.

        Delays up to `short` keep their true phases, below the frequency `top` that holds for all.
        """
        closed = live & (self.network.channels.taus <= short)
        try:
            omega = self._frequencies(K, line, closed, top)
            gains = self._gains(K, live, line + 1j * omega, line, min(line, centre), closed)
        except (SolverError, np.linalg.LinAlgError):
            return math.inf
        # A neutral loop's gain does not vanish at high frequencies, so it has less room to spare.
        high = np.flatnonzero(~(gains <= max(SMALL_GAIN, (1 + gains[-1]) / 2)))
        return math.inf if not gains[-1] < 1 else float(omega[high[-1] + 1]) if high.size else 0.0

    def is_quiet_on_arc(self, K: Array, live: Array, centre: float, radius: float, closed: Array) -> bool:
        """Whether the gain beside the `closed` channels is small on a right half circle. After `of_loop`."""
        arc = centre + radius * np.exp(0.5j * np.pi * np.linspace(0, 1, 24))
        try:
            return bool((self._gains(K, live, arc, centre, centre, closed) <= SMALL_GAIN).all())
        except (SolverError, np.linalg.LinAlgError):
            return False

    def strength(self, line: Any) -> Any:
        """A bound of the state's delayed terms right of a line, exact or collocated."""
        return OVERSHOOT * sum(size * np.exp(-line * tau) for tau, size in self.state_delays)

    def _frequencies(self, K: Array, line: float, closed: Array, top: float) -> Array:
        """Samples that resolve the poles of the core, the controller, and their loop through `closed`."""
        response, m, p = self.responses[0], self.network.inputs, self.network.outputs
        for side in self.responses[: 1 + bool(self.state_delays)]:
            side.begin(self.home)
        core = self.pencil.plant
        highest = HORIZON * (self.pencil.rate + np.abs(K).sum() * np.abs(core.B).max() * np.abs(core.C).max())
        for _ in range(2):  # The first pass makes the expansions that show the poles to the second.
            omega = frequencies(np.append(response.poles(), np.linalg.eigvals(K[m:, p:])), line, highest)
            response(line + 1j * omega, line)
        if closed.any():
            even = np.arange(0, top, 0.5 / self.network.channels.taus[closed].sum())
            omega = np.union1d(omega, even)

        def logarithm(w: Array) -> Array:
            G = response(line + 1j * w, line)[0] + core.D
            return log_determinants(np.eye(core.inputs) - self.gain(K, line + 1j * w, closed) @ G)

        followed = follow(logarithm, omega, MAX_SAMPLES)
        if followed is None:
            raise SolverError("the undelayed loop has a pole on the line")
        return followed[0]

    def gain(self, K: Array, s: Array, closed: Array) -> Array:
        """The transfer function from (y, v) to (u, w), of the controller and the `closed` channels."""
        m, p, i = self.network.inputs, self.network.outputs, np.flatnonzero(closed)
        resolvent = s[:, None, None] * np.eye(len(K) - m) - K[m:, p:]
        gain = np.zeros((s.size, m + closed.size, p + closed.size), complex)
        gain[:, :m, :p] = K[:m, :p] + K[:m, p:] @ np.linalg.solve(resolvent, K[None, m:, :p])
        gain[:, m + i, p + i] = np.exp(-s[:, None] * self.network.channels.taus[i])
        return gain

    def _gains(self, K: Array, live: Array, s: Array, line: float, leftmost: float, closed: Array) -> Array:
        """The spectral radius of the moduli of the loop through all but the `closed` channels.

        All state delays together count as one more channel.
        """
        m, p, q = self.network.inputs, self.network.outputs, live.size
        weights = OVERSHOOT * np.exp(-leftmost * self.network.channels.taus) * (live & ~closed)
        G, into_state = self.responses[0](s, line)
        G, gain = G + self.pencil.plant.D, self.gain(K, s, closed)
        gain = np.linalg.solve(np.eye(m + q) - gain @ G, gain)
        from_w, to_v = gain @ G[:, :, m:], G[:, p:] @ gain
        loop = np.zeros((s.size, q + 1, q + 1))
        loop[:, :q, :q] = np.abs(G[:, p:, m:] + G[:, p:] @ from_w)
        if not self.state_delays:
            return radius_bound(loop * np.append(weights, 0))
        distance, out_of_state = self.range.distance(s), self.responses[1](s, line)[1]
        by_u, to_y = into_state[:, None], out_of_state[:, :, None]
        loop[:, :q, q:] = out_of_state[:, p:, None] + np.abs(to_v) @ to_y
        loop[:, q:, :q] = into_state[:, None, m:] + by_u @ np.abs(from_w)
        loop[:, q, q] = 1 / np.where(distance > 0, distance, np.nan) + (by_u @ np.abs(gain) @ to_y)[:, 0, 0]
        return radius_bound(loop * np.append(weights, self.strength(leftmost)))
