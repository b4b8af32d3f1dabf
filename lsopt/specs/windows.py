"""The steps with which to simulate, so that nothing happens between two instants.

A fast mode needs a short step, but only until it has died away. So the time is cut into windows, each with
its own step and its own simulation from rest. A grid has a row [step, begin, end] for each, the latest first.
"""

import math

import numpy as np

from lsopt.model.matrices import Array

FINER = 4
"""The ratio of one step to the next."""

TURN = 1.5
"""The largest |λ| h at which the step h shows the mode λ."""

LIFE = 20.0
"""The time constants after which a mode has died away."""


def uniform(h: float, duration: float) -> Array:
    return np.array([[h, 0.0, duration]])


def finer(grid: Array) -> Array:
    return grid / [FINER, 1, 1]


def resolving(modes: Array, h: float, duration: float, lead: float) -> Array:
    """The grid for modes that jumps excite until the time `lead`. No step is longer than h."""
    lives = lead + LIFE / np.maximum(-modes.real, LIFE / duration)
    rows, end = [], duration
    while end > 0:
        begin = h * math.ceil(lives[np.abs(modes) * h > TURN].max(initial=0) / h)
        if begin < end:
            rows.append((h, begin, end))
        h, end = h / FINER, min(begin, end)
    return np.array(rows)


def work_of(grid: Array, delays: Array) -> float:
    """In steps of a loop without delays. Shifting a thousand cells of the registers costs one more."""
    steps = grid[:, 2] / grid[:, 0]
    cells = np.minimum(delays[:, None] / grid[:, 0], steps).sum(axis=0)
    return float(steps @ (1 + cells / 1000))
