"""Lists of entries that do not declare their matrix's size, and how those of one plant are fitted together.

A file of nodes and degrees of freedom names only those that its matrix touches. A lumped mass has no
rotations, and a damper has two nodes. So all are placed by one numbering: by node, and then by degree of
freedom. Triplets likewise share their order, and whether they count from 0.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from lsopt.formats.limits import require_dense, require_sparse
from lsopt.formats.reading import Reading
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, as_columns, as_matrix

STRUCTURAL = ("mass", "damping", "stiffness")
SQUARE = ("A", "E", "H", *STRUCTURAL, "constant", "matrix")
INPUTS = ("B", "B1")
OUTPUTS = ("C", "C1", "position", "velocity")

_FREEDOMS = 1000
"""More than a node has. Abaqus's temperatures begin at 11, and its user elements go on to about 100."""
_MAX_NODE = 10**12
_HELD = 1e36
"""Abaqus's stiffness for a boundary condition. Rounding would decide the sign of such a mode's damping."""


@dataclass(frozen=True)
class Entries:
    rows: Array
    columns: Array
    values: Array
    by_node: Literal["", "rows", "both"] = ""
    """Which of the two hold `labels`. Triplets count from 0 or 1, and the columns beside labels from 1."""
    symmetry: Literal["general", "symmetric", "unknown"] = "general"
    """A symmetric matrix has one entry of each pair."""
    size: tuple[int, int] = (0, 0)
    """The least that the file declares."""
    table: Callable[[], Matrix] | None = None
    """The same text as a dense matrix of three columns, where it may be one."""

    @property
    def shape(self) -> tuple[int, int]:
        """Before it has been placed, only enough to tell it from a number or an empty matrix."""
        return (order := max(len(np.union1d(self.rows, self.columns)), 1)), order

    @property
    def lines(self) -> int:
        return len(self.values) + any(self.size)

    @property
    def is_triangle(self) -> bool:
        return bool((self.rows < self.columns).any() != (self.rows > self.columns).any())


def labels(nodes: Array, freedoms: Array) -> Array:
    """One number for each node and degree of freedom, which sorts as the pair does."""
    valid = (abs(nodes) < _MAX_NODE) & (freedoms >= 0) & (freedoms < _FREEDOMS)
    valid &= (nodes == np.floor(nodes)) & (freedoms == np.floor(freedoms))
    if not valid.all():
        at = np.argmin(valid)
        raise InputError(f"{nodes[at]:g} and {freedoms[at]:g} are not a node and a degree of freedom")
    return nodes.astype(np.int64) * _FREEDOMS + freedoms.astype(np.int64)


def spelled(label: int) -> str:
    return f"degree of freedom {label % _FREEDOMS} of node {label // _FREEDOMS}"


def first_repeat(rows: Array, columns: Array) -> int | None:
    """The place of an entry whose row and column another has too."""
    order = np.lexsort((rows, columns))
    repeats = order[1:][(np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)]
    return int(repeats[0]) if len(repeats) else None


def alone(part: str, value: Any) -> Any:
    """The matrix of entries that belong with no others. A text that may be dense is taken to be so."""
    if isinstance(value, Entries) and value.table:
        return value.table()
    return Numbering(Reading()).placed({part: value})[part]


class Numbering:
    """That of one plant or family. The first square matrices that it places settle it."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.order, self.base, self.has_both_triangles = 0, 1, False
        self.labels: Array | None = None
        self.is_structure = False
        self.held: Array = np.zeros(0, dtype=int)
        self._trimmed: list[Matrix] = []

    def placed(self, parts: Mapping[str, Any]) -> dict[str, Any]:
        """The `parts`, with a matrix for all Entries, and without the degrees of freedom that are held."""
        self.settle(parts.items())
        placed = {
            part: self._matrix(part, own) if isinstance(own, Entries) else own for part, own in parts.items()
        }
        if isinstance(parts.get("stiffness"), Entries) and not self._trimmed:
            K = placed["stiffness"]
            self.held = np.flatnonzero(K.diagonal() >= _HELD) if K.shape == (self.order,) * 2 else self.held
        return {part: self._trim(part, own) for part, own in placed.items()} if len(self.held) else placed

    def _trim(self, part: str, value: Any) -> Any:
        """A side may have an index for each degree of freedom, or for each state."""
        if part not in (*SQUARE, *INPUTS, *OUTPUTS) or any(value is own for own in self._trimmed):
            return value
        X = as_columns(part, value, as_matrix) if part in INPUTS else as_matrix(part, value)
        is_square = part in SQUARE or (part == "C" and X.shape == (self.order,) * 2)  # C may be the damping.
        for axis in (0, 1) if is_square else (0,) if part in INPUTS else (1,):
            if X.shape[axis] in (self.order, 2 * self.order):
                kept = np.flatnonzero(~np.isin(np.arange(X.shape[axis]) % self.order, self.held))
                X = X[:, kept] if axis else X[kept]
        self._trimmed.append(X)
        return X

    def settle(self, parts: Iterable[tuple[str, Any]]) -> None:
        squares = [(part, own) for part, own in parts if part in SQUARE]
        if self.order or not squares:
            return
        self.is_structure = any(part in STRUCTURAL for part, _ in squares)
        listed = [(part, own) for part, own in squares if isinstance(own, Entries)]
        if by_node := [own for _, own in listed if own.by_node == "both"]:
            self.labels = np.unique(
                np.concatenate([side for own in by_node for side in (own.rows, own.columns)])
            )
            self.order = len(self.labels)
            return
        # A number may be a damping of 0, which fits any order.
        self.order = max((_order(own) for _, own in squares if not isinstance(own, Entries)), default=0)
        self.order *= self.order > 1 or not listed
        is_free = not self.order
        if is_free and all(own.table and own.lines in self._heights(part) for part, own in listed):
            self.order = 3
        triplets = [(part, own) for part, own in listed if not own.by_node and not self._is_dense(part, own)]
        if not triplets:
            return
        used = np.unique(np.concatenate([side for _, own in triplets for side in (own.rows, own.columns)]))
        self.base = int(used[0] > 0)
        self.has_both_triangles = any(
            own.symmetry == "unknown" and (own.rows != own.columns).any() and not own.is_triangle
            for _, own in triplets
        )
        if is_free:
            self.order = max(int(used[-1]) + 1 - self.base, *(max(own.size) for _, own in triplets))
            part, own = triplets[0]
            if len(used) < self.order and all(own.table and not any(own.size) for _, own in triplets):
                raise InputError(
                    f"{part} is {own.lines}×3, but must be square; as triplets of row, column and value"
                    ' it has an empty row, and if it is meant so, write "FILE:general"'
                )

    def _is_dense(self, part: str, own: Entries) -> bool:
        """Whether the text fits as it stands, or else is too unlike the triplets of a thin matrix."""
        if own.table is None:
            return False
        if part in SQUARE:
            return self.order == 3 and own.lines in self._heights(part)
        heights = (self.order, 2 * self.order) if self.is_structure else (self.order,)
        if own.lines in heights if part in INPUTS else self.order == 3:
            return True
        return not (self.order and own.values.all()) or first_repeat(own.rows, own.columns) is not None

    def _heights(self, part: str) -> tuple[int, ...]:
        """Of a dense matrix with three columns: a diagonal is one row, and a delayed term may have six."""
        if part in ("mass", "damping"):
            return 1, 3
        return (3, 6) if self.is_structure and part in ("A", "H") else (3,)

    def _matrix(self, part: str, own: Entries) -> Matrix:
        if own.table and self._is_dense(part, own):
            if self._could_be_triplets(part, own):
                self.reading.warn(
                    f"{part} is taken for a dense matrix, but its rows may be triplets of row, column and"
                    ' value; say which with "FILE:dense" or "FILE:general"'
                )
            return own.table()
        rows, columns, shape = self._by_node(part, own) if own.by_node else self._by_count(part, own)
        require_sparse(part, shape, 2 * len(rows))
        if part not in SQUARE:
            require_dense(part, shape)
        matrix = sparse.csr_array((own.values, (rows, columns)), shape=shape)
        if part in SQUARE and self._is_mirrored(part, own):
            return sparse.csr_array(matrix + (sparse.tril(matrix, -1) + sparse.triu(matrix, 1)).T)
        return matrix

    def _could_be_triplets(self, part: str, own: Entries) -> bool:
        """Small whole numbers are common in dense matrices, and zeros most of all."""
        indices = np.append(own.rows, own.columns)
        if first_repeat(own.rows, own.columns) is not None or indices.max() > self.order:
            return False
        if indices.min() == 0:
            return part in SQUARE and bool((own.rows == own.columns).sum() == indices.max() + 1)
        return bool(own.values.all())

    def _by_count(self, part: str, own: Entries) -> tuple[Array, Array, tuple[int, int]]:
        if self.labels is not None:
            raise InputError(
                f"{part} has three columns, so it neither fits the {self.order:,} degrees of freedom nor is"
                " numbered by node, as the other matrices are"
            )
        base = min(self.base, int(own.rows.min()), int(own.columns.min()))
        rows, columns = own.rows - base, own.columns - base
        m, n = max(int(rows.max()) + 1, own.size[0]), max(int(columns.max()) + 1, own.size[1])
        shape = (m if part in OUTPUTS else max(m, self.order), n if part in INPUTS else max(n, self.order))
        if own.symmetry == "unknown" and (own.table or any(own.size)):
            first = ", after a line of sizes" * any(own.size)
            self.reading.warn(
                f"{part} is taken for triplets of row, column and value{first}, counted from {base}, of a"
                f' {shape[0]}×{shape[1]} matrix; to confirm it, write "FILE:general" or "FILE:symmetric"'
            )
        return rows, columns, shape

    def _by_node(self, part: str, own: Entries) -> tuple[Array, Array, tuple[int, int]]:
        if part in SQUARE and own.by_node == "rows":
            raise InputError(f"{part} must be square, but only its rows are numbered by node")
        if self.labels is None:
            raise InputError(f"{part} is numbered by node, but the plant's own matrices are not")
        if part in SQUARE:
            return self._places(part, own.rows), self._places(part, own.columns), (self.order, self.order)
        is_turned = part in OUTPUTS and own.by_node == "both"
        freedoms, signals = (own.columns, own.rows) if is_turned else (own.rows, own.columns)
        signals = signals - 1 if own.by_node == "rows" else np.unique(signals, return_inverse=True)[1]
        places, count = self._places(part, freedoms), max(int(signals.max(initial=-1)) + 1, own.size[1])
        if part in OUTPUTS:
            return signals, places, (count, self.order)
        return places, signals, (self.order, count)

    def _places(self, part: str, wanted: Array) -> Array:
        assert self.labels is not None
        if len(strays := np.setdiff1d(wanted, self.labels)):
            raise InputError(f"{part} has an entry at {spelled(strays[0])}, which the plant does not have")
        return np.searchsorted(self.labels, wanted)

    def _is_mirrored(self, part: str, own: Entries) -> bool:
        if own.symmetry != "unknown" or not own.is_triangle:
            return own.symmetry == "symmetric"
        choice = 'say which with "FILE:symmetric" or "FILE:general"'
        if part in STRUCTURAL and self.has_both_triangles:
            raise InputError(
                f"{part} has one triangle and another matrix has both, so it may be triangular; {choice}"
            )
        taken, other = ("symmetric", "triangular")[:: 1 if part in STRUCTURAL else -1]
        self.reading.warn(f"{part} has one triangle and is taken to be {taken}, but may be {other}; {choice}")
        return part in STRUCTURAL


def _order(matrix: Any) -> int:
    """Of a square matrix or its diagonal, which may still be a list."""
    return len(matrix) if isinstance(matrix, list) else max(getattr(matrix, "shape", ()), default=1)
