"""The matrices and systems of other libraries. They are known by their methods, so none is imported."""

from typing import Any

from scipy import sparse

from lsopt.model.errors import InputError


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
    """A, B, C, D and the sampling time. One that is left open counts as 1."""
    if not is_system(system):
        raise InputError(f"expected a linear system of python-control, not a {type(system).__name__}")
    try:
        own = system if hasattr(system, "A") else system.to_ss()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"the system has no state-space form: {error}") from None
    return own.A, own.B, own.C, own.D, float(own.dt) if own.dt else None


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
