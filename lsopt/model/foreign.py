"""The matrices and systems of other libraries. They are known by their methods, so none is imported."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.model.errors import InputError

SAME_POLE = 1e-2
"""The relative distance within which two computed poles are one. Multiple ones are far from exact."""


def is_petsc_matrix(value: Any) -> bool:
    return hasattr(value, "getValuesCSR")


def from_petsc(name: str, matrix: Any) -> Any:
    """The whole of a petsc4py matrix, as a SciPy one. For a distributed matrix this is collective."""
    if not matrix or not matrix.isAssembled():
        raise InputError(f"{name} is a PETSc matrix that has not been assembled")
    if matrix.getType() in ("shell", "python"):
        raise InputError(f"{name} is a matrix-free PETSc operator, but lsopt must factor it")
    # Other types may hold one triangle only. Given no matrix to fill, `convert` would change the user's.
    rows = matrix.convert("aij", type(matrix)())
    if (ranks := rows.getComm().getSize()) > 1:
        rows = rows.getRedundantMatrix(ranks)
    starts, columns, entries = rows.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=matrix.getSize())


def is_system(value: Any) -> bool:
    """Whether this is a linear system of python-control or of scipy.signal."""
    return hasattr(value, "dt") and hasattr(value, "to_ss")


def state_space_of(system: Any) -> tuple[Any, Any, Any, Any, float | None]:
    """A, B, C, D and the sampling time.

    That is 0 in continuous time, 1 if it is discrete but left open,
    and None if the system may be of either kind.
    """
    if not is_system(system):
        raise InputError(f"expected a linear system of python-control, not a {type(system).__name__}")
    try:
        own = system if hasattr(system, "A") else system.to_ss()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"the system has no state-space form: {error}") from None
    A, B, C = own.A, own.B, own.C
    is_scipy = not hasattr(system, "isctime")
    if own is not system:
        if is_scipy and not system.poles.size:  # SciPy gives a static gain an idle state at zero.
            A, B, C = A[:0, :0], B[:0], C[:, :0]
        elif not is_scipy:
            _warn_of_cancelled_poles(system, A)
    return A, B, C, own.D, None if own.dt is None and not is_scipy else float(own.dt or 0)


def _warn_of_cancelled_poles(system: Any, A: Any) -> None:
    """With slycot, python-control drops a pole that a zero cancels, though the real plant has that mode."""
    kept = np.linalg.eigvals(A)
    for pole in (root for row in system.den for own in row for root in np.roots(own)):
        is_unstable = abs(pole) >= 1 if system.dt else pole.real >= 0
        if is_unstable and np.abs(kept - pole).min(initial=np.inf) > SAME_POLE * (1 + abs(pole)):
            message = f"a zero cancels the unstable pole at {pole:.4g}, so the verdict leaves that mode out"
            warnings.warn(message, stacklevel=2)
            return


def control_system(A: Any, B: Any, C: Any, D: Any, dt: float | None) -> Any:
    """A StateSpace of python-control."""
    try:
        import control
    except ImportError:
        raise InputError("this needs python-control: pip install control") from None
    return control.ss(A, B, C, D, dt or 0)


def require_sign(sign: int) -> None:
    if sign not in (-1, 1):
        raise InputError(f"sign must be -1 or 1, not {sign!r}")
