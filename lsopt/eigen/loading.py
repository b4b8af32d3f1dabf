"""Choose a back end, and load it."""

import importlib.util
import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lsopt.eigen.backend import Backend
from lsopt.eigen.group import Group
from lsopt.model.errors import InputError


def has_slepc() -> bool:
    return all(importlib.util.find_spec(name) for name in ("petsc4py", "slepc4py"))


def can_distribute() -> bool:
    """Whether several ranks can share a factorization. This starts PETSc, so all ranks must ask."""
    try:
        with _keeping_signal_handlers():
            from lsopt.eigen.slepc_backend import describe
    except (ImportError, ValueError):
        return False
    return bool(describe()["mumps"])


def open_backend(name: str, group: Group, solver: str = "auto", memory: float = math.inf) -> Backend:
    """Load the back end `slepc` or `scipy`; `auto` is SLEPc wherever it imports."""
    if name != "scipy":
        try:
            with _keeping_signal_handlers():
                from lsopt.eigen.slepc_backend import SlepcBackend
        except (ImportError, ValueError) as error:  # ValueError: petsc4py was built for another NumPy.
            if name == "slepc" or solver == "iterative":
                raise InputError(f"the slepc back end does not load ({error}); see `lsopt doctor`") from None
        else:
            return SlepcBackend(group, solver, memory)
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
