"""Check the layout of a MATLAB file before SciPy reads it.

SciPy skips past the end of a cut file, so that a lost E would pass for I, and it crashes on an element of an
unknown type. A version 5 file is a header and then elements, each a tag (type, length) and its data. A
matrix is an element whose data are elements: flags, shape, name and numbers.
"""

import struct
from pathlib import Path
from typing import BinaryIO

from lsopt.model.errors import InputError

HEADER_BYTES = 128
HDF5_VERSIONS = (b"\x00\x02IM", b"\x02\x00MI")
TAG_BYTES = 8
MATRIX_TYPE = 14
NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13})
SPARSE_CLASS = 5
DENSE_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800

_DAMAGED = "this MATLAB file is truncated or damaged"


def require_sound_layout(path: Path) -> None:
    """Raise InputError unless the variables fill the file exactly. A compressed one has its own checksum."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if header.endswith(HDF5_VERSIONS):
            raise InputError("lsopt does not read MATLAB's -v7.3 files, so save it with -v7")
        order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
        if order is None or 0 in header[:4]:  # Version 4 has neither header nor tags.
            return
        start = HEADER_BYTES
        while start < size:
            kind, length = _pair(file, order, start, size)
            end = start + TAG_BYTES + length
            if end > size:
                raise InputError(_DAMAGED)
            if kind == MATRIX_TYPE and length:
                _check_matrix(file, order, start + TAG_BYTES, end)
            start = end


def _check_matrix(file: BinaryIO, order: str, start: int, end: int) -> None:
    flags, _ = _pair(file, order, start + TAG_BYTES, end)
    array_class = flags & 0xFF
    if array_class != SPARSE_CLASS and array_class not in DENSE_CLASSES:
        return  # It is never read.
    arrays = (3 if array_class == SPARSE_CLASS else 1) + bool(flags & COMPLEX_FLAG)
    start += 2 * TAG_BYTES
    for holds_numbers in (False, False, *[True] * arrays):
        kind, length = _pair(file, order, start, end)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, length = kind & 0xFFFF, 0
        if holds_numbers and kind not in NUMBER_TYPES:
            raise InputError(_DAMAGED)
        start += TAG_BYTES + length + -length % TAG_BYTES


def _pair(file: BinaryIO, order: str, position: int, end: int) -> tuple[int, int]:
    if position + TAG_BYTES > end:
        raise InputError(_DAMAGED)
    file.seek(position)
    first, second = struct.unpack(f"{order}II", file.read(TAG_BYTES))
    return first, second
