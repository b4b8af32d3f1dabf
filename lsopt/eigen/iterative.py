"""Solves by a preconditioned Krylov method, and what happens if it stalls."""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lsopt.eigen.backend import Factors
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

log = logging.getLogger("lsopt")

SOLVE_TOLERANCES = 1e-11, 1e-9
"""The relative residuals of a solve and of a transposed one, which serves only for left vectors."""

STALLED = (
    "the iterative solver stalls, and a factorization would not fit in memory: give a preconditioner in"
    ' PETSC_OPTIONS, such as "-lsopt_iterative_pc_type hypre", or use --solver direct on more nodes'
)


class StalledError(SolverError):
    def __init__(self, message: str = STALLED) -> None:
        super().__init__(message)


class Iterative:
    """Like the factors of M. Once a solve misses its tolerance, `direct` gives true factors instead."""

    def __init__(self, method: Factors, direct: Callable[[], Factors]) -> None:
        self.method, self.direct = method, direct

    @property
    def nbytes(self) -> int:
        return self.method.nbytes

    def solve(self, b: Array, transposed: bool) -> Array:
        with suppress(np.linalg.LinAlgError):
            return self.method.solve(b, transposed)
        log.info("the iterative solver stalls at this shift")
        self.method = self.direct()
        return self.method.solve(b, transposed)
