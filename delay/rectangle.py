"""Every root of det Δ in a rectangle: counted by the argument principle, and located by Newton's method.

A cell that holds more roots than are known in it is halved, until the pencil Δ(σ) + (s − σ) Δ'(σ) at its
centre σ gives guesses that converge to them all.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from lsopt.delay.loop_matrix import DENSE, LoopMatrix
from lsopt.delay.sweep import follow
from lsopt.eigen.modes import EPS
from lsopt.eigen.scipy_backend import SEEDED
from lsopt.eigen.verdict import SAFETY
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

MAX_ROOTS = 2000
MAX_CELLS = 10 * MAX_ROOTS
MAX_GUESSES = 40
NEWTON_STEPS = 50
"""Enough for a defective root, which is approached linearly."""

MAX_SAMPLES, MAX_FACTORIZATIONS = 200_000, 5000
"""Along one edge, for a dense and for a sparse matrix."""

LARGEST_EXPONENT = 300.0
"""Of e^(−sτ), so that its square does not overflow."""

MARGINS = 0.0137, 0.0419, 0.0053
"""The contour lies outside the rectangle by one of these shares of its shorter side, since users put edges on
the axes, where roots are common."""

CUTS = 0.4871, 0.5613, 0.3907
"""Where a cell is cut: off the middle for the same reason, and elsewhere if a root lies on the cut."""

RESIDUAL = 1e-11
"""A point is a root if a relative change of the entries by so much makes it one."""

SIMPLE = 1e-9
"""A root with a larger relative error may be defective, so its multiplicity is counted at once."""

NEIGHBOURHOODS = 1e-7 * 10.0 ** np.arange(7)
"""The relative sizes of the squares that are tried for that count, until one is clear of rounding."""


class Rectangle(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float

    @property
    def corners(self) -> Array:
        """Anticlockwise."""
        return np.array(self)[[0, 1, 1, 0]] + 1j * np.array(self)[[2, 2, 3, 3]]

    @property
    def sides(self) -> tuple[float, float]:
        return self.right - self.left, self.top - self.bottom

    def holds(self, s: Array, slack: Array | float = 0.0) -> Array:
        outside = [self.left - s.real, s.real - self.right, self.bottom - s.imag, s.imag - self.top]
        return np.max(outside, axis=0) <= slack

    def widened(self, by: float) -> "Rectangle":
        return Rectangle(self.left - by, self.right + by, self.bottom - by, self.top + by)

    def halves(self, share: float) -> tuple["Rectangle", "Rectangle"]:
        width, height = self.sides
        if width > height:
            return self._replace(right=(cut := self.left + share * width)), self._replace(left=cut)
        return self._replace(top=(cut := self.bottom + share * height)), self._replace(bottom=cut)


@dataclass(frozen=True, eq=False)
class Roots:
    """A list in which conjugates and multiple roots each have their own entries."""

    values: Array
    errors: Array
    check: str
    """How it is known that the list has no gaps, or `none`."""

    def only(self, chosen: Array) -> "Roots":
        return replace(self, values=self.values[chosen], errors=self.errors[chosen])

    def within(self, rectangle: Rectangle) -> "Roots":
        """The edges belong to it, and so does a root that is within its error of them."""
        slack = np.where(np.isfinite(self.errors), self.errors, 0) + SAFETY * EPS * np.abs(self.values)
        return self.only(rectangle.holds(self.values, slack))

    def in_order(self, discrete: bool = False) -> "Roots":
        leads = np.abs(self.values) if discrete else self.values.real
        return self.only(np.lexsort((-self.values.imag, np.abs(self.values.imag), -leads)))


def roots_in(matrix: LoopMatrix, rectangle: Rectangle) -> Roots:
    if -rectangle.left * matrix.longest > LARGEST_EXPONENT:
        limit = -LARGEST_EXPONENT / matrix.longest
        raise InputError(f"the rectangle must lie right of {limit:.4g}, beyond which e^(−sτ) overflows")
    # The matrices are real, so what lies below the axis is a mirror image.
    bottom, top = max(rectangle.bottom, -rectangle.top, 0), max(rectangle.top, -rectangle.bottom)
    upper = rectangle._replace(bottom=bottom, top=top)
    search = _Search(matrix, min(*upper.sides, 10 / matrix.longest if matrix.longest else math.inf))
    with np.errstate(all="ignore"):
        is_complete = search.run(upper)
    values, errors = (np.repeat(own, search.copies) for own in (search.values, search.errors))
    values = np.where(np.abs(values.imag) <= errors, values.real, values)
    kept, mirrored = values.imag >= 0, values.imag > 0
    values, errors = (
        np.append(values[kept], values[mirrored].conj()),
        np.append(errors[kept], errors[mirrored]),
    )
    return Roots(values, errors, "counted" if is_complete else "none").within(rectangle)


class _Search:
    def __init__(self, matrix: LoopMatrix, unit: float) -> None:
        """`unit` is the length against which a root near the origin is measured."""
        self.matrix, self.unit = matrix, unit
        self.budget = MAX_SAMPLES if matrix.size <= DENSE else MAX_FACTORIZATIONS
        self.values, self.errors = np.empty(0, complex), np.empty(0)
        self.copies, self.is_counted = np.empty(0, int), np.empty(0, bool)

    def run(self, rectangle: Rectangle) -> bool:
        """Find the roots in and near the rectangle. Returns whether they are as many as were counted."""
        for margin in MARGINS:
            whole = rectangle.widened(margin * self.unit)
            if (total := self._count(whole, self.budget)) is not None:
                break
        else:
            self._guess(whole, MAX_GUESSES)
            return False
        if total > MAX_ROOTS:
            raise InputError(f"more than {MAX_ROOTS:,} roots lie in the rectangle: choose a smaller one")
        cells = [(whole, total)]
        for _ in range(MAX_CELLS):
            if not cells:
                break
            cell, count = cells.pop()
            if self._is_settled(cell, count) or max(cell.sides) < SIMPLE * self._scale(cell.corners[0]):
                continue
            for first, second in map(cell.halves, CUTS):
                if (share := self._count(first, self.budget)) is not None and 0 <= share <= count:
                    cells += [(first, share), (second, count - share)]
                    break
        return self._known(whole) == total

    def _is_settled(self, cell: Rectangle, count: int) -> bool:
        if self._known(cell) < count:
            self._guess(cell, count)
        if self._known(cell) < count:
            for value in self.values[cell.holds(self.values) & ~self.is_counted]:
                self._count_copies(value)
        return self._known(cell) >= count

    def _known(self, cell: Rectangle) -> int:
        return int(self.copies[cell.holds(self.values)].sum())

    def _scale(self, s: complex) -> float:
        return max(abs(s), self.unit)

    def _count(self, cell: Rectangle, budget: int) -> int | None:
        """The turns of det Δ around the cell; None if a root lies on an edge, or the budget is spent."""
        turning, corners = 0.0, cell.corners
        for start, edge in zip(corners, np.roll(corners, -1) - corners, strict=True):
            if (steps := 6 + math.ceil(4 * abs(edge) * self.matrix.longest)) > budget:
                return None
            # With even steps, a phase that turns steadily might seem to stand still.
            points = np.append(0, np.cumsum(1 + np.arange(steps) * 0.618 % 1))
            followed = follow(
                lambda t, start=start, edge=edge: self.matrix.logarithms(start + t * edge),  # type: ignore[misc]
                points / points[-1],
                budget,
            )
            if followed is None:
                return None
            turning += float(followed[1].sum())
        return round(turning / (2 * math.pi))

    def _guess(self, cell: Rectangle, count: int) -> None:
        centre, near = complex(cell.corners.mean()), cell.widened(max(cell.sides) / 4)
        with suppress(np.linalg.LinAlgError):
            guesses, vectors = self._linearized(centre, min(count + 2, MAX_GUESSES))
            for guess, vector in zip(guesses, vectors.T, strict=True):
                if near.holds(guess) and (root := self._newton(guess, vector, near)) is not None:
                    self._add(*root)

    def _linearized(self, centre: complex, count: int) -> tuple[Array, Array]:
        """The eigenpairs of the tangent pencil that are nearest to the centre."""
        matrix, solve, slope = self.matrix, self.matrix.solver(centre), self.matrix.derivative(centre)
        if matrix.size <= DENSE:
            values, vectors = np.linalg.eig(solve(slope.toarray()))
        else:
            operator = linalg.LinearOperator(slope.shape, lambda x: solve(slope @ x), dtype=complex)
            start = np.random.default_rng(0).standard_normal(matrix.size) + 0j
            try:
                values, vectors = linalg.eigs(operator, count, v0=start, tol=1e-8, maxiter=30, **SEEDED)
            except linalg.ArpackNoConvergence as some:
                values, vectors = some.eigenvalues, some.eigenvectors
            except linalg.ArpackError as error:
                raise np.linalg.LinAlgError(str(error)) from None
        nearest = np.argsort(-np.abs(values))[:count]
        return centre - 1 / values[nearest], vectors[:, nearest]

    def _newton(self, s: complex, x: Array, region: Rectangle) -> tuple[complex, float] | None:
        """Nonlinear inverse iteration. Returns a root and its error, unless it leaves the region."""
        matrix, last = self.matrix, math.inf
        for _ in range(NEWTON_STEPS):
            try:
                solve = matrix.solver(s)
            except np.linalg.LinAlgError:
                solve = matrix.solver(s := s + SAFETY * EPS * self._scale(s))
            better = solve(matrix.derivative(s) @ x)
            step = complex(np.vdot(x, x) / np.vdot(x, better))
            s, x = s - step, better / np.linalg.norm(better)
            if not region.holds(np.array(s)):
                return None
            size = abs(step) / self._scale(s)
            if size < 100 * EPS or last <= size < math.sqrt(SIMPLE):
                break
            last = size
        y = solve(x.conj(), "T")
        y = solve(matrix.derivative(s).T @ (y / np.linalg.norm(y)), "T")
        residuals, sizes = np.abs(matrix(s) @ x), matrix.magnitudes(self._lifted(s)) @ np.abs(x)
        if not np.abs(y) @ residuals <= RESIDUAL * (np.abs(y) @ sizes):
            return None
        return s, SAFETY * np.abs(y) @ (residuals + EPS * sizes) / abs(y @ (matrix.derivative(s) @ x))

    def _lifted(self, s: complex) -> complex:
        """A point at which e^(−sτ) is as large, but s itself does not vanish."""
        return complex(s.real, self._scale(s))

    def _add(self, value: complex, error: float) -> None:
        scale = self._scale(value)
        if (np.abs(self.values - value) <= self.errors + SIMPLE * scale).any():
            return
        self.values, self.errors = np.append(self.values, value), np.append(self.errors, error)
        self.copies, self.is_counted = np.append(self.copies, 1), np.append(self.is_counted, False)
        if not error < SIMPLE * scale:
            self._count_copies(value)

    def _count_copies(self, value: complex) -> None:
        """Let a root stand for all in a small square around it. One that no square confirms is dropped."""
        if not (is_own := self.values == value).any():
            return
        for size in NEIGHBOURHOODS * self._scale(value):
            square = Rectangle(value.real, value.real, value.imag, value.imag).widened(size)
            if copies := self._count(square, 200):
                self.copies[is_own], self.is_counted[is_own] = copies, True
                self.errors[is_own] = np.fmin(2 * size, self.errors[is_own] if copies == 1 else np.inf)
                kept = is_own | ~square.holds(self.values)
                break
        else:
            kept = ~is_own
        self.values, self.errors = self.values[kept], self.errors[kept]
        self.copies, self.is_counted = self.copies[kept], self.is_counted[kept]
