"""What it would cost to factor a sparse matrix, estimated from its graph."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.bordered import border_of
from lsopt.model.matrices import Array, Matrix

SMALL = 20_000
"""Any factorization of this order is cheap."""

HEAVY = 60_000
"""The work for each unknown at which a multifrontal solver overtakes a plain one, with its 300 solves."""

SLOWER = 200_000
"""That beyond which two factorizations cost more than multigrid adds to 400 solves."""

MESH = 8.0
"""Levels that are this much wider than a cube's are those of a network, and say little about its
separators."""

BYTES = 100.0
"""Of the factors, for each entry of a separator's square. It is fitted to MUMPS on cubes."""


class Fill(NamedTuple):
    work: float
    """The operations for each unknown, but for a constant."""
    nbytes: float


def fill_of(M: Matrix) -> Fill:
    """Separators dominate nested dissection, and the levels of a breadth-first search show their width w.

    One costs w³. A long body has one for each piece that is as long as it is wide.
    """
    if M.shape[0] < SMALL:
        return Fill(0.0, 0.0)
    graph = abs(sparse.csr_array(M))
    if (is_full := border_of(graph)).any():
        graph = graph[~is_full][:, ~is_full]
    levels = csgraph.dijkstra(graph, directed=False, indices=0, unweighted=True)
    return fill_of_levels(np.bincount(levels[np.isfinite(levels)].astype(int)), M.shape[0])


def fill_of_levels(widths: Array, n: int) -> Fill:
    width, piece = float(widths.max()), float(widths[: np.argmax(widths >= 0.9 * widths.max()) + 1].sum())
    if width > MESH * piece ** (2 / 3):
        return Fill(min(width**3 / piece, SLOWER), 0.0)
    return Fill(width**3 / piece, BYTES * width**2 * n / piece)
