"""The upper bound  μ(M) ≤ inf σ₁(D M D⁻¹)  over positive diagonal D, for a diagonal complex structure.

It equals μ up to order three (Doyle 1982). The norm is convex in log D, but not smooth where σ₁ is multiple,
as it often is at the minimum. So Osborne's balancing minimizes the Frobenius norm, and Newton's method then
minimizes the Schatten norms (Σ σᵢᵖ)^(1/p) for rising p. Any D gives a bound, so stopping early is safe.
"""

from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array

MAX_SWEEPS, BALANCED = 40, 0.05
"""Balancing ends once no scaling changes by more than this share."""

DECOUPLED = 1e-7
"""Balancing shrinks a one-way coupling no further than to this share of μ, as its best scaling is ∞."""

POWERS = 8.0 ** np.arange(1, 8)
"""The Schatten norm exceeds σ₁ by a share of at most log(order)/p."""

FIRST_ACCURACY = 0.1
"""The lowest power only finds a start for the next."""

MAX_STEPS, MAX_HALVINGS, LONGEST_STEP = 25, 20, 2.0
"""For each power. A step is a change of log D."""

_BATCH = 2**21
"""The most entries of the stacks from which Hessians are formed."""


class Bound(NamedTuple):
    """Each field has one entry for each matrix of a stack."""

    values: Array
    scalings: Array
    """The diagonals of D."""
    gradients: Array
    """The complex matrices G such that a value changes by Re Σᵢⱼ Gᵢⱼ dMᵢⱼ."""


def mu_bound(M: Array, accuracy: float = 1e-6, start: Array | None = None) -> Bound:
    """For a stack of finite square matrices. The values exceed the infimum by about the share `accuracy`.

    `start` is the result of `balancing`, if that is at hand.
    """
    d, order = balancing(M) if start is None else start.copy(), M.shape[1]
    powers = np.full(len(M), POWERS[-1])
    if order > 2:  # The determinant is fixed, so with two singular values the Frobenius norm decides.
        size = max(_BATCH // order**3, 1)
        for part in (slice(i, i + size) for i in range(0, len(M), size)):
            d[part], powers[part] = _minimized(M[part], d[part], accuracy)
    U, sigma, Vh = np.linalg.svd(scaled(M, d))
    # Where σ₁ is multiple, these weights are the multipliers that make the scalings stationary.
    weights = _weights(sigma, powers[:, None])
    return Bound(sigma[:, 0], d, scaled((U * weights[:, None, :] @ Vh).conj(), d))


def scaled(M: Array, d: Array) -> Array:
    """D M D⁻¹, where either may be a stack."""
    return M * (d[..., :, None] / d[..., None, :])


def balancing(M: Array) -> Array:
    """The scalings that nearly minimize the Frobenius norm of each matrix: a cheap, rougher bound."""
    count, order, _ = M.shape
    d, sizes = np.ones((count, order)), np.abs(M)
    if order == 1:
        return d
    # No scaling changes the products Mᵢⱼ Mⱼᵢ.
    floor = DECOUPLED**2 * (sizes * sizes.transpose(0, 2, 1)).max(axis=(1, 2)) + 1e-100
    squares = sizes**2 * (1 - np.eye(order))
    for _ in range(MAX_SWEEPS):
        before = d.copy()
        for k in range(order):
            ratio = np.sqrt((squares[:, :, k].sum(axis=1) + floor) / (squares[:, k].sum(axis=1) + floor))
            squares[:, k] *= ratio[:, None]
            squares[:, :, k] /= ratio[:, None]
            d[:, k] *= np.sqrt(ratio)
        if np.abs(d / before - 1).max(initial=0) < BALANCED:
            break
    return d


def _minimized(M: Array, d: Array, accuracy: float) -> tuple[Array, Array]:
    """The best scalings, and the power at which each matrix has ended."""
    powers, going = np.empty(len(M)), np.arange(len(M))
    for p in POWERS:
        d[going], sigma = _newton(M[going], d[going], p, accuracy if p > POWERS[0] else FIRST_ACCURACY)
        powers[going] = p
        going = going[(_log_norm(sigma, p) - _log_norm(sigma, np.inf) > accuracy) | (p == POWERS[0])]
        if going.size == 0:
            break
    return d, powers


def _newton(M: Array, d: Array, p: float, accuracy: float) -> tuple[Array, Array]:
    """The scalings that minimize the Schatten norm, and the singular values there."""
    U, sigma, Vh = np.linalg.svd(scaled(M, d))
    going = np.flatnonzero(sigma[:, 0] > 0)
    for _ in range(MAX_STEPS):
        gradient, hessian = _derivatives(U[going], sigma[going], Vh[going], p)
        steps = -np.linalg.solve(hessian + 1e-12 * p * np.eye(M.shape[1]), gradient[:, :, None])[:, :, 0]
        is_far = -(gradient * steps).sum(axis=1) > accuracy / p  # The curvature grows like p.
        going, steps = going[is_far], steps[is_far]
        if going.size == 0:
            break
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        trying = going
        for _ in range(MAX_HALVINGS):
            trial = d[trying] * np.exp(steps)
            parts = np.linalg.svd(scaled(M[trying], trial))
            is_lower = _log_norm(parts[1], p) < _log_norm(sigma[trying], p)
            for kept, new in zip((d, U, sigma, Vh), (trial, *parts), strict=True):
                kept[trying[is_lower]] = new[is_lower]
            trying, steps = trying[~is_lower], steps[~is_lower] / 2
            if trying.size == 0:
                break
        going = np.setdiff1d(going, trying, assume_unique=True) if trying.size else going
    return d, sigma


def _derivatives(U: Array, sigma: Array, Vh: Array, p: float) -> tuple[Array, Array]:
    """Of the logarithm of the Schatten norm in log D, by the formula of Daleckii and Krein.

    With Pₖ = UᴴeₖeₖᵀU and Qₖ = VᴴeₖeₖᵀV, the scaled matrix changes by U (PₖΣ − ΣQₖ) Vᴴ.
    """
    (count, order), V, w = sigma.shape, Vh.conj().transpose(0, 2, 1), _weights(sigma, p)
    gradient = ((np.abs(U) ** 2 - np.abs(V) ** 2) @ w[:, :, None])[:, :, 0]
    s = np.maximum(sigma / sigma[:, :1], 1e-100)
    ratio = np.minimum(s[:, :, None] / s[:, None, :], s[:, None, :] / s[:, :, None]).clip(max=1 - 1e-15)
    # The divided differences of the weights over σ², times the larger σ².
    divided = (
        np.maximum(w[:, :, None], w[:, None, :]) * np.expm1(p * np.log(ratio)) / np.expm1(2 * np.log(ratio))
    )
    a, b = ((divided * factor).reshape(count, 1, order**2) for factor in (1 + ratio**2, 2 * ratio))
    P, Q = ((X.conj()[:, :, :, None] * X[:, :, None, :]).reshape(count, order, order**2) for X in (U, V))
    hessian = (a * P - b * Q) @ P.conj().transpose(0, 2, 1) + (a * Q - b * P) @ Q.conj().transpose(0, 2, 1)
    return gradient, hessian.real - p * gradient[:, :, None] * gradient[:, None, :]


def _weights(sigma: Array, p: Array | float) -> Array:
    """σᵢᵖ / Σ σⱼᵖ."""
    terms = ((sigma + 1e-300) / (sigma[:, :1] + 1e-300)) ** p
    return terms / terms.sum(axis=1, keepdims=True)


def _log_norm(sigma: Array, p: float) -> Array:
    return np.log(sigma[:, 0] + 1e-300) - np.log(_weights(sigma, p)[:, 0]) / p
