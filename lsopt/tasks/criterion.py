"""One figure of one plant's closed loop: confirmed on the plant, and searched on a model that learns from it.

A large plant has two reduced models. Its *projection* is accurate enough to confirm a value. The *model* is a
further projection, of a few dozen states, that is cheap enough for the search. A plant of moderate size is
its own projection, and a small one its own model too.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from lsopt.delay.network import channel_count
from lsopt.eigen.backend import Backend
from lsopt.eigen.group import Group
from lsopt.eigen.modes import EPS, Modes, exponents
from lsopt.eigen.pencil import Pencil, norm_bound
from lsopt.eigen.rightmost import Spread
from lsopt.model.dense_limits import NORM_POSSIBLE
from lsopt.model.errors import InputError, SolverError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.model.settings import Settings
from lsopt.model.spec import Measure
from lsopt.norms.channels import NARROW, augmented, equilibrated, explicit, perturbed_everywhere, widths
from lsopt.norms.galerkin import projected, with_fewer_channels
from lsopt.norms.interpolation import Interpolation, continuous_poles
from lsopt.norms.loop import OpenLoop
from lsopt.norms.mass import has_singular_mass
from lsopt.norms.objective import LoopFigure
from lsopt.norms.quantity import Reading
from lsopt.norms.snapshots import grown_for_search
from lsopt.norms.stiff import Response, confirmed, integrated, sampled
from lsopt.norms.support import has_neutral_terms, is_dense, quantity_of
from lsopt.search.state import Surrogate
from lsopt.tasks.reported import PlantSummary

SMALL, SMALL_IF_WIDE = 150, 30
"""A plant is its own model up to so many states, or the fewer if it has more channels than `NARROW`."""

FIRST_STATES, MORE_STATES = 16, 8
WATCHED = 8

STIFF = 1e-8
"""Where rounding in the fastest mode exceeds this share of the slowest decay, it may show in a norm."""

MAX_CONFIRMED = 50_000
"""The most states for which each rank factors a stiff plant by itself."""

UNKNOWN = Reading(math.inf, "none", np.empty(0))


class Criterion(Protocol):
    """Like a Task, for a figure that is defined where the loop is stable."""

    plant_index: int

    def initial(self, space: Space) -> Surrogate:
        """The surrogate before any reading."""

    def objective(self, surrogate: Surrogate) -> Objective: ...

    def read(
        self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread
    ) -> tuple[Reading | Measure, Any]:
        """The figure on the full plant, whose loop has these modes, and what `refine` needs."""

    def refine(self, surrogate: Surrogate, x: Array, findings: Any) -> Surrogate: ...

    def unprojected(self, surrogate: Surrogate) -> Surrogate: ...

    def summary(self, summary: PlantSummary, surrogate: Surrogate, reading: Any) -> PlantSummary:
        """With what the criterion knows of its plant. Without a design there is no `reading`."""


@record("gauge-knowledge")
@dataclass(frozen=True, eq=False)
class Knowledge:
    watched: Array
    """Frequencies at which checks have found peaks."""
    projection: Plant | None = None
    basis: Array | None = None
    """Of the model, in the states of the projection. None where the model is the projection itself."""
    missing: float = 0.0
    """What the model lacks of the square of an H2 norm."""


class Findings(NamedTuple):
    reading: Reading
    expected: Array
    """The frequencies of the model's own peaks."""
    projection: Plant | None = None
    bases: tuple[Array, ...] = ()


class NormCriterion:
    def __init__(
        self, plant: Plant, gains: Gains, settings: Settings, backend: Backend | None, plant_index: int = 0
    ) -> None:
        objective, epsilon, subspace = settings.objective, settings.epsilon, settings.subspace
        self.gains, self.quantity, self.plant_index = gains, quantity_of(objective, epsilon), plant_index
        is_large = backend is not None and not is_dense(plant, objective)
        plant = augmented(plant, gains.order)
        plant = equilibrated(perturbed_everywhere(plant) if epsilon else plant)
        self.interpolation = None
        if backend is not None and is_large:
            if (pencil := Pencil(plant, backend)).has_regular_mass():
                pencil.forget(complex(math.inf))
                self.interpolation = Interpolation(plant, pencil, self.quantity)
            elif plant.states > NORM_POSSIBLE or epsilon:
                raise InputError(f"the objective {objective} does not support a singular E at this size")
        is_affordable = plant.states <= (MAX_CONFIRMED if min(widths(plant)) <= NARROW else NORM_POSSIBLE)
        self.given = plant if is_affordable and not epsilon else None
        self.is_eliminated = self.interpolation is None and has_singular_mass(plant)
        if self.is_eliminated:
            plant, subspace = (plant, False) if plant.is_delayed else (explicit(plant), subspace)
        subspace = subspace and not has_neutral_terms(plant)
        limit = SMALL if max(min(widths(plant)), channel_count(plant)) <= NARROW else SMALL_IF_WIDE
        self.plant, self.is_reduced = plant, subspace and plant.states > limit

    def initial(self, space: Space) -> Surrogate:
        basis = np.empty((0, 0)) if self.is_reduced else None
        return Surrogate(space, "projection", Knowledge(np.empty(0), basis=basis))

    def objective(self, surrogate: Surrogate) -> Objective:
        known = surrogate.knowledge
        return LoopFigure(self._model(known), self.gains, self.quantity, known.watched, known.missing)

    def read(self, surrogate: Surrogate, x: Array, modes: Modes, spread: Spread) -> tuple[Reading, Findings]:
        K, knowledge, hints = self.gains.matrix(x), surrogate.knowledge, np.empty(0)
        if knowledge.basis is not None and knowledge.basis.size:
            hints = self._read(self._model(knowledge), K, hints).frequencies[:6]
        leaders = exponents(modes.values, modes.discrete)
        if modes.chain is not None and not (leaders.real >= modes.chain).any():
            leaders = np.append(complex(modes.chain), leaders)
        if self.interpolation is None:
            reading = self._confirmed(self._read(self.plant, K, hints), self.plant, K, leaders)
            return reading, Findings(reading, hints)
        basis = next(iter(surrogate.bases), None)
        try:
            reading, basis, projection = self.interpolation.read(K, leaders, basis, hints, spread)
        except SolverError:
            if (reading := self._confirmed(UNKNOWN, self.plant, K, leaders)).value == math.inf:
                raise
            return reading, Findings(reading, hints, knowledge.projection, surrogate.bases)
        reading = self._confirmed(reading, projection, K, leaders)
        if reading.check == "none" and self.plant.states <= NORM_POSSIBLE and not self.plant.is_delayed:
            whole = self._read(self.plant, K, reading.frequencies)
            if whole.check != "none":
                reading = self._confirmed(whole, self.plant, K, leaders)
        return reading, Findings(reading, hints, projection, (basis,))

    def refine(self, surrogate: Surrogate, x: Array, findings: Findings) -> Surrogate:
        reading, old = findings.reading, surrogate.knowledge
        peak = reading.frequencies[:1]
        watched = np.append(peak[(peak > 0) & (peak < math.inf)], old.watched)[:WATCHED]
        knowledge = replace(old, watched=watched, projection=findings.projection)
        if old.basis is not None:
            K, plant = self.gains.matrix(x), findings.projection or self.plant
            expected = findings.expected[:1]
            peaks = replace(reading, frequencies=np.append(reading.frequencies[:3], expected))
            basis = grown_for_search(
                plant,
                K,
                OpenLoop(plant).closed(K).in_continuous_time(),
                np.pad(old.basis, ((0, plant.states - len(old.basis)), (0, 0))),
                peaks,
                count=MORE_STATES if old.basis.size else FIRST_STATES,
                peaked=self.quantity.has_peaks,
            )
            knowledge = replace(
                knowledge, basis=basis if 0 < basis.shape[1] < 0.7 * plant.states else None, missing=0.0
            )
            if not self.quantity.has_peaks and knowledge.basis is not None:
                seen = self._read(self._model(knowledge), K, expected).value
                knowledge = replace(knowledge, missing=max(reading.value**2 - seen**2, 0.0))
        return replace(surrogate, knowledge=knowledge, bases=findings.bases)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        return replace(surrogate, knowledge=replace(surrogate.knowledge, basis=None, missing=0.0))

    def summary(self, summary: PlantSummary, surrogate: Surrogate, reading: Reading | None) -> PlantSummary:
        return summary._replace(performance_model=surrogate.knowledge.projection)

    def _model(self, knowledge: Knowledge) -> Plant:
        plant, V = knowledge.projection or self.plant, knowledge.basis
        return plant if V is None else with_fewer_channels(projected(plant, V, Group()))

    def _confirmed(self, reading: Reading, model: Plant, K: Array, leaders: Array) -> Reading:
        """Where rounding may have swayed a norm that was read from `model`, ask the plant itself."""
        plant = self.given
        if plant is None or leaders.size == 0 or (reading.value == math.inf and reading.check != "none"):
            return reading
        rate = norm_bound(plant.A)
        is_swamped = reading.check == "none" and model is self.plant
        if not (is_swamped or self.is_eliminated or EPS * rate > STIFF * abs(leaders[0].real)):
            return reading
        poles, response = continuous_poles(leaders, plant.dt), Response(plant, K)
        try:
            if reading.check != "none":
                reading = confirmed(reading, self.quantity, response, Response(model, K), poles)
            if reading.check == "none" and self.quantity.has_peaks:
                return sampled(response, poles, reading)
            if reading.check == "none" and not plant.is_delayed:
                feedback = np.linalg.norm(plant.B @ K) * np.linalg.norm(plant.C)
                return integrated(response, poles, float(max(rate + feedback, np.abs(poles).max())))
        except np.linalg.LinAlgError:
            return replace(reading, check="none")
        return reading

    def _read(self, plant: Plant, K: Array, hints: Array) -> Reading:
        try:
            return self.quantity.read(OpenLoop(plant).closed(K), hints)
        except np.linalg.LinAlgError:
            return UNKNOWN
