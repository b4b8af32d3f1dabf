"""The Hamiltonian test of Boyd and Balakrishnan, and of Bruinsma and Steinbuch.

γ is a singular value of C (iω − A)⁻¹B + D exactly if iω is an eigenvalue of a Hamiltonian matrix. So a level
just above the highest known peak either shows that there is no higher one, or brackets it.
"""

import numpy as np
from scipy import linalg

from lsopt.model.matrices import Array
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.sweep import NEAR_ACTIVE, WIDE, Sweep, distinct, gains_on, sweep

MARGIN = 1e-9
"""The level lies this much above the peak."""

NEARLY_IMAGINARY = 1e-4
"""Rounding moves the crossings off the axis. A false one costs only an evaluation, so this is generous."""

CROSSING_NOISE = 1e-8
"""Near a peak two crossings meet, and rounding moves them off the axis by about √ε of ‖A‖."""

MAX_LEVELS, FEW_SUSPECTS = 30, 20


def highest_peak(
    loop: ClosedLoop, found: Sweep, line: float = 0.0, rational: ClosedLoop | None = None
) -> Sweep:
    """Add to `found` the peaks that it has missed. For a loop with delays, the test runs on `rational`."""
    for _ in range(MAX_LEVELS):
        top = found.heights[0]
        suspects = crossings(rational or loop, top * (1 + MARGIN), line) if top > 0 else np.empty(0)
        if suspects.size == 0:
            break
        edges = np.append(0, suspects)
        grid = np.concatenate([edges, (edges[:-1] + edges[1:]) / 2, [2 * edges[-1]]])
        more = sweep(loop, _promising(loop, distinct(grid), line, top), line, modal=False)
        if not more.heights[0] > top * (1 + MARGIN):
            break
        frequencies, heights = (np.append(a, b) for a, b in zip(more[:2], found[:2], strict=True))
        order = np.argsort(-heights, kind="stable")
        found = found._replace(frequencies=frequencies[order], heights=heights[order])
    return found


def _promising(loop: ClosedLoop, grid: Array, line: float, top: float) -> Array:
    """The points worth a linear solve. In a stiff or lightly damped loop, every pole is a suspect."""
    if grid.size <= FEW_SUSPECTS or loop.residues() is None or min(loop.D[loop.z, loop.w].shape) > WIDE:
        return grid
    high = gains_on(loop, grid, line) >= NEAR_ACTIVE * top
    high[0] = True
    return grid[np.convolve(high, np.ones(3), "same") > 0]


def crossings(loop: ClosedLoop, level: float, line: float = 0.0) -> Array:
    """The sorted frequencies at which a singular value of a loop without delays may equal the level."""
    A = loop.A - line * np.eye(len(loop.A))
    B, C, D = loop.B[:, loop.w], loop.C[loop.z], loop.D[loop.z, loop.w] / level
    if not (B.any() and C.any()):
        return np.empty(0)
    tilt = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    B, C = B * tilt / np.sqrt(level), C / tilt / np.sqrt(level)
    H, into, out_of = linalg.block_diag(A, -A.T), linalg.block_diag(B, -C.T), linalg.block_diag(C, B.T)
    z, w = D.shape
    inner = np.block([[D, -np.eye(z)], [-np.eye(w), D.T]])
    if D.any() and np.linalg.norm(D, 2) > 0.999:  # Eliminating the signals would divide by 1 − ‖D‖².
        mass = linalg.block_diag(np.eye(len(H)), 0 * inner)
        values = linalg.eigvals(np.block([[H, into], [out_of, inner]]), mass)
        values = values[np.isfinite(values)]
    else:
        values = linalg.eigvals(H - into @ np.linalg.solve(inner, out_of), overwrite_a=True)
    noise = CROSSING_NOISE * np.linalg.norm(A, 1)
    near = (np.abs(values.real) <= NEARLY_IMAGINARY * np.abs(values) + noise) & (values.imag > 0)
    return np.unique(values.imag[near])
