"""Read a whole file, gzipped or not, and decode it however an editor saved it."""

import codecs
import gzip
import stat
from pathlib import Path

from lsopt.formats.limits import require_file
from lsopt.formats.messages import parsing
from lsopt.model.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
CHUNK_BYTES = 2**24

TABLE_GROWTH = 6
"""The bytes of memory for each byte of a file whose numbers NumPy parses."""
OBJECT_GROWTH = 20
"""The same where each number becomes a Python object."""

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def ending(path: Path) -> str:
    """The suffix that tells the format, which is the one before any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_head(path: Path, size: int) -> bytes:
    """The first bytes of a file, as they are stored."""
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):  # A pipe or a device may never end.
        raise InputError("this is not a regular file")
    with path.open("rb") as file:
        head = file.read(size)
    if not head:
        raise InputError("the file is empty")
    return head


def read_bytes(path: Path, growth: int) -> bytes:
    """The unpacked contents of a file, if memory holds `growth` times as much."""
    packed = read_head(path, len(GZIP_MAGIC)) == GZIP_MAGIC
    require_file(path.stat().st_size, growth)
    if not packed:
        return path.read_bytes()
    # The size in gzip's trailer is modulo 2³² and of the last member only, so the bytes are counted first.
    with parsing("gzip"), gzip.open(path) as file:
        while file.read(CHUNK_BYTES):
            require_file(file.tell(), growth)
        size = file.tell()
        file.seek(0)
        return file.read(size)


def read_text(path: Path) -> str:
    return decode(read_bytes(path, OBJECT_GROWTH))


def decode(data: bytes) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with "\\n" for every line end.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and anywhere else it makes a
    number, key or file name that is refused, so no code page is ever guessed.
    """
    # An editor that did not know a byte-order mark leaves a second one, and DOS ends a file with Ctrl-Z.
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff")
    text = text.removeprefix(codecs.BOM_UTF8.decode("latin-1")).removesuffix("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format begins with an ASCII character, so a zero byte there gives away unmarked UTF-16.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8")
