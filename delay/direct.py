"""The roots of a loop with delays from dense matrices, and the plants for which that is the way."""

import numpy as np
from scipy import sparse

from lsopt.delay.cancellation import acting_channels
from lsopt.delay.characteristic import Characteristic
from lsopt.delay.diagonal import Diagonal
from lsopt.delay.fast import with_fast_modes
from lsopt.delay.network import Network, channel_count
from lsopt.delay.roots import rightmost_roots
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.system import SMALL
from lsopt.model.dense_limits import DELAY_AFFORDABLE, DELAY_CHEAPER, DELAY_POSSIBLE
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

TYPICAL_DEGREE = 25
"""The states that collocation is expected to give a channel."""

FILLED = 0.1
"""With such a share of nonzero entries, a matrix gains nothing from sparse factorizations."""


def collocated_order(plant: Plant) -> int:
    return plant.states + TYPICAL_DEGREE * channel_count(plant)


def is_small(plant: Plant) -> bool:
    """Whether LAPACK should do everything for a plant with delays."""
    order, A = collocated_order(plant), plant.A
    needs_dense = any(delay.H is not None for delay in plant.delays) or (
        plant.E is not None and plant.states <= SMALL
    )
    is_filled = (A.nnz if sparse.issparse(A) else np.count_nonzero(A)) > FILLED * plant.states**2
    if is_filled and plant.E is None and order <= min(2 * plant.states, DELAY_AFFORDABLE):
        return True
    return (plant.states <= SMALL and order <= DELAY_CHEAPER) or (order <= DELAY_POSSIBLE and needs_dense)


def dense_roots(network: Network, given: Network | None, K: Array, wanted: Wanted, beyond: float) -> Modes:
    """Of the two networks of `slow_and_exact`. Roots left of `beyond` may be left out."""
    slow = Characteristic.closing(network, K)
    acting = acting_channels(slow)
    slow, exact = slow.only(acting), Characteristic.closing(given, K).only(acting) if given else None
    diagonal = Diagonal.of(slow)
    modes = rightmost_roots(diagonal or slow, wanted, beyond, exact)
    if diagonal and modes.stable is None and slow.states <= DELAY_CHEAPER:  # The whole resolves clusters.
        modes = rightmost_roots(slow, wanted, beyond, exact)
    return modes if exact is None else with_fast_modes(modes, exact, slow.states)
