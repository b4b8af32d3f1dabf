"""Norms of a stiff loop, from its transfer function at single points.

A Schur form or a projection has errors of the size of the fastest mode, which swamp the slow ones. A sparse
solve with the plant's own matrices, refined in extended precision, does not.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Plant
from lsopt.norms.channels import channels_of
from lsopt.norms.interpolation import point_of
from lsopt.norms.quantity import Quantity, Reading
from lsopt.norms.resonances import LIGHT
from lsopt.norms.states import Terms
from lsopt.norms.sweep import climbed

AGREEMENT = 1e-6
"""The relative error that a checked value may have."""

SAME_PEAK = 1e-3
"""A peak that rounding has changed by less than this is still taken for the highest."""

REFINEMENTS, LEADERS = 3, 3

MAX_POINTS, MAX_POLES = 4000, 100
NODES, WEIGHTS = np.polynomial.legendre.leggauss(7)
DECADES = 2.0
"""The most that one interval spans at first."""


class Response:
    """The singular values from w to z at a frequency of the continuous-time form. Raises LinAlgError."""

    def __init__(self, plant: Plant, K: Array) -> None:
        self.plant, self.K = plant, K
        self.constant = None if plant.is_delayed else self._closed(0j)

    def _closed(self, s: complex) -> tuple[Matrix, ...]:
        """E, A, B, C and D with the unknowns x and u, or their transposes if that makes B narrower."""
        plant, K = self.plant, self.K
        terms, (B1, C1, D11, D12, D21) = Terms.at(plant, s), map(dense, channels_of(plant))
        A = plant.A if terms.delayed is None else plant.A + terms.delayed
        blocks = [[A, terms.B], [K @ terms.C, K @ terms.D - np.eye(len(K))]]
        A = sparse.block_array([[sparse.csr_array(M) for M in row] for row in blocks], format="csr")
        E = sparse.csr_array(sparse.eye_array(plant.states) if plant.E is None else plant.E, copy=True)
        E.resize(A.shape)
        B, C = np.vstack([B1, K @ (terms.out_of[:, None] * D21)]), np.hstack([C1, D12 * terms.into])
        if len(C) < B.shape[1]:
            return sparse.csr_array(E.T), sparse.csr_array(A.T), C.T, B.T, D11.T
        return E, A, B, C, D11

    def __call__(self, frequency: float) -> Array:
        s, n = point_of(frequency, 0.0, self.plant.dt), self.plant.states
        E, A, B, C, D = self.constant or self._closed(s)
        M = s * E - A
        rows = 1 / np.maximum(abs(M).sum(axis=1), 1e-300)[:, None]
        M.data *= np.repeat(rows, np.diff(M.indptr))
        try:
            factors = splu(M.tocsc())
        except RuntimeError:
            raise np.linalg.LinAlgError("the loop has a pole on the axis") from None
        x = factors.solve(rows * B + 0j).astype(np.clongdouble)
        for _ in range(REFINEMENTS):
            step = factors.solve(rows * (B + A @ x - s * (E @ x)).astype(complex))
            x += step
            if np.abs(step[:n]).max() <= 1e-5 * np.abs(x[:n]).max():  # About the square of this remains.
                break
        return np.linalg.svd(C @ x.astype(complex) + D, compute_uv=False)


def confirmed(
    reading: Reading, quantity: Quantity, plant: Response, model: Response, poles: Array
) -> Reading:
    """A reading of `model`, unchecked unless `plant` agrees at the leading `poles` and at the peak."""
    at = np.unique(np.abs(poles[:LEADERS]))
    gains = np.array([plant(frequency)[0] for frequency in at])
    errors = [
        abs(model(f)[0] - gain) / (quantity.level(reading, f) or 1.0)
        for f, gain in zip(at, gains, strict=True)
    ]
    if not quantity.has_peaks:
        return reading if max(errors) <= AGREEMENT else replace(reading, check="none")
    value = reading.value
    if reading.frequencies.size and reading.frequencies[0] < math.inf:
        value = _height(plant, float(reading.frequencies[0]), reading.value)
    value = max(value, float(gains.max()))
    is_same = max(errors) <= SAME_PEAK and abs(value - reading.value) <= SAME_PEAK * value
    return replace(reading, value=value) if is_same else replace(reading, check="none")


def sampled(plant: Response, poles: Array, reading: Reading) -> Reading:
    """A lower bound of the H∞ norm: the highest gain at zero, beside the `poles` and at a reading's peaks."""
    at = np.concatenate([[0], np.abs(poles.imag[:MAX_POLES]), reading.frequencies[:LEADERS]])
    at = np.unique(at[at < math.inf])
    best = at[[int(np.argmax([plant(frequency)[0] for frequency in at]))]]
    height = _height(plant, float(best[0]), 0.0)
    is_at_infinity = math.inf in reading.frequencies[:1] and height < reading.value < math.inf
    return reading if is_at_infinity else Reading(height, "none", best)


def integrated(plant: Response, poles: Array, fastest: float) -> Reading:
    """The H2 norm, √(∫ ‖T(iω)‖² dω / π), by Gauss's rule on intervals of log ω that are halved as needed.

    Intervals end at the lightly damped `poles`, and no pole is faster than `fastest`.
    """

    def rule(a: float, b: float) -> float:
        at = np.exp((a + b) / 2 + (b - a) / 2 * NODES)
        measure = at if plant.plant.dt is None else 2 * at / (1 + at**2)  # dω, or dθ, for each d log ω.
        return float((b - a) / 2 * (WEIGHTS * measure) @ [(plant(f) ** 2).sum() for f in at]) / math.pi

    def halved(a: float, b: float, whole: float) -> tuple[float, ...]:
        left, right = rule(a, (a + b) / 2), rule((a + b) / 2, b)
        return abs(left + right - whole), a, b, left, right

    # Beyond the poles the integrand falls like ω or 1/ω, so these ends leave out less than the tolerance.
    low = math.log(0.01 * AGREEMENT * np.abs(poles.real).min())
    high = math.log(100 * fastest / AGREEMENT)
    light = poles[(np.abs(poles.real) < LIGHT * np.abs(poles)) & (poles.imag > 0)]
    edges = np.linspace(low, high, math.ceil((high - low) / (DECADES * math.log(10))) + 1)
    edges = np.union1d(edges, np.log(light.imag[:MAX_POLES]))
    parts = [halved(a, b, rule(a, b)) for a, b in pairwise(edges)]
    for _ in range(MAX_POINTS // (4 * NODES.size)):
        error, *_, first, second = np.sum(parts, axis=0)
        if error <= AGREEMENT * (first + second):
            return Reading(math.sqrt(first + second), "quadrature", np.empty(0))
        parts.sort()
        _, a, b, left, right = parts.pop()
        parts += [halved(a, (a + b) / 2, left), halved((a + b) / 2, b, right)]
    return Reading(math.sqrt(first + second), "none", np.empty(0))


def _height(plant: Response, frequency: float, expected: float) -> float:
    """Of the plant's peak beside this frequency."""
    height = float(plant(frequency)[0])
    if frequency == 0 or abs(height - expected) <= AGREEMENT**1.5 * height:
        return height

    def gains(at: Array) -> Array:
        return np.array([plant(f)[0] for f in at])

    for width in (1e-6, 1e-4, 1e-2, 0.3):
        around = frequency * np.array([1 - width, 1, 1 + width])
        if (heights := gains(around)).argmax() == 1:
            return float(climbed(gains, around[None], heights[None])[1][0])
    return float(heights.max())
