"""The strongly connected parts of a closed loop, whose spectra together are the loop's.

In a cascade of like stages, rounding in the whole matrix scatters the repeated eigenvalue over a wide circle.
Each stage alone has it exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.eigen.matching import matched_rows
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

BATCH = 24
"""Parts without feedback are solved side by side up to about so many states, which spares calls."""


@dataclass(frozen=True, eq=False)
class Part:
    """One or a few of them, without the couplings to any other."""

    plant: Plant
    K: Array
    key: bytes = b""
    """Equal for the same part of the same plant under another gain."""
    copies: int = 1
    """How often the whole holds it."""


def matched_equations(pattern: Matrix) -> Array | None:
    """For each state an equation of its own that holds it; None for a singular pattern."""
    pattern = sparse.csr_array(pattern)
    if pattern.diagonal().all():
        return np.arange(pattern.shape[0])
    rows = matched_rows(pattern)
    return rows if (rows >= 0).all() else None


def cut(M: Matrix, rows: Array, columns: Array) -> Matrix:
    return M[rows][:, columns] if sparse.issparse(M) else M[np.ix_(rows, columns)]


def gain_among(plant: Plant, K: Array, u: Array, y: Array, z: Array) -> Array:
    """The part of K for these inputs, outputs and states of the controller."""
    return cut(K, np.append(u, plant.inputs + z), np.append(y, plant.outputs + z))


def strong_components(pattern: Matrix) -> tuple[Array, Array] | None:
    """The block of each row and of each column in the block-triangular form; None for a singular pattern."""
    if (rows := matched_equations(pattern)) is None:
        return None
    pattern = sparse.csr_array(pattern)[rows]
    of_columns = csgraph.connected_components(pattern, connection="strong")[1]
    return of_columns[np.argsort(rows)], of_columns


class Split:
    """The parts of  E x' = A x + B u,  [u; z'] = K [C x; z]."""

    def __init__(self, plant: Plant) -> None:
        self.plant, identity = plant, sparse.eye_array(plant.states, format="csr")
        self.A, self.E = sparse.csr_array(plant.A), identity if plant.E is None else sparse.csr_array(plant.E)
        pattern = abs(self.A) + abs(self.E)
        self.labels = strong_components(pattern)
        if self.labels is not None and self.labels[1].any():
            into, out_of = (
                sparse.csr_array((np.ones(plant.states), (np.arange(plant.states), own)))
                for own in self.labels
            )
            self.graph = into.T @ pattern @ out_of, into.T @ np.abs(plant.B), np.abs(plant.C) @ out_of
            """Among the open loop's parts, from the inputs to them, and from them to the outputs."""

    def under(self, K: Array) -> tuple[Array, Iterator[Part]] | None:
        """The eigenvalues of the parts with one state, and the other parts; None if there is only one.

        The states of a controller that no loop passes through do not count as a part of their own.
        """
        if self.labels is None or not self.labels[1].any():
            return None
        joined = self._joined(K)
        if (joined.columns == joined.columns[0]).all():
            return None
        sizes = joined.sizes
        labels = np.arange(sizes.size)
        is_idle = ~np.isin(labels, np.append(joined.inputs, joined.states))
        is_single, is_small = is_idle & (sizes == 1), is_idle & (sizes > 1) & (sizes <= BATCH)
        others = np.flatnonzero((sizes > 0) & ~is_single & ~is_small | np.isin(labels, joined.states))
        small = np.flatnonzero(is_small)
        batches = np.split(small, np.flatnonzero(np.diff(np.cumsum(sizes[small]) // BATCH)) + 1)
        diagonal = _BlockDiagonal(self.plant, self.A, self.E, joined)
        chosen = [*others[:, None], *(batch for batch in batches if batch.size)]
        return diagonal.quotients(is_single), (diagonal.part(own, K) for own in chosen)

    def _joined(self, K: Array) -> "_Labels":
        """The graph's nodes are the open loop's parts, the inputs, the controller and the outputs."""
        assert self.labels is not None
        (A, B, C), m, p = self.graph, self.plant.inputs, self.plant.outputs
        blocks = [
            [A, B, None, None],
            [None, None, K[:m, p:], K[:m, :p]],
            [None, None, K[m:, p:], K[m:, :p]],
            [C, None, None, None],
        ]
        graph = sparse.block_array([[M if M is None else sparse.csr_array(M) for M in row] for row in blocks])
        count, labels = csgraph.connected_components(graph, connection="strong")
        rows, columns = (labels[own] for own in self.labels)
        channels = np.split(labels[A.shape[0] :], [m, len(K)])
        return _Labels(np.bincount(columns, minlength=count), rows, columns, *channels)


class _Labels(NamedTuple):
    """The number of the plant's states in each part, and the part of everything else."""

    sizes: Array
    rows: Array
    columns: Array
    inputs: Array
    states: Array
    """The controller's."""
    outputs: Array


class _BlockDiagonal:
    """A and E without the couplings between parts, and with each part's rows and columns side by side."""

    def __init__(self, plant: Plant, A: Matrix, E: Matrix, labels: _Labels) -> None:
        self.plant, self.labels, self.ends = plant, labels, np.cumsum(labels.sizes)
        self.rows, self.columns = (np.argsort(own, kind="stable") for own in (labels.rows, labels.columns))
        self.A, self.E = (
            _within_parts(M, labels.rows, labels.columns)[self.rows][:, self.columns] for M in (A, E)
        )

    def quotients(self, is_single: Array) -> Array:
        """The finite eigenvalues of these parts, which have one state each."""
        masses = self.E.diagonal()
        alone = np.repeat(is_single, self.labels.sizes) & (masses != 0)
        with np.errstate(over="ignore"):
            return np.nan_to_num(self.A.diagonal()[alone] / masses[alone])

    def part(self, chosen: Array, K: Array) -> Part:
        plant, labels = self.plant, self.labels
        own = np.concatenate([np.arange(self.ends[i] - labels.sizes[i], self.ends[i]) for i in chosen])
        u, z, y = (np.flatnonzero(np.isin(nodes, chosen)) for nodes in labels[-3:])
        gain = gain_among(plant, K, u, y, z)
        if own.size == 0:
            return Part(Plant(gain, dt=plant.dt), gain[:0, :0])
        B, C = cut(plant.B, self.rows[own], u), cut(plant.C, y, self.columns[own])
        E = None if plant.E is None else self.E[own][:, own]
        key = np.concatenate([self.columns[own], [-1], u, [-1], y]).tobytes()
        return Part(Plant(self.A[own][:, own], B, C, E=E, dt=plant.dt), gain, key)


def _within_parts(M: Matrix, rows: Array, columns: Array) -> Matrix:
    entries = M.tocoo()
    kept = rows[entries.row] == columns[entries.col]
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=M.shape)
