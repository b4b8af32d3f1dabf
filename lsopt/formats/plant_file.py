"""Make a plant of the matrices in a file."""

from collections.abc import Collection
from functools import partial
from typing import Any

from lsopt.formats import inference
from lsopt.formats.limits import require_dense
from lsopt.formats.numbering import Entries
from lsopt.formats.reading import Reading
from lsopt.formats.second_order_file import structure
from lsopt.formats.variables import Variables, holder_of, missing, read, read_system, scope_of, system_names
from lsopt.model.deferred import whole
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix
from lsopt.model.naming import listing
from lsopt.model.plant import Performance, Plant, sources_of

_PERFORMANCE = ("B1", "C1", "D11", "D12", "D21")
MATRICES = (*"ABCDE", *_PERFORMANCE)


def plant_parts(
    variables: Variables, reading: Reading, given: Collection[str] = (), named: Collection[str] = ()
) -> dict[str, Any]:
    """The plant's matrices and any dt in a file.

    A TOML file sets the keys `given` itself, and has found other uses for the variables `named`.
    """
    wanted = [name for name in MATRICES if name not in given]
    names = ("A",) if "A" in wanted else (*wanted, "B2", "C2", "A")
    scope = scope_of(variables, [*names, *map(str.lower, names)])
    parts: dict[str, Any] = read_system(scope, wanted, reading.defers)
    if "A" in wanted and "A" not in parts:
        parts["A"], named = _only_matrix(scope, reading.defers), [*named, *scope]
    elif "A" in wanted and "A" not in scope and parts["A"].shape == (1, 1) and len(scope) > len(parts):
        reading.warn(f"the file has no A, so the number a is taken for it; it holds {listing(scope)}")
    _refuse_transposes(parts)
    others = inference.candidates(
        variables, scope, {*system_names(scope).values(), "B2", "C2", "D22", *named}
    )
    doubts = len(reading.warnings)
    if "E" not in (*given, *parts) and (shape := _shape(parts, "A")):
        # An empty E is MATLAB's way to say that there is none.
        parts["E"] = inference.mass_matrix(others, shape[0], reading, may_use="E" not in scope)
    if "dt" not in given:
        parts["dt"] = inference.sampling_time(others, reading, may_use=True)
    parts = {key: part for key, part in parts.items() if part is not None}
    if (
        parts.keys() - {"dt"} == {"A", "B"}
        and not isinstance(parts["B"], Entries)
        and not {"C", "E"} & set(given)
    ):
        _settle_square_input(parts, reading, is_alone=len(reading.warnings) == doubts)
    inference.warn_of_delays(others, given, reading)
    if "D" not in (*given, *parts) and (B := _shape(parts, "B")) and (C := _shape(parts, "C")):
        inference.warn_of_feedthrough(others, (C[0] if len(C) == 2 else 1, B[1] if B[1:] else 1), reading)
    if "D" in parts and inference.has_shape_of_damping(others, parts["D"]):
        _settle_damping(parts, given, reading)
    for name in parts.keys() & set("BCD"):
        require_dense(name, parts[name].shape)
    return parts


def warn_of_the_rest(
    top: Variables,
    path: str,
    plant: Plant,
    reading: Reading,
    given: Collection[str],
    named: Collection[str],
    *,
    outside: bool = False,
) -> None:
    """Where A is given by itself, nothing is inferred. `path` leads to it, or is empty.

    Where `path` is a struct that has been read whole, only what lies `outside` it is left to warn of.
    """
    scope = holder_of(top, path) if path else scope_of(top, ["A", "a"])
    if len(scope) > 1 or scope is not top:
        used = {name for part, name in system_names(scope).items() if part != "E"}
        others = inference.candidates(top, scope, {*used, *named})
        others = [own for own in others if own.place.startswith("top-level") or not outside]
        if sources_of(plant).E is None:
            by_node = [own for own in others if own.variable.entries]
            inference.warn_of(by_node, "mass matrix", "E", reading)
            others = [own for own in others if own not in by_node]
            inference.mass_matrix(others, plant.states, reading, may_use=False)
        if plant.dt is None and "dt" not in given:
            inference.sampling_time(others, reading, may_use=False)


def _settle_damping(parts: dict[str, Any], given: Collection[str], reading: Reading) -> None:
    """A workspace may hold a structure's M, D and K beside the A that was made of them."""
    B, C = _shape(parts, "B"), _shape(parts, "C")
    sides = (*C[:-1], *B[1:])  # A flat array is one column as B, and one row as C.
    if not all(name in (*parts, *given) for name in "BC") or set(sides) - set(parts["D"].shape):
        del parts["D"]  # It cannot be the feedthrough.
    elif abs(parts["D"]).sum():
        reading.warn(
            "the file's D is taken for the feedthrough, but has the shape of its mass and stiffness; if it is"
            " their damping, the verdict is on another plant: give D = 0 in a TOML file"
        )


def _settle_square_input(parts: dict[str, Any], reading: Reading, *, is_alone: bool) -> None:
    """Without C, a B of A's shape is more likely that of A x = λ B x, as eigensolvers name a pencil."""
    B = parts["B"]
    if B.shape != parts["A"].shape or B.ndim != 2 or inference.is_identity(whole(B)):
        return
    if reading.pencil and is_alone and B.shape[0] > 1:
        parts["E"] = parts.pop("B")
        reading.warn(
            "the file has a square B and no C, so it is taken for the pencil A x = λ B x; if B is an input"
            " matrix, give A alone in a TOML file"
        )
    else:
        reading.warn(
            "the file's square B is taken for an input matrix; if it belongs to the pencil A x = λ B x, give"
            " it as E in a TOML file"
        )


def _only_matrix(scope: Variables, defers: bool) -> Matrix:
    """A file's one variable is A, unless its name gives it another part."""
    if len(scope) == 1 and (only := next(iter(scope))).upper() not in (*MATRICES, "B2", "C2", "K"):
        return read(scope, only, "A", defers)
    raise missing("the matrix A is missing or empty, and there is no structure's M and K either", scope)


def assembled(matrices: dict[str, Any], reading: Reading, **more: Any) -> Plant:
    """Performance channels count only if both B1 and C1 are there."""
    channels = {name: matrices.pop(name) for name in _PERFORMANCE if name in matrices}
    B, C = (_shape(matrices, name) for name in "BC")
    if len(B) == len(C) == 2:  # Even a D that is left out is stored.
        require_dense("D", (C[0], B[1]))
    build = partial(structure, matrices) if "stiffness" in matrices else partial(Plant, **matrices)
    plant = build(**more)
    if not {"B1", "C1"} <= channels.keys():
        return plant
    try:
        return build(performance=Performance(**channels), **more)
    except InputError as error:  # They may be unrelated variables, and only the norms need them.
        reading.warn(f"the performance channels are ignored: {error}")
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
