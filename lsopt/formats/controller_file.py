"""Read a controller from a run's result or from a matrix file."""

import json
import os
from pathlib import Path
from typing import Any

from lsopt.formats.inference import stated_time
from lsopt.formats.limits import require_dense
from lsopt.formats.matrix_file import open_matrix_file
from lsopt.formats.messages import blame
from lsopt.formats.numbering import alone
from lsopt.formats.references import file_and_name
from lsopt.formats.spec_tables import command_of
from lsopt.formats.text import ending, read_text
from lsopt.formats.variables import (
    Group,
    Variables,
    descend,
    is_group,
    read,
    read_named,
    read_part,
    read_system,
    scope_of,
)
from lsopt.model.command import Command
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.matrices import dense
from lsopt.model.naming import suggestion
from lsopt.model.settings import require_number
from lsopt.store.folder import RunFolder

_KEYS = ("A", "B", "C", "D", "Kd", "delay", "dt")


def read_controller(path: str | os.PathLike[str]) -> Controller:
    """Read a `result.json`, the run folder that holds one, or a matrix file.

    A matrix file holds a static gain as K, as D or as its only matrix, or a dynamic controller as A, B, C
    and D, perhaps within a struct. "file:name" picks a gain or a struct.
    Whatever is wrong with the file raises InputError.
    """
    reference, name = file_and_name(path)
    path = _file_of(reference)
    with blame(path):
        if ending(path) == ".json":
            if name:
                raise InputError(f"only a matrix file has variables, so leave out {':' + name!r}")
            return _from_result(_parse_json(path))
        variables = open_matrix_file(path)
        if name and not is_group(variables, name):
            matrices, dt = {"D": read_named(variables, name, "K")}, None
        else:
            scope = _scope(descend(variables, name) if name else variables)
            matrices, dt = _matrices_in(scope), stated_time(scope)
        matrices = {name: alone(name, matrix) for name, matrix in matrices.items()}
        for name, matrix in matrices.items():
            require_dense(f"the controller's {name}", matrix.shape)
        if "delay" in matrices:
            if matrices["delay"].shape not in ((), (1,), (1, 1)):
                raise InputError("the controller's delay must be one number")
            matrices["delay"] = dense(matrices["delay"]).item()
        return Controller(**matrices, dt=dt)


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The object in a `result.json`, or in that of a run's folder; empty for a matrix file."""
    path = _file_of(path)
    with blame(path):
        result = _parse_json(path) if ending(path) == ".json" else {}
        if not isinstance(result, dict):
            raise InputError("it holds no JSON object")
        return result


def read_commands(path: str | os.PathLike[str]) -> tuple[Command, ...]:
    """The tuned commands of a result; none for any other file."""
    tables = read_result(path).get("commands") or []
    with blame(_file_of(path)):
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise InputError("its commands must be a list of objects")
        return tuple(map(command_of, tables))


def _file_of(name: str | os.PathLike[str]) -> Path:
    with blame(path := Path(name)):
        if not path.is_dir():
            return path
        folder = RunFolder(path)
        if folder.holds_run() and not folder.result.exists():
            raise InputError(
                "the run has no result yet; `lsopt status` tells whether it runs, stopped or failed"
            )
        return folder.result


def _parse_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}") from None


def _from_result(result: Any) -> Controller:
    matrices = result.get("controller") if isinstance(result, dict) else None
    if not isinstance(matrices, dict):
        raise InputError('it holds no controller, which is written {"controller": {"D": [[…]]}}')
    for key in matrices:
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r} in the controller; {suggestion(key, _KEYS)}")
    if "D" not in matrices:
        raise InputError("the controller's D is missing")
    if matrices.get("dt") not in (None, 0):
        require_number("the controller's dt", matrices["dt"], positive=True)
    if (delay := result.get("controller_delay")) is not None and matrices.setdefault("delay", delay) != delay:
        raise InputError("its controller_delay differs from the delay in its controller")
    return Controller(**matrices)


def _scope(variables: Variables) -> Variables:
    variables = scope_of(variables, ("K", "k", "D", "d"))
    return struct.open() if isinstance(struct := variables.get("K"), Group) else variables


def _matrices_in(variables: Variables) -> dict[str, Any]:
    extras = {name: read(variables, name, name) for name in ("Kd", "delay") if name in variables}
    if "K" not in variables and len(variables) > 1:
        matrices = read_system(variables, "ABCDE")
        if "D" in matrices:
            if "E" in matrices:
                raise InputError("it holds an E, which a controller cannot have")
            return matrices | extras
    return {"D": read_part(variables, "K")} | extras
