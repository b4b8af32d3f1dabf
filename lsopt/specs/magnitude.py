"""The magnitude of a frequency response, between curves that are straight on logarithmic axes."""

import math

import numpy as np

from lsopt.model.errors import LsoptError
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.model.plant import Plant
from lsopt.model.spec import Measure, Spec
from lsopt.norms.sweep import delay_grid, grid_for
from lsopt.specs.curves import Piece, local_maxima, pieces_of
from lsopt.specs.response import Channel, Response
from lsopt.specs.variables import Variables

PER_DECADE, FINE = 12, 300
"""Points in a decade of the search, and of the check, beside those that follow the poles and the delays."""

ZOOMS, ZOOM = 6, np.linspace(0, 1, 11)


class Magnitude:
    def __init__(self, spec: Spec, plant: Plant, variables: Variables) -> None:
        self.channel = Channel(spec, plant, variables)
        self.pieces = [Piece(*np.log(piece)) for piece in pieces_of(spec.good, spec.bad)]

    def evaluate(self, x: Array) -> Surfaces:
        try:
            response = Response(self.channel, x)
            frequencies, sizes, good, bad = self._peaks(response, PER_DECADE, x.size + 2)
            slopes = np.nan_to_num(sizes[:, None] * response.log_gradients(frequencies).real)
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        return Surfaces.joined([Surfaces((sizes - good) / (bad - good), slopes / (bad - good)[:, None])])

    def measure(self, x: Array) -> Measure:
        frequencies, sizes, good, bad = self._peaks(Response(self.channel, x), FINE, 10)
        i = np.argmax((sizes - good) / (bad - good))
        return Measure(
            float(sizes[i]), float(good[i]), float(bad[i]), "sweep", (("frequency", float(frequencies[i])),)
        )

    def _peaks(self, response: Response, density: int, count: int) -> Array:
        """The frequency, the magnitude, and the good and bad values at each piece's worst points."""
        loop, highest = response.loop, math.exp(self.pieces[-1].points[1])
        resolving = grid_for(loop)
        resolving = delay_grid(loop, resolving, highest) if loop.channels.size else resolving
        logs = np.log(resolving[(resolving > 0) & (resolving < highest)])
        return np.hstack([_worst_points(response, piece, logs, density, count) for piece in self.pieces])


def _worst_points(response: Response, piece: Piece, resolving: Array, density: int, count: int) -> Array:
    def figures(logs: Array) -> tuple[Array, Array]:
        (good, bad), sizes = np.exp(piece.at(logs)), np.abs(response(np.exp(logs)))
        return (sizes - good) / (bad - good), np.array([np.exp(logs), sizes, good, bad])

    low, high = piece.points
    grid = np.linspace(low, high, math.ceil(density * (high - low) / math.log(10)) + 2)
    grid = np.union1d(grid, resolving[(resolving > low) & (resolving < high)])
    tops = local_maxima(figures(grid)[0], count)
    left, right = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, grid.size - 1)]
    for _ in range(ZOOMS):
        trials = left[:, None] + (right - left)[:, None] * ZOOM
        best, rows = figures(trials.ravel())[0].reshape(trials.shape).argmax(axis=1), np.arange(tops.size)
        left, right = trials[rows, np.maximum(best - 1, 0)], trials[rows, np.minimum(best + 1, ZOOM.size - 1)]
    return figures(trials[rows, best])[1]
