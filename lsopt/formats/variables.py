"""What a matrix file holds, and how the matrix that plays a given part is found in it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from lsopt.formats.numbering import INPUTS, OUTPUTS, SQUARE, Entries
from lsopt.model import deferred
from lsopt.model.deferred import Deferred
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix
from lsopt.model.naming import MAX_LISTED, listing

UNNAMED = "an unnamed matrix"
"""The name of the one variable in a format that stores no names."""

MAX_DEPTH = 4
MAX_GROUPS = 1000
"""The budget of a search through structs and groups, which in HDF5 may form cycles."""

SYMBOLS = {"mass": "M", "damping": "D", "stiffness": "K", "position": "Cp", "velocity": "Cv"}
"""A structure's matrices, by their keys in a TOML file and their names in a matrix file."""

_NUMBERED = {"B": "B2", "C": "C2", "D": "D22"}
_MODEL_CLASSES = ("ss", "tf", "zpk", "idss", "uss", "genss", "pid", "sparss")


@dataclass(frozen=True)
class Stored:
    """A matrix, which is read only when it is asked for.

    A text file may have a second reading with other rows or columns; the doubts then say why.
    """

    read: Callable[[], Matrix]
    row_doubt: str = ""
    column_doubt: str = ""
    shape: Callable[[], tuple[int, ...]] | None = None
    """Where a file declares it, so that it is known without reading the entries."""
    entries: Callable[[], Entries] | None = None
    """Where its size and numbering depend on the plant's other matrices."""
    deferred: Callable[[], Deferred | None] | None = None
    """Where blocks of it can be read by themselves."""


@dataclass(frozen=True)
class Group:
    """A MATLAB struct or an HDF5 group."""

    kind: str
    open: Callable[[], "Variables"]


@dataclass(frozen=True)
class Other:
    """Anything that is never read."""

    kind: str
    advice: str = ""


Variables: TypeAlias = Mapping[str, Stored | Group | Other]


class WithAliases(dict[str, Stored]):
    """Variables with further names, which serve when asked for but are not listed."""

    def __init__(self, variables: Mapping[str, Stored], aliases: Mapping[str, Stored]) -> None:
        super().__init__(variables)
        self.aliases = aliases

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.aliases

    def __missing__(self, name: str) -> Stored:
        return self.aliases[name]


def matlab_object(name: str, class_name: str) -> Other:
    """Objects are stored in an undocumented form, so only MATLAB can unpack them."""
    if class_name not in _MODEL_CLASSES:
        return Other(f"a MATLAB {class_name}")
    unpack = "sparssdata" if class_name == "sparss" else "dssdata"
    advice = f"in MATLAB, run [A,B,C,D,E] = {unpack}({name}); save matrices.mat A B C D E"
    return Other(f"a MATLAB {class_name} object", advice + " (for a controller, use ssdata and leave out E)")


def scope_of(variables: Variables, names: Collection[str]) -> Variables:
    """The file's top level, unless none of the `names` is there and one struct or group has one.

    A workspace's scalar `a` or counter `k` does not hide a struct's capital A or K.
    """
    present = [name for name in names if name in variables]
    has_groups = any(isinstance(variable, Group) for variable in variables.values())
    if present and has_groups and all(name.islower() and is_scalar(variables[name]) for name in present):
        names = [name for name in names if name not in present]
    return nearest(variables, lambda scope: any(name in scope for name in names), min(names, default=""))


def descend(variables: Variables, path: str) -> Variables:
    """The members of the struct or group at a `path` like "models.plate" or "/models/plate"."""
    scope, name = _follow(variables, path)
    if not isinstance(member := scope[name], Group):
        advice = f"; {member.advice}" if isinstance(member, Other) and member.advice else ""
        raise InputError(f"{path} is not a struct or a group{advice}")
    return member.open()


def is_group(variables: Variables, path: str) -> bool:
    scope, name = _follow(variables, path)
    return isinstance(scope[name], Group)


def holder_of(variables: Variables, path: str) -> Variables:
    """The struct or group at a `path`, or the one that holds the matrix there."""
    scope, name = _follow(variables, path)
    return member.open() if isinstance(member := scope[name], Group) else scope


def read_named(variables: Variables, path: str, part: str, defers: bool = False) -> Matrix:
    """The matrix at a `path` like "mass" or "plate.mass"; a struct stands for its matrix `part`."""
    scope, name = _follow(variables, path)
    member = scope[name]
    return (
        read_part(member.open(), part, defers)
        if isinstance(member, Group)
        else read(scope, name, part, defers)
    )


def read_part(variables: Variables, part: str, defers: bool = False) -> Matrix:
    """The matrix called `part`, in any of its spellings, or else the file's only variable."""
    spellings = [part, part.lower()]
    if part in SYMBOLS:
        spellings = [SYMBOLS[part], part, SYMBOLS[part].lower()]
    if part in _NUMBERED:
        spellings += [_NUMBERED[part], _NUMBERED[part].lower()]
    scope = scope_of(variables, spellings)
    for name in [*spellings, *scope] if len(scope) == 1 else spellings:
        if name in scope:
            return read(scope, name, part, defers)
    raise missing(f"there is no matrix {part}", scope)


def read_system(variables: Variables, wanted: Collection[str], defers: bool = False) -> dict[str, Matrix]:
    """Read those of the matrices `wanted` that are there and not empty."""
    names = system_names(variables)
    matrices = {part: read(variables, names[part], part, defers) for part in wanted if part in names}
    return {part: matrix for part, matrix in matrices.items() if 0 not in matrix.shape}


def read(variables: Variables, name: str, part: str, defers: bool = False) -> Matrix:
    """The variable `name`, which is to be the matrix `part` of a plant or a controller.

    For a part with the plant's rows or columns it may be Entries, which a Numbering has yet to place.
    If the caller `defers`, a large A, B, C or E may come as a Deferred.
    """
    variable = variables[name]
    if not isinstance(variable, Stored):
        advice = f"; {variable.advice}" if isinstance(variable, Other) and variable.advice else ""
        if isinstance(variable, Group):
            advice = f"; it holds {listing(variable.open())}, and no {part}"
        raise InputError(f"{name} is {variable.kind}, not a matrix of numbers{advice}")
    if variable.entries and part in (*SQUARE, *INPUTS, *OUTPUTS):
        entries = variable.entries()
        return replace(entries, table=entries.table and partial(_undoubted, variable, part))
    later = variable.deferred() if defers and variable.deferred and part in tuple("ABCE") else None
    return later if later and max(later.shape) > deferred.LARGE else _undoubted(variable, part)


def _undoubted(variable: Stored, part: str) -> Matrix:
    matrix = variable.read()
    # A wrong reading fails a check of shapes, except where it sets the number of outputs or of inputs.
    misshapen = part in ("A", "E", "mass", "damping", "stiffness") and matrix.shape != matrix.shape[::-1]
    if variable.row_doubt and (misshapen or part in OUTPUTS):
        raise InputError(variable.row_doubt)
    if variable.column_doubt and (misshapen or part in INPUTS):
        raise InputError(variable.column_doubt)
    return matrix


def require_certain(variables: Variables) -> None:
    """For a matrix that may have any shape, so that no check would expose a wrong reading."""
    for variable in variables.values():
        if isinstance(variable, Stored) and (doubt := variable.row_doubt or variable.column_doubt):
            raise InputError(doubt)


def missing(what: str, variables: Variables) -> InputError:
    """The error for a matrix that is not there, which may be because it is inside an object."""
    for name, variable in variables.items():
        if isinstance(variable, Other) and variable.advice:
            return InputError(f"{what}, and {name} is {variable.kind}, which is not read; {variable.advice}")
    groups = [(name, member) for name, member in variables.items() if isinstance(member, Group)]
    fields = "".join(
        f"; {listing([name])} holds {listing(group.open())}" for name, group in groups[:MAX_LISTED]
    )
    return InputError(f"{what}; the file holds {listing(variables)}{fields}")


def is_scalar(variable: Stored | Group | Other) -> bool:
    if not isinstance(variable, Stored):
        return False
    shape = variable.read().shape if variable.shape is None else variable.shape()
    return all(side == 1 for side in shape)


def nearest(variables: Variables, holds: Callable[[Variables], bool], what: str) -> Variables:
    """The top level, unless it does not hold `what` is sought and one struct or group does."""
    level = {"": variables}
    for _ in range(MAX_DEPTH):
        holders = [path for path, scope in level.items() if holds(scope)]
        if len(holders) > 1:
            raise InputError(
                f"{listing([path[1:] for path in holders])} each hold {what}, so name one, "
                f'as in "FILE:{holders[0][1:]}"'
            )
        if holders:
            return level[holders[0]]
        groups = {
            f"{path}.{name}": member
            for path, scope in level.items()
            for name, member in scope.items()
            if isinstance(member, Group)
        }
        if len(groups) > MAX_GROUPS:
            break
        level = {path: group.open() for path, group in groups.items()}
    return variables


def system_names(variables: Variables) -> dict[str, str]:
    """For each matrix of a plant, the variable that holds it.

    A lower-case name stands in for a missing capital. Beside capital A, B and C, though, a `d` or an `e`
    is some other variable of a saved workspace. B2 and C2 stand in last, and bring D22 with them.
    """
    names = {part: part for part in "ABCDE" if part in variables}
    lower = {part: part.lower() for part in "ABCDE" if part not in names and part.lower() in variables}
    if not names or lower.keys() & set("ABC"):
        names |= lower
    channels = {part: part for part in ("B1", "C1", "D11", "D12", "D21")}
    names |= {part: name for part, name in channels.items() if name in variables}
    for spell in (str.upper, str.lower):
        spelled = {part: spell(name) for part, name in (channels | _NUMBERED).items()}
        found = {part: name for part, name in spelled.items() if name in variables}
        if (found.keys() - names.keys()) & set("BC"):
            names = found | names | ({"D": found["D"]} if "D" in found else {})
    return names


def _follow(variables: Variables, path: str) -> tuple[Variables, str]:
    """The scope in which a path ends, and its last name. Names in HDF5 and .npz files may hold dots."""
    if path in variables:
        return variables, path
    *groups, name = path.strip("/").split("/" if "/" in path else ".")
    for step in groups:
        if not isinstance(group := variables.get(step), Group):
            raise missing(f"there is no struct or group {step}", variables)
        variables = group.open()
    if name not in variables:
        raise missing(f"there is no matrix {name}", variables)
    return variables, name
