"""Overton's quadratic program at one point, for one guess of the multiplicity in each block.

    min  ω + ½ dᵀWd   such that   Λᵦ + Qᵦᵀ Bᵦ'[d] Qᵦ = ωI,   λⱼ + qⱼᵀ B'[d] qⱼ ≤ ω,   |d| ≤ ρ scale.

These are his (4.6) to (4.8), (4.13) and (4.16). Qᵦ has the vectors that are to coalesce, and the qⱼ are the
others. A magnitude has the two blocks F and −F, whose multiplicities are his t and s.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import daqp
import numpy as np

from lsopt.methods.overton_lagrange import Conditions, Explicit, identity, positive_root
from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.symmetric import Eigenpairs, svec

RIDGE = 1e-7
"""DAQP needs a definite Hessian. This much curvature, at the radius, is too little to slow convergence."""

RANK = 1e-10
"""The relative singular value below which equations count as dependent."""


class SecondOrder(Explicit, Protocol):
    order: int
    unit: float
    """The size of the entries of B."""

    def projected(self, x: Array, block: int, P: Array, Q: Array) -> Array:
        """Pᵀ ∂ᵢB Q in one block, with i along the first axis."""

    def projected_curvature(self, x: Array, block: int, R: Array) -> Array:
        """The Hessian of tr(RᵀB(x)R) in one block."""


class Trial(NamedTuple):
    d: Array
    decrease: float
    """As the model predicts it."""
    met: tuple[bool, ...]
    """For each block, whether another of its eigenvalues has reached ω."""


class Model:
    """Inside, the unknowns are z = (d / scale, (ω − λ₁) / unit)."""

    def __init__(
        self,
        operator: SecondOrder,
        space: Space,
        x: Array,
        spectra: Sequence[Eigenpairs],
        counts: Sequence[int],
    ) -> None:
        self.space, self.x, self.unit, self.counts = space, x, operator.unit, counts
        top, rate = max(values[0] for values, _ in spectra), space.scale / operator.unit
        bases = [vectors[:, :r] for (_, vectors), r in zip(spectra, counts, strict=True)]
        self.conditions = Conditions(operator, space, x, bases, operator.unit)
        self.lagrange = self.conditions.estimate()

        active = [b for b, r in enumerate(counts) if r]
        W = np.sum(
            [
                _hessian(operator, x, b, spectra[b], U, top)
                for b, U in zip(active, self.lagrange, strict=True)
            ],
            axis=0,
        )
        root = positive_root(W * rate * space.scale[:, None])
        self._W = root @ root.T

        E = np.column_stack([self.conditions.J * rate, -identity(counts)])
        self._gaps = np.concatenate([svec(np.diag(top - spectra[b].values[: counts[b]])) for b in active])
        left, sizes, right = np.linalg.svd(E, full_matrices=len(E) < E.shape[1])
        rank = int((sizes > RANK * sizes[0]).sum())
        self._inverse, self._null = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T, right[rank:].T

        others = [(top - v[j], b, j) for b, (v, _) in enumerate(spectra) for j in range(counts[b], v.size)]
        self._others = sorted(others)[: 2 * x.size + 10]
        vectors = [(b, spectra[b].vectors[:, [j]]) for _, b, j in self._others]
        slopes = [np.append(operator.projected(x, b, q, q).ravel() * rate, -1.0) for b, q in vectors]
        self._rows = np.vstack([np.eye(x.size, x.size + 1), *slopes])

    def step(self, radius: float) -> Trial | None:
        """None if the constraints cannot be met within the radius."""
        space, m, N = self.space, self.x.size, self._null
        z = self._inverse @ self._gaps / self.unit
        gaps = np.array([gap for gap, _, _ in self._others]) / self.unit
        upper = np.append(np.minimum(radius, (space.upper - self.x) / space.scale), gaps) - self._rows @ z
        lower = np.append(np.maximum(-radius, (space.lower - self.x) / space.scale), gaps - np.inf)
        lower -= self._rows @ z
        met = np.zeros(gaps.size, bool)
        if N.size:
            H = N[:m].T @ (radius * self._W + RIDGE * np.eye(m)) @ N[:m]
            g = N[m] + z[:m] @ self._W @ N[:m]
            u, _, status, details = daqp.solve(
                H, g, self._rows @ N, upper / radius, lower / radius, primal_tol=1e-10
            )
            if status <= 0:
                return None
            z, met = z + radius * N @ u, details["lam"][m:] > 0
        elif max(lower.max(), -upper.min()) > 1e-10 * radius:
            return None
        blocks = {b for (_, b, _), active in zip(self._others, met, strict=True) if active}
        decrease = -self.unit * float(z[m] + z[:m] @ self._W @ z[:m] / 2)
        return Trial(space.scale * z[:m], decrease, tuple(b in blocks for b in range(len(self.counts))))

    def supported(self) -> tuple[int, ...]:
        """The multiplicities without the eigenvalues whose multipliers are negative."""
        negative = (int((np.linalg.eigvalsh(U) < -RANK).sum()) for U in self.lagrange)
        return tuple(r and r - next(negative) for r in self.counts)

    def splitting(self) -> tuple[Array, float]:
        """The direction (5.3), which splits off eigenvalues with negative multipliers, and its decrease."""
        negative = np.concatenate([svec(R @ R.T) for R in (positive_root(-U) for U in self.lagrange)])
        z = -self._inverse @ negative
        return self.space.scale * z[:-1], -self.unit * float(z[-1])


def _hessian(
    operator: SecondOrder, x: Array, block: int, spectrum: Eigenpairs, U: Array, top: float
) -> Array:
    """One block's part of W in (4.11), with the positive part of U, and the curvature of B itself."""
    values, vectors = spectrum
    R = vectors[:, : len(U)] @ positive_root(U)
    gaps = np.maximum(top - values[len(U) :], RANK * operator.unit)
    C = operator.projected(x, block, vectors[:, len(U) :] / np.sqrt(gaps), R).reshape(x.size, -1)
    return 2 * C @ C.T + operator.projected_curvature(x, block, R)
