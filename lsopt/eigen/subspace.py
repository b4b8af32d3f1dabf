"""The subspace on which a large plant is optimized.

Projecting on a space that holds (σE − A)⁻¹B and (σE − A)⁻ᵀCᵀ makes the small plant's transfer function match
the large one's at σ, with its derivative. A closed-loop eigenvector is such a vector for σ = λ, so once it is
in the space, the small plant has that eigenvalue and its gradient exactly.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lsopt.eigen.backend import Operator
from lsopt.eigen.group import real_parts
from lsopt.eigen.memo import remembered_vectors
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.eigen.rightmost import Spread
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

KRYLOV_STEPS = 3
NEGLIGIBLE = 1e-10
"""A unit vector that is this close to the subspace adds nothing to it."""

_CHUNK = 16


def krylov_vectors(pencil: Pencil, shifts: Sequence[complex], spread: Spread) -> list[Array]:
    """A few block Krylov steps from B and from Cᵀ at each shift; twice as many at the first."""

    def steps(shift: complex, transposed: bool) -> Array:
        group, side = pencil.group, pencil.sides[transposed]
        V = np.empty((len(side.B), 0), order="F")
        try:
            shifted = pencil.shifted(shift)
        except SingularShiftError:
            return V
        block = V
        for step in range(KRYLOV_STEPS * (2 if shift == shifts[0] else 1)):
            X = (
                shifted.solve(pencil.times(side.E, block), transposed)
                if step
                else shifted.response(transposed)
            )
            block = group.complement(V, group.normalized(real_parts(X)), NEGLIGIBLE)
            V = np.hstack([V, block])
        return pencil.essential(V, transposed)

    def kept(shift: complex, transposed: bool) -> Array:
        inputs = "Krylov steps", shift, transposed, shifts[0]
        return remembered_vectors(pencil, inputs, lambda: (None, steps(shift, transposed)))[1]

    pairs = spread(lambda shift: (kept(shift, False), kept(shift, True)), shifts)
    return [block for pair in pairs for block in pair]


def grown(pencil: Pencil, basis: Array, blocks: Sequence[Array]) -> Array:
    """An orthonormal basis of `basis` and `blocks`, whose columns are no longer than one."""
    k = basis.shape[1]
    V = np.empty((len(basis), k + sum(block.shape[1] for block in blocks)), order="F")
    V[:, :k] = basis
    for block in blocks:
        new = pencil.group.complement(V[:, :k], block, NEGLIGIBLE)
        V[:, k : k + new.shape[1]] = new
        k += new.shape[1]
    return V[:, :k]


def projected(pencil: Pencil, V: Array, shift: complex) -> Plant:
    """The Galerkin projection (VᵀAV, VᵀB, CV, D, VᵀEV), which keeps a dissipative plant stable."""
    if pencil.differential is not None:
        return _projected_descriptor(pencil, V, shift)
    inner, side = pencil.group.inner, pencil.sides[0]
    A, E = (None if M is None else _inner(pencil, V, partial(pencil.times, M), V) for M in (side.A, side.E))
    return Plant(A, inner(V, side.B), inner(side.Ct, V), pencil.plant.D, E=E, dt=pencil.plant.dt)


def _projected_descriptor(pencil: Pencil, V: Array, shift: complex) -> Plant:
    """Project T = (σE − A)⁻¹E, which keeps the algebraic equations exact where projecting A would not.

    With b = (σE − A)⁻¹B, the transfer function is D + C b − (s − σ) C T (I + (s − σ) T)⁻¹ b.
    """
    inner, side, shifted = pencil.group.inner, pencil.sides[0], pencil.shifted(shift)
    k, response = V.shape[1], shifted.response(False)
    both = _inner(pencil, np.hstack([V, side.Ct]), lambda X: shifted.solve(pencil.times(side.E, X), False), V)
    T, b = both[:k], inner(V, response)
    C = both[k:] @ np.linalg.pinv(T, rcond=1e-12)
    D = pencil.plant.D + inner(side.Ct, response) - C @ b
    return Plant(shift.real * T - np.eye(k), b, C, D, E=T, dt=pencil.plant.dt)


def _inner(pencil: Pencil, W: Array, operator: Operator, V: Array) -> Array:
    """Wᵀ operator(V), a few columns at a time, to spare memory."""
    chunks = (V[:, j : j + _CHUNK] for j in range(0, V.shape[1], _CHUNK))
    return np.hstack([pencil.group.inner(W, operator(chunk)) for chunk in chunks])
