"""Make a plant of the matrices in a file."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from lsopt.formats.limits import require_dense
from lsopt.formats.messages import listing
from lsopt.formats.unused import warn_of_unused
from lsopt.formats.variables import Variables, missing, read, read_system, scope_of
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix
from lsopt.model.plant import Performance, Plant

_PERFORMANCE = ("B1", "C1", "D11", "D12", "D21")
MATRICES = (*"ABCDE", *_PERFORMANCE)


def plant_matrices(variables: Variables, given: Collection[str] = ()) -> dict[str, Matrix]:
    """The plant's matrices in a file, except for those keys of [plant] that are `given` elsewhere."""
    wanted = [name for name in MATRICES if name not in given]
    names = ("A",) if "A" in wanted else (*wanted, "B2", "C2", "A")
    scope = scope_of(variables, [*names, *map(str.lower, names)])
    matrices = read_system(scope, wanted)
    if "A" in wanted and "A" not in matrices:
        matrices["A"] = _only_matrix(scope)
    elif "A" in wanted and "A" not in scope and matrices["A"].shape == (1, 1) and len(scope) > len(matrices):
        warnings.warn(
            f"the file has no A, so the number a is taken for it; it holds {listing(scope)}", stacklevel=2
        )
    _refuse_transposes(matrices)
    for name in matrices.keys() & set("BCD"):
        require_dense(name, matrices[name].shape)
    warn_of_unused(variables, scope, matrices, given)
    return matrices


def _only_matrix(scope: Variables) -> Matrix:
    """A file's one variable is A, unless its name gives it another part."""
    if len(scope) == 1 and (only := next(iter(scope))).upper() not in (*MATRICES, "B2", "C2", "K"):
        return read(scope, only, "A")
    error = missing("the matrix A is missing or empty", scope)
    if {"M", "K"} <= scope.keys():
        raise InputError(f"{error}; for a second-order model, use lsopt.Plant.second_order in Python")
    raise error


def assembled(matrices: dict[str, Any], **more: Any) -> Plant:
    """Performance channels count only if both B1 and C1 are there."""
    channels = {name: matrices.pop(name) for name in _PERFORMANCE if name in matrices}
    B, C = (_shape(matrices, name) for name in "BC")
    if len(B) == len(C) == 2:  # Even a D that is left out is stored.
        require_dense("D", (C[0], B[1]))
    plant = Plant(**matrices, **more)
    if not {"B1", "C1"} <= channels.keys():
        return plant
    try:
        return replace(plant, performance=Performance(**channels))
    except InputError as error:  # They may be unrelated variables, and only the norms need them.
        warnings.warn(f"the performance channels are ignored: {error}", stacklevel=2)
        return plant


def _shape(matrices: dict[str, Any], name: str) -> tuple[int, ...]:
    """Empty for a matrix that is absent, or still a list of rows."""
    return getattr(matrices.get(name), "shape", ())


def _refuse_transposes(matrices: dict[str, Matrix]) -> None:
    """A user who was told only of B's shape would mend B and C, and leave A transposed."""
    A, B, C = (_shape(matrices, name) for name in "ABC")
    if len(A) == len(B) == len(C) == 2 and B[1] == C[0] == A[0] and (B[0], C[1]) != A:
        raise InputError(
            "B and C are both transposed, as MATLAB's h5write, Julia and Fortran store them; if one of "
            "these wrote the file, transpose every matrix, A too"
        )
    if len(A) == 2 and A[0] > 1 and (1, A[0]) == B:
        raise InputError(
            f"B is 1×{A[0]}, but must be a column of {A[0]}; SciPy saves a flat array as a row, unless it is "
            "reshaped"
        )
