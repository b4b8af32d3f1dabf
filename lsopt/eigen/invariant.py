"""Invariant subspaces of a loop, found a few eigenvalues at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from lsopt.eigen.backend import Operator
from lsopt.eigen.group import combine, real_parts
from lsopt.eigen.iterative import SOLVE_TOLERANCES
from lsopt.eigen.loop import Loop
from lsopt.eigen.memo import remembered_vectors
from lsopt.model.matrices import Array
from lsopt.model.records import record

TOLERANCES = 1e-12, 1e-8
"""Of Krylov–Schur, for the right and the left subspace. A left one only corrects the eigenvalues of the right
one, so it may be rougher."""

SLACK, MAX_RESIDUAL = 1e3, 1e-7
"""A subspace is refused unless the loop maps it into itself to `SLACK` tolerances, or to this accuracy."""

INFINITE = 1e-9
"""Beside the nearest eigenvalue, one that is this much further from the shift is lost in rounding."""

DEPENDENT = 1e-6
"""The real and imaginary parts of orthonormal vectors are either independent, or dependent to within this."""

POLISHING_STEPS = 5


@record("invariant")
@dataclass(frozen=True, eq=False)
class Invariant:
    """Real orthonormal Q and small, block-triangular M with A Q = E Q M, but for the relative `residual`."""

    Q: Array
    M: Array
    residual: float

    @classmethod
    def empty(cls, loop: Loop) -> "Invariant":
        return cls(loop.empty(), np.empty((0, 0)), 0.0)

    @property
    def size(self) -> int:
        return len(self.M)

    @cached_property
    def values(self) -> Array:
        return np.linalg.eigvals(self.M).astype(complex)


def extend(loop: Loop, known: Invariant, shift: complex, count: int) -> Invariant:
    """Add about `count` of the unknown eigenvalues nearest to `shift`, with their conjugates.

    Returns `known` itself if none converges. Raises SingularShiftError.
    """
    group, transform = loop.group, loop.transform(shift)

    def deflated(x: Array) -> Array:
        return group.project_out(known.Q, transform(x))

    # One product first, to keep the infinite eigenvalues of a singular E out of the start.
    start = deflated(group.project_out(known.Q, loop.gaussian(1, known.size)))
    if not group.norm(start) > 0:
        return known
    tolerance = max(
        TOLERANCES[loop.transposed], 10 * loop.pencil.iterates * SOLVE_TOLERANCES[loop.transposed]
    )
    X = loop.pencil.backend.dominant(deflated, start, count, tolerance)
    X = group.complement(known.Q, real_parts(X) if shift.imag == 0 else X, DEPENDENT)
    if X.shape[1] == 0:
        return known
    found = _polished(loop, known, transform, shift, X, 100 * tolerance)
    if found and found.residual <= max(SLACK * tolerance, MAX_RESIDUAL, known.residual):
        return found
    # The furthest eigenvalues are the least accurate, and must not take the nearest ones with them.
    return extend(loop, known, shift, count // 2) if count > 1 else known


def remembered_extension(
    loop: Loop, known: Invariant, inputs: tuple[object, ...], compute: Callable[[], Invariant]
) -> Invariant:
    """compute(), an extension of `known` that depends on the loop and `inputs`. Its new vectors are kept."""
    rows = loop.pencil.rows.stop - loop.pencil.rows.start  # A collocated delay has several layers of them.

    def parted() -> tuple[Invariant, Array]:
        found = compute()
        new = found.Q[:, known.size :]
        tail = new[loop.rows :] if loop.tail else np.zeros((loop.order, new.shape[1]))
        return replace(found, Q=loop.group.sum(tail.copy())), new[: loop.rows].reshape(
            rows, -1, order="F"
        ).copy("F")

    found, new = remembered_vectors(loop.pencil, (loop.K, loop.transposed, known.M, inputs), parted)
    Q = np.empty((len(known.Q), found.size), order="F")
    Q[:, : known.size], Q[loop.rows :, known.size :] = known.Q, found.Q[: loop.tail]
    Q[: loop.rows, known.size :] = new.reshape(loop.rows, -1, order="F")
    return replace(found, Q=Q)


def _polished(
    loop: Loop, known: Invariant, transform: Operator, shift: complex, X: Array, tolerance: float
) -> Invariant | None:
    """Subspace iteration on a nearly invariant X, dropping infinite eigenvalues.

    It mends a basis made of nearly parallel eigenvectors, and damps the errors that A would amplify.
    """
    group = loop.group
    for step in range(POLISHING_STEPS):
        Y = np.array([transform(x) for x in X.T]).T
        deflated = group.project_out(known.Q, Y)
        H = group.inner(X, deflated)
        floor = INFINITE * np.abs(np.linalg.eigvals(H)).max()
        if floor == 0:
            break
        T, Z, k = linalg.schur(H / floor, sort="ouc")
        inverse = Z[:, :k] @ np.linalg.inv(floor * T[:k, :k])
        image = combine(deflated, inverse)
        errors = group.norm(combine(deflated, Z[:, :k]) - combine(X, floor * Z[:, :k] @ T[:k, :k]))
        if (
            errors < tolerance * floor * np.linalg.norm(T[:k, :k], axis=0)
        ).all() or step == POLISHING_STEPS - 1:
            # (σE − A) Y = E X, so that A Y = E (σY − X).
            Y, sigma = combine(Y, inverse), shift if shift.imag else shift.real
            reach = float(np.linalg.norm(inverse, 2))
            return _joined(loop, known, Y, sigma * Y - combine(X, inverse), image, reach)
        X = group.complement(X[:, :0], image, 1e-8)
        if X.shape[1] == 0:
            break
    return None


def _joined(
    loop: Loop, known: Invariant, Y: Array, W: Array, deflated: Array, reach: float
) -> Invariant | None:
    """Add the span of Y, for which A Y = E W. Its eigenvalues lie within `reach` of the shift.

    M comes from W and not from products with A, whose rounding errors a stiff plant would magnify. Its known
    columns stay as they are, so that fast eigenvalues do not blur slow ones.
    """
    group, k = loop.group, known.size
    new = group.complement(known.Q, real_parts(deflated), DEPENDENT)
    if new.shape[1] == 0:
        return None
    Q, Y, W = np.hstack([known.Q, new]), real_parts(Y), real_parts(W)
    y, w = group.inner(Q, Y), group.inner(Q, W)
    inverse, M = np.linalg.pinv(y[k:], rcond=0), np.pad(known.M, ((0, new.shape[1]), (0, 0)))
    M = np.hstack([M, (w - M @ y[:k]) @ inverse])
    size = np.linalg.norm(M[k:, k:]) + reach
    residual = float(np.linalg.norm(group.norm(W - combine(Q, M @ y))) * np.linalg.norm(inverse, 2) / size)
    return Invariant(Q, M, max(known.residual, residual))
