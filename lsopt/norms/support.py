"""Which plants each norm takes, and which gains keep an H2 norm finite."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.delay.network import network_of
from lsopt.delay.proper import proper_network
from lsopt.model.controller import Controller, Structure
from lsopt.model.dense_limits import NORM_CHEAPER, NORM_POSSIBLE
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, dense
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.norms.channels import channels_of, explicit, perturbed_everywhere, widths
from lsopt.norms.h2 import H2
from lsopt.norms.hinf import Hinf
from lsopt.norms.mass import has_singular_mass, is_singular_beside_dynamics, lacks_derivatives
from lsopt.norms.pseudospectral import Pseudospectral
from lsopt.norms.quantity import Quantity
from lsopt.norms.states import FEW

QUANTITIES: dict[str, Any] = {"hinf": Hinf, "h2": H2, "pseudospectral": Pseudospectral}
"""The Quantity of each objective whose task is `norm`. It is given epsilon, if there is one."""

MAX_FEEDTHROUGH = 2**22
"""The most entries of a large plant's D11, which is held in full."""


def quantity_of(objective: str, epsilon: float | None) -> Quantity:
    return QUANTITIES[objective](epsilon) if epsilon else QUANTITIES[objective]()


def is_dense(plant: Plant, objective: str) -> bool:
    return plant.states <= NORM_CHEAPER or _needs_dense(plant, objective) is not None


def require_channels(plant: Plant, objective: str) -> None:
    if "channels" in OBJECTIVES[objective].needs and (plant.performance is None or 0 in widths(plant)):
        raise InputError(f"the objective {objective} needs the plant's performance channels, B1 and C1")


def require_measurable(plant: Plant, objective: str) -> None:
    """Refuse a plant whose figure lsopt cannot compute."""
    entry = OBJECTIVES[objective]
    require_channels(plant, objective)
    plant = plant if "channels" in entry.needs else perturbed_everywhere(plant)
    if plant.is_delayed and "delayed" not in entry.takes:
        raise InputError(f"the objective {objective} does not support delays; hinf does")
    if plant.states > NORM_POSSIBLE and (cause := _needs_dense(plant, objective)):
        raise InputError(f"with {cause}, the objective {objective} supports up to {NORM_POSSIBLE:,} states")
    if "singular" not in entry.takes and (
        lacks_derivatives(plant) or (is_dense(plant, objective) and is_singular_beside_dynamics(plant))
    ):
        raise InputError(f"the objective {objective} does not support a singular E")
    if plant.is_delayed and _may_be_neutral(plant, objective):
        raise InputError(
            f"the objective {objective} supports retarded delay systems only, and this loop is neutral: it"
            " has H terms, or a path from u to y through a delay and no state"
        )


def strictly_proper(structure: Structure, plants: tuple[Plant, ...]) -> Structure:
    """Fix at zero the direct gains that would pass w on to z, and so make the H2 norm infinite."""
    if plants[0].dt is not None:
        return structure
    m, p = plants[0].inputs, plants[0].outputs
    gains, barred = Gains(structure, m, p), np.zeros((m, p), bool)
    for plant in plants:
        if lacks_derivatives(plant) or (plant.states <= NORM_CHEAPER and has_singular_mass(plant)):
            plant = explicit(plant)
        *_, D11, D12, D21 = channels_of(plant)
        if abs(D11).sum():
            raise InputError("the H2 norm is infinite, because the feedthrough D11 from w to z is not zero")
        seen, disturbed = dense(D12).any(axis=0), dense(D21).any(axis=1)
        if seen.any() and disturbed.any():  # Through D, other inputs and outputs may lie on a path too.
            seen, disturbed = seen | plant.D.any(axis=0), disturbed | plant.D.any(axis=1)
        barred |= np.outer(seen, disturbed)
    if not barred.any():
        return structure
    fixed = (
        np.hstack([barred, 0 * barred, barred]) if structure.pid_filter else np.pad(barred, (0, gains.order))
    )
    free = (np.ones(fixed.shape) if structure.free is None else structure.free) * (1 - fixed)
    cause = (
        "the H2 norm is infinite, because the controller's direct gain D passes w on to z through D21 and D12"
    )
    if not free.any():
        raise InputError(f"{cause}: give the controller an order, so that its D can be zero")
    if _given(structure, fixed.shape)[fixed > 0].any():
        raise InputError(f"{cause}: those entries of the start must be zero")
    return replace(structure, free=free)


def _given(structure: Structure, shape: tuple[int, ...]) -> Array:
    start = structure.start.gain if isinstance(structure.start, Controller) else structure.start
    given = np.zeros(shape)
    if start is not None:
        given[: len(start), : start.shape[1]] = start
    return given


def _needs_dense(plant: Plant, objective: str) -> str | None:
    """What keeps a plant from the interpolation, if anything does."""
    if lacks_derivatives(plant):
        return "a singular E"
    if "channels" not in OBJECTIVES[objective].needs or plant.performance is None:
        return None
    w, z = widths(plant)
    if not QUANTITIES[objective].has_peaks and min(w, z) > FEW:
        return f"more than {FEW} disturbances and more than {FEW} performance outputs"
    if plant.performance.D11 is not None and (min(w, z) > 200 or w * z > MAX_FEEDTHROUGH):
        return f"a D11 of size {z:,}×{w:,}"
    return None


def _may_be_neutral(plant: Plant, objective: str) -> bool:
    if any(delay.H is not None and delay.tau > 0 for delay in plant.delays):
        return True
    is_descriptor = plant.E is not None and is_dense(plant, objective)
    network = proper_network(plant) if is_descriptor else network_of(plant, 0)
    return network.may_be_neutral(network.core.D)
