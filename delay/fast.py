"""Modes so fast that the search for roots takes them for instant, and what they add to its result."""

import math
from dataclasses import replace

import numpy as np

from lsopt.delay.characteristic import Characteristic
from lsopt.delay.sweep import radius_bound
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.system import System
from lsopt.eigen.verdict import SAFETY
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

FORGOTTEN = 40.0
"""Right of this over the shortest delay, e^(−sτ) is below rounding, so the roots are the undelayed poles."""

NEARBY = np.array([0.25, 0.5, 1, 2, 4])
"""The frequencies at which a fast mode's gain is sampled, relative to its modulus."""


def with_fast_modes(modes: Modes, exact: Characteristic, kept: int) -> Modes:
    """Complete the `modes` that were found with only the `kept` slowest poles of the `exact` loop."""
    n = exact.states
    if kept >= n:
        return modes
    assert exact.mass is not None
    try:
        undelayed = System.of(Plant(exact.S[:n, :n], E=exact.mass[:n, :n]), None)
        poles = undelayed.solve(np.zeros((0, 0)), Wanted()).modes
    except InputError:  # There is no finite pole.
        return modes
    modes, order = replace(modes, horizon=poles.horizon), np.argsort(np.abs(poles.values))
    fast = np.sort(order[np.cumsum(1 + (poles.values[order].imag > 0)) > kept])
    values, errors = poles.values[fast], poles.errors[fast]
    growing = (values.real - SAFETY * errors) * exact.channels.taus.min(initial=math.inf) > FORGOTTEN
    if growing.any():
        rows = {
            name: np.concatenate([own, getattr(modes, name)])
            for name, own in zip(
                ("values", "inputs", "outputs", "conditions", "errors"),
                (values[growing], *exact.couplings(values[growing])[:3], errors[growing]),
                strict=True,
            )
        }
        error = float((values.real + SAFETY * errors).max() - values[growing][0].real)
        return replace(modes, **rows, error=error, stable=False)
    if (values.real + SAFETY * errors < modes.abscissa).all() and _is_quiet(exact, values, modes):
        return modes
    return replace(modes, check="none", stable=None if modes.stable else modes.stable)


def _is_quiet(exact: Characteristic, poles: Array, modes: Modes) -> bool:
    """Whether no resonance of the fast poles lifts the loop's gain above one, right of the known roots."""
    if poles.size == 0 or exact.channels.size == 0:
        return True
    n, line = exact.states, max(modes.abscissa, modes.line if modes.check != "none" else -math.inf)
    octaves = np.unique(np.rint(np.log2(np.abs(poles)).clip(max=500)))
    omega = np.union1d(np.outer(2**octaves, NEARBY), poles.imag[poles.imag > -poles.real])
    _, _, R, M = exact.blocks
    assert exact.mass is not None
    gains = []
    for s in line + 1j * omega:
        rows = exact.S[:n] - s * exact.mass[:n]
        rows = rows / np.abs(rows[:, :n]).max(axis=1, keepdims=True)
        gains.append(np.abs(M - R @ np.linalg.solve(rows[:, :n], rows[:, n:])))
    loops = np.array(gains) * np.exp(-line * exact.channels.taus)
    return bool((radius_bound(loops) < 1).all() or np.abs(np.linalg.eigvals(loops)).max() < 1)
