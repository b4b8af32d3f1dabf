"""The small subspace on which a plant of moderate size, or the projection of a large one, is searched."""

import math

import numpy as np

from lsopt.eigen.group import Group, real_parts
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.norms.interpolation import NUDGE, point_of
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.quantity import Reading
from lsopt.norms.states import driven, leading_directions

PER_DECADE, MAX_SAMPLES, MAX_RESONANCES, MAX_PEAKS = 2, 24, 30, 4
NEGLIGIBLE = 1e-5


def grown_for_search(
    plant: Plant, K: Array, loop: ClosedLoop, basis: Array, reading: Reading, *, count: int, peaked: bool
) -> Array:
    """Extend the basis by the states at the reading's peaks, and by `count` that best fit the whole axis.

    `loop` is the plant under the gain K in continuous time. If it is not `peaked`, the states are those that
    decide the gradient of the H2 norm.
    """
    poles, group = loop.poles - reading.line, Group()
    sizes = np.maximum(np.abs(poles), 1e-12 * np.abs(poles).max())
    nudge = NUDGE * float(sizes.min())

    def states(frequency: float, exact: bool) -> list[Array]:
        sides = driven(plant, None, K, point_of(frequency, reading.line, plant.dt), nudge)
        injected = [side.injected() for side in sides]
        inputs = leading_directions(sides, exact)[:2] if peaked else [z.conj() for _, z in injected[::-1]]
        disturbed = [side.disturbed(w)[0] for side, w in zip(sides, inputs, strict=True)]
        return [*disturbed, *(x[:, [j]] for x, _ in injected for j in range(x.shape[1]))]

    for frequency in reading.frequencies[np.isfinite(reading.frequencies)][:MAX_PEAKS]:
        leading = np.hstack([X[:, :1] for X in states(frequency, True)[:2]])
        basis = np.hstack([basis, group.complement(basis, real_parts(group.normalized(leading)), NEGLIGIBLE)])
    samples = [states(frequency, False) for frequency in _frequencies(loop, poles, sizes)]
    # Each kind of response counts alike, and within one, a frequency by the root of its share.
    lengths = np.array([[np.linalg.norm(X) for X in sample] for sample in samples])
    weights = 1 / np.maximum(np.sqrt(lengths * lengths.max(axis=0)), 1e-300)
    weighted = [
        X * weight
        for sample, row in zip(samples, weights, strict=True)
        for X, weight in zip(sample, row, strict=True)
    ]
    U, strengths, _ = np.linalg.svd(
        group.project_out(basis, real_parts(np.hstack(weighted))), full_matrices=False
    )
    return np.hstack([basis, group.complement(basis, U[:, strengths > NEGLIGIBLE][:, :count], 0.5)])


def _frequencies(loop: ClosedLoop, poles: Array, sizes: Array) -> Array:
    """A coarse grid, and the strongest resonances."""
    count = min(math.ceil(PER_DECADE * math.log10(sizes.max() / sizes.min())) + 2, MAX_SAMPLES)
    residues = loop.residues()
    heights = (1.0 if residues is None else residues) / np.maximum(np.abs(poles.real), 1e-300)
    resonant = np.flatnonzero(poles.imag > 3 * np.abs(poles.real))
    strongest = resonant[np.argsort(-heights[resonant], kind="stable")[:MAX_RESONANCES]]
    return np.concatenate([[0], np.geomspace(sizes.min(), sizes.max(), count), poles.imag[strongest]])
