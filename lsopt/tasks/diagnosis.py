"""Why a design went no further."""

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant
from lsopt.model.results import Obstacle
from lsopt.tasks.hautus import lost_ranks

UNCOUPLED = 1e-9
"""A mode whose eigenvector makes a smaller cosine with every input, or every output, is out of reach."""

SAME = 1e-6
"""The relative distance within which two computed eigenvalues are taken for one."""

APART = 100.0
"""An eigenvalue is simple if the next one is this many error estimates away. In a cluster it is a few."""

LIMITING = 1e-3
"""A fixed mode within this share of the abscissa limits the design, since a search resolves no more."""

INFINITE, VANISHED = 1e9, 1e-3
"""So many times beyond its unstable poles, a G that has fallen to this share counts as strictly proper."""

UNMOVED = 0.9
"""A real mode that the best design has moved by less than this share of itself is still the obstacle."""

MAX_RANK_TESTS = 8


def find_obstacle(
    plant: Plant, sizes: tuple[Array, Array], open_loop: Modes, closed: Modes, order: int, on_bound: bool
) -> Obstacle | None:
    """Name the mode that keeps the loop from being stable, or that no feedback can move from its abscissa.

    `sizes` are the lengths of the columns of B and the rows of C, in the states of the open loop's modes.
    """
    if fixed := _find_fixed_mode(plant, sizes, open_loop, closed):
        return fixed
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


def with_trapped_mode(obstacle: Obstacle, model: Plant, open_loop: Modes, free: Array) -> Obstacle:
    """Name a real unstable mode that a static gain, with the entries `free`, fails to take across zero.

    det(I − K G(s)) is 1 at infinity. So the number of real eigenvalues right of the origin keeps its parity
    until det(I − K G(0)) < 0, which takes ρ(|K| |G(0)|) > 1. With G(0) = 0 this is the interlacing property
    of Youla, Bongiorno and Lu.
    """
    poles = open_loop.values[(open_loop.values.imag == 0) & (open_loop.values.real > 0)].real
    if poles.size % 2 == 0 or open_loop.discrete or open_loop.line > 0:
        return obstacle
    A, E = dense(model.A), np.eye(model.states) if model.E is None else dense(model.E)
    try:
        origin, near, far = (
            np.abs(model.C @ np.linalg.solve(s * E - A, model.B) + model.D)
            for s in (0, poles[-1] / 2, INFINITE * poles[0])
        )
    except np.linalg.LinAlgError:
        return obstacle
    if not far.max() < VANISHED * near.max():
        return obstacle
    remedies = "try --order 1, which allows an unstable controller, or add an output with a"
    if (response := np.abs(np.linalg.eigvals(free @ origin)).max()) < SAME * near.max():
        advice = (
            "The transfer function is zero at s = 0, so no static gain can take it across the origin:"
            f" {remedies} steady-state response."
        )
    elif obstacle.eigenvalue is not None and abs(obstacle.eigenvalue - poles[-1]) < UNMOVED * poles[-1]:
        advice = (
            "A static gain can move this real mode only across the origin. That takes det(I − K G(0)) < 0,"
            f" and so gains of at least {1 / response:.3g}, at which the search found no stable loop:"
            f" {remedies} stronger steady-state response, or allow larger gains."
        )
    else:
        return obstacle
    return Obstacle(eigenvalue=complex(poles[-1]), controllable=True, observable=True, advice=advice)


def _find_fixed_mode(
    plant: Plant, sizes: tuple[Array, Array], open_loop: Modes, closed: Modes
) -> Obstacle | None:
    """By the eigenvectors of a simple eigenvalue, and by the rank test at any other."""
    values, leads = open_loop.values, open_loop.leads(open_loop.values)
    origin = 1.0 if open_loop.discrete else 0.0  # Where the slow modes gather.
    tolerance = SAME * np.abs(values[:6] - origin).max(initial=0)
    reached = min(closed.abscissa, 0.0)
    margin = tolerance + LIMITING * abs(reached)
    blur = min(closed.error or 0.0, 0.1 * abs(reached))
    tested: list[complex] = []
    for i in np.flatnonzero(leads >= reached - margin - blur):
        value, condition = complex(values[i]), open_loop.conditions[i]
        distances = np.abs(values - value)
        distances[i] = 2 * value.imag or np.inf
        reach = max(tolerance, APART * open_loop.errors[i]) if np.isfinite(condition) else tolerance
        if np.isfinite(condition) and distances.min() > reach:
            controllable = _couples(open_loop.inputs[i] / condition, sizes[0])
            observable = _couples(open_loop.outputs[i], sizes[1])
        else:
            # A mode that is fixed is the closed loop's too, so it cannot lie right of its abscissa.
            has_moved = leads[i] > closed.abscissa + margin + reach
            is_tested = any(abs(value - other) <= tolerance for other in tested)
            if has_moved or is_tested or len(tested) == MAX_RANK_TESTS:
                continue
            tested.append(value)
            spacing = distances[(distances > reach) & np.isfinite(distances)]
            lost = lost_ranks(plant, value, float(spacing.min()) if spacing.size else 0.0)
            controllable, observable = (point is None for point in lost)
            value = next((point for point in lost if point is not None), value)
            value = complex(value.real, abs(value.imag) if abs(value.imag) > SAME * abs(value) else 0.0)
        if not (controllable and observable):
            missing = ["an input that excites it"] * (not controllable)
            missing += ["an output that measures it"] * (not observable)
            advice = f"No controller can move it: the plant needs {' and '.join(missing)}."
            return Obstacle(eigenvalue=value, controllable=controllable, observable=observable, advice=advice)
    return None


def _couples(row: Array, lengths: Array) -> bool:
    """Whether a unit eigenvector with these couplings to the channels is within their reach."""
    return row.size == 0 or bool(np.linalg.norm(row / np.where(lengths > 0, lengths, 1)) > UNCOUPLED)
