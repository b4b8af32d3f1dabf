"""Read PETSc's binary format, as MatView and VecView write it, without PETSc.

A file is a series of objects, with big-endian numbers:

    sparse matrix   class, rows, columns, nonzeros; each row's length; the column indices; the values
    dense matrix    class, rows, columns, −1; the values, row by row
    vector          class, length; the values

The file does not say how PETSc was built. The width of its integers shows in the first class number, and
whether its values are complex shows in where an object ends.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from lsopt.formats.limits import require_dense, require_order, require_sparse
from lsopt.formats.messages import blame
from lsopt.formats.sparse_parts import LINES, block_of, compressed
from lsopt.formats.variables import UNNAMED, Stored, Variables
from lsopt.model.deferred import Deferred
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

MATRIX_CLASS, VECTOR_CLASS = 1211216, 1211214
DENSE = -1
MAX_OBJECTS = 10**4

PETSC_MAGIC = tuple(number.to_bytes(width) for number in (MATRIX_CLASS, VECTOR_CLASS) for width in (4, 8))

_DAMAGED = "this PETSc file is truncated or damaged, or its numbers are not in double precision"


class OnDisk:
    """The bytes of a file, of which only the slices asked for are read."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, which: slice) -> bytes:
        with self.path.open("rb") as file:
            file.seek(which.start)
            return file.read(which.stop - which.start)


Bytes: TypeAlias = bytes | OnDisk


@dataclass(frozen=True)
class _Numbers:
    data: Bytes
    start: int
    dtype: np.dtype
    count: int

    def __post_init__(self) -> None:
        if self.count < 0 or self.end > len(self.data):
            raise InputError(_DAMAGED)

    @property
    def end(self) -> int:
        return self.start + self.count * self.dtype.itemsize

    def read(self, first: int = 0, stop: int | None = None) -> Array:
        stop, size = self.count if stop is None else stop, self.dtype.itemsize
        is_within = 0 <= first <= stop <= self.count
        data = self.data[self.start + first * size : self.start + stop * size] if is_within else b""
        if not is_within or len(data) < (stop - first) * size:
            raise InputError(_DAMAGED)
        return np.frombuffer(data, self.dtype)


def open_petsc(data: Bytes) -> Variables:
    """Several objects are named by their places, from "1"; the only matrix among them is also "A"."""
    integer = np.dtype(">i8" if data[0:4] == bytes(4) else ">i4")
    objects: dict[str, Stored] = {}
    matrices, start = [], 0
    while start < len(data):
        if len(objects) == MAX_OBJECTS:
            raise InputError(f"it holds more objects than the limit of {MAX_OBJECTS:,}")
        is_matrix = _Numbers(data, start, integer, 1).read()[0] == MATRIX_CLASS
        stored, start = _object(data, start, integer, is_matrix)
        objects[str(len(objects) + 1)] = stored
        matrices += [stored] * bool(is_matrix)
    if len(objects) == 1:
        return {UNNAMED: objects["1"]}
    return objects | ({"A": matrices[0]} if len(matrices) == 1 else {})


def _object(data: Bytes, start: int, integer: np.dtype, is_matrix: bool) -> tuple[Stored, int]:
    """The object that begins at `start`, and where it ends."""
    header = _Numbers(data, start, integer, 4 if is_matrix else 2)
    sizes = header.read().tolist()
    shape, nonzeros = tuple(sizes[1:3]), sizes[3] if is_matrix else DENSE
    require_order("the matrix", shape)
    own: _Dense | _Sparse
    try:
        if nonzeros == DENSE:
            own = _Dense(shape, _values(data, header.end, math.prod(shape)))
        else:
            lengths = _Numbers(data, header.end, integer, shape[0])
            columns = _Numbers(data, lengths.end, integer, nonzeros)
            own = _Sparse(shape, lengths, columns, _values(data, columns.end, nonzeros))
    except InputError:  # A size beyond all limits is the likelier fault.
        if nonzeros == DENSE:
            require_dense("the matrix", shape)
        require_sparse("the matrix", shape, nonzeros)
        raise

    def block(rows: slice, columns: slice) -> Matrix:
        assert isinstance(data, OnDisk)
        with blame(data.path):
            return own.block(rows, columns)

    later = partial(Deferred, shape, block) if is_matrix and isinstance(data, OnDisk) else None
    return Stored(own.whole, shape=lambda: shape, deferred=later), own.values.end


@dataclass(frozen=True)
class _Dense:
    shape: tuple[int, ...]
    values: _Numbers

    def whole(self) -> Array:
        require_dense("the matrix", self.shape)
        return self.values.read().reshape(self.shape)

    def block(self, rows: slice, columns: slice) -> Array:
        width = self.shape[1]
        require_dense("the matrix", (rows.stop - rows.start, columns.stop - columns.start))
        if width > LINES:
            firsts = range(rows.start * width, rows.stop * width, width)
            lines = [self.values.read(first + columns.start, first + columns.stop) for first in firsts]
            return np.array(lines).reshape(len(lines), columns.stop - columns.start)
        return self.values.read(rows.start * width, rows.stop * width).reshape(rows.stop - rows.start, width)[
            :, columns
        ]


@dataclass(frozen=True)
class _Sparse:
    shape: tuple[int, ...]
    lengths: _Numbers
    columns: _Numbers
    values: _Numbers

    def whole(self) -> Matrix:
        require_sparse("the matrix", self.shape, self.values.count)
        starts = np.append(0, self.lengths.read().cumsum(dtype=np.int64))
        if starts[-1] != self.values.count:
            raise InputError(_DAMAGED)
        return compressed("the matrix", "csr", self.shape, self.values.read(), self.columns.read(), starts)

    def block(self, rows: slice, columns: slice) -> Matrix:
        first = self._entries(0, rows.start)
        if first + self._entries(rows.start, self.shape[0]) != self.values.count:
            raise InputError(_DAMAGED)

        def stored(own: slice) -> tuple[Array, Array, Array]:
            nonlocal first
            starts = np.append(0, self.lengths.read(own.start, own.stop).cumsum(dtype=np.int64))
            start, first = first, first + int(starts[-1])
            return self.values.read(start, first), self.columns.read(start, first), starts

        return block_of("the matrix", self.shape[1], stored, rows, columns)

    def _entries(self, start: int, stop: int) -> int:
        pieces = (self.lengths.read(i, min(i + LINES, stop)) for i in range(start, stop, LINES))
        return sum(int(piece.sum(dtype=np.int64)) for piece in pieces)


def _values(data: Bytes, start: int, count: int) -> _Numbers:
    """Real or complex numbers, whichever end with the file or before another object."""
    for scalar in map(np.dtype, (">f8", ">c16")):
        end = start + count * scalar.itemsize
        if end == len(data) or (0 <= end < len(data) and data[end : end + 8].startswith(PETSC_MAGIC)):
            return _Numbers(data, start, scalar, count)
    raise InputError(_DAMAGED)
