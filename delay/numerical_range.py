"""How far a point is from the numerical range of a large pencil, which bounds the resolvent there."""

import math

import numpy as np
from scipy import sparse

from lsopt.eigen.balance import rescaled, scaled, symmetrizing_logs
from lsopt.eigen.home import home_shift
from lsopt.eigen.pencil import Pencil, norm_bound
from lsopt.eigen.probe import probe
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

SYMMETRIC = 1e-12
"""The relative skew part of E that rounding in its assembly explains. With more, xᴴEx is not real."""

ANGLES = np.pi / 2 * np.array([0, 0.06, 0.12, 0.18, 0.25, 0.37, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
INVERSE_STEPS = 8
MAX_SPREAD = 1e4
"""The largest ratio of two scales by which the states are symmetrized."""


class NumericalRange:
    """Half-planes Re(e^(−iφ) z) ≤ h(φ) that hold xᴴAx for every unit x, by Gershgorin's theorem."""

    def __init__(self, pencil: Pencil) -> None:
        A = sparse.csr_array(pencil.plant.A)
        off = A - sparse.diags_array(A.diagonal())
        both = sparse.csr_array((off + off.T) / 2 + 0.5j * (off - off.T))
        self.supports = np.empty(ANGLES.size)
        # The theorem holds under any positive scaling, and is sharp for diffusion under the slowest mode's.
        scales = np.column_stack([np.ones(pencil.n), _slowest_mode(pencil)])
        for i, angle in enumerate(ANGLES):
            radii = np.hypot(math.cos(angle) * both.data.real, math.sin(angle) * both.data.imag)
            rows = sparse.csr_array((radii, both.indices, both.indptr), shape=A.shape) @ scales / scales
            self.supports[i] = (math.cos(angle) * A.diagonal()[:, None] + rows).max(axis=0).min()
        self.masses = _mass_limits(pencil)

    def distance(self, s: Array) -> Array:
        """A lower bound of the smallest singular value of sE − A, for Im s ≥ 0; zero if none is known."""
        if self.masses is None:
            return np.zeros(s.size)
        along = (s[:, None] * np.exp(-1j * ANGLES)).real
        least = np.minimum(along * self.masses[0], along * self.masses[1])
        return (least - self.supports).max(axis=1).clip(0)


def symmetrized(plant: Plant) -> Plant:
    """A similar plant with a far smaller skew part, if scaling the states gives one.

    It does for the boundary rows of finite differences, and for convection that is not dominant.
    """
    if plant.E is not None:
        return plant
    scale = np.exp(symmetrizing_logs(plant.A))
    if scale.max() > MAX_SPREAD * scale.min():
        return plant
    A, B = plant.A, scaled(plant.A, 1 / scale, scale)
    return rescaled(plant, 1 / scale, scale) if norm_bound(B - B.T) < norm_bound(A - A.T) / 4 else plant


def _slowest_mode(pencil: Pencil) -> Array:
    """Positive weights near the moduli of the mode that is nearest to the home shift."""
    shifted, x = pencil.shifted(home_shift(pencil)), np.ones(len(pencil.sides[0].B))
    for _ in range(INVERSE_STEPS):
        x = shifted.solve(pencil.times(pencil.sides[0].E, x), False)
        x = np.abs(x) / (pencil.group.norm(x) or 1.0)
    return pencil.group.gather(x, pencil.n).clip(1e-100)


def _mass_limits(pencil: Pencil) -> tuple[float, float] | None:
    """Bounds of xᴴEx for unit x, if E is symmetric and positive definite."""
    E: Matrix = pencil.plant.E
    if E is None:
        return 1.0, 1.0
    if norm_bound(E - E.T) > SYMMETRIC * pencil.norm_E or not pencil.has_regular_mass():
        return None
    shifted, empty = pencil.shifted(complex(math.inf)), np.empty((len(pencil.sides[0].B), 0))
    look = probe(
        lambda x: shifted.solve(x, False), complex(math.inf), empty, pencil.gaussian(5), 40, pencil.group
    )
    return (1 / look.radius, pencil.norm_E) if look and look.ritz.real.min() > 0 else None
