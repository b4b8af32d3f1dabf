"""Roots at zero by design that stay in a plant, because its delayed terms only cancel in their sum.

In x' = −D x + W x(t − τ) with D·1 = W·1, dividing out the root leaves a distributed delay. So such roots,
which have been confirmed and counted, are found with the others and then struck from the list.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.eigen.verdict import SAFETY, verdict
from lsopt.model.matrices import dense
from lsopt.model.plant import Plant

NEAR = 1e-4
"""A computed root further from zero than this, over the longest delay, is not one of them. Rounding scatters
a multiple root, and the collocation of a large plant moves it."""

FAINT = 1e-3
"""A model's mode is one of them only if its relative residual and coupling are below this."""


def without_zero_roots(modes: Modes, count: int, longest: float) -> Modes:
    """Without the `count` roots nearest to zero, and judged anew. Unchanged if they are not in the list."""
    nearest = np.argsort(np.abs(modes.values), kind="stable")
    totals = np.cumsum(1 + (modes.values[nearest].imag > 0))
    struck = nearest[totals <= count]
    if count not in totals or (scatter := float(np.abs(modes.values[struck]).max())) > NEAR / longest:
        return modes
    fields = ("values", "inputs", "outputs", "conditions", "errors")
    kept: dict[str, Any] = {name: np.delete(getattr(modes, name), struck, axis=0) for name in fields}
    rest = replace(modes, **kept)
    if modes.check == "none":
        return replace(rest, stable=None)
    complete = rest.line < 0 and (rest.chain is None or rest.chain < -NEAR / longest)
    if rest.values.size == 0:
        return replace(rest, stable=complete or None)
    # A root that is no further from zero than those struck might have been struck in their place.
    errors = np.where(np.abs(rest.values) < SAFETY * scatter, np.maximum(rest.errors, scatter), rest.errors)
    # Left of the line, the sparse search lists roots whose left vectors it has not sought.
    counts = np.isfinite(errors) | (rest.values.real >= min(rest.line, rest.values[0].real))
    error, stable = verdict(rest.values[counts], errors[counts], lambda _: False, complete=complete)
    stable = False if rest.chain is not None and rest.chain >= 0 else stable
    return replace(rest, stable=stable, error=error, check=rest.check if error < np.inf else "none")


def without_zero_modes(model: Plant, count: int) -> Plant:
    """For a search: a small model with E = I, which has those roots only as nearly as it has its delays."""
    A, B, C = dense(model.A), model.B, model.C
    for _ in range(min(count, len(A) - 1)):
        size = np.linalg.norm(A, axis=1).min(where=A.any(axis=1), initial=np.inf)
        tests = [
            np.linalg.svd(np.vstack([M / size, N / np.linalg.norm(N, axis=1, keepdims=True).clip(1e-300)]))
            for M, N in ((A, C), (A.T, B.T))
        ]
        _, values, directions = min(tests, key=lambda test: test[1][-1])
        if values[-1] < FAINT:
            Q = directions[:-1]
            A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    return Plant(A, B, C, model.D)
