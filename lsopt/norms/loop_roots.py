"""The rightmost root and the chain of a small closed loop with delays."""

import math
from typing import NamedTuple

import numpy as np

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.chebyshev import Disc
from lsopt.delay.difference import strong_chain
from lsopt.delay.network import Network
from lsopt.delay.roots import NEAR_CHAIN, PHASE_SAMPLES, rightmost_roots
from lsopt.eigen.modes import Wanted
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.norms.loop import ClosedLoop

LEAST_RADIUS, MOST_RADIUS = 5.0, 150.0
"""Of the disc in which a search looks for the rightmost root, times the longest delay."""

SEARCH_PHASES = 8


class Wall(NamedTuple):
    """A line just right of a neutral loop's chains, which moves by Re(left · dK · right)."""

    line: float
    left: Array
    right: Array
    chain: float


def wall_of(loop: ClosedLoop, checked: bool) -> Wall | None:
    """None if the loop is retarded."""
    v, d, D = loop.z.stop, loop.w.stop, loop.D
    if (chain := strong_chain(D[v:, d:], loop.channels, PHASE_SAMPLES if checked else SEARCH_PHASES)) is None:
        return None
    line = chain.abscissa + NEAR_CHAIN / loop.channels.taus.max()
    return Wall(line, chain.left @ D[v:, : loop.m], D[: loop.p, d:] @ chain.right, chain.abscissa)


def estimated_leader(loop: ClosedLoop, watched: Array) -> complex:
    """The rightmost root with the delays collocated as far as the `watched` frequencies."""
    tau, highest = loop.channels.taus.max(), watched[watched < math.inf].max(initial=0)
    radius = float(np.clip(1.2 * highest * tau, LEAST_RADIUS, MOST_RADIUS)) / tau
    roots = loop.collocated(Disc(0j, radius)).poles
    return complex(roots[roots.real.argmax()])


def counted_leader(loop: ClosedLoop) -> tuple[complex | None, bool]:
    """The rightmost root, unless a chain hides all, and whether the count confirms it."""
    v, d = loop.z.stop, loop.w.stop
    network = Network(Plant(loop.A, loop.B[:, d:], loop.C[v:], loop.D[v:, d:]), loop.channels)
    modes = rightmost_roots(Characteristic.closing(network, np.empty((0, 0))), Wanted())
    return complex(modes.values[0]) if modes.values.size else None, modes.check != "none"
