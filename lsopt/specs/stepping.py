"""A closed loop with commands, delays and limited actuators, as a map from one instant to the next.

The linear part, test signals included, is integrated exactly. The actuators' positions and the delayed
signals enter it as straight lines between the instants, and each delay is a shift register. So a loop with
neither is exact, and any other has an error of the second order in the step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lsopt.model.actuators import without_actuators
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.specs.signals import Signal, open_loop_of
from lsopt.specs.variables import Variables, drive_of


class Source(NamedTuple):
    """A step at an input or, with a time T, the gust (t/T) e^(−t/T)."""

    signal: Signal
    gust: float | None


class Probe(NamedTuple):
    signal: Signal
    integrate: bool


@dataclass(frozen=True, eq=False)
class Stepper:
    """z⁺ = M z + G Δ, where the actuators move by Δ = clip(mix · clip(P z)). Each matrix is a stack.

    The registers are left out of z here. `sent` gives what enters them, and the last columns of each matrix
    take what leaves them, at this instant and at the next.
    """

    M: Array
    G: Array
    P: Array
    sent: Array
    probes: Array


class Wiring:
    """The part of a simulation that does not depend on the variables."""

    def __init__(
        self, plant: Plant, variables: Variables, sources: Sequence[Source], probes: Sequence[Probe]
    ) -> None:
        self.variables, self.sources, self.probes = variables, sources, probes
        self.actuators, self.limited = plant.actuators, 0 if plant.actuators is None else plant.inputs
        plant = plant if plant.actuators is None else without_actuators(plant)
        self.open = open_loop_of(plant, variables.gains.order)
        self.taus = self.open.channels.taus
        # The states: the plant's and the controller's, two for each command and source, and the integrals.
        self.first_source = self.open.n + 2 * len(variables.commands)
        self.first_integral = self.first_source + 2 * len(sources)
        self.states = self.first_integral + sum(probe.integrate for probe in probes)

    @property
    def is_exact(self) -> bool:
        """Whether the samples are the same at any step."""
        return not (self.limited or self.taus.size)

    def fitted_step(self, h: float) -> float:
        """At most h. The shortest delay takes two or more whole steps, which makes it exact."""
        if self.taus.size == 0:
            return h
        shortest = float(self.taus.min())
        return shortest / max(math.ceil(shortest / h - 1e-9), 2)

    def source_state(self, number: int) -> int:
        """The state that begins at the amplitude."""
        return self.first_source + 2 * number

    def modes(self, x: Array) -> Array:
        """Of the linear part: the loop, cut at its actuators and delays, with the commands and the gusts."""
        K, parameters = (stack[:1].real for stack in self.variables.stepped(x))
        return np.linalg.eigvals(self._continuous(K, parameters)[0][0, :, : self.states])

    def stepper(self, K: Array, parameters: Array, h: float) -> Stepper:
        rates, commanded, sent, probes = self._continuous(K, parameters)
        n, a, count = self.states, self.limited, len(K)
        # Each input e, a position or a delayed signal, is a state with the constant rate (e⁺ − e) / h.
        inputs = rates.shape[2] - n
        generator = np.zeros((count, n + 2 * inputs, n + 2 * inputs), K.dtype)
        generator[:, :n, : n + inputs] = h * rates
        generator[:, n : n + inputs, n + inputs :] = np.eye(inputs)
        distinct = np.append(True, generator[1:].imag.any(axis=(1, 2)) | generator[0].imag.any())
        flow = np.empty_like(generator)
        flow[distinct] = linalg.expm(generator[distinct])
        flow[~distinct] = flow[0]
        flow = flow[:, : n + inputs]
        # The columns become (x, a, d, d⁺), with the positions held; their change Δ is set apart.
        held, G, ramp = np.split(flow, [n + inputs, n + inputs + a], axis=2)
        held[:, :, n + a :] -= ramp
        M = np.concatenate([held, ramp], axis=2)

        def now(rows: Array) -> Array:
            return np.pad(rows, ((0, 0), (0, 0), (0, inputs - a)))

        positions = np.broadcast_to(np.eye(a, M.shape[2], n), (count, a, M.shape[2]))
        P = np.concatenate([now(commanded), commanded @ M, positions], axis=1)
        return Stepper(M[:, : n + a], G[:, : n + a], P, now(sent), now(probes))

    def _continuous(self, K: Array, parameters: Array) -> tuple[Array, ...]:
        """Rows on (x, a, d): the states' rates, the actuators' commands, the signals to delay, the probes."""
        loop, n, a, q, count = self.open, self.states, self.limited, self.taus.size, len(K)
        unit = np.eye(n + a + q)
        rates, added = np.zeros((count, n, len(unit)), K.dtype), np.zeros((count, loop.m, len(unit)), K.dtype)
        w = np.zeros((loop.S.shape[1] - loop.n - loop.m - q, len(unit)))
        r = np.zeros((len(self.variables.commands), len(unit)))
        for number, (signal, gust) in enumerate(self.sources):
            i = self.source_state(number)
            if gust is not None:
                rates[:, i : i + 2, i : i + 2] = np.array([[-1, 0], [1, -1]]) / gust
            {"u": added, "w": w, "r": r}[signal.family][..., signal.number, i + (gust is not None)] = 1
        for number, command in enumerate(self.variables.commands):
            i = loop.n + 2 * number
            acceleration, drive = drive_of(command, K, parameters[:, number])
            model = np.array([unit[i], unit[i + 1], r[number]])
            rates[:, i], rates[:, i + 1] = unit[i + 1], acceleration @ model
            added += drive @ model
        # All that the plant gives with its inputs at zero, but for the actuators' positions.
        inputs = np.eye(loop.m, a) @ unit[n : n + a]
        given = loop.S @ np.vstack([unit[: loop.n], inputs, w, unit[n + a :]])
        y, through = (
            slice(loop.n, loop.n + loop.p),
            loop.S[:, loop.n : loop.n + loop.m] * (np.arange(loop.m) >= a),
        )
        commanded = np.linalg.solve(np.eye(loop.m) - K @ through[y], K @ given[y] + added)
        whole = given + through @ commanded
        rates[:, : loop.n] = whole[:, : loop.n]
        controls = commanded if a == 0 else np.broadcast_to(inputs, commanded.shape)
        families = {"y": whole[:, y], "z": whole[:, y.stop :], "u": controls}
        probes = np.stack([families[signal.family][:, signal.number] for signal, _ in self.probes], axis=1)
        for i, number in enumerate(
            np.flatnonzero([probe.integrate for probe in self.probes]), self.first_integral
        ):
            rates[:, i], probes[:, number] = probes[:, number], unit[i]
        return rates, commanded[:, :a], whole[:, whole.shape[1] - q :], probes
