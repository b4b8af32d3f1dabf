"""The seam between lsopt and the libraries that factor sparse matrices and run restarted Arnoldi."""

import importlib.util
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol, TypeAlias

from lsopt.eigen.group import Group
from lsopt.model.errors import InputError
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


class Backend(Protocol):
    name: str
    group: Group

    def factorizers(self, heavy: bool) -> tuple[Callable[[Matrix], Factors], ...]:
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


def has_slepc() -> bool:
    return all(importlib.util.find_spec(name) for name in ("petsc4py", "slepc4py"))


def open_backend(name: str, group: Group) -> Backend:
    """Load the back end `slepc` or `scipy`; `auto` is SLEPc wherever it imports."""
    if name != "scipy":
        try:
            with _keeping_signal_handlers():
                from lsopt.eigen.slepc_backend import SlepcBackend
        except (ImportError, ValueError) as error:  # ValueError: petsc4py was built for another NumPy.
            if name == "slepc":
                raise InputError(f"the slepc back end does not load ({error}); see `lsopt doctor`") from None
        else:
            return SlepcBackend(group)
    if group.size > 1:
        raise InputError("a group of several ranks needs the slepc back end, because SciPy cannot distribute")
    from lsopt.eigen.scipy_backend import ScipyBackend

    return ScipyBackend(group)


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """As it starts, PETSc takes over these signals and aborts on them, where a run must stop in order."""
    numbers = signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP, signal.SIGURG
    handlers = {number: signal.getsignal(number) for number in numbers}
    yield
    for number, handler in handlers.items():
        with suppress(ValueError, TypeError):  # Not the main thread, or not a handler of Python's.
            signal.signal(number, handler)
