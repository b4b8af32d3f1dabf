"""Decode text files, however an editor saved them."""

import codecs
from pathlib import Path

from lsopt.model.errors import InputError

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with "\\n" for every line end.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and anywhere else it makes a
    number, key or file name that is refused, so no code page is ever guessed.
    """
    data = path.read_bytes()
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format begins with an ASCII character, so a zero byte there gives away unmarked UTF-16.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")
