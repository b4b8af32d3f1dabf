"""The roots of a plant with delays under any gain, by whichever means suits its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lsopt.delay.accuracy import unchecked, with_chain, with_collocation
from lsopt.delay.bandwidth import Bandwidth
from lsopt.delay.chebyshev import Disc
from lsopt.delay.difference import Chain, strong_chain
from lsopt.delay.direct import collocated_order, dense_roots, is_small
from lsopt.delay.discs import MAX_LISTING_RADIUS, Discs
from lsopt.delay.generator import GeneratorPencil
from lsopt.delay.merging import merged_roots
from lsopt.delay.modal import modal_roots
from lsopt.delay.network import Network, network_of
from lsopt.delay.numerical_range import symmetrized
from lsopt.delay.parts import Graph
from lsopt.delay.projected import projected_roots
from lsopt.delay.proper import algebraic_feedthrough, slow_and_exact
from lsopt.delay.response import FEW_SHIFTS, MAX_SHIFTS
from lsopt.delay.roots import PHASE_SAMPLES
from lsopt.delay.zero_roots import NEAR, without_zero_roots
from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.parts import Part
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.eigen.system import DENSE_CHEAPER, Solution, System
from lsopt.model.dense_limits import DELAY_AFFORDABLE, DELAY_POSSIBLE
from lsopt.model.errors import InputError, SolverError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import record

WIDEST = 12
"""In a large plant, a state delay of a higher rank keeps the history of the whole state."""

MAX_DISCS = 8
"""The most discs that one solve tries."""

NO_FINITE = "no finite eigenvalue"


@record("delay-solution")
@dataclass(frozen=True, eq=False)
class DelaySolution(Solution):
    disc: Disc | None = None
    """On which the delays of a large plant were collocated."""


class _NotCollocatedError(InputError):
    """The sparse search does not take this plant."""


class DelaySystem:
    def __init__(self, plant: Plant, backend: Backend | None) -> None:
        self.plant, self.backend = plant, backend
        self._core: tuple[Disc | None, System] | None = None

    @cached_property
    def network(self) -> Network:
        """Of the whole plant, which a loop that falls into parts never needs."""
        if self.backend is None:
            return self._small[0]
        if any(delay.H is not None and delay.tau > 0 for delay in self.plant.delays):
            raise InputError(
                f"a plant with neutral terms H may have up to {DELAY_POSSIBLE:,} collocated states"
            )
        network = network_of(self.plant, WIDEST)
        core = balanced(network.core)
        return replace(network, core=symmetrized(core) if core.delays else core)

    @cached_property
    def _small(self) -> tuple[Network, Network | None]:
        return slow_and_exact(self.plant)

    @cached_property
    def pencil(self) -> Pencil:
        assert self.backend is not None
        return Pencil(self.network.core, self.backend)

    @cached_property
    def bandwidth(self) -> Bandwidth:
        return Bandwidth(self.network, self.pencil, FEW_SHIFTS if self._affords_dense else MAX_SHIFTS)

    @cached_property
    def _affords_dense(self) -> bool:
        return not self.network.core.delays and collocated_order(self.plant) <= DELAY_AFFORDABLE

    @cached_property
    def feedthrough(self) -> Array:
        """The core's transfer function at s = ∞, which differs from D if E is singular."""
        core = self.network.core
        if self.backend is None or self.pencil.has_regular_mass():
            return core.D
        if core.delays:
            raise _NotCollocatedError(
                f"a large plant with singular E may have state delays of rank up to {WIDEST}"
            )
        return core.D + algebraic_feedthrough(self.pencil)

    @property
    def longest(self) -> float:
        return self.network.longest

    def share_factors(self, other: "DelaySystem") -> None:
        """Use the factors and expansions of a plant that differs only in the lengths of its delays."""
        if self.backend is not None and "pencil" in vars(other) and not self.network.core.delays:
            vars(self)["pencil"] = other.pencil
            self.bandwidth.responses = other.bandwidth.responses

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
        """Like `System.solve`. A large plant's delays are collocated on `disc`, or on one that fits.

        A loop that falls into parts has no span, no disc and no couplings: see `whole` and `with_couplings`.
        """
        zeros = self.plant.zero_modes
        if not zeros:
            return self._solve(K, wanted, shifts, spread, give_up_above, disc)
        more, bar = replace(wanted, count=wanted.count + zeros), max(give_up_above, NEAR / self.longest)
        solution = self._solve(K, more, shifts, spread, bar, disc)
        if wanted.right_of < math.inf and solution.modes.complete_count() < more.count:
            solution = self._solve(K, Wanted(more.count), shifts, spread, bar, disc)
        return replace(solution, modes=without_zero_roots(solution.modes, zeros, self.longest))

    def _solve(
        self,
        K: Array,
        wanted: Wanted,
        shifts: Sequence[complex],
        spread: Spread,
        give_up_above: float,
        disc: Disc | None,
    ) -> DelaySolution:
        graph = Graph(self.plant, K)
        if graph.is_connected:
            return self.whole(K, wanted, shifts, spread, give_up_above, disc)
        modes = roots_of_parts(graph.parts(), self.backend, wanted, spread, give_up_above)
        if modes.abscissa == -math.inf:
            raise InputError(f"the pencil (A, E) has {NO_FINITE}")
        return DelaySolution(modes, np.empty((0, 0)), tuple(shifts))

    def modes(self, K: Array, wanted: Wanted, spread: Spread = in_turn) -> Modes:
        """Like `solve`, for a caller that needs neither eigenvectors nor couplings."""
        if self.backend is not None and not self.plant.zero_modes and self.plant.states > DENSE_CHEAPER:
            modes = modal_roots(self.plant, K, wanted, self.backend, spread)
            if modes is not None and modes.check != "none" and modes.stable is not None:
                return modes
        return self.solve(K, wanted, (), spread).modes

    def whole(
        self,
        K: Array,
        wanted: Wanted,
        shifts: Sequence[complex] = (),
        spread: Spread = in_turn,
        give_up_above: float = math.inf,
        disc: Disc | None = None,
        beyond: float = -math.inf,
    ) -> DelaySolution:
        """Like `solve`, without splitting the loop. Roots left of `beyond` may be left out."""
        if self.backend is None:
            return DelaySolution(self._dense(K, wanted, beyond), np.empty((0, 0)), ())
        try:
            solution = self._sparse(K, wanted, tuple(shifts), spread, give_up_above, disc)
            if solution.modes.check != "none" or solution.modes.abscissa > give_up_above:
                return solution
            if wanted.count > 1 and wanted.right_of == math.inf and not self._affords_dense:
                solution = self._sparse(K, Wanted(), solution.shifts, spread, give_up_above, solution.disc)
        except (SolverError, _NotCollocatedError):
            if (modes := self._otherwise(K, wanted, spread, beyond)) is None:
                raise
            return DelaySolution(modes, np.empty((0, 0)), ())
        if solution.modes.check == "none" and (modes := self._otherwise(K, wanted, spread, beyond)):
            return replace(solution, modes=modes)
        return solution

    def glance(self, K: Array, count: int, shifts: Sequence[complex], disc: Disc) -> Modes:
        """Like `System.glance`."""
        gain = self.network.compensator(K, disc, np.full(self.network.channels.size, True))
        zeros = self.plant.zero_modes
        modes = self._for_controller(self.core(disc).glance(gain, count + zeros, shifts), K)
        return without_zero_roots(modes, zeros, self.longest) if zeros else modes

    def _otherwise(self, K: Array, wanted: Wanted, spread: Spread, beyond: float) -> Modes | None:
        """The roots of a large loop that collocation has not settled, if there is another means."""
        assert self.backend is not None
        if collocated_order(self.plant) <= DELAY_POSSIBLE:
            return self._dense(K, wanted, beyond)
        return modal_roots(self.plant, K, wanted, self.backend, spread)

    def _dense(self, K: Array, wanted: Wanted, beyond: float) -> Modes:
        return dense_roots(*self._small, K, wanted, beyond)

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

        def solve_on(disc: Disc, bar: float) -> DelaySolution:
            """Its modes are coupled to the channels too."""
            radius = None if bar == -math.inf else discs.radius_of_roots(disc, spread)
            gain = self.network.compensator(K, disc, live)
            found = self.core(disc).solve(gain, replace(wanted, radius=radius), shifts, spread, bar)
            return DelaySolution(found.modes, found.span, found.shifts, found.axial, disc)

        def judged(solution: DelaySolution, fits: bool) -> DelaySolution:
            assert solution.disc is not None
            modes = with_collocation(solution.modes, self.network, live, solution.disc)
            modes = modes if fits and modes.check != "none" else unchecked(modes)
            if neutral is not None:
                modes = with_chain(modes, neutral[0], self._difference_size(K), unit)
            return replace(solution, modes=self._for_controller(modes, K))

        if not live.any() and not self.network.core.delays:
            return judged(solve_on(disc or Disc(0j, unit), bar), True)
        # Without a line, take a first look that is not checked, since the disc depends on what it shows.
        is_first_look = wanted.right_of == math.inf
        disc = (disc or Disc(-unit + 0j, unit)) if is_first_look else discs.for_line(wanted.right_of)
        for _ in range(MAX_DISCS):
            solution = solve_on(disc, -math.inf if is_first_look else bar)
            modes, shifts = replace(solution.modes, chain=None if neutral is None else floor), solution.shifts
            if modes.abscissa > bar and abs(modes.values[0] - disc.centre.real) <= disc.radius:
                break
            if not discs.fits(disc, modes):
                disc = discs.for_modes(modes, is_first_look)
            elif not is_first_look:
                return judged(solution, True)
            if is_first_look and (fast := discs.of_fast_loop(disc, modes.abscissa, spread)):
                disc, wanted = discs.for_modes(fast, False), Wanted()
                shifts = (complex(fast.values[0] + unit),)
            is_wide = is_first_look and MAX_LISTING_RADIUS < disc.radius * self.longest < math.inf
            if is_wide and (projected := self._projected(K, wanted, min(modes.line, modes.abscissa), spread)):
                return replace(solution, modes=projected)
            is_first_look = False
            if not discs.affords(disc):
                break
        return judged(solution, False)

    def _projected(self, K: Array, wanted: Wanted, line: float, spread: Spread) -> Modes | None:
        if self.network.core.delays or not self.pencil.has_regular_mass() or self.plant.zero_modes:
            return None
        return projected_roots(self.bandwidth, K, wanted, line, spread)

    def _for_controller(self, modes: Modes, K: Array) -> Modes:
        rows, columns = self.network.places(K)
        return replace(modes, inputs=modes.inputs[:, rows], outputs=modes.outputs[:, columns])

    def _difference_size(self, K: Array) -> Array:
        """The magnitudes that add up to the matrix of the difference equation."""
        D, m, p = self.feedthrough, self.network.inputs, self.network.outputs
        feedback, D = close_feedthrough(K[:m, :p], D[:p, :m]), np.abs(D)
        return D[p:, m:] + feedback.amplification * D[p:, :m] @ np.abs(feedback.G) @ D[:p, m:]


def roots_of_parts(
    parts: list[Part],
    backend: Backend | None,
    wanted: Wanted,
    spread: Spread = in_turn,
    bar: float = math.inf,
) -> Modes:
    return merged_roots(
        parts, wanted, lambda part, own, beyond: _of_part(part, backend, own, spread, bar, beyond)
    )


def _of_part(
    part: Part, backend: Backend | None, wanted: Wanted, spread: Spread, bar: float, beyond: float
) -> Modes | None:
    """None if the part has no roots."""
    plant = part.plant
    if plant.is_delayed:
        system = DelaySystem(plant, None if is_small(plant) else backend)
        return system.whole(part.K, wanted, (), spread, bar, beyond=beyond).modes
    try:
        undelayed = System.of(plant, backend if plant.states > DENSE_CHEAPER else None)
        return undelayed.solve(part.K, wanted, (), spread, bar).modes
    except InputError as error:
        if NO_FINITE not in str(error):
            raise
        return None
