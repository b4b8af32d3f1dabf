"""The seam between lsopt and the libraries that factor sparse matrices and run restarted Arnoldi."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from lsopt.eigen.group import Group
from lsopt.model.matrices import Array, Matrix

Operator: TypeAlias = Callable[[Array], Array]
"""A linear map on this rank's rows of one vector."""

MAX_RESTARTS = 30


def basis_size(count: int) -> int:
    """Arnoldi vectors kept while `count` eigenvalues are sought."""
    return max(2 * count + 8, 20)


class Factors(Protocol):
    """An LU factorization of a matrix M."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds, summed over the group."""

    def solve(self, b: Array, transposed: bool) -> Array:
        """M⁻¹b or M⁻ᵀb, for a vector b of M's own type."""


Factorizer: TypeAlias = Callable[[Matrix], Factors]


class Backend(Protocol):
    name: str
    group: Group
    solver: str
    """`auto`, `direct` or `iterative`."""
    memory: float
    """The bytes that the group may use."""
    has_iterated: bool

    def preconditioned(self, matrix: Matrix, tolerances: tuple[float, float]) -> Factors:
        """A Krylov method in the place of factors, with the relative residuals of a solve and its transpose.

        It raises LinAlgError if the set-up fails, and so does a solve whose true residual is too large.
        """

    def factorizers(self, heavy: bool) -> tuple[Factorizer, ...]:
        """Ways to factor a matrix, given this rank's rows of it: the fastest first, the safest last.

        `heavy` says that factoring will cost more than all the solves, as on a large three-dimensional grid.
        Each raises LinAlgError at a zero pivot. The caller checks the accuracy.
        """

    def dominant(self, operator: Operator, start: Array, count: int, tolerance: float) -> Array:
        """Unit columns that span the invariant subspace of the `count` eigenvalues of largest modulus.

        A real `start` says that the operator is real. A complex build of PETSc still applies it to complex
        vectors, and returns complex columns. `tolerance` bounds each residual relative to its eigenvalue.
        The subspace is smaller if the restarts run out.
        """
