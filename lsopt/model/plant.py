"""The system to be controlled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, as_dense, as_matrix, require_shape, shape_of
from lsopt.model.records import record


@record("plant")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant:
    """The linear plant  E x' = A x + B u,  y = C x + D u.

    A and E may be sparse, and E may be singular; None stands for E = I and D = 0. A plant without B and C
    has a spectrum, but cannot be controlled.

    >>> Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
    Plant(states=2, inputs=1, outputs=1)
    """

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix | None

    def __init__(self, A: Any, B: Any = None, C: Any = None, D: Any = None, *, E: Any = None) -> None:
        A = as_matrix("A", A)
        n = A.shape[0]
        if n == 0 or A.shape != (n, n):
            raise InputError(f"A is {shape_of(A)}, but must be square and not empty")
        B = np.zeros((n, 0)) if B is None else as_dense("B", B).T if _is_vector(B) else as_dense("B", B)
        C = np.zeros((0, n)) if C is None else as_dense("C", C)
        m, p = B.shape[1], C.shape[0]
        require_shape("B", B, (n, m), f"because A has {n} rows")
        require_shape("C", C, (p, n), f"because A has {n} columns")
        D = np.zeros((p, m)) if D is None else as_dense("D", D)
        if D.shape == (1, 1) and not D.any():  # MATLAB's D = 0 stands for zeros of any shape.
            D = np.zeros((p, m))
        require_shape("D", D, (p, m), "to match the rows of C and the columns of B")
        if E is not None:
            E = as_matrix("E", E)
            require_shape("E", E, (n, n), "like A")
        vars(self).update(A=A, B=B, C=C, D=D, E=E)

    @property
    def states(self) -> int:
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    def __repr__(self) -> str:
        return f"Plant(states={self.states}, inputs={self.inputs}, outputs={self.outputs})"


def _is_vector(value: Any) -> bool:
    """Whether `value` is a flat list of numbers, which for B means one column."""
    if isinstance(value, list | tuple):
        return all(np.isscalar(entry) for entry in value)
    return isinstance(value, np.ndarray) and value.ndim == 1
