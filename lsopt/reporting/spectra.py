"""Which eigenvalues a run's folder shows, before and after the design, and how many of them."""

from typing import NamedTuple

import numpy as np

from lsopt.eigen.modes import Modes, exponents
from lsopt.model.matrices import Array
from lsopt.reporting import models
from lsopt.reporting.snapshot import Snapshot, has_plant
from lsopt.tasks.listing import errors_of

LEADING = 8
"""So many, each with its conjugate, are in the close view, and are taken from a small model."""

EXTENTS = ALL, LISTED, ESTIMATED, RESOLVED = (
    "all eigenvalues",
    "only the leading eigenvalues are known",
    "only the leading eigenvalues, estimated from the search's small model",
    "some eigenvalues are lost in rounding, and are not drawn",
)


class Known(NamedTuple):
    values: Array
    """Those with Im λ ≥ 0, the leading first."""
    extent: str


def after_design(shot: Snapshot) -> list[Known]:
    """For each plant. The check's own come first, since a multiple eigenvalue moves with the rounding."""
    if loops := [own.closed_loop for own in shot.summaries if own.closed_loop]:
        return [_checked(modes) for modes in loops]
    listed = np.array([complex(*pair) for pair in shot.facts.get("eigenvalues") or () if pair], complex)
    if shot.facts.get("eigenvalues"):
        return [Known(listed[listed.imag >= 0], LISTED)]
    if not has_plant(shot):
        return [Known(models.family_eigenvalues(shot, shot.x), ALL)]
    return [_computed(shot, i, shot.K) for i in range(len(shot.problem.plants))]


def before_design(shot: Snapshot) -> list[Known]:
    if shot.summaries:
        return [_checked(own.open_loop) for own in shot.summaries]
    if not has_plant(shot):
        return [Known(models.family_eigenvalues(shot, shot.problem.start), ALL)]
    return [_computed(shot, i, 0 * plant.D.T) for i, plant in enumerate(shot.problem.plants)]


def _checked(modes: Modes) -> Known:
    values = modes.values[errors_of(modes) != np.inf]
    is_all = modes.line == -np.inf and modes.check == "dense"
    return Known(values, RESOLVED if values.size < modes.values.size else ALL if is_all else LISTED)


def _computed(shot: Snapshot, index: int, K: Array) -> Known:
    model = models.model_of(shot, index, delays=False)
    values = models.loop_eigenvalues(model.plant, K)
    return Known(values, ALL) if model.is_exact else Known(values[:LEADING], ESTIMATED)


def rates_after_design(shot: Snapshot) -> list[Array]:
    """For each plant, the s of its closed loop's modes exp(s t), in discrete time too."""
    dt = shot.problem.plant.dt
    return [exponents(known.values, dt is not None) / (dt or 1.0) for known in after_design(shot)]
