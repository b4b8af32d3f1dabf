"""The tables [[spec]], [[command]] and [plant.actuators] of a problem file."""

from dataclasses import fields
from typing import Any

from lsopt.model.actuators import Actuators
from lsopt.model.command import Command
from lsopt.model.errors import InputError
from lsopt.model.naming import suggestion
from lsopt.model.spec import KINDS, Spec


def spec_of(table: dict[str, Any], number: int) -> Spec:
    """One without a name is called after its kind and its place."""
    table = {"name": f"{table.get('kind', 'spec')}-{number}", **table}
    where = f"specification {table['name']!r}"
    if table.get("kind") == "function":
        raise InputError(f"{where}: the kind function is for Python only, since a file holds no code")
    if isinstance(kind := table.get("kind"), str) and kind not in KINDS:
        raise InputError(f"{where}: unknown kind {kind!r}; {suggestion(kind, KINDS)}")
    return _built(Spec, table, where, ("kind", "good", "bad"))


def command_of(table: dict[str, Any]) -> Command:
    where = f"command {table['name']!r}" if "name" in table else "a [[command]]"
    return _built(Command, table, where, ("name", "control"))


def actuators_of(table: dict[str, Any]) -> Actuators:
    return _built(Actuators, table, "[plant.actuators]", ("time_constant",))


def _built(kind: Any, table: dict[str, Any], where: str, needed: tuple[str, ...]) -> Any:
    known = [field.name for field in fields(kind)]
    for key in table:
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r}; {suggestion(key, known)}")
    for key in needed:
        if key not in table:
            raise InputError(f"{where}: the key {key!r} is missing")
    return kind(**table)
