"""The H2 norm, from the Gramians P and Q of the closed loop: ‖T‖² = tr C P Cᵀ, plus ‖D‖² in discrete time."""

import math

import numpy as np
from scipy import linalg

from lsopt.eigen.modes import EPS
from lsopt.eigen.sylvester import adjoint_lyapunov, lyapunov, sylvester
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.norms.delay_h2 import h2_reading, h2_surfaces
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.quantity import Reading

ACCURACY = 1e-8
"""The relative error that a projection may leave in the square of the norm."""

ROUNDING = 1e-6
"""The relative error that rounding may leave in the square of a checked norm."""


class H2:
    has_peaks = False

    def first_line(self, abscissa: float) -> float:
        return 0.0

    def surfaces(self, loop: ClosedLoop, gains: Gains, watched: Array) -> Surfaces:
        if loop.channels.size:
            return h2_surfaces(loop, gains)
        P, Q, _ = _gramians(loop.in_continuous_time())
        value = _norm(loop, P)
        B, C, D, a, y = loop.B, loop.C, loop.D, slice(loop.m), slice(loop.p)
        # d‖T‖² = 2 tr(dK M).
        QB, direct = Q @ B[:, a], D[loop.z, a]
        M = C[y] @ P @ ((QB if loop.dt is None else loop.A.T @ QB) + C[loop.z].T @ direct)
        M += D[y, loop.w] @ (B[:, loop.w].T @ QB + D[loop.z, loop.w].T @ direct)
        gradient = gains.gradient(M.T) / (value or 1.0)
        return Surfaces(np.array([value]), gradient[None])

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        if loop.channels.size:
            return h2_reading(loop)
        direct = loop.D[loop.z, loop.w]
        if loop.dt is None and direct.any():
            return Reading(math.inf, "lyapunov", np.array([math.inf]))
        continuous = loop.in_continuous_time()
        P, Q, drive = _gramians(continuous)
        value = _norm(loop, P)
        is_accurate = _error_of_square(continuous, P, Q, drive) <= ROUNDING * value**2
        return Reading(value, "lyapunov" if is_accurate else "none", np.empty(0))

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        """An error e over a band of width ω adds e σ ω to the square; a hidden pole, its residue²/gap."""
        band = np.maximum(frequencies, gap)
        smooth = ACCURACY * reading.value**2 / np.maximum(gains, 1e-300 + reading.value / np.sqrt(band))
        return np.minimum(smooth, reading.value * math.sqrt(ACCURACY * gap))

    def level(self, reading: Reading, frequency: float) -> float:
        return reading.value / math.sqrt(frequency)


def _norm(loop: ClosedLoop, P: Array) -> float:
    C, D = loop.C[loop.z], loop.D[loop.z, loop.w]
    direct = 0.0 if loop.dt is None else float((D * D).sum())
    return math.sqrt(max(float(((C @ P) * C).sum()), 0.0) + direct)


def _error_of_square(loop: ClosedLoop, P: Array, Q: Array, drive: Array) -> float:
    """About the error of tr C P Cᵀ: to first order it is tr Q R, with the residual R = A P + P Aᵀ + drive.

    The Schur form of a stiff loop has errors of the size of its fastest mode, which R shows.
    """
    AP = loop.A @ P
    error = abs((Q * (AP + AP.T + drive)).sum()) + EPS * np.linalg.norm(Q * (np.abs(loop.A) @ np.abs(P)))
    return float(error)


def _gramians(loop: ClosedLoop) -> tuple[Array, Array, Array]:
    """∫ X Xᴴ dω/2π for X = (iω − A)⁻¹B, its dual, and the `drive` of its equation: B Bᵀ if A is stable.

    They exist for unstable A too, which matters because a projection can have unstable poles of its own.
    Raises LinAlgError for a pole on the axis.
    """
    T, Z, k = linalg.schur(loop.A, sort="lhp")
    right, left = Z.copy(), Z.T.copy()
    if 0 < k < len(T):  # Decouple the stable part from the rest.
        X = sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:], strict=True)
        right[:, k:] += right[:, :k] @ X
        left[:k] -= X @ left[k:]
    P, Q, drive = np.zeros((3, *T.shape))
    for part, sign in ((slice(0, k), -1), (slice(k, len(T)), 1)):
        if part.start < part.stop:
            S, V, W = T[part, part], right[:, part], left[part]
            B, C = W @ loop.B[:, loop.w], loop.C[loop.z] @ V
            P += V @ adjoint_lyapunov(S, sign * B @ B.T, strict=True) @ V.T
            Q += W.T @ lyapunov(S, sign * C.T @ C, strict=True) @ W
            drive -= sign * (V @ B) @ (V @ B).T
    return P, Q, drive
