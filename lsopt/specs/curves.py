"""The curves of a functional specification, as straight pieces."""

from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.spec import UNBOUNDED


class Piece(NamedTuple):
    """One side of the band between two points. Each field holds the values at both."""

    points: Array
    good: Array
    bad: Array

    def at(self, points: Array) -> tuple[Array, Array]:
        return np.interp(points, self.points, self.good), np.interp(points, self.points, self.bad)


def pieces_of(good: Array, bad: Array) -> list[Piece]:
    """From rows [point, lower, upper]. A side that is infinite at either end bounds nothing there."""
    return [
        Piece(good[i : i + 2, 0], good[i : i + 2, side], bad[i : i + 2, side])
        for i in np.flatnonzero(np.diff(good[:, 0]) > 0)
        for side in (1, 2)
        if (np.abs(good[i : i + 2, side]) < UNBOUNDED).all()
    ]


def local_maxima(values: Array, count: int) -> Array:
    """The indices of the highest few, those at the ends included."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return tops[np.argsort(-values[tops], kind="stable")[:count]]
