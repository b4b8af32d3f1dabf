"""Arnoldi's process as a proof that a region holds no eigenvalue.

After m steps on an operator T from a standard normal vector g, the polynomial p(θ) = Π(θ − θᵢ) over the Ritz
values satisfies ‖p(T) g‖ = ‖g‖ Π hⱼ₊₁,ⱼ. If θ is an eigenvalue with unit left vector u, then

    |p(θ)| |uᴴg| = |uᴴ p(T) g| ≤ ‖g‖ Π hⱼ₊₁,ⱼ.

The chance that |uᴴg| < δ is below 1.2 δ whatever T is, and below δ² if g is complex. So, but for that chance,
no eigenvalue lies where |p| exceeds ‖g‖ Π hⱼ₊₁,ⱼ / δ. This needs neither normality nor convergence, and it
rules out far more than a disc around the shift: with shift-invert, every point that is well separated from
the spectrum as seen from σ.
"""

import math
from dataclasses import dataclass

import numpy as np

from lsopt.eigen.backend import Operator
from lsopt.eigen.group import Group, combine
from lsopt.model.matrices import Array
from lsopt.model.records import record

RISK = 1e-8
"""About the chance that one probe overlooks a given eigenvalue."""

BLUR = 1e-13
"""The relative uncertainty of the Ritz values. Around a converged one the polynomial alone leaves open a disc
that is too small for floating point to see."""

_TINY = float(np.finfo(float).tiny)


@record("probe")
@dataclass(frozen=True, eq=False)
class Probe:
    """The outcome of Arnoldi's process on θ = 1/(σ − λ), or on θ = λ for σ = ∞."""

    shift: complex
    ritz: Array
    """The Ritz values θᵢ, largest first."""
    residuals: Array
    """The residual of each, relative to |θᵢ|."""
    threshold: float
    """No eigenvalue lies where log |p| is larger."""

    @property
    def estimates(self) -> Array:
        """The Ritz values as eigenvalues λ, nearest to the shift first."""
        if self.shift == math.inf:
            return self.ritz
        with np.errstate(all="ignore"):
            return self.shift - 1 / self.ritz

    @property
    def uncertainties(self) -> Array:
        """Of the `estimates`, were the operator normal."""
        with np.errstate(all="ignore"):
            distances = np.abs(self.ritz if self.shift == math.inf else 1 / self.ritz)
            return (self.residuals + BLUR * np.abs(self.ritz[0] / self.ritz)) * distances

    @property
    def radius(self) -> float:
        """For σ = ∞, a bound on the modulus of every eigenvalue."""
        return float(np.abs(self.ritz).max() + math.exp(self.threshold / self.ritz.size))

    def margin(self, centres: Array, radii: Array | None = None) -> Array:
        """A lower bound of log |p| − threshold on each disc of the λ-plane; positive if the disc is empty."""
        theta = self.ritz
        r = 0.0 if radii is None else (radii + 1e-15 * np.abs(centres))[:, None]
        if self.shift == math.inf:
            distances = np.abs(centres[:, None] - theta) - r
        else:
            # The exact distance from θᵢ to the image of the disc |w − d| ≤ r under w ↦ 1/w.
            d = (self.shift - centres)[:, None]
            offset, spread = np.abs(1 - theta * d), r * np.abs(theta)
            divisor = np.abs(d.conj() - theta * (np.abs(d) ** 2 - r**2)) + r
            distances = (offset - spread) * (offset + spread) / np.maximum(divisor, _TINY)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(distances - BLUR * np.abs(theta[0]), 0)).sum(axis=1) - self.threshold


def probe(
    operator: Operator, shift: complex, known: Array, g: Array, steps: int, group: Group
) -> Probe | None:
    """Run Arnoldi's process in the complement of `known`, an orthonormal basis of an invariant subspace.

    The entries of `g` are standard normal, real or complex. None means that the operator overflows.
    """
    with np.errstate(all="ignore"):
        _, H, length = arnoldi(operator, known, g.astype(float if shift.imag == 0 else complex), steps, group)
    if not np.isfinite(H).all():
        return None
    if H.size == 0:  # Nothing is left, so all is ruled out but one point, which no region holds.
        return Probe(shift, np.zeros(1, complex), np.ones(1), math.log(_TINY))
    log_norm = np.log(np.maximum([length, *H.diagonal(-1).real], _TINY)).sum()
    ritz, vectors = np.linalg.eig(H[:-1])
    order = np.argsort(-np.abs(ritz), kind="stable")
    residuals = np.abs(H[-1, -1] * vectors[-1]) / np.maximum(np.abs(ritz), _TINY)
    delta = math.sqrt(RISK) if np.iscomplexobj(g) else RISK
    return Probe(shift, ritz[order].astype(complex), residuals[order], float(log_norm) - math.log(delta))


def arnoldi(
    operator: Operator, known: Array, g: Array, steps: int, group: Group
) -> tuple[Array, Array, float]:
    """The Krylov basis V from g, the Hessenberg matrix with one more row than columns, and the length of g.

    All is taken in the complement of `known`. There are fewer steps if the Krylov space is invariant sooner.
    """
    k = known.shape[1]
    V, H = np.empty((g.size, k + steps), g.dtype, order="F"), np.zeros((steps + 1, steps), g.dtype)
    V[:, :k] = known
    w, _, length = _orthogonalize(V[:, :k], g, group)
    first, j = length, 0
    while j < steps and length > _TINY:
        np.divide(w, length, out=V[:, k + j])
        w, h, length = _orthogonalize(V[:, : k + j + 1], operator(V[:, k + j]), group)
        H[: j + 1, j], H[j + 1, j] = h[k:], length
        j += 1
    return V[:, k : k + j], H[: j + 1, :j], first


def _orthogonalize(V: Array, w: Array, group: Group) -> tuple[Array, Array, float]:
    """Classical Gram–Schmidt, repeated while it cancels. Returns w − V h, h and the remaining length.

    The last two vectors go first. They cause most of the cancellation, so one whole pass usually suffices.
    """
    h = np.zeros(V.shape[1], V.dtype)
    for first in (max(V.shape[1] - 2, 0), 0, 0, 0):
        correction = group.inner(V[:, first:], w)
        w = w - combine(V[:, first:], correction)
        h[first:] += correction
        if first == 0 and (length := float(group.norm(w))) > np.linalg.norm(correction):
            return w, h, length
    return w, h, 0.0
