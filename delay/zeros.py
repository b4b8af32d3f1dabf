"""Transmission zeros, as the roots of Rosenbrock's matrix [[sE − A, −B], [C, D]] with its delayed terms."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from lsopt.delay.loop_matrix import LoopMatrix
from lsopt.delay.network import terms_of
from lsopt.delay.rectangle import Roots
from lsopt.eigen.modes import SAME, weakest
from lsopt.eigen.pencil import norm_bound
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Delay, Plant

RANK = 1e-11
"""A singular value of the transfer function counts as zero below this share of the terms that make it up."""

SPEEDS = 1e-4, 1e-2, 1.0, 1e-6, 1e-8
"""Where the normal rank is sought, relative to the fastest dynamics. One speed may not do: far
out, a long chain transmits nothing."""


def zero_dynamics(plant: Plant) -> list[Plant]:
    """Descriptor systems with the state (x, u) and the constraint y = 0, whose common roots are the zeros.

    That is one system if the transfer function is square and invertible. Otherwise its inputs and outputs are
    mixed down to its normal rank, in two random ways: each keeps the zeros, and adds others by chance. Delays
    of whole inputs and outputs move no zero.
    """
    if not plant.D.size:
        raise InputError("transmission zeros need a plant with inputs B and outputs C")
    rank, rows, columns = _normal_rank(plant)
    if rank == 0:
        raise InputError("the transfer function is zero everywhere, so it has no zeros to list")
    if (rank, rank) == plant.D.shape:
        return [_constrained(plant, np.eye(rank), np.eye(rank))]
    random = np.random.default_rng(0)

    def mixing(sizes: Array) -> Array:
        return np.eye(rank) if sizes.size == rank else random.standard_normal((rank, sizes.size)) / sizes

    return [_constrained(plant, mixing(rows), mixing(columns).T) for _ in range(2)]


def common(first: Roots, *others: Roots) -> Roots:
    """Those of the first list that the others have too, each as often as in all of them."""
    for other in others:
        is_free, is_common = np.full(other.values.size, True), np.full(first.values.size, False)
        errors = [np.nan_to_num(own.errors, nan=0, posinf=0) for own in (first, other)]
        for i, value in enumerate(first.values):
            reach = errors[0][i] + errors[1] + SAME**1.5 * abs(value)
            if (matches := np.flatnonzero(is_free & (np.abs(other.values - value) <= reach))).size:
                is_common[i], is_free[matches[0]] = True, False
        first = replace(first.only(is_common), check=weakest([first.check, other.check]))
    return first


def _normal_rank(plant: Plant) -> tuple[int, Array, Array]:
    """The rank of the transfer function at a general point, and the sizes of its rows and its columns."""
    matrix, terms = LoopMatrix(plant, np.zeros(plant.D.shape[::-1])), terms_of(plant)
    rate = (norm_bound(plant.A) or 1.0) / (norm_bound(terms[0].H) or 1.0)
    speeds = [1 / matrix.longest] * bool(matrix.longest) if plant.delays else []
    best = 0, np.ones(plant.outputs), np.ones(plant.inputs)
    for s in np.array([*speeds, *(rate * np.array(SPEEDS))]) * np.exp(1.1j):
        B, C, D = (
            sum(np.exp(-s * own.tau) * M for own in terms if (M := getattr(own, name)) is not None)
            for name in "BCD"
        )
        with suppress(np.linalg.LinAlgError):
            X = matrix.solver(s)(B)
            sizes = np.abs(C) @ np.abs(X) + np.abs(D)
            rows = sizes.max(axis=1) + ~sizes.any(axis=1)
            columns = (sizes / rows[:, None]).max(axis=0) + ~sizes.any(axis=0)
            rank = int(np.linalg.matrix_rank((C @ X + D) / np.outer(rows, columns), RANK))
            best = (rank, rows, columns) if rank > best[0] else best
        if best[0] == min(plant.D.shape):
            break
    return best


def _constrained(plant: Plant, left: Array, right: Array) -> Plant:
    n, m, p = plant.states, plant.inputs, plant.outputs

    def bordered(
        A: Matrix | None, B: Array | None = None, C: Array | None = None, D: Array | None = None
    ) -> Matrix:
        B, C, D = (
            np.zeros(shape) if M is None else M for M, shape in ((B, (n, m)), (C, (p, n)), (D, (p, m)))
        )
        blocks = [[(n, n) if A is None else A, B @ right], [left @ C, left @ D @ right]]
        return sparse.block_array([[sparse.csr_array(M) for M in row] for row in blocks], format="csr")

    now, *later = (
        Delay(own.tau, bordered(own.A, own.B, own.C, own.D), H=None if own.H is None else bordered(own.H))
        for own in terms_of(plant)
    )
    return Plant(now.A, E=now.H, delays=later, dt=plant.dt)
