"""Plants with delays."""

import math

import numpy as np
from scipy import sparse

from lsopt.model.plant import Delay, Plant

from .mesh import Mesh


def third_order(a: float) -> Plant:
    """x' = A x + B u(t − 5) with state feedback, from Vanbiervliet, Verheyden, Michiels and Vandewalle."""
    A = [[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, a, -0.07]]
    return Plant(A, [-0.1, -0.2, 0.1], np.eye(3), input_delay=5.0)


def heat_exchanger() -> Plant:
    """Section 4 of Kungurtsev, Michiels and Diehl, with q = 1 and the parameters that tdcpy gives.

    The states are the temperatures after the heater, the exchanger, the pipe and the cooler, and the integral
    of the last one's error.
    """
    heater, exchanger, pipe, cooler, error = range(5)
    lags = np.array([14.0, 3.0, 3.0, 25.0, 1.0])

    def coupling(row: int, column: int, gain: float) -> np.ndarray:
        matrix = np.zeros((5, 5))
        matrix[row, column] = gain / lags[row]
        return matrix

    A = coupling(exchanger, heater, 1) + coupling(exchanger, exchanger, -2)
    A += coupling(pipe, pipe, -1) + coupling(error, cooler, -1)
    delays = [
        Delay(6.5, coupling(heater, heater, -1)),
        Delay(40.0, coupling(heater, exchanger, 0.24)),
        Delay(13.0, coupling(exchanger, cooler, 1)),
        Delay(18.0, coupling(pipe, exchanger, 0.94)),
        Delay(9.2, coupling(cooler, cooler, -1)),
        Delay(2.8, coupling(cooler, pipe, 0.81)),
    ]
    return Plant(A, coupling(heater, 0, 0.39)[:, 0], np.eye(5), delays=delays, input_delay=13.2)


def neutral() -> Plant:
    """x' + 0.3 x'(t − 1) = 0.4 x + u,  y = x + 0.25 u(t − 0.5).

    Under u = k y the strong abscissa of the chains is the larger of ln 0.3 and 2 ln |k/4|.
    """
    return Plant([[0.4]], [[1.0]], [[1.0]], delays=[Delay(1.0, H=[[0.3]]), Delay(0.5, D=[[0.25]])])


def heat(dimensions: int, grid: int) -> Plant:
    """∂w/∂t = Δw + c w − 2 w(t − 1) on (0, π) or its square, with w = u on a part of the boundary.

    With c = 0 on the rod and c = 1.6 on the plate, the first is just stable and the second is not. For each
    eigenvalue μ of A the roots are μ + W(−2 e^(−μ)), on all branches of Lambert's W.
    """
    mesh, across = Mesh(grid, sides=(math.pi,) * dimensions), [(0.6, 2.2)] * (dimensions - 1)
    A = mesh.operator(velocity=(0.0,) * dimensions, reaction=1.6 * (dimensions - 1))
    sensors = [mesh.mean([span, *across]) for span in ((0.6, 1.0), (1.6, 2.2))]
    delay = Delay(1.0, -2 * sparse.eye_array(mesh.nodes, format="csr"))
    return Plant(A, mesh.boundary_input(across, 0.0), sensors, delays=[delay])
