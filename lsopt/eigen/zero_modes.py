"""The eigenvalues at zero, or at 1 in discrete time, that no feedback can move."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsopt.eigen.balance import transformed
from lsopt.eigen.chains import LONGEST, Coefficient, jordan_chains
from lsopt.eigen.quotient import quotient, transposed
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Delay, Plant


class Deflation(NamedTuple):
    plant: Plant
    """Without those modes. Its `zero_modes` counts any that are roots of it still."""
    found: int
    """How many there are, with their algebraic multiplicities."""


def deflated(plant: Plant) -> Deflation:
    """Take out the zero modes that neither y nor z sees, and those that neither u nor w excites.

    Where delayed terms only cancel in their sum, as in x' = −x + x(t − τ), the quotient would have a
    distributed delay. Such roots are only counted. Raises LinAlgError.
    """
    rest = replace(plant, zero_modes=0)
    both = rest, transformed(rest, abs, abs)
    right, left = _unseen(*both), _unseen(*map(transposed, both))
    # A mode may be of both kinds. Taking the larger kind first keeps more of the plant's form.
    is_dual = left.shape[1] > right.shape[1]
    (V, other), found = (left, right) if is_dual else (right, left), 0
    for is_last in (False, True):
        side = (transposed(both[0]), transposed(both[1])) if is_dual else both
        if is_last:
            V = _unseen(*side) if other.size else other
        found += V.shape[1]
        if V.shape[1] >= side[0].states:
            return Deflation(plant, found)
        if V.size:
            side = quotient(*side, V)
            both = (transposed(side[0]), transposed(side[1])) if is_dual else side
        is_dual = not is_dual
    kept = max(_order(_series(*both)), _order(_series(*map(transposed, both)))) if plant.delays else 0
    return Deflation(replace(both[0], zero_modes=kept, actuators=plant.actuators), found + kept)


def multiplicity(plant: Plant, K: Array) -> int:
    """How many eigenvalues the loop with the gain K has at zero. Raises LinAlgError.

    The loop's unknowns are x, u, y and the controller's states, so that no product is rounded.
    """
    plant = replace(plant, performance=None)
    n, m, p = plant.states, plant.inputs, plant.outputs
    if not K.any() and len(K) == m:
        return _order(
            [Coefficient(*(M[:n] for M in own)) for own in _series(plant, transformed(plant, abs, abs))]
        )
    order, identity = len(K) - m, sparse.eye_array
    signs: tuple[Callable[[Matrix], Matrix], ...] = (lambda M: M, abs)
    coefficients = []
    for j, own in enumerate(_series(plant, transformed(plant, abs, abs))):
        terms: list[tuple[float, Plant | Delay]] = [
            (1.0 if j == 0 else 0.0, plant),
            *((_delayed(d.tau, j), d) for d in plant.delays),
        ]
        direct = [(w, np.vstack([_or_zero(d.B, n, m), _or_zero(d.D, p, m)])) for w, d in terms]
        inputs = _sum([(w, M, np.abs(M)) for w, M in direct])
        # A delayed signal's equation is multiplied by e^(sτ), which leaves its gains as they are.
        late_u, late_y = (
            -((np.zeros(size) if taus is None else taus) ** j) / math.factorial(j)
            for taus, size in ((plant.input_delay, m), (plant.output_delay, p))
        )
        lag = -1.0 if j == 1 or (j == 0 and plant.dt) else 0.0
        gain = sparse.csr_array(K * (j == 0))
        parts = []
        for state, drive, sign in zip(own, inputs, signs, strict=True):
            blocks = [
                [state[:n], drive[:n], None, None],
                [None, sparse.diags_array(late_u), gain[:m, :p], gain[:m, p:]],
                [state[n:], drive[n:], sparse.diags_array(late_y), None],
                [None, None, gain[m:, :p], sign(gain[m:, p:]) + sign(lag) * identity(order)],
            ]
            parts.append(sign(sparse.block_array(blocks, format="csr")))
        coefficients.append(Coefficient(*parts))
    return _order(coefficients)


def _unseen(plant: Plant, sizes: Plant) -> Array:
    """A basis of the invariant subspace at zero that every output and every delayed term annihilates."""
    return np.hstack([np.empty((plant.states, 0)), *jordan_chains(_term_by_term(plant, sizes))])


def _order(coefficients: list[Coefficient]) -> int:
    return sum(chain.shape[1] for chain in jordan_chains(coefficients))


def _series(plant: Plant, sizes: Plant) -> list[Coefficient]:
    """The Taylor series of  A(s) − s E(s)  above that of the outputs C(s), with their delays."""
    coefficients = []
    for j in range(LONGEST if plant.is_delayed else 2):
        top: list[tuple[float, Matrix, Matrix]] = []
        bottom: list[tuple[float, Matrix, Matrix]] = []
        for (tau, A, E, C), (_, size_A, size_E, size_C) in zip(_terms(plant), _terms(sizes), strict=True):
            mass = -1.0 if plant.dt and j == 0 else -_delayed(tau, j - 1)
            top += [(_delayed(tau, j), A, size_A), (mass, E, size_E)]
            bottom.append((_delayed(tau, j), C, size_C))
        coefficients.append(_stacked([_sum(top), _sum(bottom)]))
    return coefficients


def _term_by_term(plant: Plant, sizes: Plant) -> list[Coefficient]:
    """A pencil whose chains are annihilated by each delayed term, and by each output matrix."""
    (_, _, E, C), *delayed = _terms(plant)
    (_, _, size_E, size_C), *delayed_sizes = _terms(sizes)
    rows = [Coefficient(*(M[: plant.states] for M in _series(plant, sizes)[0])), Coefficient(C, size_C)]
    for own, own_sizes in zip(delayed, delayed_sizes, strict=True):
        if own[0] > 0:
            rows += [Coefficient(M, size) for M, size in zip(own[1:], own_sizes[1:], strict=True) if size.nnz]
        else:
            E, size_E = E + own[2], size_E + own_sizes[2]
            rows.append(Coefficient(own[3], own_sizes[3]))
    static = _stacked(rows)
    nothing = sparse.csr_array((static.value.shape[0] - plant.states, plant.states))
    return [static, _stacked([Coefficient(-E, size_E), Coefficient(nothing, nothing)])]


def _terms(plant: Plant) -> Iterator[tuple[float, Matrix, Matrix, Matrix]]:
    """Each delay, beginning with none, and what then multiplies x, x' and, for y and z, x again."""
    n, z = plant.states, None if plant.performance is None else plant.performance.C1
    height = 0 if z is None else z.shape[0]

    def term(tau: float, A: Matrix, E: Matrix, C: Matrix, C1: Matrix) -> tuple[float, Matrix, Matrix, Matrix]:
        shapes = (A, n), (E, n), (C, plant.outputs), (C1, height)
        A, E, C, C1 = (sparse.csr_array((rows, n) if M is None else M) for M, rows in shapes)
        return tau, A, E, sparse.vstack([C, C1], format="csr")

    yield term(0.0, plant.A, sparse.eye_array(n) if plant.E is None else plant.E, plant.C, z)
    yield from (term(delay.tau, delay.A, delay.H, delay.C, None) for delay in plant.delays)


def _delayed(tau: float, j: int) -> float:
    """The coefficient of sʲ in e^(−sτ)."""
    return (-tau) ** j / math.factorial(j) if j >= 0 else 0.0


def _sum(terms: list[tuple[float, Matrix, Matrix]]) -> Coefficient:
    """Of weights times matrices, each with its sizes."""
    return Coefficient(
        sparse.csr_array(sum(weight * M for weight, M, _ in terms)),
        sparse.csr_array(sum(abs(weight) * size for weight, _, size in terms)),
    )


def _stacked(parts: list[Coefficient]) -> Coefficient:
    stacks = [sparse.vstack(matrices, format="csr") for matrices in zip(*parts, strict=True)]
    for stack in stacks:
        stack.eliminate_zeros()
    return Coefficient(*stacks)


def _or_zero(M: Array | None, rows: int, columns: int) -> Array:
    return np.zeros((rows, columns)) if M is None else M
