"""The tests of a singular E on a whole plant. All but the first are for small plants."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.dense import WELL_CONDITIONED
from lsopt.model.matrices import dense
from lsopt.model.plant import Plant
from lsopt.norms.channels import equilibrated

SINGULAR = 1e12
"""Beyond this condition number, a solve with E keeps fewer than four digits."""


def lacks_derivatives(plant: Plant) -> bool:
    """Whether E is singular by its pattern of zeros alone."""
    return plant.E is not None and bool(csgraph.structural_rank(sparse.csr_matrix(plant.E)) < plant.states)


def has_singular_mass(plant: Plant) -> bool:
    """Whether E is too near singular to be inverted without loss."""
    return plant.E is not None and not np.linalg.cond(dense(plant.E)) < WELL_CONDITIONED


def is_singular_beside_dynamics(plant: Plant) -> bool:
    """In the units that balance A and E together, so that a very fast mode counts as instant."""
    return plant.E is not None and not np.linalg.cond(dense(equilibrated(plant).E)) < SINGULAR


def is_singular_in_any_units(plant: Plant) -> bool:
    if plant.E is None:
        return False
    E = dense(plant.E)
    for axis in (0, 1):
        E = E / np.where((sizes := np.abs(E).max(axis=axis, keepdims=True)) > 0, sizes, 1)
    return not np.linalg.cond(E, 1) < SINGULAR
