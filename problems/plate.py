"""A square cantilever plate of steel in SI units:  ρh w'' + R Δ²w = forces,  with Rayleigh damping.

The elements are Bogner, Fox and Schmit's: products of cubic Hermite polynomials. So each matrix is a sum of
Kronecker products of a beam's. The frequencies tend to 3.471, 8.506, 21.28, … times √(R / ρh) / side².
"""

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

SIDE, THICKNESS = 0.4, 0.0015
YOUNG, POISSON, DENSITY = 2.1e11, 0.3, 7850.0
RAYLEIGH = (0.3, 3e-6)
"""0.3% of critical damping in the lowest mode, and 0.1% in the next four."""

PATCHES = ((0.93, 0.08), (0.86, 0.9), (0.52, 0.33))
PATCH_WIDTH = 0.05
"""The centres and the width of the Gaussian patches, as fractions of the side."""

MIN_GRID, MAX_GRID = 2, 1000

_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]]).T
"""Columns of coefficients on [0, 1]: for the value and the slope at 0, and then at 1."""


class _Beam:
    """Hermite elements along one side, sampled at Gauss points. Slopes are per element length."""

    def __init__(self, cells: int, *, clamped: bool) -> None:
        nodes, weights = legendre.leggauss(4)
        nodes, h = (nodes + 1) / 2, SIDE / cells
        self.points = h * (np.arange(cells)[:, None] + nodes).ravel()
        self.weights = np.tile(h * weights / 2, cells)
        self.derivatives = []
        for order in range(3):
            local = polynomial.polyval(nodes, polynomial.polyder(_HERMITE, order)).T / h**order
            left, right = (
                sparse.kron(sparse.eye_array(cells, cells + 1, k=end), half, format="csr")
                for end, half in enumerate(np.hsplit(local, 2))
            )
            self.derivatives.append((left + right)[:, 2 * clamped :])

    def integral(self, i: int, j: int) -> Matrix:
        """Of the products of the i-th derivatives with the j-th."""
        return self.derivatives[i].T @ sparse.diags_array(self.weights) @ self.derivatives[j]

    def mean(self, centre: float) -> Array:
        density = self.weights * np.exp(-(((self.points / SIDE - centre) / PATCH_WIDTH) ** 2))
        return self.derivatives[0].T @ density / density.sum()


def plate(grid: int) -> Plant:
    """Clamped along x = 0, in grid² elements. Three patches each take a force and give their velocity."""
    if not MIN_GRID <= grid <= MAX_GRID:
        raise InputError(f"grid must be between {MIN_GRID} and {MAX_GRID}, not {grid}")
    x, y = _Beam(grid, clamped=True), _Beam(grid, clamped=False)

    def integral(along_x: tuple[int, int], along_y: tuple[int, int]) -> Matrix:
        return sparse.kron(x.integral(*along_x), y.integral(*along_y), format="csr")

    bending = integral((2, 2), (0, 0)) + integral((0, 0), (2, 2))
    coupling, twist = integral((2, 0), (0, 2)), integral((1, 1), (1, 1))
    rigidity = YOUNG * THICKNESS**3 / (12 * (1 - POISSON**2))
    K = rigidity * (bending + POISSON * (coupling + coupling.T) + 2 * (1 - POISSON) * twist)
    M = DENSITY * THICKNESS * integral((0, 0), (0, 0))
    means = np.array([np.kron(x.mean(along), y.mean(across)) for along, across in PATCHES])
    return Plant.second_order(M, None, K, means.T, Cv=means, rayleigh=RAYLEIGH)
