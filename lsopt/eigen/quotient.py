"""A plant without an invariant subspace that its outputs do not see.

Let A V = E V N, and let C and every delayed term annihilate V. In the states x = (x₁, 0) + V η, the part η
acts on nothing but itself: the pencil's columns for it are E V (sI − N). So a few states are pinned at zero,
and the columns E V take their place, as the reactions at the pins. That divides the determinant by
det(sI − N) under every controller, and keeps every transfer function.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.eigen.balance import scalings, transformed
from lsopt.eigen.modes import EPS
from lsopt.eigen.second_order import kinematics_of
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Delay, Performance, Plant

FILL, NEGLIGIBLE_FILL = 3, 1_000_000
"""The reactions are eliminated, which keeps E regular, unless that adds more entries than the first number
times those of the plant, and more than the second."""

GROWTH = 100.0
"""By how much a pivot that keeps the plant's form may fall short of the best."""

CANCELLED = 16 * EPS
"""A difference below this share of its terms is zero. As noise, it would pass for a slow but stable mode."""


def quotient(plant: Plant, sizes: Plant, V: Array) -> tuple[Plant, Plant]:
    """The plant without the span of V. `sizes` has the magnitudes that add up to each of its entries."""
    n = plant.states
    left, right = scalings(sparse.csr_array(sizes.A), None if sizes.E is None else sparse.csr_array(sizes.E))
    W = V if plant.E is None else plant.E @ V
    pins = _pivots(V / right[:, None], _partners(plant), np.empty(0, int))
    rows = pins if plant.E is None else _pivots(left[:, None] * W, np.arange(n), pins)
    kept, equations = np.setdiff1d(np.arange(n), pins), np.arange(n)
    equations[np.setdiff1d(rows, pins)] = np.setdiff1d(pins, rows)  # Every other stays on the diagonal.
    equations = equations[kept]
    inverse = np.linalg.inv(W[rows])
    T = _flushed(sparse.csr_array(W[equations] @ inverse), np.abs(W[equations]) @ np.abs(inverse))
    pattern = sparse.csr_array(sizes.A)
    fill = int(np.diff(T.tocsc().indptr) @ np.diff(pattern.indptr)[rows])
    if fill > max(FILL * pattern.nnz, NEGLIGIBLE_FILL):
        return _with_reactions(plant, pins, W), _with_reactions(sizes, pins, np.abs(W))

    def eliminated(M: Matrix) -> Matrix:
        return _flushed(M[equations] - T @ M[rows], abs(M[equations]) + abs(T) @ abs(M[rows]))

    is_aligned = set(rows) == set(pins)
    S = (_relative_velocities(plant, equations, T, rows) if is_aligned else sparse.eye_array(n).tocsr())[
        :, kept
    ]
    return (
        transformed(plant, eliminated, lambda M: _flushed(M @ S, abs(M) @ abs(S))),
        transformed(sizes, lambda M: M[equations] + abs(T) @ M[rows], lambda M: M @ abs(S)),
    )


def transposed(plant: Plant) -> Plant:
    """The dual plant, whose unobservable modes are this one's uncontrollable ones."""

    def flipped(part: Any, *names: str) -> list[Any]:
        return [None if (M := getattr(part, name)) is None else M.T for name in names]

    own = plant.performance
    return replace(
        plant,
        **dict(zip("ABCDE", flipped(plant, *"ACBDE"), strict=True)),
        delays=tuple(Delay(d.tau, *flipped(d, *"ACBD"), H=flipped(d, "H")[0]) for d in plant.delays),
        input_delay=plant.output_delay,
        output_delay=plant.input_delay,
        performance=own and Performance(*flipped(own, "C1", "B1", "D11", "D21", "D12")),
        actuators=None,
    )


def _with_reactions(plant: Plant, pins: Array, W: Array) -> Plant:
    """The pinned states become the reactions, which are algebraic unknowns."""
    n = plant.states
    free = sparse.diags_array(np.isin(np.arange(n), pins, invert=True).astype(float), format="csr")
    places = sparse.csr_array((np.ones(pins.size), (np.arange(pins.size), pins)), shape=(pins.size, n))
    pinned = transformed(
        plant if plant.E is not None else replace(plant, E=free), lambda M: M, lambda M: M @ free
    )
    return replace(pinned, A=pinned.A + sparse.csr_array(W) @ places)


def _relative_velocities(plant: Plant, equations: Array, T: Matrix, rows: Array) -> Matrix:
    """The change of states that keeps a structure's equations q' = v where only positions are pinned.

    The other positions are then measured from the pins' motion, and so must their velocities be.
    """
    n, pairs = plant.states, kinematics_of(plant.A, plant.E)
    identity = sparse.eye_array(n, format="csr")
    if plant.E is None or not np.isin(np.append(rows, equations[T.tocoo().row]), pairs.positions).all():
        return identity
    velocities, entries, T = _partners(plant), sparse.csr_array(plant.A).sum(axis=1), T.tocoo()
    own, pins = equations[T.row], rows[T.col]
    places = velocities[own], velocities[pins]
    return identity + sparse.csr_array((T.data * entries[pins] / entries[own], places), shape=(n, n))


def _partners(plant: Plant) -> Array:
    """A structure keeps its equations q' = v if a position and its velocity are pinned together."""
    partners, pairs = np.arange(plant.states), kinematics_of(plant.A, plant.E)
    partners[pairs.positions], partners[pairs.velocities] = pairs.velocities, pairs.positions
    return partners


def _pivots(X: Array, partners: Array, preferred: Array) -> Array:
    """Rows as in a pivoted QR decomposition, which favours the `preferred` and the partners of its picks."""
    X, favour, chosen = np.linalg.qr(X / np.abs(X).max(axis=0))[0], np.ones(len(X)), []
    favour[preferred] = GROWTH
    for _ in range(X.shape[1]):
        lengths = np.linalg.norm(X, axis=1)
        chosen.append(i := int(np.argmax(favour * lengths)))
        X = X - np.outer(X @ X[i], X[i] / lengths[i] ** 2)
        favour[partners[i]] = GROWTH
    return np.array(chosen)


def _flushed(M: Matrix, terms: Matrix) -> Matrix:
    if not sparse.issparse(M):
        return np.where(np.abs(M) > CANCELLED * dense(terms), M, 0.0)
    return sparse.csr_array(M.multiply(abs(M) > CANCELLED * sparse.csr_array(terms)))
