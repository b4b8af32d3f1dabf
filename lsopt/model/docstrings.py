"""Describe a parameter once, and have `help` show that wherever the parameter occurs."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

_SECTION = re.compile(r"^(?:Args|Attributes):\n((?: +.*\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): .*\n(?: {5,}.*\n)*", re.MULTILINE)


def entries(documented: Any) -> dict[str, str]:
    """The lines that a docstring's `Args` or `Attributes` give to each name."""
    section = _SECTION.search(_text(documented))
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section[1])} if section else {}


def completed_from(source: Any) -> Callable[[T], T]:
    """Fill a docstring's list of parameters with those that it leaves to `source`."""

    def complete(target: T) -> T:
        text, known = _text(target), entries(source) | entries(target)
        if section := _SECTION.search(text):  # There is none under `python -OO`.
            listed = "".join(known.get(name, "") for name in inspect.signature(target).parameters)
            target.__doc__ = text[: section.start(1)] + listed + text[section.end(1) :]
        return target

    return complete


def _text(documented: Any) -> str:
    return inspect.cleandoc(documented.__doc__ or "") + "\n"
