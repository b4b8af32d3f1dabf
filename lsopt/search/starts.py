"""Where runners begin. The random numbers of each start depend on the seed and its index alone."""

from typing import NamedTuple

import numpy as np

from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Space

NEAREST = 0.1
"""The least spread of a fresh start around `space.start`, in units of `space.scale`."""

GOLDEN = (5**0.5 - 1) / 2
"""The multiples of this number, modulo one, fill the unit interval evenly however many are taken."""

GENTLEST = 0.05
"""The least noise of a hop, as a share of the most."""


class Reach(NamedTuple):
    spread: float
    """The widest of a fresh start, in units of `space.scale`."""
    outward: float
    """The most by which a hop lengthens the way from `space.start`."""
    noise: float
    """The most of a hop, relative to each variable."""


FAR, NEAR = Reach(1e4, 4.0, 1.0), Reach(10.0, 2.0, 0.2)
"""Starts that are far out find other valleys, but only in long runs and on a model that holds there."""


def fresh_start(space: Space, seed: int, index: int, reach: Reach = FAR) -> Array:
    """`space.start` for index 0, and otherwise a normal draw around it, with a log-uniform spread."""
    if index == 0:
        return space.start
    widest = np.minimum(reach.spread * space.scale, (space.upper - space.lower) / 4)
    share = index * GOLDEN % 1
    spread = (NEAREST * space.scale) ** (1 - share) * widest**share
    return space.clip(space.start + spread * np.random.default_rng([seed, index]).standard_normal(space.size))


def hop(space: Space, seed: int, index: int, x: Array, reach: Reach = FAR) -> Array:
    """A random point beyond the good point x.

    A run often ends where rounding hides the floor of a valley that goes on falling towards higher gains.
    """
    random = np.random.default_rng([seed, index])
    beyond = space.clip(space.start + reach.outward ** random.random() * (x - space.start))
    noise = reach.noise * GENTLEST ** random.random() * sizes(space, beyond)
    return space.clip(beyond + noise * random.standard_normal(space.size))
