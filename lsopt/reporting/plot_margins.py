"""The Nyquist curve, with the disk that it is known to avoid."""

import math

import numpy as np
from matplotlib.patches import Circle
from scipy.optimize import linear_sum_assignment

from lsopt.model.margins import WIDEST
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.norms.disk import at_inputs, resolving_grid, responses, with_ports_only
from lsopt.norms.sweep import distinct
from lsopt.reporting.canvas import BAD_FILL, BLUE, GREY, RED, Drawn, new_axes
from lsopt.reporting.markup import number
from lsopt.reporting.models import model_of
from lsopt.reporting.snapshot import Snapshot

MAX_PLANTS, MAX_POINTS = 6, 1500

LONGEST = 12.0
"""A disk that reaches further left than this is cut off, so that the unit circle stays in view."""


def draw_nyquist(shot: Snapshot) -> Drawn:
    disk = min(shot.facts["margins"]["disk"], WIDEST * (1 - 1e-4))
    near, far = (WIDEST - disk) / (WIDEST + disk), (WIDEST + disk) / (WIDEST - disk)
    each = [model_of(shot, i) for i in range(min(len(shot.problem.plants), MAX_PLANTS))]
    axes, width = new_axes("real part", "imaginary part"), min(far, LONGEST) + 2.6
    for i, model in enumerate(each):
        loci = _loci(model.plant, shot.K)
        loci[np.abs(loci) > 20 * width] = math.nan  # A line through a pole would cross the picture.
        lines = axes.plot(loci.real, loci.imag, color=BLUE)
        axes.plot(loci.real, -loci.imag, color=BLUE, lw=0.7, alpha=0.35)
        lines[0].set_label("_" * (i > 0) + "ω > 0")
    name = f"disk margin {number(shot.facts['margins']['disk'], 3)}"
    axes.add_patch(Circle((-(near + far) / 2, 0), (far - near) / 2, fc=BAD_FILL, ec=RED, label=name))
    axes.add_patch(Circle((0, 0), 1, fill=False, ec=GREY, ls=":"))
    axes.plot([-1], [0], "+", color=RED)
    axes.set(xlim=(1.6 - width, 1.6), ylim=(-width / 3, width / 3), aspect="equal")
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    subject = (
        "The loop gain −K G" if shot.problem.plant.inputs == 1 else "The eigenvalues of the loop gain −K G"
    )
    several = " Inputs that change separately may do more harm, so the curves need not touch it."
    return axes, (
        f"{subject} along the frequency axis, and the disk around −1 that the margin keeps clear."
        f"{several * (shot.problem.plant.inputs > 1)}{max(model.remark for model in each)}"
    )


def _loci(plant: Plant, K: Array) -> Array:
    """A column for each eigenvalue of −L = S⁻¹ − I, followed from one frequency to the next."""
    loop = at_inputs(with_ports_only(plant, len(K) - plant.inputs).closed(K), K, plant.inputs)
    grid = resolving_grid(loop, np.empty(0), plant.zero_modes > 0)[1:MAX_POINTS]
    grid = grid[np.isfinite(grid)]
    grid = distinct(
        np.interp(np.arange(0, grid.size - 1, max(0.2, grid.size / MAX_POINTS)), range(grid.size), grid)
    )
    values = np.linalg.eigvals(responses(loop, grid))
    for i in range(1, len(values)):
        values[i] = values[i, linear_sum_assignment(np.abs(values[i - 1, :, None] - values[i]))[1]]
    return 1 / (values + 0.5) - 1
