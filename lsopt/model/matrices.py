"""Turn what users pass as a matrix into a real, finite array of doubles, or say why not."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lsopt.model.deferred import Deferred, whole
from lsopt.model.errors import InputError
from lsopt.model.foreign import are_petsc_vectors, from_petsc, from_petsc_vectors, is_petsc_matrix, is_system

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array; SciPy has no type for the latter."""

MAX_DENSE_ENTRIES = 2**30
"""The most entries that a matrix may have where lsopt stores it in full (8 GiB)."""


class NotFiniteError(InputError):
    """A matrix holds NaN or an infinite entry."""


def imported(name: str, value: Any) -> Any:
    """In place of petsc4py's objects, a matrix that may be Deferred. Vectors are its rows, but for a B."""
    if not are_petsc_vectors(value):
        return from_petsc(name, value) if is_petsc_matrix(value) else value
    columns = from_petsc_vectors(name, value)
    if "B" in name:
        return columns
    return columns.transposed() if isinstance(columns, Deferred) else columns.T


def as_matrix(name: str, value: Any) -> Matrix:
    """Return a private copy of `value` with two dimensions. Sparse input stays sparse."""
    value = whole(imported(name, value))
    if is_system(value):
        raise InputError(f"{name} is a whole system, not a matrix: use Plant.from_control")
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = _real_and_finite(name, matrix.data)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
    try:
        array = np.array(value, ndmin=2, order="C")
    except ValueError:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from None
    if array.ndim != 2:
        raise InputError(f"{name} must be a matrix, but it has {array.ndim} dimensions")
    array = _real_and_finite(name, array)
    array.setflags(write=False)
    return array


def as_dense(name: str, value: Any) -> Array:
    """Like `as_matrix`, for the thin and small matrices that are stored in full."""
    value = whole(imported(name, value))
    if sparse.issparse(value):
        if value.shape[0] * value.shape[-1] > MAX_DENSE_ENTRIES:
            raise InputError(f"{name} is {shape_of(value)}, too large to store in full")
        value = value.toarray()
    return as_matrix(name, value)


def as_limits(name: str, value: Any, shape: tuple[int, int] | None = None) -> Array | None:
    """Bounds, which may be infinite: one number for all entries, or a matrix of the given shape."""
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        value = np.clip(value, -np.finfo(float).max, np.finfo(float).max)
    limits = as_dense(name, value)
    if shape is None:
        return limits
    if limits.size > 1:
        require_shape(name, limits, shape, "to give one bound for each variable")
    return limits * np.ones(shape)


def dense(matrix: Matrix) -> Array:
    """The entries of a dense or sparse matrix."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def shape_of(matrix: Matrix) -> str:
    """A shape as messages print it."""
    return "×".join(map(str, matrix.shape))


def require_shape(name: str, matrix: Matrix, shape: tuple[int, int], reason: str) -> None:
    """Raise unless `matrix` has `shape`; `reason` says what fixes that shape."""
    if matrix.shape != shape:
        raise InputError(f"{name} is {shape_of(matrix)}, but must be {shape[0]}×{shape[1]} {reason}")


def _real_and_finite(name: str, entries: Array) -> Array:
    if entries.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers only")
    if not np.isfinite(entries).all():
        raise NotFiniteError(f"{name} holds {'NaN' if np.isnan(entries).any() else 'an infinite entry'}")
    if entries.dtype.kind == "c" and entries.imag.any():
        raise InputError(f"{name} has complex entries, but lsopt works on real systems")
    return np.ascontiguousarray(entries.real, dtype=float)


def as_columns(name: str, value: Any, convert: Callable[[str, Any], Matrix] = as_dense) -> Matrix:
    """A flat list of numbers is one column."""
    is_list = isinstance(value, list | tuple) and all(np.isscalar(entry) for entry in value)
    matrix = convert(name, value)
    return np.ascontiguousarray(matrix.T) if is_list or getattr(value, "ndim", 2) == 1 else matrix
