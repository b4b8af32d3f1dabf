"""How the roots of a loop's parts couple to the gain, which depends on the paths between the parts."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsopt.delay.network import terms_of
from lsopt.eigen.modes import EPS, Modes
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

MAX_ROOTS, MAX_STATES = 24, 50_000
"""Each root costs a factorization. The leading ones are taken, up to so many, and so many states in all."""

OFFSET = 1e-12
"""The relative distance from a root at which the characteristic matrix is factored."""


def with_couplings(modes: Modes, plant: Plant, K: Array) -> Modes:
    """Fill in `inputs`, `outputs` and `conditions`, by inverse iteration on the whole loop."""
    n, random = plant.states, np.random.default_rng(0)
    inputs, outputs = (np.zeros((modes.values.size, width), complex) for width in K.shape)
    conditions = np.full(modes.values.size, np.inf)
    for i, s in enumerate(modes.values[: np.clip(MAX_STATES // n, 1, MAX_ROOTS)]):
        with np.errstate(all="ignore"):  # Along a cascade of like parts the vectors overflow.
            delta, slope = _characteristic(plant, K, s + OFFSET * (abs(s) or 1.0))
            try:
                factors = splu(delta)
            except RuntimeError:
                continue
            left, right = random.standard_normal((2, delta.shape[0])) + 0j
            for _ in range(2):
                left, right = factors.solve(slope.T @ left, "T"), factors.solve(slope @ right)
                left, right = left / np.abs(left).max(), right / np.abs(right).max()
            right /= np.linalg.norm(right[:n]) or 1.0
            overlap = left @ (slope @ right)
            left /= overlap if abs(overlap) > EPS**2 else EPS**2
        if np.isfinite(left).all() and np.isfinite(right).all():
            inputs[i], outputs[i] = left[n + plant.outputs :], right[n + plant.inputs :]
            outputs[i] = np.roll(outputs[i], plant.outputs)
            conditions[i] = np.linalg.norm(left[:n]) or np.inf
    return replace(modes, inputs=inputs, outputs=outputs, conditions=conditions)


def _characteristic(plant: Plant, K: Array, s: complex) -> tuple[Matrix, Matrix]:
    """Δ(s) and its derivative. The columns are for (x, u, z, y), and the rows for (x', y, u, z')."""
    n, m, p, order = plant.states, plant.inputs, plant.outputs, len(K) - plant.inputs
    size = n + len(K) + p

    def placed(M: Matrix | None, row: int, column: int) -> Matrix:
        M = sparse.coo_array((1, 1) if M is None else M)
        return sparse.csc_array((M.data, (M.row + row, M.col + column)), shape=(size, size))

    before, after = np.zeros(size), np.zeros(size)
    before[n : n + m] = 0 if plant.input_delay is None else plant.input_delay
    after[n : n + p] = 0 if plant.output_delay is None else plant.output_delay
    into, out_of = (sparse.diags_array(np.exp(-s * taus)) for taus in (before, after))
    slope = placed(sparse.eye_array(order), n + p + m, n + m)
    delta = s * slope + placed(np.eye(p), n, size - p) + placed(np.eye(m), n + p, n)
    delta = delta - placed(np.roll(K, -p, axis=1), n + p, n + m)
    for terms in terms_of(plant):
        weight, mass = np.exp(-s * terms.tau), placed(terms.H, 0, 0)
        term = placed(terms.A, 0, 0) + placed(terms.B, 0, n) + placed(terms.C, n, 0) + placed(terms.D, n, n)
        term = out_of @ (weight * (s * mass - term)) @ into
        lags = sparse.diags_array(after + terms.tau) @ term + term @ sparse.diags_array(before)
        delta, slope = delta + term, slope + weight * mass - lags
    return sparse.csc_array(delta), slope
