"""The roots of a plant with delays under any gain, by whichever means suits its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.delay.bandwidth import Bandwidth
from lsopt.delay.characteristic import Characteristic
from lsopt.delay.chebyshev import Disc
from lsopt.delay.difference import Chain, strong_chain
from lsopt.delay.discs import Discs
from lsopt.delay.generator import GeneratorPencil
from lsopt.delay.network import Network, channel_count, network_of
from lsopt.delay.numerical_range import symmetrized
from lsopt.delay.proper import algebraic_feedthrough, proper_network
from lsopt.delay.roots import PHASE_SAMPLES, rightmost_roots
from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.eigen.system import SMALL, Solution, System
from lsopt.model.errors import InputError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import record

TYPICAL_DEGREE = 25
"""The states that collocation is expected to give a channel."""

DENSE_CHEAPER, DENSE_POSSIBLE = 600, 4000
"""Orders of the collocated system up to which the dense search is the first, and the last, resort."""

WIDEST = 12
"""In a large plant, a state delay that touches more states than this keeps the history of the whole state."""

MAX_DISCS = 8
"""The most discs that one solve tries."""


@record("delay-solution")
@dataclass(frozen=True, eq=False)
class DelaySolution(Solution):
    disc: Disc | None = None
    """On which the delays of a large plant were collocated."""


def is_small(plant: Plant) -> bool:
    """Whether LAPACK should do everything for a plant with delays."""
    order = _collocated_order(plant)
    needs_dense = any(delay.H is not None for delay in plant.delays) or (
        plant.E is not None and plant.states <= SMALL
    )
    return (plant.states <= SMALL and order <= DENSE_CHEAPER) or (order <= DENSE_POSSIBLE and needs_dense)


class DelaySystem:
    def __init__(self, plant: Plant, backend: Backend | None) -> None:
        self.plant, self.backend = plant, backend
        self._core: tuple[Disc | None, System] | None = None
        if backend is None:
            self.network = proper_network(plant)
            self.feedthrough = self.network.core.D
            return
        if any(delay.H is not None and delay.tau > 0 for delay in plant.delays):
            raise InputError(
                f"a plant with neutral terms H may have up to {DENSE_POSSIBLE:,} collocated states"
            )
        network = network_of(plant, WIDEST)
        core = balanced(network.core)
        self.network = replace(network, core=symmetrized(core) if core.delays else core)
        self.pencil = Pencil(self.network.core, backend)
        self.bandwidth = Bandwidth(self.network, self.pencil)
        self.feedthrough = self._limit_at_infinity()

    @property
    def longest(self) -> float:
        return self.network.longest

    def core(self, disc: Disc) -> System:
        """The large core as a system without delays: those of its state, if any, are collocated."""
        key = disc if self.network.core.delays else None
        if self._core is None or self._core[0] != key:
            self._core = None  # Free its factorizations first.
            pencil = GeneratorPencil(self.pencil, disc) if key else self.pencil
            self._core = key, System(self.network.core, pencil, 0)
        return self._core[1]

    def channel_sizes(self) -> tuple[Array, Array]:
        """The length of each input's column and each output's row, through whichever delays they pass."""
        core, m, p = self.network.core, self.network.inputs, self.network.outputs
        into, out_of, direct = np.linalg.norm(core.B, axis=0), np.linalg.norm(core.C, axis=1), np.abs(core.D)
        for _ in range(2):  # A signal passes an input or output delay, and that of a term.
            into = np.maximum(into, into[m:] @ direct[p:])
            out_of = np.maximum(out_of, direct[:, m:] @ out_of[p:])
        return into[:m], out_of[:p]

    def may_be_neutral(self) -> bool:
        return self.network.may_be_neutral(self.feedthrough)

    def chain(self, K: Array, samples: int = PHASE_SAMPLES) -> tuple[Chain, Array, Array] | None:
        """The chain of a neutral loop, whose abscissa changes by Re(left · dK · right); None if retarded."""
        D, m, p = self.feedthrough, self.network.inputs, self.network.outputs
        feedback = close_feedthrough(K[:m, :p], D[:p, :m])
        chain = strong_chain(D[p:, m:] + D[p:, :m] @ feedback.G @ D[:p, m:], self.network.channels, samples)
        if chain is None:
            return None
        left, right = chain.left @ D[p:, :m] @ feedback.before, feedback.after @ D[:p, m:] @ chain.right
        return chain, np.pad(left, (0, len(K) - m)), np.pad(right, (0, len(K) - m))

    def solve(
        self,
        K: Array,
        wanted: Wanted,
        shifts: Sequence[complex] = (),
        spread: Spread = in_turn,
        give_up_above: float = math.inf,
        disc: Disc | None = None,
    ) -> DelaySolution:
        """Like `System.solve`. A large plant's delays are collocated on `disc`, or on one that fits."""
        if self.backend is None:
            return DelaySolution(_dense_roots(self.network, K, wanted), np.empty((0, 0)), ())
        solution = self._sparse(K, wanted, tuple(shifts), spread, give_up_above, disc)
        if solution.modes.check == "none" and solution.modes.abscissa <= give_up_above:
            if wanted.count > 1 and wanted.right_of == math.inf:
                solution = self._sparse(K, Wanted(), solution.shifts, spread, give_up_above, solution.disc)
            if solution.modes.check == "none" and _collocated_order(self.plant) <= DENSE_POSSIBLE:
                return replace(solution, modes=_dense_roots(proper_network(self.plant), K, wanted))
        return solution

    def glance(self, K: Array, count: int, shifts: Sequence[complex], disc: Disc) -> Modes:
        """Like `System.glance`."""
        gain = self.network.compensator(K, disc, np.full(self.network.channels.size, True))
        return self._for_controller(self.core(disc).glance(gain, count, shifts), K)

    def _sparse(
        self,
        K: Array,
        wanted: Wanted,
        shifts: tuple[complex, ...],
        spread: Spread,
        bar: float,
        disc: Disc | None,
    ) -> DelaySolution:
        """Solve the collocated loop, and move the disc until the bounds show that it has the true roots."""
        live, unit = self.network.live_channels(K), 1 / self.longest
        neutral = self.chain(K)
        floor = -math.inf if neutral is None else neutral[0].abscissa
        discs = Discs(self.bandwidth, K, live, floor)

        def solve_on(disc: Disc, bar: float) -> tuple[DelaySolution, Modes]:
            """The second has the couplings to the channels too."""
            radius = None if bar == -math.inf else discs.radius_of_roots(disc.centre.real, spread)
            gain = self.network.compensator(K, disc, live)
            found = self.core(disc).solve(gain, replace(wanted, radius=radius), shifts, spread, bar)
            modes = replace(
                found.modes, chain=None if neutral is None else floor, stable=floor < 0 and found.modes.stable
            )
            return DelaySolution(self._for_controller(modes, K), found.span, found.shifts, disc), modes

        if not live.any() and not self.network.core.delays:
            return solve_on(disc or Disc(0j, unit), bar)[0]
        # Without a line, take a first look that is not checked, since the disc depends on what it shows.
        is_first_look = wanted.right_of == math.inf
        disc = (disc or Disc(-unit + 0j, unit)) if is_first_look else discs.for_line(wanted.right_of)
        for _ in range(MAX_DISCS):
            solution, modes = solve_on(disc, -math.inf if is_first_look else bar)
            shifts = solution.shifts
            if modes.abscissa > bar and abs(modes.values[0] - disc.centre.real) <= disc.radius:
                break
            if not discs.fits(disc, modes):
                disc = discs.for_modes(modes, is_first_look)
            elif not is_first_look:
                return solution
            is_first_look = False
            if not discs.affords(disc):
                break
        return replace(solution, modes=_unchecked(solution.modes))

    def _for_controller(self, modes: Modes, K: Array) -> Modes:
        rows, columns = self.network.places(K)
        return replace(modes, inputs=modes.inputs[:, rows], outputs=modes.outputs[:, columns])

    def _limit_at_infinity(self) -> Array:
        """The core's transfer function at s = ∞, which differs from D if E is singular."""
        core = self.network.core
        if self.pencil.has_regular_mass():
            return core.D
        if core.delays:
            raise InputError(
                f"a large plant with singular E may have state delays that touch up to {WIDEST} states each"
            )
        return core.D + algebraic_feedthrough(self.pencil)


def _collocated_order(plant: Plant) -> int:
    return plant.states + TYPICAL_DEGREE * channel_count(plant)


def _dense_roots(network: Network, K: Array, wanted: Wanted) -> Modes:
    return rightmost_roots(Characteristic.closing(network, K), wanted)


def _unchecked(modes: Modes) -> Modes:
    return replace(modes, check="none", stable=False if modes.abscissa >= 0 else None)
