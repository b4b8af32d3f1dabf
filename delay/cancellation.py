"""Delays that drop out of the characteristic function, as those of a matched Smith predictor do.

Far to the left, e^(−sτ) magnifies what rounding leaves of the cancelled terms until it has roots of its own.
So channels on which det Δ does not depend, to rounding, are cut before any root is sought.
"""

from collections.abc import Iterator

import numpy as np

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.difference import on_cycles
from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array

ROUNDINGS = 64
"""Terms cancel if changing each entry by so many roundings would explain what is left of them."""

HARMLESS = 1e-6
"""What is left may change det Δ by no larger share where |e^(−sτ)| = 1, so that it decides no verdict."""

EXPONENTS = (0, 6, 12, 24, 48, 96)
"""The channels are tried with gains up to e to these powers, since a weak loop is not a cancelled one."""

DIRECTION, SPACING = np.exp(1.1j), 4.0
"""The trial points lie on this ray, at about this ratio, across the moduli of the poles."""


def acting_channels(system: Characteristic) -> Array:
    """Which channels the roots depend on. Those of a difference equation stay, since their delays drift."""
    taus, kept = system.channels.taus, np.full(system.channels.size, True)
    live = system.live_channels()
    free = live & ~on_cycles(system.blocks[3])
    delays = np.unique(taus[free])
    trials = [free, *(free & (taus == tau) for tau in delays), *(free & (taus != tau) for tau in delays)]
    for trial in {trial.tobytes(): trial for trial in trials}.values():
        if (trial & kept).any() and _cancel(system.only(live & kept), trial[live & kept]):
            kept &= ~trial
    return kept


def _cancel(system: Characteristic, trial: Array) -> bool:
    """Whether det Δ is the same without the `trial` channels. In e^(−sτ), s is varied on its own."""
    n, taus = system.states, system.channels.taus
    for s in _points(system):
        diagonal = np.append(np.full(n, s), np.ones(taus.size))
        phases = np.exp(2.3j * taus / taus[trial].max())
        without = np.append(np.ones(n), phases * ~trial)
        sign, size = np.linalg.slogdet(np.diag(diagonal) - system.S * without)
        for exponent in EXPONENTS:
            weights = np.append(np.ones(n), phases * np.exp(exponent * trial * taus / taus[trial].max()))
            delta = np.diag(diagonal) - system.S * weights
            other = np.linalg.slogdet(delta)
            if not (sign and other[0]):
                if exponent:
                    break
                return False
            change = abs(other[1] - size + 1j * np.angle(other[0] / sign))
            if exponent == 0 and change > HARMLESS:
                return False
            terms = system.size * np.abs(weights) + np.diag(np.abs(diagonal))
            rounding = ROUNDINGS * EPS * (np.abs(np.linalg.inv(delta)).T * terms).sum()
            if not rounding < 0.01:  # The first order says no more.
                break
            if change > rounding + ROUNDINGS * EPS * abs(size):
                return False
    return True


def _points(system: Characteristic) -> Iterator[complex]:
    """The first one refutes nearly every trial, and needs no eigenvalues."""
    yield DIRECTION / system.channels.taus.max()
    moduli = np.abs(system.poles)
    yield from DIRECTION * SPACING ** np.unique(np.rint(np.log(moduli[moduli > 0]) / np.log(SPACING)))
