"""Where runners begin. The random numbers of each start depend on the seed and its index alone."""

import numpy as np

from lsopt.methods.metric import sizes
from lsopt.model.matrices import Array
from lsopt.model.objective import Space

NEAREST, FARTHEST = 0.1, 1e4
"""The range of a fresh start's distance from `space.start`, in units of `space.scale`."""

GOLDEN = (5**0.5 - 1) / 2
"""The multiples of this number, modulo one, fill the unit interval evenly however many are taken."""

OUTWARD = 4.0
"""The most by which a hop lengthens the way from `space.start`."""

GENTLEST = 0.05
"""The least noise of a hop, relative to each variable. The most is the variable's own size."""


def fresh_start(space: Space, seed: int, index: int) -> Array:
    """`space.start` for index 0, and otherwise a normal draw around it, with a log-uniform spread."""
    if index == 0:
        return space.start
    widest = np.minimum(FARTHEST * space.scale, (space.upper - space.lower) / 4)
    share = index * GOLDEN % 1
    spread = (NEAREST * space.scale) ** (1 - share) * widest**share
    return space.clip(space.start + spread * np.random.default_rng([seed, index]).standard_normal(space.size))


def hop(space: Space, seed: int, index: int, x: Array) -> Array:
    """A random point beyond the good point x.

    A run often ends where rounding hides the floor of a valley that goes on falling towards higher gains.
    """
    random = np.random.default_rng([seed, index])
    beyond = space.clip(space.start + OUTWARD ** random.random() * (x - space.start))
    noise = GENTLEST ** random.random() * sizes(space, beyond)
    return space.clip(beyond + noise * random.standard_normal(space.size))
