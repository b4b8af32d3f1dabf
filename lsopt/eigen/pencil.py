"""A large plant on a group of ranks, with cached and verified factorizations of σE − A."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from lsopt.eigen.backend import Backend, Factorizer, Factors
from lsopt.eigen.bordered import bordering
from lsopt.eigen.fill import HEAVY, SLOWER, Fill, fill_of, fill_of_levels
from lsopt.eigen.iterative import SOLVE_TOLERANCES, STALLED, Iterative, StalledError
from lsopt.eigen.memo import digest_of, pause, solved
from lsopt.eigen.modes import EPS
from lsopt.eigen.rows import product, transpose
from lsopt.eigen.second_order import NO_KINEMATICS, Condensed, Kinematics, kinematics_of
from lsopt.eigen.sharing import own_share, stand_in
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant
from lsopt.model.share import Rows

log = logging.getLogger("lsopt")

BACKWARD_ERROR, ROUGH_BACKWARD_ERROR = 1e-13, 1e-10
"""A factorization whose solves are less accurate than the first is replaced by a safer one, if there is one
that does better. It is refused beyond the second."""

FORWARD_ERROR = 1e-2
"""A matrix counts as singular if a step of iterative refinement changes a solution by this share."""

FAR, FAR_CONDITION = 100.0, 1e-3 / EPS
"""At a shift this much faster than the plant, E itself decides. If the matrix then has such a condition
number, E is singular but for rounding, and what it would show is an infinite eigenvalue."""

TYPICAL = 0.1
"""The quantile of the equations' rates that stands for the plant's own. It passes over penalties."""

CACHE_BYTES = 4 * 2**30
"""Memory for cached factorizations, on each rank. The newest is kept whatever its size."""

CACHE_ENTRIES = 12

FITTING = 0.5
"""The share of the memory that one factorization may take."""


class SingularShiftError(np.linalg.LinAlgError):
    """σE − A cannot be inverted, so the shift must move."""


@dataclass(frozen=True, eq=False)
class Side:
    """This rank's rows of A, E, B and Cᵀ, for the plant or for its transpose."""

    A: Matrix
    E: Matrix | None
    B: Array
    Ct: Array


class Pencil:
    """The pencil (A, E) with the inputs and outputs that feedback acts through."""

    def __init__(self, plant: Plant, backend: Backend) -> None:
        self.plant, self.backend, self.group = plant, backend, backend.group
        self.n = plant.states
        self.rows = self.group.rows(self.n)
        self.share = own_share(plant, self.group)
        A, E, B, Ct = self._rows() if self.share is None else self.share.rows
        At, Et = (None if M is None else transpose(self.group, M) for M in (A, E))
        self.sides = Side(A, E, B, Ct), Side(At, Et, Ct, B)
        self.norm_A, self.norm_E = self._norm(A, At), 1.0 if E is None else self._norm(E, Et)
        differential = np.full(len(B), True) if Et is None else abs(Et).sum(axis=1) > 0
        self.differential = None if self.group.all(differential) else differential
        """Which of this rank's states have a derivative; None if all states do."""
        self._cache: OrderedDict[complex, Shifted] = OrderedDict()

    def _rows(self) -> Rows:
        plant, rows = self.plant, self.rows
        A, E = (None if M is None else self.mine(sparse.csr_array(M)) for M in (plant.A, plant.E))
        return Rows(A, E, np.asfortranarray(plant.B[rows]), np.asfortranarray(plant.C.T[rows]))

    def _norm(self, *both: Matrix) -> float:
        """As `norm_bound`, given this rank's rows of a matrix and of its transpose."""
        return math.prod(math.sqrt(self.group.max(abs(M).sum(axis=1))) for M in both)

    @property
    def rate(self) -> float:
        """The size of the fastest dynamics."""
        return (self.norm_A or 1.0) / (self.norm_E or 1.0)

    @cached_property
    def typical_rate(self) -> float:
        """Like `rate`, without the few equations that a penalty or a tiny mass makes far faster."""
        if self.share:
            sizes = abs(self.sides[0].A).sum(axis=1)
            return self.group.quantile(sizes[sizes > 0], TYPICAL) / self.norm_E or 1.0
        sizes = abs(self.plant.A).sum(axis=1)
        return float(np.quantile(sizes[sizes > 0], TYPICAL)) / (self.norm_E or 1.0) if sizes.any() else 1.0

    @cached_property
    def digest(self) -> str:
        """With the kind of solver, so that an inexact solution does not pass for an exact one."""
        return digest_of(stand_in(self.plant) if self.share else self.plant, self.iterates)

    @cached_property
    def kinematics(self) -> Kinematics:
        return NO_KINEMATICS if self.share else kinematics_of(self.plant.A, self.plant.E)

    @cached_property
    def fill(self) -> Fill:
        if self.share:
            levels = self.share.levels[self.share.levels >= 0]
            widths = np.bincount(levels, minlength=int(self.group.max(levels)) + 1)
            return fill_of_levels(self.group.sum(widths), self.n)
        return fill_of(self.plant.A)

    @cached_property
    def iterates(self) -> bool:
        """Whether solves are iterative. A probe can then bound their errors only if E is regular."""
        solver, work, fits = self.backend.solver, self.fill.work, self._fits
        if solver == "direct" or self.differential is not None:
            return False
        # A structure is shifted along the axis, into its spectrum, where multigrid does not converge.
        is_slower = work > SLOWER and 10 * self.kinematics.positions.size < self.n
        if solver == "auto" and (is_slower or not fits):
            why = "be slower" if fits else f"take {self.fill.nbytes / 2**30:.0f} GB"
            log.info("solves are iterative, since a factorization would %s", why)
        return solver == "iterative" or is_slower or not fits

    @property
    def _fits(self) -> bool:
        return self.fill.nbytes < FITTING * self.backend.memory

    def has_regular_mass(self) -> bool:
        if self.sides[0].E is not None:
            try:
                self.shifted(complex(math.inf))
            except SingularShiftError:
                return False
        return True

    def times(self, M: Matrix | None, X: Array) -> Array:
        """M X, given this rank's rows of both; None is the identity."""
        if M is None:
            return X
        if X.ndim == 1:
            return product(self.group, M, X)
        Y = np.empty_like(X, order="F")
        for j in range(X.shape[1]):
            Y[:, j] = self.times(M, X[:, j])
        return Y

    def magnitudes(self, x: Array, size: float) -> Array:
        """(|A| + size |E|) x."""
        A, E = self.sides[0].A, self.sides[0].E
        return self.times(abs(A), x) + size * self.times(None if E is None else abs(E), x)

    def gaussian(self, *seed: int) -> Array:
        return self.group.gaussian(self.n, *seed)

    def essential(self, X: Array, transposed: bool) -> Array:
        """Unit right or left vectors without their algebraic part, which the rest determines."""
        if self.differential is not None:
            X = self.times(self.sides[1].E, X) if transposed else X * self.differential[:, None]
        return self.group.normalized(X)

    def shifted(self, shift: complex) -> "Shifted":
        """Factor σE − A, or E alone for σ = ∞. Raises SingularShiftError."""
        if shift not in self._cache:
            self._make_room()
            self._cache[shift] = Shifted(self, self.factor(shift), shift.imag == 0, (self.digest, shift))
        self._cache.move_to_end(shift)
        return self._cache[shift]

    def factor(self, shift: complex, extra: Matrix | None = None) -> Factors:
        """Factor σE − A − extra afresh, given this rank's rows of the last."""
        pause(self.group)
        side = self.sides[0]
        E = sparse.eye_array(*side.A.shape, k=self.rows.start, format="csr") if side.E is None else side.E
        if shift == math.inf:
            M, size = E, abs(E)
        else:
            M, size = (shift if shift.imag else shift.real) * E - side.A, abs(shift) * abs(E) + abs(side.A)
        if extra is not None:
            M, size = M - extra, size + abs(extra)
        ways = self._factorizers()
        pairs = self.kinematics
        is_structure = self.group.size == 1 and shift != math.inf and 10 * pairs.positions.size > self.n
        if is_structure and (extra is None or extra[pairs.positions].nnz == 0):
            ways = [*(partial(Condensed, way, pairs) for way in ways), ways[-1]]
        is_far = abs(shift) > FAR * self.rate
        if not self.iterates:
            return _verified_factors(self, ways, M, size, is_far)
        return self._iterative(M, shift, lambda: _verified_factors(self, ways, M, size, is_far))

    def _iterative(self, M: Matrix, shift: complex, factored: Callable[[], Factors]) -> Factors:
        def direct() -> Factors:
            if not self._fits:
                raise StalledError
            return factored()

        # Solves with the mass matrix are quick, and count as exact.
        tolerances = (BACKWARD_ERROR / 100,) * 2 if shift == math.inf else SOLVE_TOLERANCES
        try:
            method = self.backend.preconditioned(_with_diagonal(M, self.rows.start), tolerances)
            method.solve(self.group.gaussian(self.n, 0).astype(M.dtype), False)
        except np.linalg.LinAlgError:
            log.info("the iterative solver stalls at this shift")
            if not self._fits:  # Another shift may do.
                raise SingularShiftError(STALLED) from None
            return factored()
        self.backend.has_iterated = True
        return Iterative(method, direct)

    def solver(self, M: Matrix) -> "Shifted":
        """For another real matrix of the plant's size, given this rank's rows. Raises SingularShiftError."""
        return Shifted(self, _verified_factors(self, self._factorizers(), M, abs(M), True), True)

    def _factorizers(self) -> list[Factorizer]:
        def prepared(factor: Factorizer, M: Matrix) -> Factors:
            return factor(_with_diagonal(M, self.rows.start))

        *quick, safest = (
            partial(prepared, factor) for factor in self.backend.factorizers(self.fill.work > HEAVY)
        )
        return [*(partial(bordering, way) if self.group.size == 1 else way for way in quick), safest]

    def forget(self, shift: complex) -> None:
        self._cache.pop(shift, None)

    def _make_room(self) -> None:
        """Evict until one more factorization fits. Complex shifts go first, being seldom used again."""
        sizes = {shift: entry.factors.nbytes / self.group.size for shift, entry in self._cache.items()}
        needed = max(sizes.values(), default=0)
        for shift in sorted(sizes, key=lambda shift: shift.imag == 0):
            if len(sizes) < CACHE_ENTRIES and sum(sizes.values()) + needed <= CACHE_BYTES:
                break
            del sizes[shift], self._cache[shift]

    def mine(self, M: Matrix | None) -> Matrix | None:
        """This rank's rows."""
        return M if M is None or self.group.size == 1 else M.tocsr()[self.rows]


class Shifted:
    """Solves with M = σE − A and its transpose, and M⁻¹B for the low-rank updates."""

    def __init__(self, pencil: Pencil, factors: Factors, real: bool, name: tuple[object, ...] = ()) -> None:
        """With a `name` for M, dear solves are kept across a stop."""
        self.name, self.rows = name, pencil.rows.stop - pencil.rows.start
        self.group, self.sides, self.factors, self.real = pencil.group, pencil.sides, factors, real
        self._responses: dict[bool, Array] = {}

    def solve(self, b: Array, transposed: bool) -> Array:
        if b.ndim == 2:
            X = np.empty(b.shape, b.dtype if self.real else complex, order="F")
            for j in range(b.shape[1]):
                X[:, j] = self.solve(b[:, j], transposed)
            return X
        if not self.name:
            pause(self.group)
            return self._solve(b, transposed)
        return solved(self.group, self.rows, (*self.name, transposed), b, partial(self._solve, b, transposed))

    def _solve(self, b: Array, transposed: bool) -> Array:
        if not self.real:
            return self.factors.solve(b.astype(complex, copy=False), transposed)
        if not np.iscomplexobj(b):
            return self.factors.solve(b, transposed)
        x = self.factors.solve(b.real, transposed).astype(complex)
        if self.group.sum(np.count_nonzero(b.imag)):
            x.imag = self.factors.solve(b.imag, transposed)
        return x

    def response(self, transposed: bool) -> Array:
        """M⁻¹B, or M⁻ᵀCᵀ."""
        if transposed not in self._responses:
            self._responses[transposed] = self.solve(self.sides[transposed].B, transposed)
        return self._responses[transposed]


def norm_bound(M: Matrix) -> float:
    """√(‖M‖₁‖M‖∞), which bounds the 2-norm."""
    size = abs(M)
    return math.sqrt(size.sum(axis=0).max()) * math.sqrt(size.sum(axis=1).max())


def _with_diagonal(M: Matrix, first_row: int) -> Matrix:
    """M in sorted CSR form with every diagonal entry stored, as PETSc needs."""
    if M.diagonal(first_row).all():
        M.sort_indices()
        return M
    entries, i = M.tocoo(), np.arange(M.shape[0])
    where = np.append(entries.row, i), np.append(entries.col, i + first_row)
    return sparse.csr_array((np.append(entries.data, np.zeros(i.size)), where), shape=M.shape)


def _verified_factors(
    pencil: Pencil, ways: Sequence[Factorizer], M: Matrix, size: Matrix, is_far: bool
) -> Factors:
    """Try each way to factor M until one solves a random system accurately.

    `size` holds the magnitudes that were added up to give M. Each equation is measured against its own.
    """
    norm, rows = pencil.group.norm, size.sum(axis=1) + 1e-300
    b = (rows * pencil.group.gaussian(pencil.n, 0)).astype(M.dtype)
    best: tuple[float, Factors | None] = ROUGH_BACKWARD_ERROR, None
    for factor in ways:
        try:
            factors = factor(M)
        except np.linalg.LinAlgError:
            continue
        with np.errstate(all="ignore"):
            x = factors.solve(b, False)
            residual, terms = b - pencil.times(M, x), norm(pencil.times(size, np.abs(x)) / rows)
            error = norm(residual / rows) / terms
            if not (error < best[0] and terms < math.inf):
                continue
            # Only terms that dwarf the right-hand side can leave a solution in doubt.
            if (error + EPS) * terms > FORWARD_ERROR**3:
                change = norm(pencil.times(size, np.abs(factors.solve(residual, False))) / rows)
                if not (
                    change < FORWARD_ERROR * terms
                    and terms < (FAR_CONDITION if is_far else norm(b / rows) / EPS)
                ):
                    if error <= BACKWARD_ERROR:
                        raise SingularShiftError("σE − A is singular")
                    continue
        best = error, factors
        if error <= BACKWARD_ERROR:
            break
    if best[1] is None:
        raise SingularShiftError("σE − A is singular")
    return best[1]
