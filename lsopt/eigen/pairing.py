"""From the right and left invariant subspaces of a large loop to its modes and a verdict on stability."""

import math
from functools import cache

import numpy as np
from scipy import linalg

from lsopt.eigen.dense import leading_modes
from lsopt.eigen.group import combine
from lsopt.eigen.loop import Loop
from lsopt.eigen.modes import EPS, Modes, exponents
from lsopt.eigen.pencil import SingularShiftError
from lsopt.eigen.rightmost import Finder
from lsopt.eigen.schur import diagonal_eigenvalues, matched, reordered
from lsopt.eigen.verdict import verdict
from lsopt.model.matrices import Array

SAME = 0.02
"""How far the right and the left run may disagree on an eigenvalue, relative to the largest one found."""


def modes_of(finder: Finder, covered: bool, amplification: float = 1.0) -> Modes:
    """`amplification` is that of the algebraic loop from which the gain came."""
    (loop, transpose), right, left = finder.loops, finder.right, finder.left
    values, U, V = triples(finder)
    leads = exponents(values, finder.discrete).real
    conditions = np.linalg.norm(U, axis=1)
    conditions[conditions == 0] = np.inf
    rounding = EPS * (loop.pencil.norm_A + np.abs(values).max() * loop.pencil.norm_E)
    inputs, outputs = U @ transpose.measure(left.Q).T, V @ loop.measure(right.Q).T
    in_gain = EPS * amplification * ((np.abs(inputs) @ np.abs(loop.K)) * np.abs(outputs)).sum(axis=1)
    errors, error = rounding * conditions + in_gain, None
    stable: bool | None = False if leads[0] >= 0 else None
    if covered:
        noise = 4 * (right.residual + rounding + EPS * amplification * loop.norm)
        bounds = noise * conditions
        # Norms are cheap, but far too crude for a stiff structure. Then look at each entry.
        for i in np.flatnonzero((bounds > 1e-3 * np.abs(leads)) & np.isfinite(conditions)):
            errors[i] = (
                _entrywise(loop, values[i], combine(left.Q, U[i]), combine(right.Q, V[i])) + in_gain[i]
            )
            bounds[i] = 4 * errors[i]
        lone = ~np.isfinite(conditions) & (leads < finder.wanted.line(finder.leads) - 1e-3 * np.abs(leads))
        bounds[lone] = 0  # Spare ones, which the probes would have ruled out had they not been found.
        error, stable = verdict(
            values, bounds / 4, cache(lambda s: _resolvent_norm(finder, s) * noise < 1), finder.discrete
        )
    check = "covered" if error is not None and error < math.inf else "none"
    return Modes(
        values, inputs, outputs, conditions, errors, finder.line, check, stable, None, finder.discrete, error
    )


def _entrywise(loop: Loop, value: complex, u: Array, v: Array) -> float:
    """The first-order effect on an eigenvalue of its residual, and of rounding each entry of A and E."""
    residual, rows = loop.A(v) - value * loop.E(v), loop.rows
    rounding = EPS * np.abs(u[:rows]) @ loop.pencil.magnitudes(np.abs(v[:rows]), abs(value))
    return float(abs(loop.group.sum(u @ residual)) + loop.group.sum(rounding))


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
