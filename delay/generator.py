"""The collocated generator of a large plant with state delays, as a pencil that is never formed.

A vector is the state x followed by its history φ₁ … φ_N, each as long as x. With φ' = F φ + g x along the
delay axis and the taps ℓⱼ, solving with σ𝓔 − 𝓐 takes one solve with the n×n matrix σE − A − Σ pⱼ(σ) Aⱼ, where
pⱼ(σ) ≈ e^(−στⱼ), and small dense products along that axis.
"""

import math
from collections import OrderedDict
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lsopt.delay.chebyshev import Disc, History
from lsopt.eigen.backend import Factors
from lsopt.eigen.memo import digest_of
from lsopt.eigen.pencil import Pencil, Side
from lsopt.model.matrices import Array, Matrix


class GeneratorPencil(Pencil):
    """Its `sides` hold functions in the place of the matrices A and E."""

    def __init__(self, base: Pencil, disc: Disc) -> None:
        self.base, self.plant, self.backend, self.group = base, base.plant, base.backend, base.group
        self.history = History(max(delay.tau for delay in base.plant.delays), disc)
        self.layers = self.history.degree + 1
        self.n, self.rows, self.differential = base.n * self.layers, base.rows, None
        self.taps = np.array([self.history.tap(delay.tau) for delay in base.plant.delays])
        matrices = [sparse.csr_array(delay.A) for delay in base.plant.delays]
        self.delayed = [base.mine(M) for M in matrices], [base.mine(M.T) for M in matrices]
        sizes = np.array([abs(M).sum(axis=1).max() for M in matrices])
        self.norm_E = max(base.norm_E, 1.0)
        self.norm_A = base.norm_A + np.linalg.norm(self.history.F, 2) + sizes @ np.abs(self.taps).sum(axis=1)
        below = (0, len(base.sides[0].B) * self.history.degree), (0, 0)
        B, Ct = (np.asfortranarray(np.pad(M, below)) for M in (base.sides[0].B, base.sides[0].Ct))
        forward, backward = (
            _Products(base, self.history, self.taps, self.delayed[t], t) for t in (False, True)
        )
        mass = [None if base.sides[0].E is None else side.mass for side in (forward, backward)]
        self.sides = Side(forward.generator, mass[0], B, Ct), Side(backward.generator, mass[1], Ct, B)
        self._cache, self.iterates, self.fill = OrderedDict(), base.iterates, base.fill
        self.share = base.share
        self.digest = digest_of(base.digest, self.history.g, self.history.F, self.taps)

    def times(self, M: Callable[[Array], Array] | None, X: Array) -> Array:
        if M is None:
            return X
        if X.ndim == 1:
            return M(X.reshape(self.layers, -1)).ravel()
        return np.array([self.times(M, column) for column in X.T]).T

    def magnitudes(self, x: Array, size: float) -> Array:
        X = x.reshape(self.layers, -1)
        history = np.abs(np.column_stack([self.history.g, self.history.F])) @ X + size * X[1:]
        return np.append(self.base.magnitudes(X[0], size), history)

    def gaussian(self, *seed: int) -> Array:
        return np.concatenate([self.base.gaussian(*seed, 2**33 + layer) for layer in range(self.layers)])

    def factor(self, shift: complex, extra: None = None) -> Factors:
        if shift == math.inf:
            return _MassFactors(self.base.factor(shift), self.layers)
        return _ShiftedFactors(self, shift)


class _Products:
    """Products with 𝓐 and 𝓔, or their transposes, of vectors with one row for each layer.

    It has no reference to the pencil: a cycle would leave the collective release of factorizations to each
    rank's garbage collector.
    """

    def __init__(
        self, base: Pencil, history: History, taps: Array, delayed: list[Matrix], transposed: bool
    ) -> None:
        self.times, self.side, self.transposed = base.times, base.sides[transposed], transposed
        self.transport, self.taps, self.delayed = np.column_stack([history.g, history.F]), taps, delayed

    def generator(self, X: Array) -> Array:
        if self.transposed:
            Y = self.taps.T @ np.array([self.times(M, X[0]) for M in self.delayed]) + self.transport.T @ X[1:]
        else:
            late = sum(self.times(M, signal) for M, signal in zip(self.delayed, self.taps @ X, strict=True))
            Y = np.vstack([late, self.transport @ X])
        Y[0] += self.times(self.side.A, X[0])
        return Y

    def mass(self, X: Array) -> Array:
        return np.vstack([self.times(self.side.E, X[0]), X[1:]])


class _ShiftedFactors:
    def __init__(self, pencil: GeneratorPencil, shift: complex) -> None:
        history, taps = pencil.history, pencil.taps
        self.layers, self.base, self.delayed = pencil.layers, pencil.base, pencil.delayed
        inverse = np.linalg.inv((shift if shift.imag else shift.real) * np.eye(history.degree) - history.F)
        # From (x, the history's right-hand side) to the history, and on to each delayed state.
        self.spread = np.column_stack([inverse @ history.g, inverse])
        self.tapped = taps[:, 1:] @ inverse
        weights = taps[:, 0] + self.tapped @ history.g
        extra = sum(weight * M for weight, M in zip(weights, pencil.delayed[0], strict=True))
        self.factors = pencil.base.factor(shift, extra)
        self.nbytes = self.factors.nbytes

    def solve(self, b: Array, transposed: bool) -> Array:
        X, times = b.reshape(self.layers, -1), self.base.times
        if transposed:
            Y = self.spread.T @ X[1:]
            Y[0] = self.factors.solve(X[0] + Y[0], True)
            Y[1:] += self.tapped.T @ np.array([times(M, Y[0]) for M in self.delayed[1]])
            return Y.ravel()
        Y = np.empty_like(X)
        late = sum(times(M, signal) for M, signal in zip(self.delayed[0], self.tapped @ X[1:], strict=True))
        Y[0] = self.factors.solve(X[0] + late, False)
        np.matmul(self.spread, np.vstack([Y[0], X[1:]]), out=Y[1:])
        return Y.ravel()


class _MassFactors:
    def __init__(self, factors: Factors, layers: int) -> None:
        self.factors, self.layers, self.nbytes = factors, layers, factors.nbytes

    def solve(self, b: Array, transposed: bool) -> Array:
        X = b.reshape(self.layers, -1).copy()
        X[0] = self.factors.solve(X[0], transposed)
        return X.ravel()
