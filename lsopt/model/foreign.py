"""The matrices and systems of other libraries. They are known by their methods, so none is imported."""

import importlib.util
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.model import deferred
from lsopt.model.errors import InputError
from lsopt.model.window import exposed

SAME_POLE = 1e-2
"""The relative distance within which two computed poles are one. Multiple ones are far from exact."""


def is_petsc_matrix(value: Any) -> bool:
    return hasattr(value, "getValuesCSR")


def from_petsc(name: str, matrix: Any) -> Any:
    """A petsc4py matrix as a SciPy one, or if it is large and distributed as a Deferred one. Collective."""
    if not matrix or not matrix.isAssembled():
        raise InputError(f"{name} is a PETSc matrix that has not been assembled")
    if matrix.getType() in ("shell", "python"):
        raise InputError(f"{name} is a matrix-free PETSc operator, but lsopt must factor it")
    # Other types may hold one triangle only. Given no matrix to fill, `convert` would change the user's.
    rows, shape = matrix.convert("aij", type(matrix)()), matrix.getSize()
    ranks = rows.getComm().getSize()
    stays = ranks > 1 and max(shape) > deferred.LARGE and importlib.util.find_spec("mpi4py")
    if ranks > 1 and not stays:
        rows = rows.getRedundantMatrix(ranks)
    starts, columns, entries = rows.getValuesCSR()
    own = sparse.csr_array((entries, columns, starts), shape=(starts.size - 1, shape[1]))
    if stays:
        own = exposed(rows.getComm().tompi4py(), own, rows.getOwnershipRange()[0], shape)
    rows.destroy()
    return own


def are_petsc_vectors(value: Any) -> bool:
    """Whether this is a petsc4py vector, or a list of them."""
    listed = value if isinstance(value, list | tuple) else [value]
    return bool(listed) and all(
        hasattr(entry, "getOwnershipRange") and hasattr(entry, "dot") for entry in listed
    )


def from_petsc_vectors(name: str, value: Any) -> Any:
    """The matrix with these columns, which is a Deferred one if they are distributed. Collective."""
    vectors = value if isinstance(value, list | tuple) else [value]
    if len({tuple(vector.getOwnershipRanges()) for vector in vectors}) > 1:
        raise InputError(
            f"the PETSc vectors of {name} differ in their lengths, or in how they are distributed"
        )
    own, first = np.column_stack([vector.getArray(readonly=True) for vector in vectors]), vectors[0]
    if first.getComm().getSize() == 1:
        return own
    shape = first.getSize(), len(vectors)
    return exposed(first.getComm().tompi4py(), own, first.getOwnershipRange()[0], shape)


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
