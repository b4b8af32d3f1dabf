"""Read a problem from a matrix file, an SDPA file or a TOML problem file."""

import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lsopt.formats import second_order_file
from lsopt.formats.controller_file import read_controller
from lsopt.formats.harwell_boeing import BOEING_SUFFIXES
from lsopt.formats.limits import require_dense
from lsopt.formats.matrix_file import TEXT_SUFFIXES, open_matrix_file
from lsopt.formats.mess_file import with_plain_names
from lsopt.formats.messages import blame
from lsopt.formats.numbering import Entries, Numbering
from lsopt.formats.plant_file import MATRICES, assembled, plant_parts, warn_of_the_rest
from lsopt.formats.reading import Reading
from lsopt.formats.references import file_and_name
from lsopt.formats.sdpa import SDPA_SUFFIXES, parse_sdpa
from lsopt.formats.spec_tables import actuators_of, command_of, spec_of
from lsopt.formats.text import ending, read_text
from lsopt.formats.toml_text import parse_toml
from lsopt.formats.variables import (
    SYMBOLS,
    Variables,
    descend,
    is_group,
    read_named,
    read_part,
    require_certain,
)
from lsopt.model.controller import Controller, Structure
from lsopt.model.deferred import whole
from lsopt.model.distributed import Distributed
from lsopt.model.errors import InputError
from lsopt.model.family import Family, Term
from lsopt.model.naming import listing, suggestion
from lsopt.model.plant import Delay, Plant
from lsopt.model.problem import AnyProblem, Problem

_TOP_KEYS = ("plant", "controller", "spec", "command", "family")
_SIGNAL_DELAYS = ("input_delay", "output_delay")
_PLANT_KEYS = (
    "file",
    *MATRICES,
    *second_order_file.KEYS,
    "delay",
    "distributed",
    *_SIGNAL_DELAYS,
    "dt",
    "actuators",
    "zero_modes",
)
_DELAY_KEYS = ("tau", *"ABCDH", *SYMBOLS)
_DISTRIBUTED_KEYS = ("from", "to", "A", "B", "kernel")
_CONTROLLER_KEYS = (
    "order",
    "max_gain",
    "free",
    "start",
    "lower",
    "upper",
    "pid_filter",
    "gain_penalty",
    "delay",
)
_FAMILY_KEYS = ("objective", "cost", "constant", "term", "start", "max_gain", "lower", "upper")
_TERM_KEYS = ("variables", "matrix")
_USUAL_NAMES = {"Ts": "dt"} | {symbol: key for key, symbol in SYMBOLS.items()}
_ONE_MATRIX = (".mtx", ".npy", ".petsc", *TEXT_SUFFIXES, *BOEING_SUFFIXES)
_STORED_IN_FULL = (*"BCD", "position", "velocity", "free", "start", "lower", "upper", "cost", "kernel")


def read_problem(path: str | os.PathLike[str], reading: Reading | None = None) -> AnyProblem:
    """Read a matrix file, an SDPA file or a `.toml` file. Whatever is wrong raises InputError.

    After a colon, a matrix file's name may go on to a struct, or to the matrix that is A.
    Warnings are left in the `reading`, or else issued.
    """
    (path, name), own = file_and_name(path), reading or Reading()
    with blame(path):
        if name and ending(path) in (".toml", *SDPA_SUFFIXES):
            raise InputError(f"only a matrix file has variables, so leave out {':' + name!r}")
        if ending(path) == ".toml":
            problem = _problem(parse_toml(read_text(path)), path.parent, own)
        elif ending(path) in SDPA_SUFFIXES:
            problem = parse_sdpa(read_text(path))
        else:
            problem = Problem(_plant_at(open_matrix_file(path), name, own))
    for message in () if reading else own.warnings:
        warnings.warn(message, stacklevel=2)
    return problem


def _plant_at(top: Variables, name: str, reading: Reading) -> Plant:
    is_whole, numbering = not name or is_group(top, name), Numbering(reading)
    if is_whole:
        parts = _with_file({}, descend(top, name) if name else top, reading, numbering)
    else:
        parts = {"A": read_named(top, name, "A", reading.defers)}
    plant = assembled(numbering.placed(parts), reading)
    if name:
        warn_of_the_rest(top, name, plant, reading, (), set(_variables_named(f":{name}")), outside=is_whole)
    return plant


def _problem(document: dict[str, Any], folder: Path, reading: Reading) -> AnyProblem:
    _check_keys(document, "at the top level", _TOP_KEYS)
    if "family" in document:
        if len(document) > 1:
            raise InputError("a file with [family] has no [plant], [controller] or [[spec]]")
        return _family(document["family"], folder, Numbering(reading))
    if "plant" not in document:
        raise InputError("the [plant] table is missing")
    structure = _structure(document.get("controller", {}), folder)
    tables = document["plant"] if isinstance(document["plant"], list) else [document["plant"]]
    specs = [
        spec_of(table, number) for number, table in enumerate(_tables(document.get("spec", []), "spec"), 1)
    ]
    commands = [command_of(table) for table in _tables(document.get("command", []), "command")]
    named = set(_variables_named(document))
    plants = [_plant(table, folder, reading, named) for table in tables]
    return Problem(plants, structure, specs=specs, commands=commands)


def _variables_named(value: Any) -> Iterator[str]:
    """The last name of each "file:variable" in a document."""
    if isinstance(value, str) and ":" in value:
        yield re.split("[:./]", value)[-1]
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _variables_named(item)


def _family(table: Any, folder: Path, numbering: Numbering) -> Family:
    _require_table(table, "family")
    _check_keys(table, "in [family]", _FAMILY_KEYS)
    listed = []
    for entry in _tables(table.get("term", []), "family.term"):
        _check_keys(entry, "in [[family.term]]", _TERM_KEYS)
        if len(entry) < len(_TERM_KEYS):
            raise InputError("each [[family.term]] needs its variables and its matrix")
        listed.append((entry["variables"], _matrix("matrix", entry["matrix"], folder)))
    if not listed:
        raise InputError("[family] needs at least one [[family.term]]")
    given = {
        name: _matrix(name, table[name], folder, sets_size=name == "start")
        for name in ("constant", "cost", "start", "lower", "upper")
        if name in table
    }
    numbering.settle([*given.items(), *(("matrix", matrix) for _, matrix in listed)])
    terms = [Term(variables, **numbering.placed({"matrix": matrix})) for variables, matrix in listed]
    given = numbering.placed(given)
    given.setdefault("constant", 0 * terms[0].matrix)
    return Family(
        terms=tuple(terms), **given, **{key: table[key] for key in ("objective", "max_gain") if key in table}
    )


def _plant(table: Any, folder: Path, reading: Reading, named: Collection[str]) -> Plant:
    _require_table(table, "plant")
    _check_keys(table, "in [plant]", _PLANT_KEYS)
    defers = reading.defers and not table.keys() & second_order_file.KEYS
    matrices = {
        name: _matrix(name, table[name], folder, defers=defers)
        for name in (*MATRICES, *SYMBOLS)
        if name in table
    }
    matrices |= {"rayleigh": table["rayleigh"]} if "rayleigh" in table else {}
    numbering = Numbering(reading)
    if "file" in table:
        if not isinstance(table["file"], str):
            raise InputError(f"file must be a file name in quotes, not {table['file']!r}")
        path, group = _reference(table["file"], folder)
        with blame(path):
            top = open_matrix_file(path)
            variables = descend(top, group) if group else top
            matrices = _with_file(matrices, variables, reading, numbering, table, named)
    matrices = numbering.placed(matrices)
    if is_structure := bool(matrices.keys() & second_order_file.KEYS):
        second_order_file.require_one_form(table, matrices)
    elif "A" not in matrices:
        raise InputError("[plant] needs the matrix A, or mass and stiffness, or a file that holds them")
    delays = [
        _delay(entry, folder, numbering, is_structure)
        for entry in _tables(table.get("delay", []), "plant.delay")
    ]
    times = {key: table[key] for key in (*_SIGNAL_DELAYS, "dt", "zero_modes") if key in table}
    if times.get("dt") == 0:
        del times["dt"]
    spread = [
        _distributed(own, folder, numbering)
        for own in _tables(table.get("distributed", []), "plant.distributed")
    ]
    plant = assembled(matrices, reading, delays=delays, distributed=spread, **times)
    for key in ("A", "file") if "A" in table else ():
        if isinstance(table.get(key), str):
            path, variable = _reference(table[key], folder)
            if ending(path) not in _ONE_MATRIX:
                with suppress(InputError):  # All that the plant needs has been read.
                    warn_of_the_rest(open_matrix_file(path), variable, plant, reading, table, named)
    if "file" in table and "A" not in table and group:
        warn_of_the_rest(top, group, plant, reading, table, named, outside=True)
    if isinstance(table.get("stiffness"), str) and not matrices.keys() & {"damping", "rayleigh"}:
        path, _ = _reference(table["stiffness"], folder)
        if ending(path) not in _ONE_MATRIX:
            second_order_file.warn_of_damping(open_matrix_file(path), reading, named)
    if "actuators" not in table:
        return plant
    _require_table(table["actuators"], "plant.actuators")
    return actuators_of(table["actuators"]).driving(plant)


def _with_file(
    matrices: dict[str, Any],
    variables: Variables,
    reading: Reading,
    numbering: Numbering,
    keys: Collection[str] = (),
    named: Collection[str] = (),
) -> dict[str, Any]:
    """The `matrices` of a [plant] with these `keys`, and what its file adds to them."""
    if "A" not in keys and not second_order_file.holds_state_matrix(variables):
        variables = with_plain_names(variables, reading)
    structural = [key for key in second_order_file.KEYS if key in keys]
    if structural and second_order_file.holds_state_matrix(variables):
        raise InputError(
            f"this is a first-order plant with an A, so [plant] cannot give it {listing(structural)}"
        )
    if structural or ("A" not in keys and second_order_file.holds_structure(variables)):
        matrices = {name: whole(M) for name, M in matrices.items()}
        return second_order_file.structure_parts(variables, reading, numbering, matrices, keys, named)
    return matrices | plant_parts(variables, reading, keys, named)


def _delay(table: dict[str, Any], folder: Path, numbering: Numbering, is_structure: bool) -> Delay:
    _check_keys(table, "in [[plant.delay]]", _DELAY_KEYS)
    if "tau" not in table:
        raise InputError("each [[plant.delay]] needs its delay, tau")
    if not is_structure and (structural := [key for key in SYMBOLS if key in table]):
        raise InputError(
            f"[[plant.delay]] has {listing(structural)}, but the plant is not given as a structure"
        )
    parts = {name: _matrix(name, table[name], folder) for name in table if name != "tau"}
    return Delay(table["tau"], **second_order_file.delayed_terms(numbering.placed(parts)))


def _distributed(table: dict[str, Any], folder: Path, numbering: Numbering) -> Distributed:
    _check_keys(table, "in [[plant.distributed]]", _DISTRIBUTED_KEYS)
    if "to" not in table:
        raise InputError("each [[plant.distributed]] needs its longest delay, to")
    parts = {name: _matrix(name, table[name], folder) for name in table if name not in ("from", "to")}
    return Distributed(table.get("from", 0), table["to"], **numbering.placed(parts))


def _tables(value: Any, name: str) -> list[dict[str, Any]]:
    tables = value if isinstance(value, list) else [value]
    if not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{name} must be tables, each begun by the line [[{name}]]")
    return tables


def _structure(table: Any, folder: Path) -> Structure:
    _require_table(table, "controller")
    _check_keys(table, "in [controller]", _CONTROLLER_KEYS)
    given = {name: _matrix(name, table[name], folder) for name in ("free", "lower", "upper") if name in table}
    if "start" in table:
        given["start"] = start = _start(table["start"], folder)
        if isinstance(start, Controller):
            given["order"] = table.get("order", start.order)
    return Structure(**table | given)


def _start(value: Any, folder: Path) -> Any:
    """A matrix, or else whatever `--start` takes: a run, its result, or an exported controller."""
    if not isinstance(value, str):
        return _matrix("start", value, folder)
    if ending(path := _locate(value, folder)) == ".json" or path.is_dir():
        return read_controller(path)
    try:
        return _matrix("start", value, folder)
    except InputError:
        with suppress(InputError):
            return read_controller(path)
        raise


def _matrix(name: str, value: Any, folder: Path, *, sets_size: bool = False, defers: bool = False) -> Any:
    """Follow a "file" or "file:variable" reference; rows and numbers are left for the model to check."""
    if isinstance(value, list | int | float) and not isinstance(value, bool):
        return value
    if not isinstance(value, str):
        raise InputError(f'{name} must be a list of rows, a file name or "file.mat:variable"')
    path, variable = _reference(value, folder)
    if value.startswith("[") and not path.exists():
        raise InputError(f"write {name} as [[1, 2.5], [3, 4]], without quotation marks")
    with blame(path):
        variables = open_matrix_file(path)
        matrix = (
            read_named(variables, variable, name, defers) if variable else read_part(variables, name, defers)
        )
        if name in _STORED_IN_FULL and not isinstance(matrix, Entries):
            require_dense(name, matrix.shape)
        if sets_size:
            require_certain(variables)
    return matrix


def _reference(text: str, folder: Path) -> tuple[Path, str]:
    return file_and_name(_locate(text, folder))


def _locate(name: str, folder: Path) -> Path:
    if not name or not name.isprintable():
        raise InputError(f"{name!r} is not a file name; write folders with / between them")
    return folder / name


def _require_table(value: Any, name: str) -> None:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, begun by the line [{name}]")


def _check_keys(table: Mapping[str, Any], where: str, known: Collection[str]) -> None:
    for key in table:
        if key in known:
            continue
        for home, keys in (("plant", _PLANT_KEYS), ("controller", _CONTROLLER_KEYS)):
            if key in keys:
                raise InputError(f"the key {key!r} is {where}, but belongs in [{home}]")
        raise InputError(f"unknown key {key!r} {where}; {suggestion(_USUAL_NAMES.get(key, key), known)}")
