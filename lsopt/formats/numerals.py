"""How text files spell their numbers."""

import re

from lsopt.model.errors import InputError

FINITE = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
NUMBER = re.compile(rf"{FINITE.pattern}|[-+]?(?:infinity|inf|nan)", re.IGNORECASE | re.ASCII)
FORTRAN_EXPONENT = str.maketrans("dD", "ee")

TAIL_CHARACTERS = 2048
CONVINCING_DECIMALS = 5
CONVINCING_COUNT = 12
"""Numbers in one format were written by a program if they have so many decimals, or if there are so many."""

_LAYOUT = str.maketrans("123456789-EDd", "000000000+eee")


def require_whole_last_number(text: str, indices: int = 0) -> None:
    """Raise InputError if a file that a program wrote in a fixed format stops within its last number.

    People often leave out the last line end, so that alone proves nothing. Each line begins with `indices`
    whole numbers, which do not count.
    """
    if text[-1:].isspace():
        return
    tail = text[-TAIL_CHARACTERS:]
    rows = [re.split(r"[\s,;]+", line.strip()) for line in tail.split("\n")]
    if len(tail) < len(text):
        del rows[0][0]
    words = [word for row in rows for word in row[indices:] if FINITE.fullmatch(word)]
    if len(words) < 2 or not text.endswith(words[-1]):
        return
    *others, last = (word.lstrip("+-0123456789").translate(_LAYOUT) for word in words)
    usual = others[0]
    fixed = len(set(others)) == 1 and (len(usual) > CONVINCING_DECIMALS or len(others) >= CONVINCING_COUNT)
    if fixed and last != usual and usual.startswith(last):
        raise InputError(
            f"it stops at {words[-1][:40]!r}, which is shorter than the numbers before it, so it seems "
            "truncated; if it is whole, end its last line"
        )
