"""Boundary-controlled plants  ∂w/∂t = Δw − v·∇w + c w.

Each input sets w on a window of the boundary, where w is otherwise 0, and each output is the mean of w over
a patch inside. On a box with sides Lᵢ the eigenvalues tend to  c − |v|²/4 − π² Σ (kᵢ/Lᵢ)²,  kᵢ = 1, 2, ….

The two disturbances are uniform sources in the near and the far half of the box. The performance outputs are
the means of w over those halves, and the weighted inputs.
"""

import numpy as np

from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Performance, Plant

from .mesh import Interval, Mesh

EFFORT = 0.1
"""The weight of each input among the performance outputs."""


def heat2d(grid: int) -> Plant:
    """A 1.5 × 1 plate with c = 30. Its unstable eigenvalues tend to 15.74 and 2.58."""
    mesh = Mesh(grid, sides=(1.5, 1.0))
    heaters = [mesh.boundary_input([(0.1, 0.7)], 0.0), mesh.boundary_input([(0.3, 0.9)], 0.0, far=True)]
    sensors = [[(0.2, 0.4), (0.3, 0.5)], [(0.6, 0.8), (0.5, 0.7)], [(1.1, 1.3), (0.4, 0.6)]]
    A = mesh.operator(velocity=(0.0, 0.0), reaction=30.0)
    return _plant(mesh, A, heaters, sensors)


def convdiff2d(grid: int) -> Plant:
    """The unit square with v = (6, 3) and c = 40. Its unstable eigenvalue tends to 9.01."""
    mesh, velocity = Mesh(grid, sides=(1.0, 1.0)), (6.0, 3.0)
    inlets = [mesh.boundary_input([span], velocity[0]) for span in ((0.1, 0.5), (0.5, 0.9))]
    sensors = [[(0.2, 0.4), (0.2, 0.4)], [(0.3, 0.5), (0.6, 0.8)], [(0.6, 0.8), (0.4, 0.6)]]
    A = mesh.operator(velocity, reaction=40.0)
    return _plant(mesh, A, inlets, sensors)


def convdiff3d(grid: int) -> Plant:
    """The unit cube with v = (6, 3, 2) and c = 50. Its unstable eigenvalue tends to 8.14."""
    mesh, velocity = Mesh(grid, sides=(1.0, 1.0, 1.0)), (6.0, 3.0, 2.0)
    windows = [[(0.1, 0.5), (0.1, 0.7)], [(0.5, 0.9), (0.3, 0.9)]]
    inlets = [mesh.boundary_input(window, velocity[0]) for window in windows]
    sensors = [
        [(0.2, 0.4), (0.2, 0.4), (0.3, 0.5)],
        [(0.3, 0.5), (0.6, 0.8), (0.5, 0.7)],
        [(0.6, 0.8), (0.4, 0.6), (0.4, 0.6)],
    ]
    A = mesh.operator(velocity, reaction=50.0)
    return _plant(mesh, A, inlets, sensors)


def _plant(mesh: Mesh, A: Matrix, inputs: list[Array], sensors: list[list[Interval]]) -> Plant:
    length, across = mesh.sides[0], [(0.0, side) for side in mesh.sides[1:]]
    halves = np.array([mesh.mean([span, *across]) for span in ((0.0, length / 2), (length / 2, length))])
    performance = Performance(
        (halves / halves.max(axis=1, keepdims=True)).T,
        np.vstack([halves, np.zeros((len(inputs), mesh.nodes))]),
        D12=np.vstack([np.zeros((2, len(inputs))), EFFORT * np.eye(len(inputs))]),
    )
    return Plant(A, np.column_stack(inputs), [mesh.mean(patch) for patch in sensors], performance=performance)
