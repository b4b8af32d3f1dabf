"""The roots of a plant with delays under any gain, by whichever means suits its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.delay.bandwidth import Bandwidth
from lsopt.delay.characteristic import Characteristic
from lsopt.delay.chebyshev import OVERSHOOT, Disc
from lsopt.delay.difference import Chain, on_cycles, strong_chain
from lsopt.delay.generator import GeneratorPencil
from lsopt.delay.network import Network, channel_count, network_of
from lsopt.delay.numerical_range import symmetrized
from lsopt.delay.proper import ADVANCED, proper_network
from lsopt.delay.roots import PHASE_SAMPLES, rightmost_roots
from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.eigen.rightmost import HORIZON, Spread, in_turn
from lsopt.eigen.system import SMALL, Solution, System
from lsopt.model.errors import InputError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import record

TYPICAL_DEGREE = 25
DENSE_CHEAPER, DENSE_POSSIBLE = 600, 4000
"""Orders of the collocated system up to which the dense search is the first, and the last, resort."""

WIDEST = 12
"""In a large plant, a state delay that touches more states than this keeps the history of the whole state."""

MAX_CHANNEL_STATES = 800
MAX_GENERATOR_ENTRIES = 2e7
"""For each rank, in one vector of the generator."""

MAX_LISTING_RADIUS = 60.0
MAX_DISCS = 8


@record("delay-solution")
@dataclass(frozen=True, eq=False)
class DelaySolution(Solution):
    disc: Disc | None = None
    """On which the delays of a large plant were collocated."""


def is_small(plant: Plant) -> bool:
    """Whether LAPACK should do everything for a plant with delays."""
    order = plant.states + TYPICAL_DEGREE * channel_count(plant)
    needs_dense = any(delay.H is not None for delay in plant.delays) or (
        plant.E is not None and plant.states <= SMALL
    )
    return (plant.states <= SMALL and order <= DENSE_CHEAPER) or (order <= DENSE_POSSIBLE and needs_dense)


class DelaySystem:
    def __init__(self, plant: Plant, backend: Backend | None) -> None:
        self.plant, self.backend = plant, backend
        self._core: tuple[Disc | None, System] | None = None
        if backend is None:
            self.network = proper_network(network_of(plant, plant.states))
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
        taus = [*self.network.channels.taus, *(delay.tau for delay in self.network.core.delays)]
        return float(max(taus, default=1.0))

    def core(self, disc: Disc) -> System:
        """The large core as a system without delays: those of its state, if any, are collocated."""
        key = disc if self.network.core.delays else None
        if self._core is None or self._core[0] != key:
            self._core = None  # Free its factorizations first.
            self._core = (
                key,
                System(self.network.core, GeneratorPencil(self.pencil, disc) if key else self.pencil, 0),
            )
        return self._core[1]

    def channel_sizes(self) -> tuple[Array, Array]:
        """The length of each input's column and each output's row, through whichever delays they pass."""
        core, m, p = self.network.core, self.network.inputs, self.network.outputs
        into, out_of, direct = np.linalg.norm(core.B, axis=0), np.linalg.norm(core.C, axis=1), np.abs(core.D)
        for _ in range(2):  # A signal passes an input or output delay, and that of a term.
            into, out_of = (
                np.maximum(into, into[m:] @ direct[p:]),
                np.maximum(out_of, direct[:, m:] @ out_of[p:]),
            )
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
            return self._dense(self.network, K, wanted)
        solution = self._sparse(K, wanted, tuple(shifts), spread, give_up_above, disc)
        if solution.modes.check == "none" and solution.modes.abscissa <= give_up_above:
            if wanted.count > 1 and wanted.right_of == math.inf:
                solution = self._sparse(K, Wanted(), solution.shifts, spread, give_up_above, solution.disc)
            order = self.plant.states + TYPICAL_DEGREE * channel_count(self.plant)
            if solution.modes.check == "none" and order <= DENSE_POSSIBLE:
                network = proper_network(network_of(self.plant, self.plant.states))
                return replace(solution, modes=self._dense(network, K, wanted).modes)
        return solution

    def glance(self, K: Array, count: int, shifts: Sequence[complex], disc: Disc) -> Modes:
        """Like `System.glance`."""
        gain = self.network.compensator(K, disc, np.full(self.network.channels.size, True))
        return self._for_controller(self.core(disc).glance(gain, count, shifts), K)

    def _dense(self, network: Network, K: Array, wanted: Wanted) -> DelaySolution:
        return DelaySolution(
            rightmost_roots(Characteristic.closing(network, K), wanted), np.empty((0, 0)), ()
        )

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
        live, unit = self._live(K), 1 / self.longest
        neutral = self.chain(K)
        floor = -math.inf if neutral is None else neutral[0].abscissa

        def solve_on(disc: Disc, bar: float) -> tuple[DelaySolution, Modes]:
            radius = None if bar == -math.inf else self._radius_of_roots(K, live, disc.centre.real, spread)
            gain = self.network.compensator(K, disc, live)
            found = self.core(disc).solve(gain, replace(wanted, radius=radius), shifts, spread, bar)
            modes = replace(
                found.modes, chain=None if neutral is None else floor, stable=floor < 0 and found.modes.stable
            )
            return DelaySolution(self._for_controller(modes, K), found.span, found.shifts, disc), modes

        if not live.any() and not self.network.core.delays:
            return solve_on(disc or Disc(0j, unit), bar)[0]
        # Without a line, take a first look that is not checked, since the disc depends on what it shows.
        checking = wanted.right_of < math.inf
        disc = (
            self._disc_for_line(K, live, wanted.right_of, floor)
            if checking
            else disc or Disc(-unit + 0j, unit)
        )
        for _ in range(MAX_DISCS):
            solution, modes = solve_on(disc, bar if checking else -math.inf)
            line, centre, shifts = min(modes.line, modes.abscissa), disc.centre.real, solution.shifts
            if modes.abscissa > bar and abs(modes.values[0] - centre) <= disc.radius:
                break
            fits = (
                floor < centre <= line and self._disc_for(K, live, line, centre, modes).radius <= disc.radius
            )
            if fits and checking:
                return solution
            if not fits:
                centre = max(line - 0.1 * unit, (line + floor) / 2)
                disc = self._disc_for(K, live, centre, centre, modes) if floor < line else Disc(0j, math.inf)
                # A first look sees the roots nearest to a shift, so its line may lie much too far left.
                while not checking and disc.radius > MAX_LISTING_RADIUS * unit:
                    centre += max(0.2 * unit, (modes.abscissa - centre) / 4)
                    if floor >= line or centre > modes.abscissa - 0.1 * unit:
                        break
                    disc = self._disc_for(K, live, centre, centre, modes)
                disc = replace(disc, radius=1.05 * disc.radius)
            checking = True
            if not self._affords(disc, live):
                break
        return replace(solution, modes=_unchecked(solution.modes))

    def _disc_for(
        self, K: Array, live: Array, line: float, centre: float, modes: Modes | None = None
    ) -> Disc:
        """The disc around `centre` on which to collocate for the roots right of `line`, such as `modes`."""
        radius, reach = 1 / self.longest, abs(self.bandwidth.box_of_open_loop(centre))
        if (K.any() or live.any()) and reach < math.inf:
            reach = max(reach, math.hypot(self.bandwidth.of_loop(K, live, line, centre), line - centre))
        if modes is not None:
            # A root far away is exact all the same if the delays do not touch it.
            m, p, taus = self.network.inputs, self.network.outputs, self.network.channels.taus
            shares = np.abs(modes.inputs[:, m : m + taus.size] * modes.outputs[:, p : p + taus.size])
            touched = 2 * OVERSHOOT * shares @ (np.exp(-centre * taus) * live) > 1e-10 * np.abs(modes.values)
            listed = modes.values[(touched | bool(self.network.core.delays)) & (modes.values.real >= line)]
            radius = max(radius, float(np.abs(listed - centre).max(initial=0)))
        return Disc.reaching(centre, radius, reach, self.longest)

    def _radius_of_roots(self, K: Array, live: Array, centre: float, spread: Spread) -> float | None:
        """A bound on the modulus of the roots right of `centre`, if one is known.

        It spares the check the generator's spurious eigenvalues, which crowd along the line far beyond it.
        Outside a disc on whose edge the gain is small, there are as many roots as without the delayed terms.
        """
        if not self.network.core.delays:
            return None
        box = self.bandwidth.box_of_open_loop(centre)
        if not abs(box) < math.inf:
            return None
        if not (K.any() or live.any()):
            return math.hypot(max(-centre, centre + box.real), box.imag)
        gain = self.network.compensator(K, Disc(0j, 0.0), np.zeros_like(live))
        undelayed = (
            System(self.network.core, self.pencil, 0).solve(gain, Wanted(right_of=centre), (), spread).modes
        )
        furthest = np.abs(undelayed.values[undelayed.values.real >= centre] - centre).max(initial=0)
        radius = max(1.5 * abs(box), 2 * furthest, self.bandwidth.of_loop(K, live, centre, centre))
        if undelayed.check != "none" and undelayed.line <= centre and radius < math.inf:
            for factor in (1, 2, 4):
                if self.bandwidth.is_quiet_on_arc(K, live, centre, factor * radius):
                    return factor * radius + abs(centre)
        return None

    def _disc_for_line(self, K: Array, live: Array, line: float, floor: float) -> Disc:
        """The disc for all roots right of a line, or a refusal that names a line which can be had."""
        candidate = max(line, -100 / self.longest)
        for step in range(30):
            if candidate > floor:
                disc = self._disc_for(K, live, candidate, candidate)
                if disc.radius * self.longest < MAX_LISTING_RADIUS and self._affords(disc, live):
                    if candidate > line:
                        raise InputError(
                            f"too many roots may lie right of {line:g}: try --right-of {candidate:.4g}"
                        )
                    return Disc(disc.centre, disc.reach(self.longest))
            candidate = max(candidate, floor) + 0.3 * 1.4**step / self.longest
        return Disc(complex(line), 4 / self.longest)

    def _affords(self, disc: Disc, live: Array) -> bool:
        if not disc.radius < math.inf:
            return False
        histories = sum(disc.degree(tau) for tau in self.network.channels.taus[live])
        degree = disc.degree(self.longest) if self.network.core.delays else 0
        entries = degree * self.plant.states / self.pencil.group.size
        return max(histories, degree) <= MAX_CHANNEL_STATES and entries <= MAX_GENERATOR_ENTRIES

    def _live(self, K: Array) -> Array:
        """Which channels may lie on a loop. The state, and that of the controller, count as one node each."""
        core, m, p = self.network.core, self.network.inputs, self.network.outputs
        into, out_of = core.B.any(axis=0), core.C.any(axis=1)
        through = (np.outer(out_of, into) | (core.D != 0)).astype(float)
        gain = np.abs(K[:m, :p]) + np.outer(K[:m, p:].any(axis=1), K[m:, :p].any(axis=0))
        inputs_to_inputs = np.vstack([gain @ through[:p], through[p:]])
        return on_cycles(inputs_to_inputs)[m:]

    def _for_controller(self, modes: Modes, K: Array) -> Modes:
        rows, columns = self.network.places(K)
        return replace(modes, inputs=modes.inputs[:, rows], outputs=modes.outputs[:, columns])

    def _limit_at_infinity(self) -> Array:
        """The core's transfer function at s = ∞, which differs from D if E is singular."""
        core, pencil = self.network.core, self.pencil
        if core.E is None:
            return core.D
        try:
            pencil.shifted(complex(math.inf))
        except SingularShiftError:
            pass
        else:
            return core.D
        if core.delays:
            raise InputError(
                f"a large plant with singular E may have state delays that touch up to {WIDEST} states each"
            )
        near, far = (
            pencil.group.inner(
                pencil.sides[0].Ct, pencil.shifted(complex(factor * pencil.rate)).response(False)
            )
            for factor in (math.sqrt(HORIZON), 100 * math.sqrt(HORIZON))
        )
        if (np.abs(far) > 10 * np.abs(near) + 1e-9 * np.abs(near).max(initial=0)).any():
            raise InputError(ADVANCED)
        # What is strictly proper falls a hundredfold between the two, and extrapolation removes it.
        return core.D + np.where(np.abs(far) > 0.1 * np.abs(near), (100 * far - near) / 99, 0)


def _unchecked(modes: Modes) -> Modes:
    return replace(modes, check="none", stable=False if modes.abscissa >= 0 else None)
