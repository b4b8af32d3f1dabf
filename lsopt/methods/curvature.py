"""Exact Hessians of the surfaces that are simple eigenvalues of a small matrix."""

import numpy as np
from scipy import linalg

from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Surfaces

MATCH = 1e-3
"""An eigenvalue stands for a surface if their planes agree to this share of the surface's own size."""


def surface_hessians(jet: Jet, surfaces: Surfaces, chosen: Array, lengths: Array) -> Array | None:
    """The Hessians of the `chosen` surfaces, or None if one belongs to an exactly multiple eigenvalue.

    An objective may have surfaces that are not in its jet, such as those of a second plant, so each is looked
    up by its value and its slopes over `lengths`. One that is not found is taken to be flat.
    """
    hessians = np.zeros((len(chosen), lengths.size, lengths.size))
    try:
        # A defective eigenvalue overflows. It then matches nothing, or fails the test at the end.
        with np.errstate(all="ignore"):
            eigenvalues, left, right = _leading(jet, len(surfaces.values))
            phases = np.exp(-1j * np.angle(eigenvalues)) if jet.radius else np.ones(len(eigenvalues))
            slopes = np.einsum("kp,ipk->ki", left, jet.first @ right.T) * lengths
            planes = (phases[:, None] * np.column_stack([eigenvalues, slopes])).real
            for hessian, i in zip(hessians, chosen, strict=True):
                plane = np.append(surfaces.values[i], surfaces.gradients[i] * lengths)
                distances = np.nan_to_num(np.abs(planes - plane).sum(axis=1), nan=np.inf)
                k = distances.argmin()
                if distances[k] <= MATCH * np.abs(plane).sum():
                    hessian[:] = _hessian(jet, eigenvalues[k], left[k], right[k])
    except np.linalg.LinAlgError:
        return None
    return hessians if np.isfinite(hessians).all() else None


def _leading(jet: Jet, count: int) -> tuple[Array, Array, Array]:
    """The leading eigenvalues, one for each conjugate pair, with the rows uᵀ and vᵀ scaled to uᵀv = 1."""
    eigenvalues, U, V = linalg.eig(jet.F, left=True, check_finite=False)
    order = np.argsort(-(np.abs(eigenvalues) if jet.radius else eigenvalues.real), kind="stable")
    kept = order[(eigenvalues[order].imag >= 0) | np.iscomplexobj(jet.F)][:count]
    left, right = U.T[kept].conj(), V.T[kept]
    return eigenvalues[kept], left / (left * right).sum(axis=1, keepdims=True), right


def _hessian(jet: Jet, eigenvalue: complex, u: Array, v: Array) -> Array:
    """The Hessian of Re λ or of |λ|, where uᵀF = λuᵀ, F v = λv and uᵀv = 1. With subscripts for derivatives,

        λᵢⱼ = uᵀFᵢⱼv + uᵀFᵢvⱼ + uᵀFⱼvᵢ,   where   (λI − F) vᵢ + λᵢv = Fᵢv   and   uᵀvᵢ = 0.

    This is equation (4) of Kungurtsev, Michiels and Diehl, made symmetric and with the term in Fᵢⱼ. The
    bordered system replaces their pseudoinverse, and stays regular when other eigenvalues are defective.
    """
    n = len(v)
    bordered = np.zeros((n + 1, n + 1), dtype=complex)
    bordered[:n, :n], bordered[:n, n], bordered[n, :n] = eigenvalue * np.eye(n) - jet.F, v, u
    solution = np.linalg.solve(bordered, np.vstack([(jet.first @ v).T, np.zeros(len(jet.first))]))
    half = (u @ jet.first) @ solution[:n]
    second = half + half.T + (0 if jet.second is None else jet.second(u, v))
    if not jet.radius:
        return second.real
    # With p = λ̄/|λ|,  |λ|ᵢⱼ = Re(p λᵢⱼ) + Im(p λᵢ) Im(p λⱼ) / |λ|.
    phase = np.exp(-1j * np.angle(eigenvalue))
    turning = (phase * solution[n]).imag
    return (phase * second).real + np.outer(turning, turning) / abs(eigenvalue)
