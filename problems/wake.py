"""The flow past a cylinder, linearized about its steady state U. The diameter and the speed are 1.

    u' = −(U·∇) u − (u·∇) U + Δu / Re − ∇p + forces,    0 = ∇·u

Taylor–Hood elements make this a plant of index 2, with the state (u₁, u₂, p). Vortices begin to shed near
Re = 47, at a Strouhal number of 0.12.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lsopt.model.errors import InputError, SolverError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

RADIUS = 25.0
"""Of the round domain. The flow leaves freely through the quarter of its edge that lies downstream."""

ACTUATORS = ((0.7, 0.55), (0.7, -0.55))
SENSORS = ((1.25, 0.0), (2.25, 0.0), (3.25, 0.0))
PATCH_WIDTH = 0.3

MIN_GRID, MAX_GRID = 12, 400
MAX_REYNOLDS = 150
"""A real wake turns three-dimensional near 190, and the steady bubble would outgrow the fine cells."""

REYNOLDS_STEP = 30
"""Newton's method converges from the steady flow at a Reynolds number that is lower by this much."""
MAX_NEWTON_STEPS = 15
NEWTON_TOLERANCE = 1e-5
"""On the last step, whose square is the error that it leaves."""


def wake(grid: int, reynolds: int) -> Plant:
    """One input pushes across the flow in both shear layers. Three outputs are cross-flows on the axis."""
    if not MIN_GRID <= grid <= MAX_GRID:
        raise InputError(f"grid must be between {MIN_GRID} and {MAX_GRID}, not {grid}")
    if not 1 <= reynolds <= MAX_REYNOLDS:
        raise InputError(f"reynolds must be between 1 and {MAX_REYNOLDS}, not {reynolds}")
    flow = _Flow(*_polar_mesh(grid))
    state = flow.uniform.copy()
    for number in range(REYNOLDS_STEP, reynolds, REYNOLDS_STEP):
        flow.settle(state, number, tolerance=0.1)
    flow.settle(state, reynolds, NEWTON_TOLERANCE)
    free = flow.free
    return Plant(
        -flow.linearized(state, reynolds)[0][free][:, free],
        sum(flow.cross_flow(centre)[free] for centre in ACTUATORS),
        [flow.cross_flow(centre)[free] for centre in SENSORS],
        E=flow.mass[free][:, free],
    )


def _polar_mesh(grid: int) -> tuple[Array, Array]:
    """Points and triangles: `grid` rings of cells, finest at the wall and in the wake, and symmetric."""
    half = (grid + 1) // 2
    s, t = np.linspace(0, 1, grid + 1), np.arange(-half, half) * np.pi / half
    radii, angles = 0.5 + (RADIUS - 0.5) * (0.07 * s + 0.33 * s**2 + 0.6 * s**4), t - 0.7 * np.sin(t)
    points = np.outer(radii, np.exp(1j * angles)).ravel()
    index = np.arange(points.size).reshape(grid + 1, -1)
    turned, is_upper = np.roll(index, -1, axis=1), t >= 0
    rear, front = np.where(is_upper, index, turned), np.where(is_upper, turned, index)
    triangles = [(rear[:-1], rear[1:], front[:-1]), (front[:-1], rear[1:], front[1:])]
    return np.array([points.real, points.imag]), np.hstack([np.reshape(own, (3, -1)) for own in triangles])


class _Flow:
    """The steady equations on a mesh, with the boundary's values among the unknowns."""

    def __init__(self, points: Array, triangles: Array) -> None:
        try:
            import skfem
        except ImportError:
            raise InputError("the wake needs scikit-fem, the extra `fem`: pip install scikit-fem") from None
        self.fem = skfem
        self.basis = skfem.Basis(skfem.MeshTri(points, triangles), skfem.ElementTriP2(), intorder=5)
        pressure = self.basis.with_element(skfem.ElementTriP1())
        self.nodes, self.pressures = self.basis.N, pressure.N
        self.laplacian = self._form(lambda u, v, _: (u.grad * v.grad).sum(axis=0))
        self.divergence = sparse.hstack(
            [self._form(lambda u, q, _, i=i: u.grad[i] * q, pressure) for i in range(2)]
        )
        mass = self._form(lambda u, v, _: u * v)
        self.mass = sparse.block_diag([mass, mass, sparse.csr_array((pressure.N,) * 2)], format="csr")
        edge = self.basis.get_dofs().all()
        x, y = self.basis.doflocs[:, edge]
        is_wall = np.hypot(x, y) < 1
        held = edge[is_wall | (x < abs(y))]
        self.free = np.setdiff1d(np.arange(self.mass.shape[0]), [held, held + self.nodes])
        self.uniform = np.zeros(self.mass.shape[0])
        self.uniform[: self.nodes] = 1
        self.uniform[edge[is_wall]] = 0

    def linearized(self, state: Array, reynolds: float) -> tuple[Matrix, Array]:
        """The Jacobian of the steady equations, and their residual."""
        U = [self.basis.interpolate(part) for part in state[: 2 * self.nodes].reshape(2, -1)]
        transport = self._form(lambda u, v, _: (U[0] * u.grad[0] + U[1] * u.grad[1]) * v)
        oseen = sparse.block_diag([transport + self.laplacian / reynolds] * 2)
        shear = sparse.block_array(
            [[self._form(lambda u, v, _, g=slope: g * u * v) for slope in own.grad] for own in U]
        )

        def constrained(momentum: Matrix) -> Matrix:
            return sparse.block_array(
                [[momentum, -self.divergence.T], [-self.divergence, None]], format="csr"
            )

        return constrained(oseen + shear), constrained(oseen) @ state

    def settle(self, state: Array, reynolds: float, tolerance: float) -> None:
        """Move the `state` to the steady flow, by Newton's method."""
        for _ in range(MAX_NEWTON_STEPS):
            jacobian, residual = self.linearized(state, reynolds)
            step = linalg.splu(jacobian[self.free][:, self.free].tocsc()).solve(residual[self.free])
            state[self.free] -= step
            if abs(step).max() < tolerance:
                return
        raise SolverError(f"the steady flow at Re = {reynolds} was not found; try a finer grid")

    def cross_flow(self, centre: tuple[float, float]) -> Array:
        """The weights of the mean of u₂ over a Gaussian patch, which are also those of a unit force on it."""
        x, y = np.asarray(self.basis.global_coordinates())
        density = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / PATCH_WIDTH**2)
        load = self.fem.LinearForm(lambda v, _: density * v).assemble(self.basis)
        return np.concatenate([np.zeros(self.nodes), load / load.sum(), np.zeros(self.pressures)])

    def _form(self, integrand: Any, test: Any = None) -> Matrix:
        return sparse.csr_array(self.fem.BilinearForm(integrand).assemble(self.basis, test or self.basis))
