"""The small examples of the papers, whose minima are known.

Those that name no source are from section 5 of Burke, Lewis and Overton, "Two numerical methods for
optimizing matrix stability" (2002).
"""

import numpy as np
from scipy.linalg import block_diag

from lsopt.model.controller import Structure
from lsopt.model.errors import InputError
from lsopt.model.family import Family, Term
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.settings import require_whole

LARGEST = 100
"""The largest n of an example, whose n or so dense matrices take room in proportion to n³."""


def damped_oscillator() -> Family:
    """v'' + ξv' + v = 0, their equation (2). The minimum is −1 at ξ = 2, a double eigenvalue."""
    return Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]], start=[0.0])


def polshc_a() -> Family:
    """The minimum is −5.9101699 at (17.7305096, 206.4428722), a triple eigenvalue."""
    matrices = [_first_column(column) for column in ([-1, 5, 0], [0, -1, -1])]
    return Family.affine(np.eye(3, k=1) + _first_column([0, 13, 0]), matrices, start=np.zeros(2))


def polshc_b() -> Family:
    """The minimum is −0.0900980, a quadruple eigenvalue."""
    matrices = [_first_column(-np.eye(5)[row]) for row in (3, 2, 4)]
    return Family.affine(np.eye(5, k=1) + _first_column([-3, -1, 3, 2, 0]), matrices, start=np.zeros(3))


def polshc_c() -> Family:
    """Apparently unbounded below, with a local minimum of 0.672 near (−1.45, 0.42, 1.75)."""
    matrices = [
        [[-0.4582, 0.4027, 0.9691], [0.737, -0.4511, -0.3452], [-0.7406, 0.816, 0.7331]],
        [[-0.589, 0.5471, -0.6725], [0.1761, 0.5744, 0.4972], [-0.7262, -0.4928, -0.8219]],
        [[-0.9571, -0.3868, -0.1505], [0.4578, -0.656, 0.3161], [-0.1786, 0.4769, 0.5364]],
    ]
    return Family.affine([[2, 2, 0], [-1, 0, 0], [-1, 0, 2]], matrices, start=np.zeros(3))


def one_block(n: int = 5) -> Family:
    """The Jordan block of order n with (−x₁, x₁, x₂, …) as its first column. The minimum is 0 at x = 0."""
    require_whole("n", n, 2, LARGEST)
    return _away_from_zero(np.eye(n, k=1), _block_terms(n, n))


def two_block(n: int = 5) -> Family:
    """`one_block`, coupled by n more variables to n eigenvalues at −1. The minimum is 0 at x = 0."""
    require_whole("n", n, 2, LARGEST)
    couplings = [_first_column(column) for column in np.eye(2 * n)[n:]]
    matrices = _block_terms(n, 2 * n) + [M + M.T for M in couplings]
    return _away_from_zero(block_diag(np.eye(n, k=1), -np.eye(n)), matrices)


def simple_eigs(n: int = 10) -> Family:
    """Eigenvalues xₖ ± ki, the last xₖ being minus the sum of the rest. The minimum is 0 at x = 0."""
    require_whole("n", n, 4, LARGEST)
    if n % 2:
        raise InputError(f"n must be even, not {n}")
    pairs = np.eye(n // 2)
    matrices = [np.diag(np.repeat(pair - pairs[-1], 2)) for pair in pairs[:-1]]
    return _away_from_zero(np.kron(np.diag(np.arange(1, n // 2 + 1)), [[0, 1], [-1, 0]]), matrices)


def lin_fan() -> Family:
    """Example C.6 of Lin and Fan, in the report of Levine and Barlow (1993), which is quadratic in x.

    A complex pair and a real eigenvalue are active at the local minimum, 3.96924962356182 at
    (0.14867145915551, −0.38655872292658).
    """
    A0 = [
        [0.2, 1.0, -0.2, 0.0, -6.6],
        [0.7, -3.1, -1.5, 5.3, -1.5],
        [-1.4, 2.8, 4.6, 0.9, -6.3],
        [3.6, 5.8, -3.9, 3.0, -8.0],
        [0.3, 9.1, -3.2, 2.0, 1.7],
    ]
    A1 = [
        [4.1, 7.2, 5.7, -3.5, -6.4],
        [-2.3, 7.2, 5.1, -1.0, -4.2],
        [0.8, 1.9, -6.4, -4.6, -0.3],
        [2.8, 7.4, -0.7, 0.6, -3.2],
        [-8.4, 7.1, -1.3, -1.9, 1.4],
    ]
    A2 = [
        [4.4, 2.3, -1.1, 6.6, 7.8],
        [-4.6, 9.2, -6.7, -1.8, 5.9],
        [-3.1, 0.2, 11.0, -8.0, -7.0],
        [-3.6, -2.8, -4.2, 13.0, 2.7],
        [3.1, -2.6, 4.3, 0.9, 10.0],
    ]
    A3 = [
        [-9.4, -3.5, 1.5, -1.5, -4.8],
        [-1.6, -0.9, 0.4, 0.8, 0.8],
        [-2.1, 0.5, -3.8, -3.6, 5.8],
        [7.7, 2.3, 3.7, -6.6, -2.7],
        [-4.9, 0.3, 2.5, 2.0, -1.5],
    ]
    A4 = [
        [-3.8, 6.2, -0.3, -5.8, -7.1],
        [-7.5, 0.2, 3.9, -4.7, 3.1],
        [-0.4, -0.7, -3.7, -0.1, -1.8],
        [-2.4, -4.2, 2.4, 6.9, -0.3],
        [-0.2, -5.5, 0.3, 5.7, 8.4],
    ]
    A5 = [
        [15.0, 0.0, -4.2, -3.8, 0.6],
        [5.8, 12.0, 2.8, -3.6, 4.5],
        [5.3, -1.1, 9.4, 5.0, 4.6],
        [-9.7, 4.4, 4.2, 13.0, 0.1],
        [4.8, -3.7, -8.9, 6.7, 15.0],
    ]
    terms = Term(1, A1), Term(2, A2), Term((1, 2), A3), Term((1, 1), A4), Term((2, 2), A5)
    return Family(A0, terms, start=np.zeros(2))


def two_masses() -> Problem:
    """Two unit masses and a unit spring, with a force on the first and the position of the second measured.

    The best controller of order 2 gives a sixfold pole at −√15/5.
    """
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]]
    return Problem(Plant(A, [0, 0, 1, 0], [[0, 1, 0, 0]]), Structure(order=2))


def _first_column(column: Array | list[int]) -> Array:
    """The square matrix that is zero elsewhere."""
    return np.outer(column, np.eye(len(column))[0])


def _block_terms(n: int, states: int) -> list[Array]:
    """The derivatives of `one_block(n)`, padded with zeros to order `states`."""
    unit = np.eye(states)
    return [_first_column(column) for column in (unit[1] - unit[0], *unit[2:n])]


def _away_from_zero(constant: Array, matrices: list[Array]) -> Family:
    """The paper starts at random, since x = 0 is the answer. This start is fixed, with distinct entries."""
    return Family.affine(constant, matrices, start=np.cos(np.arange(len(matrices))))
