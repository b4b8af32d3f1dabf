"""The rightmost eigenvalues of a large loop, and the check that nothing lies further right.

Krylov–Schur finds the eigenvalues nearest to a shift. Probes (see `probe`) then examine the rest of the
spectrum: each either rules out a part of the half-plane right of the wanted eigenvalues, or points to an
eigenvalue in it, which Krylov–Schur then finds too. The check is `covered` once no part is left.
"""

import logging
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from lsopt.eigen.cover import REACH, gaps, gaps_outside_circle, next_shifts, next_shifts_outside_circle
from lsopt.eigen.fill import HEAVY, SMALL
from lsopt.eigen.invariant import Invariant, extend, remembered_extension
from lsopt.eigen.loop import Loop
from lsopt.eigen.loop_probe import probe_of
from lsopt.eigen.memo import remembered
from lsopt.eigen.modes import TIE, Wanted, exponents
from lsopt.eigen.outer import outer_probe
from lsopt.eigen.pencil import FAR, Pencil, SingularShiftError
from lsopt.eigen.probe import Probe
from lsopt.eigen.ritz import CONVINCING, has_settled_left, outline, spacing_at, suspects
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

log = logging.getLogger("lsopt")

PROBE_STEPS, BOUNDED_STEPS = 60, 36
"""Of a probe that must reach far, and of one in a region that is known to be small."""

LARGE, LONGEST = 250_000, 1.5
"""Beyond so many states a factorization costs more than a probe. Probes on the ladder then grow, up to this
factor, so that it needs fewer rungs."""

OUTER_STRETCH = 2
"""Where solves are dear, the outer probe, which needs none, is so much longer, and the others end early."""

MAX_PROBES = 160
FAILURE = 8
"""A harvest that finds nothing has used up its restarts, and costs as much as so many probes."""

MAX_EIGENVALUES = 400
MAX_BATCH = 40
"""The most eigenvalues asked of one Krylov–Schur run."""

SPARE = 4
"""Eigenvalues found beyond the wanted ones, which leaves a gap for the probes."""

NEAREST, CONVERGED = 6, 1e-10
"""A Ritz value among so many nearest, with such a residual, is harvested at the probe's own shift."""

FOUND = 0.1
"""An eigenvalue within this share of the Ritz values' spacing is the one to which a Ritz value pointed."""

MAX_APPROACHES = 8
"""Probes that close in on one eigenvalue in a crowd, each from the best estimate of the last."""

HORIZON = 1e14
"""If nothing bounds the finite eigenvalues of a singular E, they are sought up to this multiple of the
plant's rates. Rounding in E, at about a hundredth of its inverse, turns infinite ones into ones of such a
size. At a higher index that happens sooner, and the horizon is where σE − A becomes singular to working
precision."""


class Spread(Protocol):
    def __call__(self, work: Callable[[Any], Any], items: Sequence[Hashable]) -> list[Any]:
        """[work(item) for item in items], perhaps with other groups doing some of it."""


def in_turn(work: Callable[[Any], Any], items: Sequence[Hashable]) -> list[Any]:
    return [work(item) for item in items]


class Finder:
    """Collects eigenvalues of one loop, with its right and left invariant subspaces."""

    def __init__(self, pencil: Pencil, K: Array, wanted: Wanted, spread: Spread = in_turn) -> None:
        self.loops = Loop(pencil, K), Loop(pencil, K, transposed=True)
        self.wanted, self.spread, self.discrete = wanted, spread, pencil.plant.dt is not None
        self.right, self.left = (Invariant.empty(loop) for loop in self.loops)
        self.probes: dict[complex, Probe] = {}
        self.singular: list[complex] = []
        self.chased: set[complex] = set()
        """The shifts that served one eigenvalue of this loop, and are of no use for another loop."""
        self.attempts, self.budget, self.most_eigenvalues = 0, MAX_PROBES, MAX_EIGENVALUES
        self.radius = wanted.radius or math.inf
        """A bound on the modulus of the eigenvalues that matter."""
        self.horizon: float | None = None
        """The modulus at which the covering ended, if nothing bounds the eigenvalues."""
        self.stretch = 1.0 if wanted.radius else float(np.clip((pencil.n / LARGE) ** 0.25, 1, LONGEST))
        self.is_dear = not wanted.radius and (pencil.iterates or pencil.fill.work > HEAVY)
        self.log_level = logging.INFO

    @property
    def leads(self) -> Array:
        """The real parts of the exponents found so far, largest first."""
        return -np.sort(-exponents(self.right.values, self.discrete).real)

    @property
    def line(self) -> float:
        line = self.wanted.line(self.leads)
        return line if line == self.wanted.right_of else line + TIE * abs(line)

    def begin(self, shift: complex, count: int, prepare: bool = False) -> None:
        """Find at least `count` eigenvalues near `shift`, if the loop has that many.

        With `prepare`, the group that ends first goes on to factor the shift that the check will need next.
        """
        for _ in range(MAX_EIGENVALUES // MAX_BATCH + 2):
            missing = count - self.right.size
            is_last = missing <= MAX_BATCH
            if missing <= 0 or not self.harvest(shift, min(missing, MAX_BATCH), prepare and is_last):
                break
        if self.right.size == 0:
            # All are about equally far from the shift, so move towards the nearest.
            look = self._probe(PROBE_STEPS, shift)
            if look is None or all(
                self._chase(look, i, count) is None for i in range(min(3, look.ritz.size))
            ):
                raise SolverError(f"no eigenvalue converged near the shift {shift.real:g}")

    def harvest(self, shift: complex, count: int, prepare: bool = False) -> bool:
        """Look for `count` more eigenvalues near `shift`, and say whether any was found."""

        def run(item: tuple[complex, bool]) -> Invariant:
            shift, transposed = item
            loop, known = self.loops[transposed], self.left if transposed else self.right
            found, side = known, "left" if transposed else "right"
            for attempt in range(3):
                try:
                    with self._timed(shift, f"seeking {count} {side} eigenvectors"):
                        found = extend(loop, known, shift, count)
                    break
                except SingularShiftError:
                    shift += (abs(shift) or 1e-8 * loop.pencil.typical_rate) * 10.0 ** (attempt - 2)
            if prepare and not transposed:  # Transposed solves are slower, so this side has time to spare.
                for rung in self._foreseen_ladder(item[0], found)[:1]:
                    with suppress(SingularShiftError):
                        loop.pencil.shifted(rung)
            return found

        def kept(item: tuple[complex, bool]) -> Invariant:
            known = self.left if item[1] else self.right
            return remembered_extension(self.loops[item[1]], known, (shift, count), partial(run, item))

        before = self.right.size
        self.right, self.left = self.spread(kept, [(shift, False), (shift, True)])
        return self.right.size > before

    def scan(self, shifts: Sequence[complex], steps: int = PROBE_STEPS) -> None:
        """Probe at `shifts`, and harvest until no probe points to a missing eigenvalue.

        Each harvest is followed by a probe at its shift, which rules out a further copy of what it found.
        """
        pending = list(dict.fromkeys(shifts))
        while pending and not self._exhausted():
            self.attempts += len(pending)
            fresh = [look for look in self.spread(partial(self._probe, steps), pending) if look]
            self.singular += [shift for shift in pending if all(look.shift != shift for look in fresh)]
            self.probes.update((look.shift, look) for look in fresh)
            pending, known = [], self.right.size
            for look in sorted(fresh, key=lambda look: -self._lead(look)):
                pending += self._follow(look, known)
            pending = list(dict.fromkeys(pending))

    def cover(self, shifts: Sequence[complex], give_up_above: float = math.inf) -> bool:
        """Probe until nothing is left right of the line; False if the budget runs out first.

        The search also ends, with False, once the abscissa is known to exceed `give_up_above`.
        """
        batch = list(shifts)
        if len(shifts) == 1:
            batch = self._foreseen_ladder(shifts[0], self.right) + batch
        if not self.wanted.radius and self.loops[0].pencil.differential is None:
            batch.append(complex(math.inf))
            if (
                self.is_dear and self.leads[0] <= give_up_above
            ):  # The home probe must know what is left to do.
                self.scan([shift for shift in batch if shift not in shifts[:1]])
                batch = list(shifts[:1])
        while not self._exhausted() and self.leads[0] <= give_up_above:
            self.scan(batch, BOUNDED_STEPS if self.wanted.radius else PROBE_STEPS)
            if not self.probes:
                break
            outer, pencil = self._outer(), self.loops[0].pencil
            rate = pencil.rate + self.loops[0].gain_norm / pencil.norm_E
            self.radius = radius = self.wanted.radius or (outer.radius if outer else HORIZON * rate)
            probes, used = list(self.probes.values()), [*self.probes, *self.singular]
            probes += [outer] if outer and outer not in probes else []
            points = self._gaps(probes, radius)
            if not (outer or self.wanted.radius):
                nearest = float(self._moduli(points).min(initial=radius))
                self.horizon = nearest if nearest == radius or self._is_hidden(nearest) else None
            if points.size == 0 or self.horizon:
                log.info("check: %d probes leave no other eigenvalue right of %.6g", len(probes), self.line)
                return True
            if self.discrete:
                batch = next_shifts_outside_circle(points, used, self.line)
            else:
                batch = next_shifts(
                    points, used, self.line, 0 if self.wanted.radius else self._reach, outline(probes)
                )
            if not batch:
                break
        why = "an earlier design is better" if self.leads[0] > give_up_above else "it cannot close the gaps"
        log.info("check: given up after %d probes, since %s", self.attempts, why)
        return False

    def cover_abscissa(self) -> bool:
        """Settle for the rightmost eigenvalue alone, with a fresh budget."""
        if self.wanted.line(self.leads) == self.leads[0]:
            return False
        self.wanted, self.budget = Wanted(radius=self.wanted.radius), self.attempts + MAX_PROBES
        return self.cover(())

    def find(self, values: Array) -> None:
        """Harvest beside those of these eigenvalues that are missing."""
        for value in values:
            if not np.abs(self.right.values - value).min(initial=np.inf) <= 1e-4 * np.abs(values).max():
                self.harvest(_beside(value, values), SPARE)

    def _outer(self) -> Probe | None:
        """The probe that bounds the modulus of every eigenvalue, if there can be one."""
        if self.wanted.radius or math.inf in self.probes or self.loops[0].side.E is None:
            return self.probes.get(math.inf)
        return self._structural

    @cached_property
    def _structural(self) -> Probe | None:
        """It deflates nothing, so it is taken once, and what it points to is harvested once."""
        look = None if self.loops[0].pencil.differential is None else outer_probe(self.loops[0], PROBE_STEPS)
        if look is not None:
            self.scan(self._follow(look, 0))
        return look

    def _is_hidden(self, modulus: float) -> bool:
        """Whether rounding makes the pencil singular from about here on, as one eigenvalue would not."""
        pencil = self.loops[0].pencil
        for factor in (1.3, 3.7):
            with suppress(SingularShiftError):
                if modulus > FAR * pencil.rate:
                    pencil.shifted(complex(factor * modulus))
                return False
        return True

    def _moduli(self, points: Array) -> Array:
        return np.exp(points.real.clip(max=700)) if self.discrete else np.abs(points)

    def _foreseen_ladder(self, home: complex, right: Invariant) -> list[complex]:
        """The real shifts between the reach of the home probe and that of the outer one.

        Gaps would lead to them too, but one batch later, and so with other groups idle.
        """
        pencil = self.loops[0].pencil
        inner = 15 * np.abs(right.values - home).max(initial=0)
        outer = min(pencil.rate, 100 * pencil.typical_rate) / 10 / (OUTER_STRETCH**2 if self.is_dear else 1)
        if self.wanted.radius or self.discrete or not 0 < 2 * inner < outer:
            return []
        line = self.wanted.line(-np.sort(-right.values.real))
        return next_shifts(line + 1j * np.geomspace(inner, outer, 100), [home], line, self._reach)

    @property
    def _home_reach(self) -> float:
        return float(np.abs(self.right.values).max(initial=0))

    @property
    def _reach(self) -> float:
        return REACH * self.stretch**4

    def _exhausted(self) -> bool:
        return self.attempts >= self.budget or self.right.size >= self.most_eigenvalues

    @contextmanager
    def _timed(self, shift: complex, work: str) -> Iterator[None]:
        """The cost includes any factorization. Only this group knows it, so its first rank logs it."""
        began = time.monotonic()
        yield
        if self.loops[0].group.rank == 0:
            where, seconds = f"{shift if shift.imag else shift.real:.4g}", time.monotonic() - began
            log.log(self.log_level, "shift %s: %.3f s for %s", where, seconds, work, extra={"own": True})

    def _probe(self, steps: int, shift: complex) -> Probe | None:
        if steps == PROBE_STEPS and shift == math.inf:
            steps *= OUTER_STRETCH if self.is_dear else 1
        elif steps == PROBE_STEPS and shift.imag == 0 and abs(shift) > self._home_reach:
            steps = round(steps * self.stretch)
        # Finding the gaps can take seconds, which is more than the steps of a small plant.
        may_end = self.is_dear and math.inf in self.probes and self.loops[0].n > SMALL
        is_enough = self._closes if may_end else None
        loop, sought = self.loops[0], (self.wanted.count, self.wanted.right_of, self.radius)
        inputs = "probe", loop.K, self.right.M, shift, steps, self.attempts, sought
        compute = partial(probe_of, loop, shift, self.right.Q, steps, self.attempts, is_enough)
        with self._timed(shift, f"a probe of up to {steps} steps"):
            return remembered(loop.pencil, inputs, compute)

    def _closes(self, look: Probe) -> bool:
        """Whether this probe would end the covering."""
        return self._gaps([*self.probes.values(), look], self.probes[math.inf].radius).size == 0

    def _gaps(self, probes: Sequence[Probe], radius: float) -> Array:
        return (gaps_outside_circle if self.discrete else gaps)(probes, self.line, radius)

    def _suspects(self, look: Probe) -> Array:
        return suspects(look, self.line, self.radius, self.discrete)

    def _lead(self, look: Probe) -> float:
        return float(
            exponents(look.estimates[self._suspects(look)], self.discrete).real.max(initial=-math.inf)
        )

    def _follow(self, look: Probe, deflated: int) -> list[complex]:
        """Harvest what a probe points to, which knew the first `deflated` eigenvalues. Returns the shifts."""
        shifts = []
        for i in self._suspects(look)[:MAX_BATCH]:
            left, estimate = self._suspects(look), look.estimates[i]
            found = np.linalg.eigvals(self.right.M[deflated:, deflated:])
            is_found = np.abs(found - estimate).min(initial=np.inf) < FOUND * spacing_at(look, i, 1)
            if i not in left or is_found:
                continue
            if self._exhausted() or (shift := self._chase(look, i, min(left.size, MAX_BATCH))) is None:
                break
            shifts.append(shift)
        return shifts

    def _chase(self, look: Probe, index: int, count: int) -> complex | None:
        """Harvest beside one Ritz value, and return the shift; None if there is no eigenvalue.

        In a crowd that Ritz value has not converged, and Krylov–Schur would not either. So come nearer first.
        """
        for _ in range(MAX_APPROACHES):
            target = complex(look.estimates[index])
            if not np.isfinite(target):
                return None
            if _is_at_hand(look, index):
                shift, count = look.shift, max(count, index + 1)
                break
            # Near it, but not so near that it drowns its neighbours.
            spacing = spacing_at(look, index, count + 1) or self.loops[0].pencil.typical_rate
            height = abs(target.imag) if abs(target.imag) > 0.1 * spacing else 0.0
            shift = complex(target.real + 0.1 * spacing, height)
            if look.residuals[index] < CONVINCING or (nearer := self._probe(PROBE_STEPS, shift)) is None:
                break
            self.attempts += 1
            self.probes[shift], look = nearer, nearer
            self.chased.add(shift)
            index = next(iter(self._suspects(look)), 0) if self.right.size else 0
            if self.right.size and has_settled_left(look, index, self.line, self.discrete):
                return None
        if shift != look.shift:
            self.chased.add(shift)
        if self.harvest(shift, count):
            return shift
        self.attempts += FAILURE
        # The rightmost may be an infinite eigenvalue that rounding has moved. The nearest is more credible.
        nearest = int(self._suspects(look).min(initial=index))
        if nearest < index and _is_at_hand(look, nearest) and self.harvest(look.shift, nearest + 1):
            return look.shift
        return None


def _is_at_hand(look: Probe, index: int) -> bool:
    return bool(index < NEAREST and look.residuals[index] < CONVERGED and look.shift != math.inf)


def _beside(value: complex, values: Array) -> complex:
    """A shift that is nearer to one of the eigenvalues than to the others, unless they cluster."""
    distances = np.abs(values - value)
    spacing = distances[distances > 1e-6 * np.abs(values).max()].min(initial=np.abs(values).max() or 1.0)
    return complex(value + 0.05 * spacing)
