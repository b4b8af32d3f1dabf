"""Which solver a plant gets."""

from lsopt.delay import system as delayed
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.system import DENSE_CHEAPER, SMALL, System
from lsopt.model.plant import Plant


def sparse_states(plant: Plant, small: int = SMALL) -> int:
    """The number of states that a sparse back end must handle; 0 if LAPACK does everything."""
    is_small = delayed.is_small(plant) if plant.is_delayed else plant.states <= small
    return 0 if is_small else plant.states


def system_of(
    plant: Plant, backend: Backend | None, dense_limit: int = DENSE_CHEAPER
) -> System | DelaySystem:
    return DelaySystem(plant, backend) if plant.is_delayed else System.of(plant, backend, dense_limit)
