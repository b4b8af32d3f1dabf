"""The eigenvalues of a closed loop by SciPy alone, with no part of lsopt's eigensolver."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from lsopt import Plant

DENSE_STATES = 2000
MAX_CONDITION = 1e12
"""Of an E that is inverted."""
INFINITE = 1e6
"""Times ‖A‖ / ‖E‖. Rounding brings infinite eigenvalues of index 2 down to about 1e8 times that."""

FIRST_SHIFT = 1e-2
"""Not zero, which may be an eigenvalue."""
NEAREST, RESTARTS, RUNGS = 12, 20, 6
CLUSTER = 150
"""Krylov vectors for a second try near zero, where a design may have gathered dozens of eigenvalues."""
RESIDUAL = 1e-6
"""Of the shifted inverse, relative to its eigenvalue."""


def mass_of(plant: Plant) -> sparse.csr_array:
    return sparse.csr_array(sparse.eye_array(plant.states) if plant.E is None else plant.E)


def gain_of(plant: Plant, answer: dict) -> np.ndarray:
    """From C x to u, for the static controller in a command's answer."""
    K = np.array(answer["controller"]["D"])
    if np.size(answer["controller"].get("A") or []) or plant.is_delayed or plant.dt:
        raise SystemExit("only static gains are confirmed, in continuous time and without delays")
    return np.linalg.solve(np.eye(len(K)) - K @ plant.D, K)


def eigenvalues_near(plant: Plant, K: np.ndarray, shift: complex) -> np.ndarray:
    """Those that `eigs` finds. The feedback enters by Woodbury's formula."""
    E, KC = mass_of(plant), K @ plant.C
    factors = splu(sparse.csc_array(plant.A - complex(shift) * E))
    response = factors.solve(plant.B + 0j)
    correction = np.linalg.solve(np.eye(len(K)) + KC @ response, KC)

    def apply(x: np.ndarray) -> np.ndarray:
        y = factors.solve(E @ x)
        return y - response @ (correction @ y)

    # Two applications remove the infinite eigenvalues' part from the start, up to index 2.
    start = apply(apply(np.random.default_rng(0).standard_normal(plant.states) + 0j))
    operator, count = LinearOperator(E.shape, apply, dtype=complex), min(NEAREST, plant.states - 2)
    for width in (2 * count + 1, CLUSTER):
        try:
            values, vectors = eigs(operator, count, v0=start, ncv=width, maxiter=RESTARTS, tol=1e-10)
        except ArpackNoConvergence as short:
            values, vectors = short.eigenvalues, short.eigenvectors
        if values.size or shift != FIRST_SHIFT or plant.states <= CLUSTER:
            break
    residuals = np.array(
        [np.linalg.norm(apply(v) - own * v) for own, v in zip(values, vectors.T, strict=True)]
    )
    return shift + 1 / values[residuals < RESIDUAL * abs(values)]


def look(plant: Plant, K: np.ndarray, shifts: Iterable[complex], zero_modes: int) -> np.ndarray:
    """The eigenvalues near zero and near the `shifts`, but for the zero modes."""
    first = eigenvalues_near(plant, K, FIRST_SHIFT)
    values = np.concatenate([first, *(eigenvalues_near(plant, K, shift) for shift in shifts)])
    return values[abs(values) > np.sort(abs(first))[zero_modes] / 2] if zero_modes else values


def confirmed(plant: Plant, K: np.ndarray, claimed: complex, zero_modes: int) -> tuple[np.ndarray, str]:
    """All finite eigenvalues of a small loop, or else a sample that may miss one; and which it is."""
    if plant.states <= DENSE_STATES:
        E, A = mass_of(plant).toarray(), plant.A + plant.B @ K @ plant.C
        if np.linalg.cond(E, 1) < MAX_CONDITION:
            values = np.linalg.eigvals(np.linalg.solve(E, A))
        else:
            alpha, beta = linalg.eigvals(A, E, homogeneous_eigvals=True)
            is_finite = abs(alpha) * np.linalg.norm(E, 1) < INFINITE * abs(beta) * np.linalg.norm(A, 1)
            values = alpha[is_finite] / beta[is_finite]
        return values[np.argsort(abs(values))[zero_modes:]], "dense"
    lowest = abs(look(plant, K, [], zero_modes)).min()
    ladder = lowest * 6.0 ** np.arange(1, RUNGS + 1)
    shifts = [claimed + 0.01 * abs(claimed), *(ladder * (0.05 + 1j)), *ladder[1::2]]
    return look(plant, K, shifts, zero_modes), "eigs"
