"""Every finite eigenvalue of a small pencil whose time scales lie far apart, or whose E is singular.

The QR and QZ algorithms err by ε times the fastest rate, which a penalty or a tiny mass makes larger than
the slow eigenvalues themselves. Those of T = (σE − A)⁻¹E are accurate for moduli near σ, whatever the rest
are. So a few shifts, from the slowest scale upwards, each contribute the eigenvalues that they resolve.
"""

import warnings

import numpy as np
from scipy import linalg

from lsopt.eigen.infinite import SINGULAR_PENCIL, degree_of
from lsopt.model.matrices import Array

BELOW, ABOVE = 1e2, 1e5
"""A shift serves moduli from σ/BELOW to ABOVE σ, and loses as many digits at these ends."""

CROWDED = 1e-3
"""An eigenvalue this near a shift, relatively, would drown the others in its rounding errors."""

FASTEST = 1e140
"""Beyond this modulus, squares overflow."""

MAX_SHIFTS = 60


def row_rates(A: Array, E: Array | None) -> Array:
    """How fast each differential equation is, by the sizes of its two sides. Rates of zero are left out."""
    rates, masses = np.abs(A).sum(axis=1), np.ones(len(A)) if E is None else np.abs(E).sum(axis=1)
    used = (rates > 0) & (masses > rates / FASTEST)
    return rates[used] / masses[used] if used.any() else np.ones(1)


def graded_eig(A: Array, E: Array) -> tuple[Array, Array, Array, float | None]:
    """The finite eigenvalues with Im λ ≥ 0, the rows uᴴ and vᵀ, and the horizon. Raises LinAlgError."""
    (finite, horizon), rates = degree_of(A, E), row_rates(A, E)
    horizon = horizon and horizon * float(np.median(rates))
    found = [(np.empty(0, complex), np.empty((0, len(A))), np.empty((0, len(A))))]
    shift, taken = 0.37 * float(rates.min()), 0  # An odd factor, since the rates may be eigenvalues.
    for _ in range(MAX_SHIFTS):
        if taken == finite or shift > FASTEST:
            break
        if (seen := _seen_from(A, E, shift)) is None:
            shift *= 2.9
            continue
        sizes = np.abs(seen[0])
        end = _cut(sizes[:finite], taken, ABOVE * shift)
        upper = taken + np.flatnonzero(seen[0][taken:end].imag >= 0)
        found.append((seen[0][upper], seen[1][upper], seen[2][upper]))
        # An eigenvalue that rounding hides is at least as large as it seems.
        shift, taken = BELOW * float(np.clip(sizes[min(end, len(A) - 1)], shift, 1e13 * shift)), end
    else:
        raise np.linalg.LinAlgError(SINGULAR_PENCIL)
    values, left, right = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return values, left, right, horizon if taken == finite else min(horizon or FASTEST, FASTEST)


def _seen_from(A: Array, E: Array, shift: float) -> tuple[Array, Array, Array] | None:
    """Eigenvalues by their moduli, with the rows uᴴ and vᵀ; None if the shift is too near one of them."""
    rows = np.exp2(-np.frexp((np.abs(A) + shift * np.abs(E)).sum(axis=1))[1])[:, None]
    with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
        factors = linalg.lu_factor(rows * (shift * E - A), check_finite=False)
    T = linalg.lu_solve(factors, shift * rows * E, check_finite=False)
    if not np.isfinite(T).all():
        return None
    theta, W, V = linalg.eig(T, left=True, check_finite=False)
    if np.abs(theta).max() > 1 / CROWDED:
        return None
    values = shift - shift / np.where(np.abs(theta) > 1e-30, theta, -1e-30)
    order = np.argsort(np.abs(values), kind="stable")
    # One more solve on each side gives the entries of the fast states their own relative accuracy.
    left, right = rows * linalg.lu_solve(factors, W.conj(), trans=1, check_finite=False), T @ V
    return values[order], left.T[order], right.T[order]


def _cut(sizes: Array, first: int, reach: float) -> int:
    """Where to end a run of increasing moduli: at the widest gap near `reach`, on which two shifts agree."""
    end = max(int(np.searchsorted(sizes, reach)), first)
    if end == sizes.size:
        return end
    ends = np.arange(max(int(np.searchsorted(sizes, reach / 10)), first, 1), end + 1)
    return int(ends[np.argmin(sizes[ends - 1] / sizes[ends])]) if ends.size else end
