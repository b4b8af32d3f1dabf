"""From the right and left invariant subspaces of a large loop to its modes and a verdict on stability."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from lsopt.eigen.dense import leading_modes
from lsopt.eigen.group import combine
from lsopt.eigen.loop import Loop
from lsopt.eigen.modes import EPS, Modes, exponents, leading_parts
from lsopt.eigen.pencil import SingularShiftError
from lsopt.eigen.rightmost import Finder
from lsopt.eigen.schur import diagonal_eigenvalues, matched, reordered
from lsopt.eigen.verdict import LEFT_ERROR, SAFETY, is_clear, real_drift, verdict
from lsopt.model.matrices import Array

SAME = 0.02
"""How far the right and the left run may disagree on an eigenvalue, relative to the largest one found."""

LISTED = 1e-6
"""An eigenvalue is examined entry by entry if its error may bring it this near the lead, relatively."""

KEPT_VECTORS = 8

SPARE = 1e-3
"""An eigenvalue without a left vector is a spare one if it trails the lead by this share."""


def modes_of(finder: Finder, amplification: float = 1.0, covered: bool | None = None) -> Modes:
    """`amplification` is that of the algebraic loop from which the gain came.

    `covered` says how the check ended. If there was none, there is no verdict either.
    """
    (loop, transpose), right, left = finder.loops, finder.right, finder.left
    values, U, V = triples(finder)
    conditions = np.linalg.norm(U, axis=1)
    conditions[conditions == 0] = np.inf
    inputs, outputs = U @ transpose.measure(left.Q).T, V @ loop.measure(right.Q).T
    in_gain = EPS * amplification * ((np.abs(inputs) @ np.abs(loop.K)) * np.abs(outputs)).sum(axis=1)
    size = loop.pencil.norm_A + loop.gain_norm + np.abs(values) * loop.pencil.norm_E
    errors = (EPS * size + right.residual * np.abs(values).max()) * conditions + in_gain
    modes = Modes(
        values, inputs, outputs, conditions, errors, finder.line, "none", None, None, finder.discrete
    )
    if covered is None:
        return modes
    # Spare ones do not count, since the probes would have ruled them out had they not been found.
    leads, is_paired = leading_parts(values, finder.discrete)[0], np.isfinite(conditions)
    counted = is_paired | (leads >= leads[0] - SPARE * np.abs(leads - finder.discrete))

    @lru_cache(KEPT_VECTORS)
    def vectors(i: int) -> tuple[Array, Array]:
        v = combine(right.Q, V[i])
        return combine(left.Q, U[i]) if is_paired[i] else _left_vector(finder, values, i, v), v

    # Norms are cheap, but far too crude for a stiff plant. Where an error matters, look at each entry.
    for i in np.flatnonzero(counted & (leads + SAFETY * errors >= leads[0] - LISTED * np.abs(leads))):
        errors[i] = _entrywise(loop, values[i], *vectors(i)) + in_gain[i]

    def is_clear_at(s: complex) -> bool:
        try:
            solve, solve_transposed = (side.resolvent(s) for side in finder.loops)
        except SingularShiftError:
            return False
        i, norm = int(np.abs(values - s).argmin()), loop.group.norm
        v = combine(right.Q, V[i])
        rows = amplification * loop.magnitudes(np.ones(v.size), abs(s)) + 1e-300
        residual = float(norm((loop.A(v) - values[i] * loop.E(v)) / rows))
        return is_clear(
            lambda x: solve(rows * x), lambda x: rows * solve_transposed(x), loop.gaussian(4), norm, residual
        )

    def drift(i: int) -> float:
        i = np.flatnonzero(counted)[i]
        return in_gain[i] + real_drift(
            values[i],
            *vectors(i),
            lambda v: loop.A(v) - values[i] * loop.E(v),
            lambda x: loop.magnitudes(x, abs(values[i])),
            finder.discrete,
            loop.group.sum,
        )

    error, stable = verdict(values[counted], errors[counted], is_clear_at, finder.discrete, covered, drift)
    check = "covered" if covered and error < math.inf else "none"
    return replace(modes, check=check, stable=stable, error=error, horizon=finder.horizon)


def _left_vector(finder: Finder, values: Array, i: int, v: Array) -> Array:
    """The row uᴴ with uᴴEv = 1 that the left run has not found, by inverse iteration; NaN if that fails."""
    loop, transpose = finder.loops
    distances = np.abs(np.append(values, values.conj()) - values[i])
    gap = distances[distances > LISTED * np.abs(values).max()].min(initial=np.abs(values).max() or 1.0)
    for share, steps in ((1e-3, 3), (0.05, 6)):
        with suppress(SingularShiftError), np.errstate(all="ignore"):
            transform, u = transpose.transform(complex(values[i] + share * gap)), v.conj()
            for _ in range(steps):
                u = transform(u / loop.group.norm(u))
            return u / loop.group.sum(u @ loop.E(v))
    return np.full(v.size, np.nan)


def _entrywise(loop: Loop, value: complex, u: Array, v: Array) -> float:
    """The first-order effect on an eigenvalue of its residual, and of rounding each entry of the loop."""
    residual = loop.A(v) - value * loop.E(v)
    doubt = np.abs(u) @ (EPS * loop.magnitudes(np.abs(v), abs(value)) + LEFT_ERROR * np.abs(residual))
    return float(abs(loop.group.sum(u @ residual)) + loop.group.sum(doubt))


def triples(finder: Finder) -> tuple[Array, Array, Array]:
    """Eigenvalues with Im λ ≥ 0, rightmost first, and the rows uᴴ and vᵀ in the coordinates of the subspaces.

    Where both subspaces hold an eigenvalue, it comes from the two-sided Rayleigh quotient, whose error is the
    product of their residuals. Near an optimum, where eigenvalues coalesce, this decides the leading digits.
    """
    loop, right, left = finder.loops[0], finder.right, finder.left
    values, _, V = leading_modes(right.M, None, right.size, finder.discrete)
    U = np.zeros((values.size, left.size), complex)
    T, Z = linalg.schur(right.M)
    L, Y = linalg.schur(left.M) if left.size else (left.M, left.M)
    mine, theirs = matched(diagonal_eigenvalues(T), diagonal_eigenvalues(L), SAME * np.abs(values).max())
    (T, Z, k), (_, Y, count) = reordered(T, Z, mine), reordered(L, Y, theirs)
    if k != count or k == 0:
        return values, U, V
    Z, Y, EQ = Z[:, :k], Y[:, :k], loop.E(right.Q)
    overlap, residual = (Y.T @ loop.group.inner(left.Q, X) @ Z for X in (EQ, loop.A(right.Q) - EQ @ right.M))
    try:
        dual = np.linalg.inv(overlap)
    except np.linalg.LinAlgError:
        return values, U, V
    correction = dual @ residual
    # A large correction shows a false pair, or subspaces too oblique for the quotient to help.
    trusted = np.linalg.norm(correction) < 1e-6 * np.linalg.norm(T)
    paired, rows, columns = leading_modes(T[:k, :k] + trusted * correction, None, k)
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    lone = diagonal_eigenvalues(T)[k:]
    alone = matched(values, lone[lone.imag >= 0])[0]
    values = np.append(paired, values[alone])
    U = np.vstack([(rows * lengths) @ dual @ Y.T, U[alone]])
    V = np.vstack([(columns / lengths) @ Z.T, V[alone]])
    order = np.argsort(-exponents(values, finder.discrete).real, kind="stable")
    return values[order], U[order], V[order]
