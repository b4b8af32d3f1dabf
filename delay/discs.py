"""The disc on which to collocate the delays of a large loop, so that the roots found are the true ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lsopt.delay.bandwidth import Bandwidth
from lsopt.delay.chebyshev import OVERSHOOT, Disc
from lsopt.delay.network import Network
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

MAX_CHANNEL_STATES = 800
MAX_GENERATOR_ENTRIES = 2e7
"""For each rank, in one vector of the generator."""

UNTOUCHED = 1e-10
"""A root that the delays move by a smaller share of itself is exact outside the disc too."""

SHORT = 0.1
"""Channels with a smaller share of the longest delay may have a radius of their own."""

MAX_LISTING_RADIUS = 60.0
"""Of a disc that is meant to list roots, times the longest delay."""


@dataclass(frozen=True, eq=False)
class Discs:
    """The discs for one loop: a network under the gain K."""

    bandwidth: Bandwidth
    K: Array
    live: Array
    """The channels that may lie on a loop."""
    floor: float
    """The strong abscissa of the chains, which every centre must lie right of; −∞ if the loop is retarded."""

    @property
    def network(self) -> Network:
        return self.bandwidth.network

    def for_line(self, line: float) -> Disc:
        """The disc for all roots right of a line, or a refusal that names a line which can be had."""
        longest = self.network.longest
        candidate = max(line, -100 / longest)
        for step in range(30):
            if candidate > self.floor:
                disc = self._around(candidate, candidate)
                if disc.radius * longest < MAX_LISTING_RADIUS and self.affords(disc):
                    if candidate > line:
                        raise InputError(
                            f"too many roots may lie right of {line:g}: try --right-of {candidate:.4g}"
                        )
                    return replace(disc, radius=disc.reach(longest))
            candidate = max(candidate, self.floor) + 0.3 * 1.4**step / longest
        return Disc(complex(line), 4 / longest)

    def fits(self, disc: Disc, modes: Modes) -> bool:
        """Whether the `modes` that were found on the disc are those of the exact delays."""
        line, centre = min(modes.line, modes.abscissa), disc.centre.real
        if not self.floor < centre <= line:
            return False
        needed = self._around(centre, line, modes)
        taus = self.network.channels.taus[self.live]
        return needed.radius <= disc.radius and all(needed.degree(tau) <= disc.degree(tau) for tau in taus)

    def for_modes(self, modes: Modes, is_first_look: bool) -> Disc:
        """The disc to try after one that did not fit; infinite if a chain lies among the modes."""
        line, unit = min(modes.line, modes.abscissa), 1 / self.network.longest
        if self.floor >= line:
            return Disc(0j, math.inf)
        centre = max(line - 0.1 * unit, (line + self.floor) / 2)
        disc = self._around(centre, centre, modes)
        # A first look sees the roots nearest to a shift, so its line may lie much too far left.
        while is_first_look and disc.radius > MAX_LISTING_RADIUS * unit:
            centre += max(0.2 * unit, (modes.abscissa - centre) / 4)
            if centre > modes.abscissa - 0.1 * unit:
                break
            disc = self._around(centre, centre, modes)
        return replace(disc, radius=1.05 * disc.radius, short_radius=1.05 * disc.short_radius)

    def affords(self, disc: Disc) -> bool:
        if not disc.radius < math.inf:
            return False
        network = self.network
        histories = sum(disc.degree(tau) for tau in network.channels.taus[self.live])
        degree = disc.degree(network.longest) if network.core.delays else 0
        entries = degree * network.core.states / self.bandwidth.pencil.group.size
        return max(histories, degree) <= MAX_CHANNEL_STATES and entries <= MAX_GENERATOR_ENTRIES

    def radius_of_roots(self, disc: Disc, spread: Spread) -> float | None:
        """A bound on the modulus of the roots right of the disc's centre, if one is known.

        It spares the check the generator's spurious eigenvalues, which crowd along the line far beyond it.
        Outside a disc on whose edge the gain through the long delays is small, there are as many roots as
        without them. A fast loop through the short ones is solved apart, with no history of the state.
        """
        bandwidth, core, K, live = self.bandwidth, self.network.core, self.K, self.live
        if not core.delays:
            return None
        box = bandwidth.box_of_open_loop(centre := disc.centre.real)
        if not abs(box) < math.inf:
            return None
        if not (K.any() or live.any()):
            return math.hypot(max(-centre, centre + box.real), box.imag)
        short = disc.short_delay
        if not (short and bandwidth.of_loop(K, live, centre, centre) <= disc.short_radius):
            short = 0.0
        closed = live & (self.network.channels.taus <= short)
        prompt = self._without_long_delays(disc, short, spread)
        furthest = np.abs(prompt.values[prompt.values.real >= centre] - centre).max(initial=0)
        frequency = bandwidth.of_loop(K, live, centre, centre, short, disc.short_radius)
        radius = max(1.5 * abs(box), 2 * furthest, frequency)
        if prompt.check != "none" and prompt.line <= centre and radius < math.inf:
            for factor in (1, 2, 4):
                # Beyond their radius, the collocated short delays may have any phase.
                exact = closed & (factor * radius <= disc.short_radius)
                if bandwidth.is_quiet_on_arc(K, live, centre, factor * radius, exact):
                    return factor * radius + abs(centre)
        return None

    def of_fast_loop(self, disc: Disc, abscissa: float, spread: Spread) -> Modes | None:
        """The leading root of the loop through the short delays, if it lies so far right of `abscissa` that
        the state's delays have faded there. No history of the state could reach it from the present disc."""
        if not (disc.short_delay and self.network.core.delays):
            return None
        fast = self._without_long_delays(disc, disc.short_delay, spread)
        line = fast.abscissa
        has_faded = line > abscissa and self.bandwidth.strength(line) < UNTOUCHED * abs(fast.values[0])
        return replace(fast, line=line) if has_faded else None

    def _without_long_delays(self, disc: Disc, short: float, spread: Spread) -> Modes:
        """The roots right of the disc's centre."""
        gain = self.network.compensator(self.K, disc, self.live & (self.network.channels.taus <= short))
        system = System(self.network.core, self.bandwidth.pencil, 0)
        return system.solve(gain, Wanted(right_of=disc.centre.real), (), spread).modes

    def _around(self, centre: float, line: float, modes: Modes | None = None) -> Disc:
        """The disc around `centre` for the roots right of `line`, such as `modes`."""
        network, K, live = self.network, self.K, self.live
        # The counts agree if the delays do along the line, so the box's width matters only to listed roots.
        radius, box = 1 / network.longest, self.bandwidth.box_of_open_loop(centre)
        reach = math.hypot(box.imag, line - centre) if box.real < math.inf else math.inf
        short = top = 0.0
        if (K.any() or live.any()) and reach < math.inf:
            frequency = top = self.bandwidth.of_loop(K, live, line, centre)
            taus = network.channels.taus[live]
            if MAX_LISTING_RADIUS / network.longest < top < math.inf:
                # Short delays are cheap up to `top`, and with them closed the long ones may matter far less.
                is_short = (taus < SHORT * network.longest) & (taus * top < MAX_CHANNEL_STATES)
                if short := float(taus[is_short].max(initial=0)):
                    frequency = min(top, self.bandwidth.of_loop(K, live, line, centre, short, top))
            reach = max(reach, math.hypot(frequency, line - centre))
        top = math.hypot(top, line - centre)
        if modes is not None:
            m, p, taus = network.inputs, network.outputs, network.channels.taus
            shares = np.abs(modes.inputs[:, m : m + taus.size] * modes.outputs[:, p : p + taus.size])
            moves = 2 * OVERSHOOT * shares * (np.exp(-centre * taus) * live)
            by_long = moves @ (taus > short)
            if network.core.delays:
                with np.errstate(invalid="ignore"):
                    by_long = by_long + 2 * modes.conditions * self.bandwidth.strength(centre)
            distances = np.abs(modes.values - centre) * (modes.values.real >= line)
            least = UNTOUCHED * np.abs(modes.values)
            radius = float(distances[~(by_long <= least)].max(initial=radius))
            top = float(distances[moves @ (taus <= short) > least].max(initial=top))
        disc = Disc.reaching(centre, radius, reach, network.longest)
        return replace(disc, short_delay=short, short_radius=top) if short else disc
