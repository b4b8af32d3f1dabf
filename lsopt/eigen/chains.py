"""The Jordan chains at zero of a matrix function M(s) = M₀ + s M₁ + …, to within rounding.

A chain solves  M₀ v₀ = 0,  M₀ v₁ + M₁ v₀ = 0, …, and so is a null vector of a block Toeplitz matrix. M may
have more rows than columns. A chain counts only if its entrywise backward error (Oettli and Prager) is that
of rounding, which no choice of units changes. All else here only looks for such vectors.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from lsopt.eigen.balance import scaled, scalings
from lsopt.eigen.modes import EPS
from lsopt.model.matrices import Array, Matrix

ROUNDING = 128 * EPS
"""The largest relative change of the entries that counts as rounding. It admits matrices that were assembled
in double precision, or written with 15 digits."""

LONGEST = 8
"""The longest chain that is looked for. Those of a singular pencil never end."""

SINGULAR = 1e12
"""The norm of an equilibrated matrix's inverse from which on it may have a null vector."""

NOISE_LEVELS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-17, 1e-22, 0.0)
"""Entries of a vector up to each such share of its largest are tried as exact zeros."""

ACCURATE, PROMISING = ROUNDING / 8, 1e-3
"""A vector with a backward error between these is worth a least-squares fit."""

DAMPING = 1e-12
"""The weight of a fit's own step, which keeps it from sliding along other null vectors."""

MAX_PINNINGS, MAX_FITS, MAX_CONSTRAINTS = 12, 4, 48


class Coefficient(NamedTuple):
    value: Matrix
    size: Matrix
    """The magnitudes that were added up to give each entry."""


def jordan_chains(coefficients: Sequence[Coefficient]) -> list[Array]:
    """Independent chains of the greatest lengths, each with the columns v₀, v₁, ….

    There are at least two coefficients, and their leading square parts make a regular function.
    """
    coefficients, units, rate = _equilibrated(coefficients)
    n = units.size
    pinned = _Pinned(coefficients[0].value[:n])
    by_length: list[list[Array]] = []
    known, most = 0, pinned.rows.size
    while most and len(by_length) < LONGEST:
        toeplitz = _Toeplitz(coefficients, len(by_length) + 1, pinned)
        by_length.append(toeplitz.chains(known, most))
        known, most = known + len(by_length[-1]), len(by_length[-1])
    chosen: list[Array] = []
    for chains in reversed(by_length):
        chosen += _with_new_heads(chains, chosen)
    return [units[:, None] * chain / rate ** np.arange(chain.shape[1]) for chain in chosen]


def pivot_rows(X: Array) -> Array:
    """As many rows as X has columns, which are far from dependent."""
    return linalg.qr(X.T, mode="r", pivoting=True)[1][: X.shape[1]]


def _equilibrated(coefficients: Sequence[Coefficient]) -> tuple[list[Coefficient], Array, float]:
    """The coefficients of L M(rate · s) R, with the diagonal of R and the rate. No digit is changed."""
    n = coefficients[0].value.shape[1]
    units = scalings(coefficients[0].size[:n], coefficients[1].size[:n])[1]
    static, dynamic = (own.size @ units for own in coefficients[:2])
    both = (static > 0) & (dynamic > 0)
    rate = float(_power_of_two(np.median(static[both] / dynamic[both]))) if both.any() else 1.0
    rows = 1 / _power_of_two(np.where(static > 0, static, rate * dynamic))
    return (
        [Coefficient(*(scaled(M, rows * rate**j, units) for M in own)) for j, own in enumerate(coefficients)],
        units,
        rate,
    )


def _power_of_two(x: Array) -> Array:
    """The next one above, and 1 for zero."""
    return np.ldexp(1.0, np.frexp(x)[1])


def _with_new_heads(chains: list[Array], longer: list[Array]) -> list[Array]:
    """The longer chains begin with chains of this length, so as many of these add nothing."""
    if len(chains) <= len(longer):
        return []
    heads = np.column_stack([chain[:, 0] / np.linalg.norm(chain[:, 0]) for chain in (*longer, *chains)])
    rest = linalg.qr(heads, mode="economic")[1][len(longer) :, len(longer) :]
    return [chains[i] for i in pivot_rows(rest.T)[: len(chains) - len(longer)]]


class _Pinned:
    """The factors of a square matrix with ones added at (`rows`, `columns`), which make it regular.

    For a free structure these are springs to the ground. One too many does no harm.
    """

    def __init__(self, M: Matrix) -> None:
        n, random = M.shape[0], np.random.default_rng(0)
        self.rows = self.columns = np.empty(0, int)
        for _ in range(MAX_PINNINGS):
            pins = sparse.csr_array((np.ones(self.rows.size), (self.rows, self.columns)), shape=M.shape)
            # SuperLU refuses a pivot that is exactly zero.
            blurred = M.copy()
            blurred.data *= 1 + EPS * random.integers(-1, 2, blurred.nnz)
            try:
                self.lu = splu((blurred + pins + sparse.diags_array(EPS * random.uniform(1, 4, n))).tocsc())
            except RuntimeError:
                continue
            right = _orthonormal(self.lu.solve(random.standard_normal((n, min(8 + self.rows.size, n)))))
            left = _orthonormal(self.lu.solve(right, "T"))
            right, growth, mixing = np.linalg.svd(self.lu.solve(left), full_matrices=False)
            # What the largest growth swamps is left for the next pass.
            count = int((growth > max(SINGULAR, growth[0] / SINGULAR)).sum())
            if count == 0:
                return
            self.rows = np.append(self.rows, pivot_rows(left @ mixing[:count].T))
            self.columns = np.append(self.columns, pivot_rows(right[:, :count]))
        raise np.linalg.LinAlgError("too many eigenvalues lie at zero, or the pencil (A, E) is singular")


class _Toeplitz:
    """The equations of the chains of one length, and their least-squares solutions.

    With the pinned square part T̂, a solution is T̂⁻¹ (forces at the pins + residual). The least residual that
    meets the further rows G, and leaves the pins unloaded, lies in the range of T̂⁻ᵀ Gᵀ and T̂⁻ᵀ pins.
    """

    def __init__(self, coefficients: list[Coefficient], length: int, pinned: _Pinned) -> None:
        self.n, self.length, self.lu = coefficients[0].value.shape[1], length, pinned.lu
        self.squares = [own.value[: self.n] for own in coefficients[1:length]]
        self.matrix: Matrix
        self.size: Matrix
        self.matrix, self.size = (
            sum(
                sparse.kron(sparse.eye_array(length, k=-j), own[part], format="csr")
                for j, own in enumerate(coefficients[:length])
            )
            for part in range(2)
        )
        self.is_square = np.tile(np.arange(coefficients[0].value.shape[0]) < self.n, length)
        weights = 1 / _power_of_two(self.size.sum(axis=1))
        forces, gauges = (self._units(places) for places in (pinned.rows, pinned.columns))
        residuals = _orthonormal(self._solve(np.hstack([gauges, self._constraints(weights)]), "T"))
        basis = _orthonormal(self._solve(np.hstack([forces, residuals])))
        triangle = np.linalg.qr(weights[:, None] * (self.matrix @ basis), mode="r")
        _, values, mixing = np.linalg.svd(triangle)
        self.null = basis @ mixing[values <= ROUNDING][::-1].T

    def chains(self, shorter: int, most: int) -> list[Array]:
        """Up to `most` with independent heads v₀. The `shorter` ones, after zeros, are null vectors too.

        The softest modes of a fine mesh may look like null vectors. They come last, and are left off in turn.
        """
        best: list[Array] = []
        for count in range(min(self.null.shape[1] - shorter, most), 0, -1):
            if count > len(best):
                best = max(best, self._chains_among(self.null[:, : shorter + count], count), key=len)
        return best

    def _chains_among(self, null: Array, count: int) -> list[Array]:
        """In echelon form, no vector can pass for a chain by holding a large multiple of a shorter one."""
        mixing = np.linalg.svd(null[: self.n], full_matrices=self.n < null.shape[1])[2]
        pivots = pivot_rows(null[: self.n] @ mixing[:count].T)
        if count < null.shape[1]:
            pivots = np.append(pivots, self.n + pivot_rows(null[self.n :] @ mixing[count:].T))
        echelon = null @ np.linalg.pinv(null[pivots], rcond=0)[:, :count]
        polished = (self._polished(x) for x in echelon.T)
        return [
            x.reshape(self.length, self.n).T
            for x, pivot in zip(polished, pivots, strict=False)
            if x is not None and x[pivot] > 0.5  # Otherwise the fit has found a shorter chain.
        ]

    def _polished(self, x: Array) -> Array | None:
        """The sparsest null vector that is found near x; None if there is none."""
        x = x - self._solve((self.matrix @ x)[self.is_square])  # This makes the small entries accurate too.
        cleaned = (np.where(np.abs(x) > level * np.abs(x).max(), x, 0) for level in NOISE_LEVELS)
        distinct = {np.count_nonzero(y): y for y in cleaned}.values()
        for y in [y for y in distinct if self._backward_error(y) < PROMISING][:MAX_FITS]:
            for _ in range(2):
                y = self._fitted(y) if self._backward_error(y) > ACCURATE else y
            if self._backward_error(y) <= ROUNDING:
                return y
        return None

    def _fitted(self, x: Array) -> Array:
        """With the same zeros, and the least squares of the residuals relative to their equations' terms."""
        terms, x = self.size @ np.abs(x), x.copy()
        rows, columns = np.flatnonzero(terms), np.flatnonzero(x)
        M = scaled(self.matrix[rows][:, columns], 1 / terms[rows], np.abs(x[columns]))
        upper, lower = (DAMPING * sparse.eye_array(size) for size in M.shape)
        right = np.append((self.matrix @ x)[rows] / terms[rows], np.zeros(columns.size))
        with suppress(RuntimeError):
            step = splu(sparse.block_array([[upper, M], [M.T, -lower]], format="csc")).solve(right)
            x[columns] -= np.abs(x[columns]) * step[rows.size :]
        return x

    def _backward_error(self, x: Array) -> float:
        terms = self.size @ np.abs(x)
        return float((np.abs(self.matrix @ x)[terms > 0] / terms[terms > 0]).max(initial=0))

    def _units(self, places: Array) -> Array:
        """The unit vectors of these places in each block."""
        places = (self.n * np.arange(self.length)[:, None] + places).ravel()
        units = np.zeros((self.n * self.length, places.size))
        units[places, np.arange(places.size)] = 1
        return units

    def _constraints(self, weights: Array) -> Array:
        """Gᵀ, or if that is wide, random combinations of its columns."""
        rows = np.flatnonzero(~self.is_square & (self.size.sum(axis=1) > 0))
        G, most = self.matrix[rows].T, MAX_CONSTRAINTS * self.length
        if rows.size <= most:
            return G.toarray()
        return G @ (weights[rows, None] * np.random.default_rng(0).standard_normal((rows.size, most)))

    def _solve(self, B: Array, trans: str = "N") -> Array:
        """With T̂ or its transpose, by block substitution."""
        order = 1 if trans == "N" else -1
        solved: list[Array] = []
        for block in np.split(B, self.length)[::order]:
            earlier = zip(self.squares, reversed(solved), strict=False)
            solved.append(
                self.lu.solve(block - sum((M.T if order < 0 else M) @ X for M, X in earlier), trans)
            )
        return np.concatenate(solved[::order])


def _orthonormal(X: Array) -> Array:
    if not np.isfinite(X).all():
        raise np.linalg.LinAlgError("too many eigenvalues lie at zero, or the pencil (A, E) is singular")
    return linalg.qr(X, mode="economic", check_finite=False)[0]
