"""The natural size of each gain, from the plant's transfer function."""

import numpy as np

from lsopt.model.matrices import Array, dense
from lsopt.model.plant import Plant

LEADING_MODES = 6
"""How many of the rightmost modes set the time scale."""

INTEGRATOR = 1e-7
"""A mode this much slower than the fastest is taken for zero, which has no time scale."""

PROBES = np.array([0.3 + 0.3j, 0.5 + 1j, 1 + 3j])
"""Where G is sampled: right of every mode, in units of the time scale."""

WEAKEST_PATH = 1e-2
"""The least share of the strongest path that every input is taken to have to every output."""

SWEEPS = 30


def time_scale(modes: Array) -> float | None:
    """The typical rate of the first few modes; None if all are integrators."""
    sizes = np.abs(modes)
    sizes = sizes[sizes > INTEGRATOR * sizes.max(initial=0)][:LEADING_MODES]
    return float(np.exp(np.log(sizes).mean())) if sizes.size else None


def gain_scales(plant: Plant, order: int) -> Array:
    """Return, for a small plant with E = I, the size at which each entry of K moves the leading modes.

    The loop begins to act where |K G(s)| ≈ 1 for s near those modes. The result follows a change of the
    units of time, of an input or of an output.
    """
    A = dense(plant.A) - (plant.dt is not None) * np.eye(plant.states)  # In discrete time, a step's change.
    modes = np.linalg.eigvals(A)
    rate = time_scale(modes[np.argsort(-modes.real)]) or float(np.abs(A).max()) or 1.0
    points = max(modes.real.max(), 0) + rate * PROBES
    resolvents = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    driven, seen = resolvents @ plant.B, plant.C @ resolvents
    inputs, outputs = _reciprocal(_rms(driven, (0, 1))), _reciprocal(_rms(seen, (0, 2)) * rate)
    G = outputs[:, None] * _rms(plant.C @ driven, 0) * inputs
    # Zeros in G, such as those between decoupled subsystems, would let the sizes drift apart without limit.
    G = np.maximum(G, WEAKEST_PATH * G.max() or 1.0)
    by_input = np.ones(plant.inputs)
    for _ in range(SWEEPS):  # Sinkhorn's iteration: rows and columns of the scaled G get unit mean square.
        by_output = 1 / _rms(G * by_input, 1)
        by_input = 1 / _rms(G.T * by_output, 1)
    inputs, outputs = inputs * by_input, outputs * by_output
    # The controller's states have no units of their own; this choice gives its B and C the same size.
    state = np.sqrt(np.exp(np.log(inputs).mean() - np.log(outputs).mean()) * rate)
    rows = np.concatenate([inputs, np.full(order, state)])
    columns = np.concatenate([outputs, np.full(order, rate / state)])
    return np.outer(rows, columns)


def _rms(entries: Array, axis: int | tuple[int, int]) -> Array:
    return np.sqrt((np.abs(entries) ** 2).mean(axis=axis))


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)
