"""Numbers as Fortran writes them: in fields of one width, which may touch, and not always with an E."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsopt.formats.numerals import FORTRAN_EXPONENT, NUMBER
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

_DESCRIPTOR = re.compile(
    r"\(?(?:(-?\d{1,2})P,?)?(\d{0,4})\(?(?:I|ES|[EDFG])([1-9]\d?)(?:\.(\d{1,2}))?(?:E\d)?\)*", re.IGNORECASE
)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d)")


class Format(NamedTuple):
    """Such as (1P,4E20.12), with the scale factor 1 and four fields to a line."""

    scale: int
    repeat: int
    width: int
    decimals: int

    @classmethod
    def of(cls, text: str) -> "Format":
        if (found := _DESCRIPTOR.fullmatch(text.replace(" ", ""))) is None:
            raise InputError(f"{text[:40]!r} is not a Fortran format like (16I5) or (1P,4E20.12)")
        scale, repeat, width, decimals = (int(part or 0) for part in found.groups())
        return cls(scale, repeat or 1, width, decimals)

    def fields(self, line: str) -> list[str]:
        """Blanks within a field do not count, and whatever follows the last field is a remark."""
        line = line[: self.repeat * self.width].rstrip()
        return [line[at : at + self.width].replace(" ", "") for at in range(0, len(line), self.width)]


def numbers(words: Sequence[str], what: str) -> Array:
    """Of words like 1.5, 1.5D+03 and 1.5+3."""
    text = _BARE_EXPONENT.sub("e", "\n".join(words).translate(FORTRAN_EXPONENT))
    try:
        if "_" not in text:
            return np.array(text.split("\n") if words else [], dtype=float)
    except ValueError:
        pass
    wrong = next((word for word in words if not NUMBER.fullmatch(_BARE_EXPONENT.sub("e", word))), "")
    raise InputError(f"{wrong[:40]!r} among {what} is not a number")


def whole_numbers(words: Sequence[str], what: str) -> Array:
    try:
        return np.array(words, dtype=np.int64)
    except (ValueError, OverflowError):
        wrong = next((word for word in words if not re.fullmatch(r"[-+]?\d{1,18}", word)), "")
        raise InputError(f"{wrong[:40]!r} among {what} is not a whole number") from None
