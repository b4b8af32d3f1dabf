"""Arnoldi's process as a proof that a region holds no eigenvalue.

After m steps on an operator T from a standard normal vector g, the polynomial p(θ) = Π(θ − θᵢ) over the Ritz
values satisfies ‖p(T) g‖ = ‖g‖ Π hⱼ₊₁,ⱼ. If θ is an eigenvalue with unit left vector u, then

    |p(θ)| |uᴴg| = |uᴴ p(T) g| ≤ ‖g‖ Π hⱼ₊₁,ⱼ.

The chance that |uᴴg| < δ is below 1.2 δ whatever T is, and below δ² if g is complex. So, but for that chance,
no eigenvalue lies where |p| exceeds ‖g‖ Π hⱼ₊₁,ⱼ / δ. This needs neither normality nor convergence, and it
rules out far more than a disc around the shift: with shift-invert, every point that is well separated from
the spectrum as seen from σ.

If step j solves only up to a residual rⱼ, it adds an error of at most |θ| εⱼ to uᴴ T vⱼ, where εⱼ = ‖E⁻¹rⱼ‖.
With y = (H − θ)⁻¹e₁ for the Hessenberg matrix H, the inequality becomes

    |uᴴg| / ‖g‖ ≤ Π hⱼ₊₁,ⱼ / |p(θ)| + |θ| Σ εⱼ |yⱼ|,

and the eigenvectors of H bound the last sum by Σ wᵢ / |θ − θᵢ|.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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

DOUBT = 1e-2
"""The same, of a Ritz value inside the region that is to be ruled out. Each shift rounds in its own way, so
two probes may converge to an ill-conditioned eigenvalue at two points, and each would rule out the other."""

LEAST_STEPS, LOOK_EVERY = 12, 4
"""When a probe that may end early is asked whether it has ruled out enough."""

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
    """No eigenvalue lies where log |p| is larger, if the solves were exact."""
    weights: Array | None = None
    """The wᵢ of inexact solves, times ‖g‖ / δ."""
    doubted: Array | None = None
    """Which Ritz values may be off by `DOUBT`."""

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

    def doubting(self, line: float) -> "Probe":
        """The probe as evidence on the half-plane right of the line."""
        return replace(self, doubted=self.estimates.real > line)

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
        blur = BLUR * np.abs(theta[0]) + (0 if self.doubted is None else DOUBT * self.doubted * np.abs(theta))
        distances = np.maximum(distances - blur, 0)
        with np.errstate(divide="ignore", over="ignore"):
            exact = np.log(distances).sum(axis=1) - self.threshold
            if self.weights is None:
                return exact
            inexact = (1 + np.abs(theta) / distances.clip(_TINY)).clip(max=1 / _TINY) @ self.weights
            return -np.logaddexp(-exact, np.log(inexact))


def probe(
    operator: Operator,
    shift: complex,
    known: Array,
    g: Array,
    steps: int,
    group: Group,
    errors: Sequence[float] | None = None,
    is_enough: Callable[[Probe], bool] | None = None,
) -> Probe | None:
    """Run Arnoldi's process in the complement of `known`, an orthonormal basis of an invariant subspace.

    The entries of `g` are standard normal, real or complex. An inexact operator appends each εⱼ to `errors`.
    The process ends early once the outcome `is_enough`. None means that the operator overflows.
    """
    delta = math.sqrt(RISK) if np.iscomplexobj(g) else RISK

    def outcome(H: Array, length: float) -> Probe | None:
        if not np.isfinite(H).all():
            return None
        if H.size == 0:  # Nothing is left, so all is ruled out but one point, which no region holds.
            return Probe(shift, np.zeros(1, complex), np.ones(1), math.log(_TINY))
        threshold = float(np.log(np.maximum([length, *H.diagonal(-1).real], _TINY)).sum()) - math.log(delta)
        ritz, vectors = np.linalg.eig(H[:-1])
        order = np.argsort(-np.abs(ritz), kind="stable")
        ritz, vectors = ritz[order].astype(complex), vectors[:, order]
        residuals = np.abs(H[-1, -1] * vectors[-1]) / np.maximum(np.abs(ritz), _TINY)
        if errors is None:
            return Probe(shift, ritz, residuals, threshold)
        shares = np.abs(np.linalg.solve(vectors, np.eye(ritz.size)[0]))
        return Probe(shift, ritz, residuals, threshold, length / delta * shares * (errors @ np.abs(vectors)))

    def ends(H: Array, length: float) -> bool:
        is_due = is_enough is not None and H.shape[1] >= LEAST_STEPS and H.shape[1] % LOOK_EVERY == 0
        return bool(is_due and is_enough and (found := outcome(H, length)) and is_enough(found))

    with np.errstate(all="ignore"):
        _, H, length = arnoldi(operator, known, g + 0j if shift.imag else g, steps, group, ends)
        return outcome(H, length)


def arnoldi(
    operator: Operator,
    known: Array,
    g: Array,
    steps: int,
    group: Group,
    ends: Callable[[Array, float], bool] = lambda H, length: False,
) -> tuple[Array, Array, float]:
    """The Krylov basis V from g, the Hessenberg matrix with one more row than columns, and the length of g.

    All is taken in the complement of `known`. There are fewer steps if the Krylov space is invariant sooner,
    or if `ends` says so.
    """
    k = known.shape[1]
    V, H = np.empty((g.size, k + steps), g.dtype, order="F"), np.zeros((steps + 1, steps), g.dtype)
    V[:, :k] = known
    w, _, length = _orthogonalize(V[:, :k], g, group)
    first, j = length, 0
    while j < steps and length > _TINY and not ends(H[: j + 1, :j], first):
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
