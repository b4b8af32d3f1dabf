"""Eigensolves of a whole plant under any gain, by whichever means suits its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import balanced
from lsopt.eigen.dense import DenseLoop
from lsopt.eigen.group import real_parts
from lsopt.eigen.modes import EPS, Modes, Wanted, is_stable
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.eigen.rightmost import MAX_EIGENVALUES, Finder, Spread, home_shift, in_turn
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

SMALL = 150
"""Up to this many states LAPACK does everything, and no sparse back end is loaded."""

DENSE_CHEAPER = 500
"""Up to this many states the whole spectrum costs less than a covered check."""

DENSE_AFFORDABLE, DENSE_POSSIBLE = 1500, 5000
"""Up to so many states the whole spectrum is the first, and the last, resort if the covering cannot finish."""

SPARE = 4
"""Eigenvalues found beyond the wanted ones, which leaves a gap for the probes."""

SCAN_STEPS = 20


@dataclass(frozen=True, eq=False)
class Solution:
    modes: Modes
    span: Array
    """This rank's rows of real vectors that span the leading right and left eigenvectors of the plant."""
    shifts: tuple[complex, ...]
    """The real shifts that served, the home shift first. Passing them on reuses their factorizations."""


class System:
    """A balanced plant. Without a back end, every solve is dense."""

    def __init__(self, plant: Plant, backend: Backend | None, dense_limit: int = DENSE_CHEAPER) -> None:
        self.plant = balanced(plant)
        self.pencil = None if backend is None else Pencil(self.plant, backend)
        self.dense_limit = dense_limit

    def solve(
        self,
        K: Array,
        wanted: Wanted,
        shifts: Sequence[complex] = (),
        spread: Spread = in_turn,
        give_up_above: float = math.inf,
    ) -> Solution:
        """The wanted eigenvalues of A + B K C, checked unless the abscissa exceeds `give_up_above`."""
        pencil, n = self.pencil, self.plant.states
        if pencil is None:
            return self._dense(K, wanted, ())
        shifts = tuple(shifts) or (home_shift(pencil),)
        too_many = wanted.count + SPARE > min(MAX_EIGENVALUES, n // 4)
        if n <= self.dense_limit or (too_many and n <= DENSE_POSSIBLE):
            return self._dense(K, wanted, shifts)
        if too_many:
            raise InputError(f"at most {MAX_EIGENVALUES - SPARE} eigenvalues of a large plant can be listed")
        finder = Finder(pencil, K, wanted, spread)
        finder.begin(shifts[0], wanted.count + SPARE)
        covered = finder.cover(shifts, give_up_above)
        if not covered and finder.right.values[0].real <= give_up_above:
            # A crowd of eigenvalues on the line defeats the covering, but may lie left of the abscissa.
            covered = n > DENSE_AFFORDABLE and finder.cover_abscissa()
            if not covered and n <= DENSE_POSSIBLE:
                return self._dense(K, wanted, shifts)
        real = [shift for shift in finder.probes if shift.imag == 0 and shift != math.inf]
        rows = finder.loops[0].rows
        span = np.hstack([finder.right.Q[:rows], finder.left.Q[:rows]])
        return Solution(_modes(finder, covered), span, tuple(dict.fromkeys([*shifts, *real])))

    def glance(self, K: Array, count: int, shifts: Sequence[complex]) -> Modes:
        """The leading eigenvalues that show from `shifts`, unchecked."""
        if self.pencil is None:
            return self._dense(K, Wanted(count), ()).modes
        finder = Finder(self.pencil, K, Wanted())
        finder.begin(shifts[0], count)
        finder.scan(shifts[1:], SCAN_STEPS)
        return _modes(finder, covered=False)

    def _dense(self, K: Array, wanted: Wanted, shifts: tuple[complex, ...]) -> Solution:
        try:
            modes, left, right = DenseLoop(self.plant, len(K) - self.plant.inputs).modes(K)
        except np.linalg.LinAlgError as error:
            raise InputError(str(error)) from None
        rows = slice(0) if self.pencil is None else self.pencil.rows
        vectors = np.vstack([left[: wanted.count + SPARE], right[: wanted.count + SPARE]])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return Solution(modes, real_parts(vectors[:, rows].T), shifts)


def _modes(finder: Finder, covered: bool) -> Modes:
    """Pair the right and left eigenvectors, and judge stability."""
    (loop, transpose), right, left = finder.loops, finder.right, finder.left
    values, V = np.linalg.eig(right.M)
    order = np.flatnonzero(values.imag >= 0)
    order = order[np.argsort(-values[order].real, kind="stable")]
    values, V = values[order].astype(complex), V[:, order]
    partners, U = np.linalg.eig(left.M)
    overlaps = U.T @ loop.group.inner(left.Q, loop.E(right.Q)) @ V
    # Vectors of different eigenvalues are orthogonal but for rounding; those of a multiple one are not.
    distances = np.abs(partners[:, None] - values)
    same = distances <= 2 * distances.min(axis=0, initial=np.inf) + 1e-9 * np.abs(values)
    same &= distances <= 0.01 * np.abs(values).max()
    U = U @ np.linalg.pinv(overlaps * same, rcond=EPS**2).T if left.size else np.zeros((0, values.size))
    conditions = np.where(same.any(axis=0), np.linalg.norm(U, axis=0), np.inf)
    stable: bool | None = False if values[0].real >= 0 else None
    if covered:
        noise = 4 * (right.residual + EPS * (loop.norm + np.abs(values).max() * loop.pencil.norm_E))
        stable = is_stable(values, noise * conditions, lambda s: _resolvent_norm(finder, s) * noise < 1)
    inputs, outputs = (transpose.measure(left.Q) @ U).T, (loop.measure(right.Q) @ V).T
    return Modes(values, inputs, outputs, conditions, finder.line, "covered" if covered else "none", stable)


def _resolvent_norm(finder: Finder, s: complex) -> float:
    """‖(sE − A)⁻¹‖ of the loop, by the power method."""
    try:
        solve, solve_transposed = (loop.resolvent(s) for loop in finder.loops)
    except SingularShiftError:
        return math.inf
    norm, x = finder.loops[0].group.norm, finder.loops[0].gaussian(4)
    for operator in (solve, solve_transposed, solve, solve_transposed):
        x = operator(x / norm(x)).conj()
    return float(norm(x))
