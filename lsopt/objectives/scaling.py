"""The natural size of each gain, from the plant's transfer function."""

import numpy as np

from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant


def gain_scales(plant: Plant, order: int) -> Array:
    """Return, for a small plant with E = I, the size at which each entry of K moves the leading modes.

    The loop begins to act where |K G(s)| ≈ 1 for s near those modes. The result follows a change of the
    units of time, of an input or of an output.
    """
    A = dense(plant.A)
    modes = np.linalg.eigvals(A)
    sizes = np.abs(modes[np.argsort(-modes.real)])
    sizes = sizes[sizes > 1e-7 * sizes.max()][:6]
    rate = float(np.exp(np.log(sizes).mean())) if sizes.size else float(np.abs(A).max()) or 1.0
    points = max(modes.real.max(), 0) + rate * np.array([0.3 + 0.3j, 0.5 + 1j, 1 + 3j])
    G = np.array([plant.C @ np.linalg.solve(s * np.eye(len(A)) - A, plant.B) for s in points])
    G = np.sqrt((np.abs(G) ** 2).mean(axis=0))
    outputs, inputs = np.ones(plant.outputs), np.ones(plant.inputs)
    for _ in range(30):  # Sinkhorn's iteration: rows and columns of the scaled G get unit mean square.
        outputs = _reciprocal(np.sqrt(((G * inputs) ** 2).mean(axis=1)))
        inputs = _reciprocal(np.sqrt(((G.T * outputs) ** 2).mean(axis=1)))
    # The controller's states have no units of their own; this choice gives its B and C the same size.
    state = np.sqrt(np.exp(np.log(inputs).mean() - np.log(outputs).mean()) * rate)
    rows = np.concatenate([inputs, np.full(order, state)])
    columns = np.concatenate([outputs, np.full(order, rate / state)])
    return np.outer(rows, columns)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)
