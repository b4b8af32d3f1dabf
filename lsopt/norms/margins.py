"""The margins of a stable loop of any size."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import Modes, exponents
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.second_order import kinematics_of
from lsopt.eigen.system import SMALL, System
from lsopt.model.dense_limits import NORM_CHEAPER
from lsopt.model.errors import SolverError
from lsopt.model.margins import WIDEST, Margins
from lsopt.model.matrices import Array
from lsopt.model.plant import Performance, Plant, share_of
from lsopt.norms.channels import augmented, equilibrated
from lsopt.norms.constrained import GrowingProjection
from lsopt.norms.delay_margin import delay_margin
from lsopt.norms.disk import (
    MANY_INPUTS,
    at_inputs,
    bound_of,
    resolving_grid,
    responses,
    swept,
    verified,
    with_ports_only,
)
from lsopt.norms.interpolation import Interpolation, continuous_poles, point_of
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.quantity import Reading
from lsopt.norms.states import driven

MODEL_ERROR = 1e-3
"""The share by which a reduced model may miss μ. A disk margin that rests on one is lowered by as much."""

SETTLED, RESIDUAL = 1e-5, 1e-2
"""A projection grows until its peak changes by less than the first share, and until its residuals bound its
error at all other frequencies by the second."""

CHEAP_TO_FACTOR = 20_000
"""Beyond so many states, one complex factorization adds over 5% to a design that takes two eigensolves."""

LEADERS, SAME_POLE = 3, 0.02
"""A model has one of so many leading poles if it misses it by less than this share of its real part."""

NUDGE = 1e-7
"""A sample lies right of the axis by this share of the slowest decay, which spares an integrator."""

SAMPLED_POLES, SAMPLED_PEAKS, MAX_PASSES = 4, 2, 20
LADDER = np.array([10.0, 1000.0])
"""A projection that grows by samples begins at so many leading poles, and at these multiples of the first."""

_NO_HINTS = np.empty(0)


class Found(NamedTuple):
    margins: Margins
    peaks: Array
    """Of μ, the highest first, as frequencies of the continuous-time form."""
    model: Plant | None = None
    """What they were read from, unless that is the plant."""
    basis: Array | None = None


@dataclass(frozen=True, eq=False)
class _Disk:
    """The peak of μ under one gain, as the Quantity on which a projection grows."""

    K: Array
    inputs: int
    has_peaks = True

    def first_line(self, abscissa: float) -> float:
        return 0.0

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        loop = at_inputs(loop, self.K, self.inputs)
        return swept(loop, resolving_grid(loop, hints))

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        return gap * RESIDUAL * np.maximum(gains, reading.value)

    def level(self, reading: Reading, frequency: float) -> float:
        return reading.value


class MarginFinder:
    """For one plant and controllers of one order. Its methods are collective, and raise LinAlgError."""

    def __init__(self, plant: Plant, order: int, backend: Backend | None) -> None:
        self.plant = plant if plant.performance is None else replace(plant, performance=None)
        self.order, self.backend = order, backend
        is_neutral = any(delay.H is not None for delay in plant.delays)
        self.is_large = backend is not None and plant.states > SMALL and not is_neutral

    def find(
        self, K: Array, modes: Modes, spread: Spread, basis: Array | None = None, hints: Array = _NO_HINTS
    ) -> Found:
        """Of the loop with these leading modes. A large plant's projection grows from `basis`."""
        if not self.is_large:
            return self._read(self.plant, K, hints)
        if self._constrained is not None:
            return self._by_samples(self._constrained, K, modes, spread, hints)
        plant, quantity = self._sensitivity(K), _Disk(K, self.plant.inputs)
        leaders = exponents(modes.values, modes.discrete)
        try:
            interpolation = Interpolation(plant, self._pencil, quantity, SETTLED)
            reading, basis, whole = interpolation.read(K, leaders, basis, hints, spread)
        except SolverError:
            if plant.states > NORM_CHEAPER:
                raise
            return self._read(self.plant, K, hints)
        if reading.check == "none" and plant.states <= NORM_CHEAPER:
            return self._read(self.plant, K, reading.frequencies)
        model = replace(whole, performance=None)
        return _resting_on(model, self._read(model, K, reading.frequencies), reading.check)._replace(
            basis=basis
        )

    def from_model(self, model: Plant, K: Array, modes: Modes, spread: Spread) -> Found:
        """From a reduced model of the search, with the check `none` if the full plant contradicts it."""
        loop, leaders = self._loop(model, K), exponents(modes.values[:LEADERS], modes.discrete)
        poles = continuous_poles(leaders, self.plant.dt)
        found = self._read(model, K, np.abs(poles.imag), loop)
        misses = np.abs(poles[:, None] - loop.poles).min(axis=1)
        has_poles = (misses <= SAME_POLE * np.abs(poles.real)).all()
        if has_poles and self.plant.states > CHEAP_TO_FACTOR and not self.plant.is_delayed:
            return _resting_on(model, found, "reduced")
        # A pole that the model lacks may have a peak of its own.
        at = np.unique(np.append(found.peaks[0], np.abs(poles.imag[misses > SAME_POLE * np.abs(poles.real)])))
        at = _within(loop, at, self.plant.dt)
        plant, nudge = self._sensitivity(K), NUDGE * abs(modes.abscissa)
        full = np.array(spread(lambda frequency: self._response(plant, K, frequency, nudge), at.tolist()))
        is_confirmed = _error(full, loop, at) * found.margins.disk <= MODEL_ERROR
        return _resting_on(model, found, "peak" if is_confirmed else "none")

    def _by_samples(self, system: System, K: Array, modes: Modes, spread: Spread, hints: Array) -> Found:
        """Sample at the leading poles, then at the peaks until the projection foresees them."""
        projection, dt, nudge = GrowingProjection(system, spread), self.plant.dt, NUDGE * abs(modes.abscissa)
        poles = continuous_poles(exponents(modes.values[:SAMPLED_POLES], modes.discrete), dt)
        at = np.unique(
            np.concatenate([np.abs(poles.imag), np.abs(poles[:1]) * LADDER, hints[:SAMPLED_PEAKS]])
        )
        projection.sample([point_of(frequency, 0.0, dt) + nudge for frequency in at])
        for _ in range(MAX_PASSES):
            loop = self._loop(model := projection.model(), K)
            found = self._read(model, K, np.empty(0), loop)
            at = _within(loop, found.peaks[:SAMPLED_PEAKS], dt)
            points = [point_of(frequency, 0.0, dt) + nudge for frequency in at]
            full = np.array(
                [_closed(G, K, s) for G, s in zip(projection.sample(points), points, strict=True)]
            )
            if _error(full, loop, at) * found.margins.disk <= MODEL_ERROR / 4:
                return _resting_on(model, found, "projection")
        return _resting_on(model, found, "none")

    @cached_property
    def has_masses(self) -> bool:
        """Then the search's model keeps the slow modes alone, though a fast one may decide the margins."""
        if share_of(self.plant):
            return False
        return 10 * kinematics_of(self.plant.A, self.plant.E).positions.size > self.plant.states

    @cached_property
    def _constrained(self) -> System | None:
        """The plant's system, if it is a structure or has a singular E."""
        if self.plant.is_delayed or (self.plant.E is None and not self.has_masses):
            return None
        system = System.of(self.plant, self.backend)
        return (
            system if system.structure or (system.pencil and system.pencil.differential is not None) else None
        )

    @cached_property
    def _whole(self) -> Plant:
        return equilibrated(augmented(self.plant, self.order))

    @cached_property
    def _pencil(self) -> Pencil:
        assert self.backend is not None
        return Pencil(self._whole, self.backend)

    def _sensitivity(self, K: Array) -> Plant:
        """With channels whose response is S − I but for the delays, in units that suit the inputs."""
        plant, m = self._whole, self.plant.inputs
        B, C = (
            sum(
                (M for delay in plant.delays if (M := getattr(delay, name)) is not None), getattr(plant, name)
            )
            for name in "BC"
        )
        sizes = np.linalg.norm(B[:, :m], axis=0)
        sizes[sizes == 0] = 1
        sense, D21 = sizes[:, None] * K[:m], plant.D[:, :m] / sizes
        return replace(
            plant, performance=Performance(B[:, :m] / sizes, sense @ C, sense @ D21, sense @ plant.D, D21)
        )

    def _response(self, plant: Plant, K: Array, frequency: float, nudge: float) -> Array:
        m, s = self.plant.inputs, point_of(frequency, 0.0, plant.dt)
        return driven(plant, self._pencil, K, s, nudge)[0].inverse[:m, :m] - np.eye(m) / 2 + 0j

    def _loop(self, plant: Plant, K: Array) -> ClosedLoop:
        """A projection has the controller's states already."""
        return at_inputs(with_ports_only(plant, len(K) - plant.inputs).closed(K), K, self.plant.inputs)

    def _read(self, plant: Plant, K: Array, hints: Array, loop: ClosedLoop | None = None) -> Found:
        loop, dt = loop or self._loop(plant, K), plant.dt
        grid = resolving_grid(loop, hints, plant.zero_modes > 0)
        reading = swept(loop, grid)
        is_small = plant.states <= SMALL and plant.inputs <= MANY_INPUTS
        if plant is self.plant and is_small and not loop.channels.size:
            reading = verified(loop, reading)
        peak = float(reading.frequencies[0])
        frequency = peak if dt is None else 2 * math.atan(peak) / dt
        margins = Margins.of(1 / reading.value, delay_margin(loop, grid, dt), frequency, reading.check)
        return Found(margins, reading.frequencies)


def without_feedback() -> Margins:
    """Those of a stable plant that no controller drives, for which S = I."""
    return Margins.of(WIDEST, math.inf, 0.0, "hamiltonian")


def _within(loop: ClosedLoop, frequencies: Array, dt: float | None) -> Array:
    """In continuous time, the fastest pole stands in for an infinite frequency."""
    return frequencies if dt else np.where(np.isinf(frequencies), np.abs(loop.poles).max(), frequencies)


def _closed(G: Array, K: Array, s: complex) -> Array:
    """S − I/2 at the point s, where the plant's transfer function is G."""
    p, m = G.shape
    law = K[:m, :p] + K[:m, p:] @ np.linalg.solve(s * np.eye(len(K) - m) - K[m:, p:], K[m:, :p])
    return np.linalg.inv(np.eye(m) - law @ G) - np.eye(m) / 2


def _error(full: Array, loop: ClosedLoop, frequencies: Array) -> float:
    """The most by which μ of a model's loop misses that of the full plant's responses."""
    return float(np.abs(bound_of(full).values - bound_of(responses(loop, frequencies)).values).max())


def _resting_on(model: Plant, found: Found, check: str) -> Found:
    own = found.margins
    return Found(
        Margins.of(own.disk / (1 + MODEL_ERROR), own.delay, own.frequency, check), found.peaks, model
    )
