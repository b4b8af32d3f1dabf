"""Disk margins by other means than lsopt's."""

import numpy as np
import pytest
from scipy import sparse


def swept_margin(plant, controller, frequencies):
    """From dense solves and SLICOT's μ. It is never below the true margin."""
    ab13md = pytest.importorskip("slycot").ab13md
    ones, heights = np.ones(plant.inputs, int), []
    A, E = (sparse.csr_array(np.eye(plant.states) if M is None else M).toarray() for M in (plant.A, plant.E))
    for s in 1j * frequencies if plant.dt is None else np.exp(1j * frequencies * plant.dt):
        delta = s * E - A - sum(delay.A * np.exp(-s * delay.tau) for delay in plant.delays)
        G = plant.C @ np.linalg.solve(delta, plant.B) + plant.D
        G = G if plant.input_delay is None else G * np.exp(-s * plant.input_delay)
        c = controller
        K = c.D + c.C @ np.linalg.solve(s * np.eye(c.order) - c.A, c.B)
        heights.append(ab13md(np.linalg.inv(np.diag(ones) - K @ G) - np.diag(ones) / 2, ones, 2 * ones)[0])
    return 1 / max(heights)
