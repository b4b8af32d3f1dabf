"""Design a controller for the gallery's cylinder wake, and draw the README's picture as wake.png."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import sparse
from scipy.sparse import linalg

import lsopt
from lsopt.problems import wake
from lsopt.reporting.canvas import BAD_FILL, BLUE, GREY, INK, ORANGE, RED, styled

GRID, REYNOLDS = 32, 60
DURATION, STEPS = 32, 250
SHIFT, COUNT = 0.76j, 28
"""The picture shows the eigenvalues nearest the frequency at which vortices shed."""


def closed(plant, gain):
    """The loop's pencil. The input is an unknown of its own, which keeps the matrices sparse."""
    A = sparse.block_array([[plant.A, plant.B], [gain @ plant.C, -np.eye(1)]], format="csc")
    return A, sparse.block_diag([plant.E, [[0]]], format="csc")


def modes(A, E):
    factors = linalg.splu(A - SHIFT * E)
    inverse = linalg.LinearOperator(A.shape, lambda x: factors.solve(E @ x), dtype=complex)
    values, vectors = linalg.eigs(inverse, COUNT, v0=np.ones(A.shape[0]), tol=1e-8)
    return SHIFT + 1 / values, vectors


def evolved(A, E, state):
    """By the trapezoidal rule."""
    step = linalg.splu(E - A * (DURATION / STEPS / 2))
    for _ in range(STEPS):
        state = 2 * step.solve(E @ state) - state
    return state[:-1]


def draw(plant, gain):
    loops = closed(plant, 0 * gain), closed(plant, gain)
    (before, shapes), (after, _) = (modes(*loop) for loop in loops)
    disturbance = shapes[:, before.real.argmax()].real
    flow = wake._Flow(*wake._polar_mesh(GRID))
    fields = np.zeros((2, flow.mass.shape[0]))
    fields[:, flow.free] = [evolved(*loop, disturbance) for loop in loops]
    across = fields[:, flow.nodes : 2 * flow.nodes]
    levels = np.linspace(-0.9, 0.9, 28) * abs(across).max()

    figure = Figure((8.6, 3.3), layout="constrained")
    axes = figure.subplot_mosaic("eo;ec", width_ratios=[1, 1.75])
    titles = "Open loop: a disturbance grows", "Closed loop: it washes out (▲ forces, ● sensors)"
    for own, field, title in zip((axes["o"], axes["c"]), across, titles, strict=True):
        own.tricontourf(*flow.basis.doflocs, field, levels, cmap="RdBu", extend="both")
        own.add_patch(Circle((0, 0), 0.5, color=GREY))
        own.set(xlim=(-2, 18), ylim=(-2.7, 2.7), aspect="equal", title=title)
        own.set_axis_off()
    axes["c"].plot(*np.transpose(wake.ACTUATORS), "^", color=INK, markersize=4)
    axes["c"].plot(*np.transpose(wake.SENSORS), "o", color=INK, markersize=3)
    plane, reach = axes["e"], min(abs(own - SHIFT).max() for own in (before, after))
    plane.axvspan(0, 1, color=BAD_FILL, zorder=0)
    plane.text(0.97, 0.96, "unstable", color=RED, ha="right", va="top", transform=plane.transAxes)
    plane.plot(before.real, before.imag, "o", color=ORANGE, fillstyle="none", label="open loop")
    plane.plot(after.real, after.imag, "x", color=BLUE, label="closed loop")
    half = 0.7 * reach  # None is missing from this square.
    plane.set(xlim=(-half, 0.08), ylim=(SHIFT.imag - half, SHIFT.imag + half))
    plane.set(xlabel="growth rate", ylabel="frequency", title="Eigenvalues")
    plane.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    plant = wake.wake(GRID, REYNOLDS)
    result = lsopt.stabilize(plant, target=-0.05, max_gain=10, progress=True)
    print(result.stable, result.check, result.abscissa, result.controller.D)
    with styled():
        draw(plant, result.controller.D).savefig("wake.png", dpi=120)
