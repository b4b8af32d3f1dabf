"""The matrices that a report computes with. None is large, so that a report takes seconds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsopt.eigen.dense import DenseLoop, leading_modes
from lsopt.model.family import SmoothFamily
from lsopt.model.feedback import close_feedthrough
from lsopt.model.matrices import Array, dense
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.norms.channels import NARROW, augmented, widths
from lsopt.reporting.snapshot import Snapshot, UnavailableError

QUICK, MODEST = 200, 600
"""A plant is used as it is up to the first number of states, delayed copies included; and up to the second
if the checkpoint has no small model that would serve."""

MODEST_SYMMETRIC = 2000

NO_CODE = "the run's Python functions are not in its checkpoint"


class Model(NamedTuple):
    plant: Plant
    is_exact: bool
    reach: float = math.inf
    """The frequency up to which it follows the delays."""

    @property
    def remark(self) -> str:
        small = f" From the search's small model of {self.plant.states} states, not from the full plant."
        return "" if self.is_exact else small


def _size(plant: Plant) -> int:
    copies = sum(delay.A is not None or delay.H is not None for delay in plant.delays)
    return plant.states * (1 + copies)


def model_of(shot: Snapshot, index: int, *, delays: bool = True) -> Model:
    """A plant, or its reduced model from u to y if it is large, or if it has `delays` that are not wanted."""
    plant = shot.plant(index)
    known = shot.summaries[index] if shot.summaries else None
    small = Model(known.model, False, known.reach) if known and known.model else None
    if _size(plant) <= (QUICK if small else MODEST) and (delays or not plant.is_delayed):
        return Model(plant, True)
    if small is None:
        raise UnavailableError("the search has not made a small model of the plant yet")
    return small


def performance_model(shot: Snapshot, index: int) -> Model | None:
    """One with the channels w and z, and with the controller's states; None if the run holds none."""
    plant = shot.plant(index)
    if plant.performance is None:
        return None
    is_judged = "channels" in OBJECTIVES[shot.run.settings.objective].needs
    if _size(plant) <= (MODEST if is_judged or min(widths(plant)) <= NARROW else QUICK):
        return Model(augmented(plant, shot.gains.order), True)
    projection = shot.summaries[index].performance_model if is_judged and shot.summaries else None
    if projection and shot.gains.delays is not None:  # It has the delay of the last design that was read.
        projection = replace(projection, input_delay=np.pad(plant.input_delay, (0, shot.gains.order)))
    return Model(projection, False) if projection else None


def loop_eigenvalues(plant: Plant, K: Array) -> Array:
    """All finite ones with Im λ ≥ 0, the leading first, of a small plant without delays."""
    loop = DenseLoop(plant, len(K) - plant.inputs)
    A = loop.closed(close_feedthrough(K, plant.D).G)
    return leading_modes(A, loop.E, len(A), loop.discrete)[0]


def family_eigenvalues(shot: Snapshot, x: Array) -> Array:
    """Those with Im λ ≥ 0, the leading first."""
    F = _family_matrix(shot, x, MODEST)
    return leading_modes(F, None, len(F), shot.problem.objective == "radius")[0]


def symmetric_values(shot: Snapshot, x: Array) -> Array:
    """The eigenvalues, or for that objective the singular values, largest first."""
    F = _family_matrix(shot, x, MODEST_SYMMETRIC)
    if shot.problem.objective == "max-singular-value":
        return np.linalg.svd(F, compute_uv=False)
    return np.linalg.eigvalsh(F)[::-1]


def _family_matrix(shot: Snapshot, x: Array, limit: int) -> Array:
    family = shot.problem
    if isinstance(family, SmoothFamily):
        raise UnavailableError(NO_CODE)
    if (order := max(family.constant.shape)) > limit:
        raise UnavailableError(f"it would take whole eigensolves of a matrix of order {order:,}")
    return dense(family.matrix(x))
