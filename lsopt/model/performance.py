"""The channels of a plant whose norm can be minimized."""

from dataclasses import dataclass
from typing import Any

from lsopt.model.matrices import Matrix, as_columns, as_matrix, require_shape
from lsopt.model.records import record


@record("performance")
@dataclass(frozen=True, eq=False, init=False)
class Performance:
    """A disturbance w, which adds B1 w to E x' and D21 w to y, and the output z = C1 x + D11 w + D12 u.

    Each may be sparse, and None stands for zero.

    Args:
        B1: From w to the state equation.
        C1: From x to z.
        D11: From w to z.
        D12: From u to z.
        D21: From w to y.
    """

    B1: Matrix
    C1: Matrix
    D11: Matrix | None
    D12: Matrix | None
    D21: Matrix | None

    def __init__(self, B1: Any, C1: Any, D11: Any = None, D12: Any = None, D21: Any = None) -> None:
        direct = {"D11": D11, "D12": D12, "D21": D21}
        for name, value in direct.items():
            M = None if value is None else as_matrix(name, value)
            vars(self)[name] = M if M is not None and abs(M).sum() else None  # MATLAB's 0 fits any shape.
        vars(self).update(B1=as_columns("B1", B1, as_matrix), C1=as_matrix("C1", C1))

    def require_fit(self, n: int, m: int, p: int) -> None:
        w, z = self.B1.shape[1], self.C1.shape[0]
        for name, shape in (
            ("B1", (n, w)),
            ("C1", (z, n)),
            ("D11", (z, w)),
            ("D12", (z, m)),
            ("D21", (p, w)),
        ):
            if (matrix := getattr(self, name)) is not None:
                require_shape(name, matrix, shape, "to fit the plant")
