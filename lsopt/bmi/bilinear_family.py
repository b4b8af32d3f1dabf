"""A matrix family as a symmetric operator B(x), whose largest eigenvalue is the objective or the constraint.

    max-eigenvalue  B = F          max-abs-eigenvalue  B = diag(F, −F)
    cost            B = D F D      max-singular-value  B = [[0, F], [Fᵀ, 0]]

The diagonal D gives every row of a constraint the size 1, so that one tolerance suits them all.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from lsopt.bmi.bilinear import NONE, Bilinear
from lsopt.bmi.blocks import Entries, stacks_of
from lsopt.eigen.backend import Backend
from lsopt.methods.overton_lagrange import sides
from lsopt.model.family import Family
from lsopt.model.matrices import Array
from lsopt.model.objective import Space, Surfaces, box

HORIZON = 1e10
"""A variable without a bound counts as infinite at this multiple of its natural size."""

HUGE = 1e-6
"""A variable beyond this share of the horizon is 10,000 times its natural size, so it is running away."""

LARGEST = 1e100
"""A bound beyond this is none."""


class FamilyOperator(Bilinear):
    """`unit` is the median size of B's rows. Where a variable has no bound, `space` ends at the horizon."""

    def __init__(self, family: Family, backend: Backend | None = None) -> None:
        entries, self.order = _embedded(family)
        self.D = np.ones(self.order)
        if family.cost is not None and entries.row.size:
            entries, self.D = _equilibrated(entries)
            self.order = self.D.size
        products = np.full((len(family.terms) + 1, max(len(term.variables) for term in family.terms)), NONE)
        for row, term in zip(products[1:], family.terms, strict=True):
            row[: len(term.variables)] = np.array(term.variables) - 1
        stacks = stacks_of(entries, self.order, len(products))
        super().__init__(stacks, products, family.start.size, family.cost, backend)

        self._entries = entries
        constant, varying = _row_sizes(entries.term, entries.row, entries.value, self.order)
        sizes = next(np.sort(rows[rows > 0]) for rows in (constant, varying, np.ones(1)) if rows.any())
        self.unit, self._largest = float(sizes[(sizes.size - 1) // 2]), float(sizes[-1])
        lower, upper = box(family.lower, family.upper, family.max_gain or LARGEST, self.size)
        self.has_lower, self.has_upper = lower > -LARGEST, upper < LARGEST
        start, (scale, reach) = family.start.clip(lower, upper), self._natural_sizes()
        horizon = HORIZON * np.maximum(reach * self._largest / self.unit, np.abs(start))
        lower, upper = np.where(self.has_lower, lower, -horizon), np.where(self.has_upper, upper, horizon)
        self.space = Space(lower, upper, start, np.minimum(scale, upper - lower))

    def is_on_bound(self, x: Array) -> bool:
        side = sides(self.space, x)
        return bool((self.has_lower & (side < 0) | self.has_upper & (side > 0)).any())

    def runs_away(self, x: Array, value: float) -> bool:
        """Whether x has reached the horizon, and owes a hugely negative value to its huge entries."""
        free = np.where(x < 0, ~self.has_lower, ~self.has_upper)
        share = free * x / np.where(free, np.where(x < 0, self.space.lower, self.space.upper), 1.0)
        if share.max() < 0.5:
            return False
        if self.cost is None:
            return value < -(HORIZON**0.5) * self._largest
        return float(self.cost @ (x * (share > HUGE))) < value / 2 < 0

    @cached_property
    def relaxation(self) -> Bilinear:
        """The operator diag(B(x) − tI, limits) of (x, t), whose stacks begin with those of B.

        The limits are lower − x, x − upper and, last of all if there is a cost, −t.
        """
        m, terms, rows = self.size, len(self.products), np.arange(self.order)
        linear = np.full((m + 1, self.products.shape[1]), NONE)
        linear[:, 0] = np.arange(m + 1)
        low, high = np.flatnonzero(self.has_lower), np.flatnonzero(self.has_upper)
        floor = np.arange(m, m + (self.cost is not None))
        bounded, place = np.unique(np.concatenate([low, high, floor, [m]]), return_inverse=True)
        products = np.vstack([self.products, linear[bounded]])

        shift = Entries(np.full(self.order, len(products) - 1), rows, rows, -np.ones(self.order))
        stacks = stacks_of(Entries.joined(self._entries, shift), self.order, len(products))
        if (rows := np.arange(place.size - 1)).size:
            signs = np.repeat([-1.0, 1.0, -1.0], [low.size, high.size, floor.size])
            levels = np.concatenate([self.space.lower[low], -self.space.upper[high], 0.0 * floor])
            limits = Entries(terms + place[:-1], rows, rows, signs), Entries(0 * rows, rows, rows, levels)
            stacks += stacks_of(Entries.joined(*limits), rows.size, len(products))
        return Bilinear(stacks, products, m + 1)

    def _natural_sizes(self) -> tuple[Array, Array]:
        """For each variable, the sizes at which its largest and its least entry grow to the unit."""
        term, _, _, value = self._entries.at(self._entries.term > 0)
        variables = self.products[term]
        sizes = (self.unit / np.abs(value)) ** (1 / (variables != NONE).sum(axis=1))
        least, most = np.full(self.size + 1, np.inf), np.zeros(self.size + 1)
        np.minimum.at(least, variables, sizes[:, None])
        np.maximum.at(most, variables, sizes[:, None])
        scale = np.where(most > 0, least, 1.0)[:-1]
        return scale, np.clip(most[:-1], scale, HORIZON**2 * scale)


class LargestEigenvalue:
    """The objective λ₁(B(x)), with so many `surfaces`."""

    def __init__(self, operator: FamilyOperator, surfaces: int) -> None:
        self.operator, self.surfaces = operator, surfaces

    def evaluate(self, x: Array) -> Surfaces:
        spectra = self.operator.leading(x, self.surfaces)
        pairs = [(value, b, j) for b, (values, _) in enumerate(spectra) for j, value in enumerate(values)]
        pairs = sorted(pairs, reverse=True)[: self.surfaces]
        vectors = [(b, spectra[b].vectors[:, [j]]) for _, b, j in pairs]
        gradients = [self.operator.projected(x, b, q, q).ravel() for b, q in vectors]
        return Surfaces(np.array([value for value, _, _ in pairs]), np.array(gradients))


def _embedded(family: Family) -> tuple[Entries, int]:
    """The entries of B but for D, and its order."""
    parts = [sparse.coo_array(M) for M in (family.constant, *(term.matrix for term in family.terms))]
    F = Entries.joined(
        *(
            Entries(np.full(M.nnz, t), M.row.astype(int), M.col.astype(int), M.data)
            for t, M in enumerate(parts)
        )
    )
    n, columns = family.constant.shape
    if family.objective == "max-singular-value":
        return _mirrored(F._replace(column=F.column + n)), n + columns
    F = _mirrored(F.at(F.row <= F.column))
    if family.objective == "max-abs-eigenvalue":
        return Entries.joined(F, Entries(F.term, F.row + n, F.column + n, -F.value)), 2 * n
    return F, n


def _mirrored(upper: Entries) -> Entries:
    off = upper.at(upper.row < upper.column)
    return Entries.joined(upper, off._replace(row=off.column, column=off.row))


def _row_sizes(term: Array, row: Array, value: Array, order: int) -> Array:
    """The largest magnitude in each row: first in the constant, then in the other terms."""
    sizes = np.zeros((2, order))
    np.maximum.at(sizes, (np.sign(term), row), np.abs(value))
    return sizes


def _equilibrated(entries: Entries) -> tuple[Entries, Array]:
    """D F D without its empty rows, and D.

    The size of a row is that of its constant part, and only where that is zero that of its other terms.
    """
    kept, row = np.unique(entries.row, return_inverse=True)
    column = np.searchsorted(kept, entries.column)
    constant, varying = _row_sizes(entries.term, row, entries.value, kept.size)
    D = np.where(constant > 0, constant, varying) ** -0.5
    return Entries(entries.term, row, column, entries.value * (D[row] * D[column])), D
