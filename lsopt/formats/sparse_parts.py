"""Build a sparse matrix from a file's index arrays, which SciPy's compiled code follows without looking."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from lsopt.formats.limits import require_sparse
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

LINES = 2**14


def compressed(
    name: str, layout: str, shape: Sequence[int], values: Array, indices: Array, starts: Array
) -> Matrix:
    """A matrix in the `layout` "csr" or "csc". Room may be left over after the last entry."""
    require_sparse(name, shape, values.size)
    lines, length = shape if layout == "csr" else shape[::-1]
    if not (
        values.ndim == indices.ndim == 1
        and {indices.dtype.kind, starts.dtype.kind} <= set("iu")
        and starts.shape == (lines + 1,)
        and starts[0] == 0
        and (starts[:-1] <= starts[1:]).all()
        and (count := int(starts[-1])) <= min(values.size, indices.size)
        and (count == 0 or 0 <= indices[:count].min() <= indices[:count].max() < length)
    ):
        raise InputError(f"the indices of {name} are damaged, or do not count from 0")
    # Repeated entries add up, which small integers would not survive.
    values = values[:count].astype(complex if values.dtype.kind == "c" else float, copy=False)
    parts = values, indices[:count].astype(np.int32, copy=False), starts.astype(np.int32, copy=False)
    return (sparse.csr_array if layout == "csr" else sparse.csc_array)(parts, shape=tuple(shape))


def block_of(
    name: str, length: int, stored: Callable[[slice], tuple[Array, Array, Array]], lines: slice, across: slice
) -> Matrix:
    """A block of a matrix that is stored in lines of this length. A few lines are in memory at a time.

    `stored` gives their values, their indices and their starts, counted from zero.
    """
    firsts = range(lines.start, lines.stop, LINES)
    pieces = (slice(first, min(first + LINES, lines.stop)) for first in firsts)
    blocks = [
        compressed(name, "csr", (own.stop - own.start, length), *stored(own))[:, across] for own in pieces
    ]
    return sparse.vstack(blocks, "csr")


def checked(name: str, matrix: Matrix) -> Matrix:
    """A matrix that one of SciPy's readers returned, once its indices are known to be sound."""
    if not sparse.issparse(matrix):
        return matrix
    if matrix.format in ("csr", "csc"):
        return compressed(name, matrix.format, matrix.shape, matrix.data, matrix.indices, matrix.indptr)
    require_sparse(name, matrix.shape, matrix.data.size)
    if matrix.format == "bsr":
        blocks = [size // block for size, block in zip(matrix.shape, matrix.blocksize, strict=True)]
        compressed(name, "csr", blocks, np.ones(len(matrix.data)), matrix.indices, matrix.indptr)
    return matrix
