"""Read PETSc's binary format, as MatView and VecView write it, without PETSc.

A file is a series of objects, with big-endian numbers:

    sparse matrix   class, rows, columns, nonzeros; each row's length; the column indices; the values
    dense matrix    class, rows, columns, −1; the values, row by row
    vector          class, length; the values

The file does not say how PETSc was built. The width of its integers shows in the first class number, and
whether its values are complex shows in where an object ends.
"""

import math
from functools import partial

import numpy as np

from lsopt.formats.limits import require_dense, require_sparse
from lsopt.formats.sparse_parts import compressed
from lsopt.formats.variables import UNNAMED, Stored, Variables
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

MATRIX_CLASS, VECTOR_CLASS = 1211216, 1211214
DENSE = -1
MAX_OBJECTS = 10**4

PETSC_MAGIC = tuple(number.to_bytes(width) for number in (MATRIX_CLASS, VECTOR_CLASS) for width in (4, 8))

_DAMAGED = "this PETSc file is truncated or damaged, or its numbers are not in double precision"


def open_petsc(data: bytes) -> Variables:
    """Several objects are named by their places, from "1"; the only matrix among them is also "A"."""
    integer = np.dtype(">i8" if data.startswith(bytes(4)) else ">i4")
    objects: dict[str, Stored] = {}
    matrices, start = [], 0
    while start < len(data):
        if len(objects) == MAX_OBJECTS:
            raise InputError(f"it holds more objects than the limit of {MAX_OBJECTS:,}")
        is_matrix = _take(data, start, integer, 1)[0] == MATRIX_CLASS
        stored, start = _object(data, start, integer, is_matrix)
        objects[str(len(objects) + 1)] = stored
        matrices += [stored] * bool(is_matrix)
    if len(objects) == 1:
        return {UNNAMED: objects["1"]}
    return objects | ({"A": matrices[0]} if len(matrices) == 1 else {})


def _object(data: bytes, start: int, integer: np.dtype, is_matrix: bool) -> tuple[Stored, int]:
    """The object that begins at `start`, and where it ends."""
    header = _take(data, start, integer, 4 if is_matrix else 2)
    shape, nonzeros = header[1:3].tolist(), int(header[3]) if is_matrix else DENSE
    start += header.nbytes
    if nonzeros == DENSE:
        require_dense("the matrix", shape)
        values = _values(data, start, math.prod(shape))
        return Stored(lambda: values.reshape(shape)), start + values.nbytes
    require_sparse("the matrix", shape, nonzeros)
    lengths = _take(data, start, integer, shape[0])
    columns = _take(data, start + lengths.nbytes, integer, nonzeros)
    start += lengths.nbytes + columns.nbytes
    values = _values(data, start, nonzeros)
    return Stored(partial(_sparse, shape, lengths, columns, values)), start + values.nbytes


def _values(data: bytes, start: int, count: int) -> Array:
    """Real or complex numbers, whichever end with the file or before another object."""
    for scalar in map(np.dtype, (">f8", ">c16")):
        end = start + count * scalar.itemsize
        if end == len(data) or data.startswith(PETSC_MAGIC, end):
            return _take(data, start, scalar, count)
    raise InputError(_DAMAGED)


def _sparse(shape: list[int], lengths: Array, columns: Array, values: Array) -> Matrix:
    starts = np.append(0, lengths.cumsum(dtype=np.int64))
    if starts[-1] != values.size:
        raise InputError(_DAMAGED)
    return compressed("the matrix", "csr", shape, values, columns, starts)


def _take(data: bytes, start: int, dtype: np.dtype, count: int) -> Array:
    if count < 0 or start + count * dtype.itemsize > len(data):
        raise InputError(_DAMAGED)
    return np.frombuffer(data, dtype, count, start)
