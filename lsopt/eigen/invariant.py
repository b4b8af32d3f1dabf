"""Invariant subspaces of a loop, found a few eigenvalues at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from lsopt.eigen.backend import Operator
from lsopt.eigen.group import Group, combine, real_parts
from lsopt.eigen.loop import Loop
from lsopt.model.matrices import Array
from lsopt.model.records import record

TOLERANCES = 1e-12, 1e-8
"""Of Krylov–Schur, for the right and the left subspace."""

MAX_RESIDUALS = 1e-10, 1e-6
"""A subspace is refused unless it is exactly invariant for a loop this close to ours, relatively. A left one
only corrects the eigenvalues of the right one, so it may be rougher."""

INFINITE = 1e-9
"""Beside the nearest eigenvalue, one that is this much further from the shift is lost in rounding."""

DEPENDENT = 1e-6
"""The real and imaginary parts of orthonormal vectors are either independent, or dependent to within this."""

POLISHING_STEPS = 5


@record("invariant")
@dataclass(frozen=True, eq=False)
class Invariant:
    """Real orthonormal Q and small M with ‖A Q − E Q M‖ = residual."""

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
    tolerance = TOLERANCES[loop.transposed]
    X = loop.pencil.backend.dominant(deflated, start, count, tolerance)
    X = group.complement(known.Q, real_parts(X) if shift.imag == 0 else X, DEPENDENT)
    if X.shape[1] == 0:
        return known
    # A left subspace is often good enough as it is, and transposed solves are the slower ones.
    if loop.transposed and loop.side.E is None and (rough := _joined(loop, known, X, tolerance)):
        return rough
    X = _polish(deflated, X, group, 100 * tolerance)
    if found := _joined(loop, known, X, MAX_RESIDUALS[loop.transposed]):
        return found
    # The furthest eigenvalues are the least accurate, and must not take the nearest ones with them.
    return extend(loop, known, shift, count // 2) if count > 1 and X.shape[1] else known


def _joined(loop: Loop, known: Invariant, X: Array, tolerance: float) -> Invariant | None:
    """Add X, orthonormal and orthogonal to `known`, if the whole is then invariant.

    The residual is recomputed from A and E, so that no error of the solves can pass unseen.
    """
    new = loop.group.complement(known.Q, real_parts(X), DEPENDENT) if known.size or np.iscomplexobj(X) else X
    if new.shape[1] == 0:
        return None
    Q = np.hstack([known.Q, new])
    k = Q.shape[1]
    R = loop.group.triangle(np.hstack([loop.E(Q), loop.A(Q)]))
    residual = float(np.linalg.norm(R[k:, k:]))
    if not (R[:k, :k].diagonal().all() and residual <= tolerance * (loop.norm + np.linalg.norm(R[:k, k:]))):
        return None
    return Invariant(Q, linalg.solve_triangular(R[:k, :k], R[:k, k:]), residual)


def _polish(operator: Operator, X: Array, group: Group, tolerance: float) -> Array:
    """Subspace iteration on a nearly invariant X, dropping infinite eigenvalues.

    It mends a basis made of nearly parallel eigenvectors, and damps the errors that A would amplify.
    """
    for _ in range(POLISHING_STEPS):
        if X.shape[1] == 0:
            break
        Y = np.array([operator(x) for x in X.T]).T
        H = group.inner(X, Y)
        floor = INFINITE * np.abs(np.linalg.eigvals(H)).max()
        if floor == 0:
            return X[:, :0]
        T, Z, k = linalg.schur(H / floor, sort="ouc")
        T, X, Y = floor * T[:k, :k], combine(X, Z[:, :k]), combine(Y, Z[:, :k])
        errors = group.norm(Y - combine(X, T)) / np.linalg.norm(T, axis=0)
        X = combine(Y, np.linalg.inv(T))
        X = group.complement(X[:, :0], X, 1e-8)
        if (errors < tolerance).all():
            break
    return X
