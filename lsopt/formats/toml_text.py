"""Parse TOML, and name the habit from another language or locale that a syntax error comes from."""

import re
import tomllib
from typing import Any

from lsopt.model.errors import InputError

MAX_QUOTED = 200

_HABITS = (
    (r"[“”‘’]", "write straight quotation marks"),
    (r"[−–]", "write the minus sign as -"),
    (r"[\xa0\u202f]", "replace its no-break space"),
    (r'"[^"]*\\', "write folders with / between them"),
    (r"[\d.][dD][-+]?\d", "write an exponent with e, as in 1.5e3"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma"),
    (r";|\d\s+[-+]?\d", "write a matrix as [[1, 2.5], [3, 4]]"),
    (r"(?<![\w.])\.\d|\d\.(?!\w)", "write a digit on each side of a decimal point"),
    (r"=\s*[\w./-]+\.[A-Za-z]\w*(?::\w+)?\s*$", "put a file name in quotation marks"),
    (r"^[^=\[\]]+$", "begin a title or a remark with #"),
)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}{_advice(text, str(error))}") from None


def _advice(text: str, message: str) -> str:
    place = re.search(r"\(at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    code = line[:MAX_QUOTED].partition("#")[0]
    return next((f"; {advice}" for habit, advice in _HABITS if re.search(habit, code)), "")
