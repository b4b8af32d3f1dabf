"""Why a design went no further."""

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant
from lsopt.model.results import Obstacle

UNCOUPLED = 1e-9
"""A mode whose eigenvector makes a smaller cosine with every input, or every output, is out of reach."""

SAME = 1e-6
"""The relative distance within which two computed eigenvalues are taken for one."""


def find_obstacle(
    sizes: tuple[Array, Array], open_loop: Modes, closed: Modes, order: int, on_bound: bool
) -> Obstacle | None:
    """Name the mode that keeps the loop from being stable, or that no feedback can move from its abscissa.

    This is the test of Popov, Belevitch and Hautus on the open loop's eigenvectors. `sizes` are the lengths
    of the columns of B and the rows of C.
    """
    origin = 1.0 if open_loop.discrete else 0.0  # Where the slow modes gather.
    tolerance = SAME * np.abs(open_loop.values[:6] - origin).max(initial=0)
    limit = min(closed.abscissa, 0.0) - tolerance - 1e-3 * abs(min(closed.abscissa, 0.0))
    for value in open_loop.values[open_loop.leads(open_loop.values) >= limit]:
        same = (np.abs(open_loop.values - value) <= tolerance) & np.isfinite(open_loop.conditions)
        conditions = open_loop.conditions[same]
        # The computed eigenvectors of a defective eigenvalue are parallel, and stand for just one.
        count = 1 if conditions.max(initial=0) > 1 / SAME else conditions.size
        controllable = _couples(open_loop.inputs[same] / conditions[:, None], sizes[0], count)
        observable = _couples(open_loop.outputs[same], sizes[1], count)
        if not (controllable and observable):
            missing = ["an input that excites it"] * (not controllable)
            missing += ["an output that measures it"] * (not observable)
            advice = f"No controller can move it: the plant needs {' and '.join(missing)}."
            return Obstacle(
                eigenvalue=complex(value), controllable=controllable, observable=observable, advice=advice
            )
    if closed.stable is not False:
        return None
    if closed.abscissa == closed.chain:
        advice = "It is the strong abscissa of a chain of neutral roots, which only a direct gain can move."
        return Obstacle(
            eigenvalue=complex(closed.abscissa), controllable=True, observable=True, advice=advice
        )
    remedies = ["a larger --max-gain, since a gain is on its bound"] * on_bound
    remedies += [f"--order {order + 1}", "more --starts"]
    advice = f"Feedback reaches it, but this controller is not enough: try {', or '.join(remedies)}."
    return Obstacle(eigenvalue=complex(closed.values[0]), controllable=True, observable=True, advice=advice)


def find_trapped_mode(model: Plant, open_loop: Modes) -> Obstacle | None:
    """A real unstable mode that no static gain can take across the origin, where G(s) has a zero.

    det(I − K G(s)) is 1 both at that zero and at infinity, so the number of real eigenvalues between them
    keeps its parity: the interlacing property of Youla, Bongiorno and Lu.
    """
    poles = open_loop.values[(open_loop.values.imag == 0) & (open_loop.values.real > 0)].real
    if poles.size % 2 == 0 or open_loop.discrete or open_loop.line > 0:
        return None
    A, E = dense(model.A), np.eye(model.states) if model.E is None else dense(model.E)
    try:
        origin, near, far = (
            np.linalg.norm(model.C @ np.linalg.solve(s * E - A, model.B) + model.D)
            for s in (0, poles[-1] / 2, 1e9 * poles[0])
        )
    except np.linalg.LinAlgError:
        return None
    if not (origin < SAME * near and far < 1e-3 * near):
        return None
    advice = (
        "The transfer function is zero at s = 0, so no static gain can take it across the origin: try"
        " --order 1, which allows an unstable controller, or add an output with a steady-state response."
    )
    return Obstacle(eigenvalue=complex(poles[-1]), controllable=True, observable=True, advice=advice)


def _couples(rows: Array, lengths: Array, rank: int) -> bool:
    """Whether the couplings of an eigenvalue's unit vectors to the channels have the given rank."""
    if rows.size == 0:
        return True
    cosines = rows / np.where(lengths > 0, lengths, 1)
    return bool((np.linalg.svd(cosines, compute_uv=False) > UNCOUPLED).sum() >= rank)
