"""Eigensolves of a whole plant under any gain, by whichever means suits its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.dense import DenseLoop
from lsopt.eigen.group import combine, real_parts
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pairing import modes_of, triples
from lsopt.eigen.pencil import Pencil
from lsopt.eigen.rightmost import MAX_EIGENVALUES, Finder, Spread, home_shift, in_turn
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

SPARE = 4
"""Eigenvalues found beyond the wanted ones, which leaves a gap for the probes."""

SCAN_STEPS = 20
"""Of a probe in a glance, which looks for eigenvalues and rules nothing out."""


@record("solution")
@dataclass(frozen=True, eq=False)
class Solution:
    modes: Modes
    span: Array
    """This rank's rows of real vectors that span the leading right and left eigenvectors of the plant."""
    shifts: tuple[complex, ...]
    """The real shifts that served, the home shift first. Passing them on reuses their factorizations."""


class System:
    """A plant without delays. Without a pencil, every solve is dense."""

    def __init__(self, plant: Plant, pencil: Pencil | None, dense_limit: int = DENSE_CHEAPER) -> None:
        self.plant, self.pencil, self.dense_limit = plant, pencil, dense_limit

    @classmethod
    def of(cls, plant: Plant, backend: Backend | None, dense_limit: int = DENSE_CHEAPER) -> "System":
        plant = balanced(plant)
        return cls(plant, None if backend is None else Pencil(plant, backend), dense_limit)

    def channel_sizes(self) -> tuple[Array, Array]:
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
        solution = self._solve(feedback, wanted, shifts, spread, give_up_above)
        return replace(solution, modes=solution.modes.through(feedback))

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
        modes = modes_of(finder, covered, feedback.amplification)
        if covered and modes.stable is None and n <= DENSE_AFFORDABLE:
            return self._dense(feedback, wanted, shifts)
        real = [shift for shift in finder.probes if shift.imag == 0 and shift != math.inf]
        rows = finder.loops[0].rows
        span = _span(pencil, finder.right.Q[:rows], finder.left.Q[:rows])
        return Solution(modes, span, tuple(dict.fromkeys([*shifts, *real])))

    def glance(self, K: Array, count: int, shifts: Sequence[complex]) -> Modes:
        """The leading eigenvalues under the gain K that show from `shifts`, unchecked."""
        feedback = close_feedthrough(K, self.plant.D)
        return modes_of(self._glancing(feedback.G, count, shifts), covered=False).through(feedback)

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
        finder.begin(shifts[0], count)
        # High gain throws eigenvalues far to the right, where the home shift does not see them.
        origin = 1.0 if finder.discrete else 0.0
        beyond = origin + 2.0 ** round(math.log2(8 * np.abs(finder.right.values - shifts[0]).max()))
        finder.scan([*shifts[1:], complex(beyond), complex(math.inf)], SCAN_STEPS)
        return finder

    def _dense(self, feedback: Feedback, wanted: Wanted, shifts: tuple[complex, ...]) -> Solution:
        try:
            modes, left, right = DenseLoop(self.plant, len(feedback.G) - self.plant.inputs).modes(feedback)
        except np.linalg.LinAlgError as error:
            raise InputError(str(error)) from None
        if self.pencil is None:
            return Solution(modes, np.empty((0, 0)), shifts)
        rows, count = self.pencil.rows, wanted.count + SPARE
        return Solution(modes, _span(self.pencil, right[:count, rows].T, left[:count, rows].T), shifts)


def _span(pencil: Pencil, right: Array, left: Array) -> Array:
    return np.hstack([pencil.essential(real_parts(X), bool(i)) for i, X in enumerate((right, left))])
