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
from lsopt.model.objective_table import OBJECTIVES, require_taken
from lsopt.model.plant import Plant
from lsopt.norms.channels import channels_of, network_with_channels, perturbed_everywhere, widths
from lsopt.norms.h2 import H2
from lsopt.norms.high_frequency import direct_paths
from lsopt.norms.hinf import Hinf
from lsopt.norms.mass import has_singular_mass, is_singular_beside_dynamics, lacks_derivatives
from lsopt.norms.pseudospectral import Pseudospectral
from lsopt.norms.quantity import Quantity
from lsopt.norms.states import FEW
from lsopt.norms.sweep import WIDE

QUANTITIES: dict[str, Any] = {"hinf": Hinf, "h2": H2, "pseudospectral": Pseudospectral}
"""The Quantity of each objective whose task is `norm`. It is given epsilon, if there is one."""

MAX_FEEDTHROUGH = 2**22
"""The most entries of a large plant's D11, which is held in full."""


def quantity_of(objective: str, epsilon: float | None) -> Quantity:
    return QUANTITIES[objective](epsilon) if epsilon else QUANTITIES[objective]()


def is_dense(plant: Plant, objective: str) -> bool:
    is_wide_sweep = plant.is_delayed and "channels" not in OBJECTIVES[objective].needs
    limit = WIDE if is_wide_sweep else NORM_CHEAPER
    return plant.states <= limit or _needs_dense(plant, objective) is not None


def has_neutral_terms(plant: Plant) -> bool:
    return any(delay.H is not None and delay.tau > 0 for delay in plant.delays)


def may_be_neutral(plant: Plant) -> bool:
    """Whether some gain gives the loop chains of roots."""
    if has_neutral_terms(plant) or not plant.is_delayed:
        return plant.is_delayed
    is_descriptor = plant.E is not None and is_dense(plant, "hinf")
    network = proper_network(plant) if is_descriptor else network_of(plant, 0)
    return network.may_be_neutral(network.core.D)


def require_channels(plant: Plant, objective: str) -> None:
    if "channels" in OBJECTIVES[objective].needs and (plant.performance is None or 0 in widths(plant)):
        raise InputError(f"the objective {objective} needs the plant's performance channels, B1 and C1")


def require_measurable(plant: Plant, objective: str) -> None:
    """Refuse a plant whose figure lsopt cannot compute."""
    entry = OBJECTIVES[objective]
    require_channels(plant, objective)
    plant = plant if "channels" in entry.needs else perturbed_everywhere(plant)
    if plant.states > NORM_POSSIBLE and (cause := _needs_dense(plant, objective)):
        raise InputError(f"with {cause}, the objective {objective} supports up to {NORM_POSSIBLE:,} states")
    if "singular" not in entry.takes and (
        lacks_derivatives(plant) or (is_dense(plant, objective) and is_singular_beside_dynamics(plant))
    ):
        require_taken(objective, "singular")


def strictly_proper(structure: Structure, plants: tuple[Plant, ...]) -> Structure:
    """Fix at zero the direct gains that would pass w on to z, and so make the H2 norm infinite."""
    if plants[0].dt is not None:
        return structure
    m, p = plants[0].inputs, plants[0].outputs
    gains, barred = Gains(structure, m, p), np.zeros((m, p), bool)
    for plant in plants:
        D, has_direct_path, seen, disturbed = _feedthroughs(plant)
        if has_direct_path:
            raise InputError("the H2 norm is infinite, because the feedthrough D11 from w to z is not zero")
        if seen.any() and disturbed.any():  # Through D, other inputs and outputs may lie on a path too.
            seen, disturbed = seen | D.any(axis=0), disturbed | D.any(axis=1)
        barred |= np.outer(seen, disturbed)
    if not barred.any():
        return structure
    if structure.pid_filter is None:
        fixed = np.pad(barred, (0, gains.order))
    else:  # An ideal derivative has outputs of its own.
        direct = barred[:, : gains.outputs]
        fixed = np.hstack([direct, 0 * direct, barred[:, -gains.outputs :]])
    free = (np.ones(fixed.shape) if structure.free is None else structure.free) * (1 - fixed)
    cause = (
        "the H2 norm is infinite, because the controller's direct gain D passes w on to z through D21 and D12"
    )
    if not free.any():
        raise InputError(f"{cause}: give the controller an order, so that its D can be zero")
    if _given(structure, fixed.shape)[fixed > 0].any():
        raise InputError(f"{cause}: those entries of the start must be zero")
    return replace(structure, free=free)


def _feedthroughs(plant: Plant) -> tuple[Array, bool, Array, Array]:
    """The paths past every state: from u to y, from w to z, from each u to z, and from w to each y."""
    m, p = plant.inputs, plant.outputs
    if lacks_derivatives(plant) or (plant.states <= NORM_CHEAPER and has_singular_mass(plant)):
        network = network_with_channels(plant)
        D = direct_paths(network.core.D, network.channels.size)
        return D[:p, :m], bool(D[p:, m:].any()), D[p:, :m].any(axis=0), D[:p, m:].any(axis=1)
    *_, D11, D12, D21 = channels_of(plant)
    D = np.any([plant.D, *(delay.D for delay in plant.delays if delay.D is not None)], axis=0)
    return D, bool(abs(D11).sum()), dense(D12).any(axis=0), dense(D21).any(axis=1)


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
    if has_neutral_terms(plant):
        return "neutral terms H"
    if "channels" not in OBJECTIVES[objective].needs or plant.performance is None:
        return None
    w, z = widths(plant)
    if not QUANTITIES[objective].has_peaks and min(w, z) > FEW:
        return f"more than {FEW} disturbances and more than {FEW} performance outputs"
    if plant.performance.D11 is not None and (min(w, z) > 200 or w * z > MAX_FEEDTHROUGH):
        return f"a D11 of size {z:,}×{w:,}"
    return None
