"""Distributed delays. A kernel is held as a piecewise polynomial, which is data and never code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, as_columns, as_dense, as_matrix
from lsopt.model.records import record
from lsopt.model.settings import is_finite_number

DEGREE = 16
FIRST_PIECES, MAX_PIECES = 64, 4000
"""A function is first sampled at about a thousand points: a spike between two of them cannot be seen."""

TOLERANCE = 1e-15
"""The share of ∫ |kernel| by which one piece may miss the function."""

ROUGHEST = 1e-4
"""A function that all pieces together miss by more is refused."""


@record("kernel")
@dataclass(frozen=True, eq=False)
class Kernel:
    edges: Array
    coefficients: Array
    """Of Chebyshev polynomials, a row for each piece."""
    error: float = 0.0
    """An estimate of ∫ |function − kernel|, as a share of ∫ |kernel|."""

    def at(self, h: Array) -> Array:
        piece = (np.searchsorted(self.edges, h, "right") - 1).clip(0, len(self.coefficients) - 1)
        x = 2 * (h - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        return chebyshev.chebval(x, self.coefficients[piece].T, tensor=False)


@record("distributed")
@dataclass(frozen=True, eq=False, init=False)
class Distributed:
    """The term  ∫ kernel(h) (A x(t − h) + B u(t − h)) dh  of the state equation.

    Args:
        start: The shortest delay h.
        end: The longest.
        A: n × n; None stands for zero.
        B: n × m; likewise.
        kernel: By default 1; or rows [h, value] that are joined by straight lines; or a function of one
            number, which is sampled once, and of which only those numbers are kept.

    Examples:
        >>> fading = Distributed(0, 2, A=[[-1]], kernel=lambda h: 2.0**-h)
        >>> fading.kernel.at(np.array([1.0, 2.0])).round(12).tolist()
        [0.5, 0.25]
    """

    start: float
    end: float
    A: Matrix | None
    B: Array | None
    kernel: Kernel

    def __init__(self, start: float, end: float, A: Any = None, B: Any = None, *, kernel: Any = None) -> None:
        if not (is_finite_number(start) and is_finite_number(end) and 0 <= start < end):
            raise InputError(
                f"a distributed delay needs finite times 0 ≤ from < to, not {start!r} and {end!r}"
            )
        if A is None and B is None:
            raise InputError("a distributed delay needs A or B")
        start, end = float(start), float(end)
        if not isinstance(kernel, Kernel):
            samples = [[start, 1], [end, 1]] if kernel is None else kernel
            kernel = _fitted(kernel, start, end) if callable(kernel) else _joined(samples)
        if kernel.edges[0] > start + 1e-12 * end or kernel.edges[-1] < end * (1 - 1e-12):
            raise InputError(
                f"the kernel's samples reach from {kernel.edges[0]:g} to {kernel.edges[-1]:g}, but must cover"
                f" the delays from {start:g} to {end:g}"
            )
        A = None if A is None else as_matrix("the distributed A", A)
        B = None if B is None else as_columns("the distributed B", B)
        vars(self).update(start=start, end=end, A=A, B=B, kernel=kernel)


def _joined(samples: Any) -> Kernel:
    """Two rows with the same h make a jump."""
    rows = as_dense("the kernel", samples)
    if rows.shape[1] != 2 or (np.diff(rows[:, 0]) < 0).any() or not rows[0, 0] < rows[-1, 0]:
        raise InputError("a kernel is two or more rows [h, value], in rising order of h")
    h, values = rows.T
    lines = np.column_stack([values[1:] + values[:-1], np.diff(values)]) / 2
    return Kernel(np.unique(h), lines[np.diff(h) > 0])


def _fitted(function: Callable[[float], Any], start: float, end: float) -> Kernel:
    """Interpolate on Chebyshev points, and halve each piece whose last coefficients are not negligible."""
    nodes = chebyshev.chebpts2(DEGREE + 1)

    def fit(ends: Array) -> Array:
        points = (ends[:, :1] + np.diff(ends) * (nodes + 1) / 2).clip(start, end)
        values = np.array([[_value(function, h) for h in row] for row in points.tolist()])
        return chebyshev.chebfit(nodes, values.T, DEGREE).T

    edges = np.linspace(start, end, FIRST_PIECES + 1)
    ends = np.column_stack([edges[:-1], edges[1:]])
    coefficients = fit(ends)
    while True:  # Each pass adds a piece, or is the last.
        widths = np.diff(ends)[:, 0]
        misses = widths * np.abs(coefficients[:, -3:]).sum(axis=1)
        size = float(widths @ np.abs(coefficients[:, 0])) or 1.0
        is_rough = (misses > TOLERANCE * size) & (widths > 1e-14 * end)
        if not is_rough.any() or len(ends) + is_rough.sum() > MAX_PIECES:
            break
        halves = np.insert(ends[is_rough], [1, 1], ends[is_rough].mean(axis=1)[:, None], axis=1).reshape(
            -1, 2
        )
        ends = np.vstack([ends[~is_rough], halves])
        coefficients = np.vstack([coefficients[~is_rough], fit(halves)])
    if not (error := float(misses.sum()) / size) < ROUGHEST:
        raise InputError("the kernel is too rough to approximate: give it as rows [h, value]")
    order = np.argsort(ends[:, 0])
    return Kernel(np.append(ends[order, 0], end), coefficients[order], error)


def _value(function: Callable[[float], Any], h: float) -> float:
    value = np.asarray(function(h))
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise InputError(f"the kernel must be one finite real number for each h, but at {h:g} it is {value}")
    return float(value.item())
