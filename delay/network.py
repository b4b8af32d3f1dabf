"""A delay system as a core without delays, in feedback with a few delayed signals.

The core has the inputs (u, w) and the outputs (y, v), and each *channel* closes wᵢ(t) = vᵢ(t − τᵢ). Only
these signals need a history, so a delayed input costs a dozen states whatever the size of the plant.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from lsopt.delay.chebyshev import Channels, Disc
from lsopt.delay.difference import on_cycles
from lsopt.delay.rank import factors, occupied, width
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Delay, Plant


@dataclass(frozen=True, eq=False)
class Network:
    core: Plant
    """Its `delays` are the state delays whose rank is too high for them to become channels."""
    channels: Channels
    derivative: Array | None = None
    """H in E x' + H w' = …, for the neutral terms."""

    @property
    def inputs(self) -> int:
        return self.core.inputs - self.channels.size

    @property
    def outputs(self) -> int:
        return self.core.outputs - self.channels.size

    @property
    def longest(self) -> float:
        """The longest delay, or 1 if there is none."""
        return float(max([*self.channels.taus, *(delay.tau for delay in self.core.delays)], default=1.0))

    def live_channels(self, K: Array) -> Array:
        """Which channels may lie on a loop. The state, and that of the controller, count as one node each."""
        core, m, p = self.core, self.inputs, self.outputs
        through = (np.outer(core.C.any(axis=1), core.B.any(axis=0)) | (core.D != 0)).astype(float)
        gain = np.abs(K[:m, :p]) + np.outer(K[:m, p:].any(axis=1), K[m:, :p].any(axis=0))
        inputs_to_inputs = np.vstack([gain @ through[:p], through[p:]])
        return on_cycles(inputs_to_inputs)[m:]

    def may_be_neutral(self, feedthrough: Array) -> bool:
        """Whether some gain closes a loop through a delay without passing through a state."""
        m, p, direct = self.inputs, self.outputs, np.abs(feedthrough)
        return bool(on_cycles(np.vstack([np.ones((m, p)) @ direct[:p], direct[p:]]))[m:].any())

    def collocated(self, disc: Disc) -> Plant:
        """The plant from u to y with collocated delays, for a small core with E = I."""
        core = self.core
        return Plant(*self.channels.closed(dense(core.A), core.B, core.C, core.D, disc))

    def compensator(self, K: Array, disc: Disc, live: Array) -> Array:
        """The controller and the `live` channels as one gain from (y, v, z, φ) to (u, w, z', φ')."""
        m, p, q = self.inputs, self.outputs, self.channels.size
        F, G, H = self.channels.only(live).collocated(disc)
        whole = linalg.block_diag(np.zeros((len(K) + q, K.shape[1] + q)), F)
        rows, columns = self.places(K)
        whole[np.ix_(rows, columns)] = K
        whole[m + np.flatnonzero(live), K.shape[1] + q :] = H
        whole[len(K) + q :, p + np.flatnonzero(live)] = G
        return whole

    def places(self, K: Array) -> tuple[Array, Array]:
        """Where the rows and the columns of K lie in the compensator."""
        m, p, q = self.inputs, self.outputs, self.channels.size
        return np.r_[:m, m + q : len(K) + q], np.r_[:p, p + q : K.shape[1] + q]


def network_of(plant: Plant, widest: int) -> Network:
    """Give a channel to each delayed signal, but keep in the core a state delay that needs over `widest`."""
    plant = without_zero_delays(plant)
    n, m, p = plant.states, plant.inputs, plant.outputs
    wiring, kept = _Wiring(), []
    # Signals are matrices over (x, u, w); the effect of each w is a column over (E x', y).
    late_inputs = {i: channel for channel, i in enumerate(_nonzero(plant.input_delay))}
    for i, tau in _nonzero(plant.input_delay).items():
        wiring.add(("input", tau), plant.B[:, i], plant.D[:, i], u=i)

    for delay in plant.delays:
        label = "term", delay.tau
        if delay.A is not None:
            if (pair := factors(delay.A, widest)) is None:
                kept.append(Delay(delay.tau, A=delay.A))
            else:
                for column, row in zip(pair[0].T, pair[1], strict=True):
                    wiring.add(label, column, x=row)
        if delay.H is not None and (pair := factors(delay.H, n)):
            for column, row in zip(pair[0].T, pair[1], strict=True):
                wiring.add(label, derivative=column, x=row)
        B = np.zeros((n, m)) if delay.B is None else delay.B
        D = np.zeros((p, m)) if delay.D is None else delay.D
        for j in np.flatnonzero(B.any(axis=0) | D.any(axis=0)):
            source = {"w": late_inputs[j]} if j in late_inputs else {"u": j}
            wiring.add(label, B[:, j], D[:, j], **source)
        if delay.C is not None:
            for i in np.flatnonzero(delay.C.any(axis=1)):
                wiring.add(label, y=_unit(p, i), x=delay.C[i])

    prompt = np.ones(m) if plant.input_delay is None else plant.input_delay == 0
    B, C, D, H = wiring.assemble(plant.B * prompt, plant.C, plant.D * prompt)
    for i, tau in _nonzero(plant.output_delay).items():  # The row of yᵢ goes to a new v, and yᵢ is its w.
        wiring.labels.append(("output", tau))
        B, H = np.pad(B, ((0, 0), (0, 1))), np.pad(H, ((0, 0), (0, 1)))
        C, D = np.vstack([C, C[i]]), np.pad(np.vstack([D, D[i]]), ((0, 0), (0, 1)))
        C[i], D[i] = 0, _unit(D.shape[1], -1)
    groups = np.array([wiring.labels.index(label) for label in wiring.labels], int)
    channels = Channels(np.array([tau for _, tau in wiring.labels]), groups)
    return Network(Plant(plant.A, B, C, D, E=plant.E, delays=kept), channels, H if H.any() else None)


def channel_count(plant: Plant) -> int:
    """About how many channels the plant has if every state delay gets its own."""
    states = [width(M) for delay in plant.delays for M in (delay.A, delay.H) if M is not None]
    signals = [M for delay in plant.delays for M in (delay.B, delay.C) if M is not None]
    count = len(_nonzero(plant.input_delay)) + len(_nonzero(plant.output_delay))
    return count + sum(states) + sum(min(map(len, occupied(M))) for M in signals)


class _Wiring:
    """Channels as they are added: what each one carries, and where it acts."""

    def __init__(self) -> None:
        self.labels: list[tuple[str, float]] = []
        self.parts: list[dict[str, Array | int | None]] = []

    def add(
        self,
        label: tuple[str, float],
        state: Array | None = None,
        y: Array | None = None,
        **more: Array | int,
    ) -> None:
        """w enters E x' by `state`, y by `y` and w' by `derivative`; v is `x`·x, the input `u`, or a `w`."""
        self.labels.append(label)
        self.parts.append({"state": state, "y": y, **more})

    def assemble(self, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
        """The core's B, C and D, and the matrix of the derivatives."""
        (p, m), q = D.shape, len(self.labels)
        B, C = np.hstack([B, np.zeros((len(B), q))]), np.vstack([C, np.zeros((q, len(B)))])
        D, direct = np.zeros((p + q, m + q)), D
        D[:p, :m] = direct
        H = np.zeros_like(B)
        for i, part in enumerate(self.parts):
            targets = {"state": B[:, m + i], "derivative": H[:, m + i], "y": D[:p, m + i], "x": C[p + i]}
            for name, target in targets.items():
                if part.get(name) is not None:
                    target[:] = part[name]
            for name, offset in (("u", 0), ("w", m)):
                if (index := part.get(name)) is not None:
                    D[p + i, offset + index] = 1
        return B, C, D, H


def terms_of(plant: Plant) -> list[Delay]:
    """Its delayed terms, led by the undelayed ones with E in the place of H."""
    assert not plant.distributed, "these must first become point delays"
    E = sparse.eye_array(plant.states) if plant.E is None else plant.E
    return [Delay(0, plant.A, plant.B, plant.C, plant.D, H=E), *plant.delays]


def without_zero_delays(plant: Plant) -> Plant:
    """The same plant, with the terms whose delay is zero added to its matrices."""
    for delay in plant.delays:
        if delay.tau == 0:
            terms = {
                name: M + getattr(plant, name) for name in "ABCD" if (M := getattr(delay, name)) is not None
            }
            if delay.H is not None:
                terms["E"] = delay.H + (sparse.eye_array(plant.states) if plant.E is None else plant.E)
            plant = replace(
                plant, **terms, delays=tuple(other for other in plant.delays if other is not delay)
            )
    return plant


def _nonzero(delays: Array | None) -> dict[int, float]:
    """The delay of each signal that has one."""
    return {} if delays is None else {i: tau for i, tau in enumerate(delays.tolist()) if tau}


def _unit(size: int, index: int) -> Array:
    vector = np.zeros(size)
    vector[index] = 1
    return vector
