"""Eigensolves of a whole plant under any gain, by whichever means suits its size."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.dense import DenseLoop, NoFiniteEigenvalueError
from lsopt.eigen.group import combine, real_parts
from lsopt.eigen.home import home_shift, pencil_of
from lsopt.eigen.modes import Modes, Wanted, scalar_modes
from lsopt.eigen.pairing import modes_of, triples
from lsopt.eigen.parts import Part, Split
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import MAX_EIGENVALUES, SPARE, Finder, Spread, in_turn
from lsopt.eigen.share_balance import balanced_share
from lsopt.eigen.sharing import own_share
from lsopt.eigen.structure import Structure
from lsopt.model.errors import InputError, SolverError
from lsopt.model.feedback import Feedback, close_feedthrough
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import record

SMALL = 150
"""Up to this many states LAPACK does everything, and no sparse back end is loaded."""

DENSE_CHEAPER = 500
"""Up to this many states the whole spectrum costs less than a covered check."""

DENSE_AFFORDABLE, DENSE_POSSIBLE = 1500, 5000
"""Up to so many states the whole spectrum is the first, and the last, resort if the covering fails."""

CROWD = 100
"""So many eigenvalues beyond the wanted ones cost as much as the whole of an affordable spectrum."""

KEPT_PARTS = 2
"""The large parts of a block-triangular loop whose factorizations are kept for the next gain."""

SCAN_STEPS = 20
"""Of a probe in a glance, which looks for eigenvalues and rules nothing out."""


@record("solution")
@dataclass(frozen=True, eq=False)
class Solution:
    modes: Modes
    span: Array
    """This rank's rows of real vectors that span the leading right and left eigenvectors of the plant, or
    a structure's shapes in them."""
    shifts: tuple[complex, ...]
    """The real shifts that served, the home shift first. Passing them on reuses their factorizations."""
    axial: tuple[complex, ...] = ()
    """The complex shifts that the check needed, the lowest first. Eigenvalues lie close to the line there."""


class System:
    """A plant without delays. Without a pencil, every solve is dense."""

    def __init__(self, plant: Plant, pencil: Pencil | None, dense_limit: int = DENSE_CHEAPER) -> None:
        self.plant, self.pencil, self.dense_limit = plant, pencil, dense_limit
        self._large_parts: dict[bytes, System] = {}

    @classmethod
    def of(cls, plant: Plant, backend: Backend | None, dense_limit: int = DENSE_CHEAPER) -> "System":
        is_shared = backend is not None and own_share(plant, backend.group)
        plant = balanced_share(plant) if is_shared else balanced(plant)
        pencil = None if backend is None else pencil_of(plant, backend)
        return cls(plant if pencil is None else pencil.plant, pencil, dense_limit)

    @cached_property
    def structure(self) -> Structure | None:
        return None if self.pencil is None else Structure.of(self.pencil)

    def channel_sizes(self) -> tuple[Array, Array]:
        if self.pencil and self.pencil.share:
            return self.pencil.group.norm(self.pencil.sides[0].B), self.pencil.group.norm(
                self.pencil.sides[0].Ct
            )
        return np.linalg.norm(self.plant.B, axis=0), np.linalg.norm(self.plant.C, axis=1)

    def solve(
        self,
        K: Array,
        wanted: Wanted,
        shifts: Sequence[complex] = (),
        spread: Spread = in_turn,
        give_up_above: float = math.inf,
    ) -> Solution:
        """The wanted eigenvalues under the gain K, checked unless the abscissa exceeds `give_up_above`."""
        feedback = close_feedthrough(K, self.plant.D)
        with _as_input_error():
            if (parts := self._parts(feedback)) is None:
                solution = self._solve(feedback, wanted, shifts, spread, give_up_above)
            else:
                modes = self._by_parts(*parts, feedback, wanted, spread, give_up_above)
                solution = self._with_vectors(modes, feedback, wanted, shifts)
        return replace(solution, modes=solution.modes.through(feedback))

    def modes(self, K: Array, wanted: Wanted, spread: Spread = in_turn) -> Modes:
        """Like `solve`, for a caller that needs no eigenvectors, and so no couplings."""
        feedback = close_feedthrough(K, self.plant.D)
        with _as_input_error():
            if (parts := self._parts(feedback)) is None:
                return self._solve(feedback, wanted, (), spread, math.inf).modes.through(feedback)
            return self._by_parts(*parts, feedback, wanted, spread, math.inf)

    def _parts(self, feedback: Feedback) -> tuple[Array, Iterable[Part]] | None:
        return None if self._split is None else self._split.under(feedback.G)

    @cached_property
    def _split(self) -> Split | None:
        pencil = self.pencil
        return None if pencil and (pencil.share or pencil.n != self.plant.states) else Split(self.plant)

    def _by_parts(
        self,
        values: Array,
        parts: Iterable[Part],
        feedback: Feedback,
        wanted: Wanted,
        spread: Spread,
        bar: float,
    ) -> Modes:
        found = [scalar_modes(values, self.plant.dt is not None)] if values.size else []
        systems: dict[bytes, System] = {}
        for part in parts:
            is_large = self.pencil is not None and part.plant.states > max(self.dense_limit, SMALL)
            backend = self.pencil.backend if self.pencil and is_large else None
            system = self._large_parts.get(part.key) or System.of(part.plant, backend, self.dense_limit)
            if is_large and len(systems) < KEPT_PARTS:
                systems[part.key] = system
            with suppress(NoFiniteEigenvalueError):
                found.append(system._solve(replace(feedback, G=part.K), wanted, (), spread, bar).modes)
        self._large_parts = systems
        if not found:
            raise NoFiniteEigenvalueError
        return Modes.merged(found)

    def _with_vectors(
        self, modes: Modes, feedback: Feedback, wanted: Wanted, shifts: Sequence[complex]
    ) -> Solution:
        """The parts' vectors are not the loop's, so take these from an untrusted solve of the whole."""
        pencil = self.pencil
        shifts = () if pencil is None else tuple(shifts) or (home_shift(pencil),)
        if pencil is None or pencil.n <= self.dense_limit:
            whole = self._dense(feedback, wanted, shifts, judged=False)
        else:
            finder = Finder(pencil, feedback.G, wanted)
            with suppress(SolverError):
                finder.begin(shifts[0], wanted.count + SPARE)
            finder.find(modes.values[: wanted.count])
            if finder.right.size == 0:
                nothing = finder.right.Q[: finder.loops[0].rows]
                return Solution(modes.coupled_like(None, feedback.G), nothing, shifts)
            whole = self._solution(finder, modes_of(finder), shifts)
        return replace(whole, modes=modes.coupled_like(whole.modes, feedback.G))

    def _solve(
        self,
        feedback: Feedback,
        wanted: Wanted,
        shifts: Sequence[complex],
        spread: Spread,
        give_up_above: float,
    ) -> Solution:
        pencil = self.pencil
        if pencil is None:
            return self._dense(feedback, wanted, ())
        # Only a pencil that is just the plant's has a dense form to fall back on.
        n = pencil.n if pencil.n == self.plant.states else math.inf
        shifts = tuple(shifts) or (home_shift(pencil),)
        too_many = wanted.count + SPARE > min(MAX_EIGENVALUES, pencil.n // 4)
        if n <= self.dense_limit or (too_many and n <= DENSE_POSSIBLE):
            return self._dense(feedback, wanted, shifts)
        if too_many:
            raise InputError(f"at most {MAX_EIGENVALUES - SPARE} eigenvalues of a large plant can be listed")
        finder = Finder(pencil, feedback.G, wanted, spread)
        if n <= DENSE_AFFORDABLE:
            finder.most_eigenvalues = min(wanted.count + CROWD, MAX_EIGENVALUES)
        try:
            finder.begin(
                shifts[0], wanted.count + SPARE, prepare=len(shifts) == 1 and give_up_above == math.inf
            )
        except SolverError:
            if n > DENSE_POSSIBLE:
                raise
            return self._dense(feedback, wanted, shifts)
        covered = finder.cover(shifts, give_up_above)
        if not covered and finder.leads[0] <= give_up_above:
            # A crowd of eigenvalues on the line defeats the covering, but may lie left of the abscissa.
            covered = n > DENSE_AFFORDABLE and finder.cover_abscissa()
            if not covered and n <= DENSE_POSSIBLE:
                return self._dense(feedback, wanted, shifts)
        modes = modes_of(finder, feedback.amplification, covered)
        if covered and (modes.stable is None or modes.is_noise) and n <= DENSE_AFFORDABLE:
            return self._dense(feedback, wanted, shifts)
        return self._solution(finder, modes, shifts)

    def glance(self, K: Array, count: int, shifts: Sequence[complex]) -> Modes:
        """The leading eigenvalues under the gain K that show from `shifts`, unchecked."""
        feedback = close_feedthrough(K, self.plant.D)
        return modes_of(self._glancing(feedback.G, count, shifts)).through(feedback)

    def triples(self, count: int, shifts: Sequence[complex]) -> tuple[Array, Array, Array]:
        """Like a glance at the open loop, but with the whole rows uᴴ and vᵀ, on every rank."""
        finder = self._glancing(np.zeros(self.plant.D.shape[::-1]), count, shifts)
        (values, U, V), gather, n = triples(finder), finder.loops[0].group.gather, self.plant.states
        left, right = (
            [gather(combine(Q, row), n) for row in rows]
            for Q, rows in ((finder.left.Q, U), (finder.right.Q, V))
        )
        return values, np.array(left), np.array(right)

    def _glancing(self, K: Array, count: int, shifts: Sequence[complex]) -> Finder:
        assert self.pencil is not None
        finder = Finder(self.pencil, K, Wanted())
        finder.log_level = logging.DEBUG  # A search may do this at every evaluation.
        finder.begin(shifts[0], count)
        # High gain throws eigenvalues far to the right, where the home shift does not see them.
        origin = 1.0 if finder.discrete else 0.0
        beyond = origin + 2.0 ** round(math.log2(8 * np.abs(finder.right.values - shifts[0]).max()))
        finder.scan([*shifts[1:], complex(beyond), complex(math.inf)], SCAN_STEPS)
        return finder

    def _dense(
        self, feedback: Feedback, wanted: Wanted, shifts: tuple[complex, ...], judged: bool = True
    ) -> Solution:
        modes, left, right = DenseLoop(self.plant, len(feedback.G) - self.plant.inputs).modes(
            feedback, judged
        )
        if self.pencil is None:
            return Solution(modes, np.empty((0, 0)), shifts)
        rows, count = self.pencil.rows, wanted.count + SPARE
        return Solution(modes, self.span(right[:count, rows].T, left[:count, rows].T), shifts)

    def _solution(self, finder: Finder, modes: Modes, shifts: Sequence[complex]) -> Solution:
        real = [
            shift for shift in finder.probes if shift.imag == 0 and shift not in {math.inf, *finder.chased}
        ]
        axial = sorted((shift for shift in finder.probes if shift.imag), key=lambda shift: shift.imag)
        span = self.span(*(own.Q[: finder.loops[0].rows] for own in (finder.right, finder.left)))
        return Solution(modes, span, tuple(dict.fromkeys([*shifts, *real])), tuple(axial))

    def span(self, right: Array, left: Array) -> Array:
        """What a projection needs in order to hold these right and left vectors."""
        assert self.pencil is not None
        if self.structure:
            return self.structure.shapes(right, left)
        return np.hstack([self.pencil.essential(real_parts(X), bool(i)) for i, X in enumerate((right, left))])


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise InputError(str(error)) from None
