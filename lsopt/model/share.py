"""A large plant's matrices before they are read, and the rows of them that one rank keeps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsopt.model.deferred import Deferred, whole
from lsopt.model.matrices import Array, Matrix, as_dense, as_matrix


class Rows(NamedTuple):
    """The same rows of A, E, B and Cᵀ."""

    A: Matrix
    E: Matrix | None
    B: Array
    Ct: Array

    def checksum(self, first: int) -> int:
        """Of rows that begin with the `first`. Those of a plant's parts add up to its own, modulo 2⁶⁴."""
        total = 0
        for number, M in enumerate(self):
            if M is not None:
                M = sparse.coo_array(M)
                places = _mixed(
                    _mixed(4 * (M.row.astype(np.uint64) + first) + number) + M.col.astype(np.uint64)
                )
                total += int(_mixed(places ^ M.data.view(np.uint64)).sum())
        return total % 2**64


class Sources(NamedTuple):
    """Where a plant's large matrices lie."""

    A: Deferred
    E: Deferred | None
    B: Deferred
    C: Deferred

    @classmethod
    def of(cls, A: Any, E: Any, B: Any, C: Any) -> "Sources":
        return cls(Deferred.of(A), None if E is None else Deferred.of(E), Deferred.of(B), Deferred.of(C))

    def rows(self, rows: slice) -> Rows:
        # All are fetched before any is judged, so that no rank leaves the others waiting.
        A, E, B, Ct = (M and M.rows(rows) for M in (self.A, self.E, self.B, self.C.transposed()))
        return Rows(
            sparse.csr_array(as_matrix("A", A)),
            None if E is None else sparse.csr_array(as_matrix("E", E)),
            np.asfortranarray(as_dense("B", B)),
            np.asfortranarray(as_dense("C", Ct)),
        )

    def whole(self) -> dict[str, Matrix | None]:
        A, E, B, C = map(whole, self)
        E = None if E is None else as_matrix("E", E)
        return {"A": as_matrix("A", A), "E": E, "B": as_dense("B", B), "C": as_dense("C", C)}


@dataclass(frozen=True, eq=False)
class Share:
    """What one rank of a group keeps of a plant.

    All its states have a derivative, and are coupled both ways, but for fast ones that are coupled to none.
    """

    rows: Rows
    levels: Array
    """The distance of each of these states from one state, along such couplings; −1 if it has none."""
    checksum: int
    """Of the plant as it was given."""
    comm: Any


def _mixed(x: Array) -> Array:
    """A bijection of 64-bit words in which each bit sways all others."""
    for factor in (0x9E3779B97F4A7C15, 0xD1B54A32D192ED03):
        x = (x ^ (x >> np.uint64(32))) * np.uint64(factor)
    return x ^ (x >> np.uint64(32))
