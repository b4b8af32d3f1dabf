"""The layout of MATLAB files before -v7.3, as far as it takes to hand SciPy one sound matrix at a time.

SciPy skips past the end of a cut file, so that a lost E would pass for I. It crashes on an element of an
unknown type, allocates whatever a tag declares, and cannot list a file that holds an object.

A version 5 file is a header and then elements, each a tag (type, length) and its data. An array is an
element, perhaps compressed, whose data are elements: flags, shape, name and contents ("MAT-File Format",
The MathWorks). Damage shows as a ValueError, or as an error of `struct` or `zlib`.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO, NamedTuple

from lsopt.formats.limits import COPIES, require_dense, require_memory, require_sparse

HEADER_BYTES = 128
TAG_BYTES = 8
HEAD_BYTES = 4096
"""Enough of an array, compressed or not, to hold its flags, shape and name."""
MAX_VARIABLES = 10**5

INT8_TYPE, INT32_TYPE, ARRAY_TYPE, COMPRESSED_TYPE = 1, 5, 14, 15
NUMBER_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
STRUCT_CLASS, OBJECT_CLASS, SPARSE_CLASS, OPAQUE_CLASS = 2, 3, 5, 17
MATRIX_CLASSES = range(5, 16)
CLASS_NAMES = {1: "cell", 2: "struct array", 4: "char", 16: "function"}
COMPLEX_FLAG = 0x800
DENSE_LOGICAL_MASK, DENSE_LOGICAL_FLAGS = 0xAFF, 0x209
"""Octave gives these to a sparse logical matrix too, whose row indices SciPy then takes for its entries."""

VERSION_4_HEADER_BYTES = 20
VERSION_4_NUMBER_BYTES = (8, 4, 4, 2, 2, 1)


class Element(NamedTuple):
    kind: int
    data: memoryview
    end: int


class Head(NamedTuple):
    """What an array says of itself before its contents."""

    flags: int
    shape: tuple[int, ...]
    name: str
    class_name: str

    @property
    def array_class(self) -> int:
        return self.flags & 0xFF


def positions(file: BinaryIO, order: str, size: int) -> Iterator[int]:
    """Where each variable begins. Together they must fill the file exactly."""
    start = HEADER_BYTES
    for _ in range(MAX_VARIABLES):
        if start >= size:
            break
        yield start
        file.seek(start)
        start += TAG_BYTES + struct.unpack(f"{order}II", file.read(TAG_BYTES))[1]
    if start != size:
        raise ValueError("the variables do not fill the file")


def array_at(file: BinaryIO, order: str, start: int, *, head_only: bool = False) -> memoryview:
    """The unpacked data of the variable that begins at `start`."""
    file.seek(start)
    kind, length = struct.unpack(f"{order}II", file.read(TAG_BYTES))
    head = file.read(min(length, HEAD_BYTES))
    packed_length = length if kind == COMPRESSED_TYPE else 0
    if packed_length:
        head = zlib.decompressobj().decompress(head, HEAD_BYTES)
        (kind, length), head = struct.unpack_from(f"{order}II", head), head[TAG_BYTES:]
    if kind != ARRAY_TYPE:
        raise ValueError("a variable is not an array")
    if head_only:
        return memoryview(head)
    require_memory(f"a variable has {length:,} bytes", COPIES * length)
    file.seek(start + TAG_BYTES)
    if not packed_length:
        return memoryview(file.read(length))
    stream = zlib.decompressobj()
    data = stream.decompress(file.read(packed_length), TAG_BYTES + length + TAG_BYTES)
    if len(data) > TAG_BYTES + length:
        raise ValueError("a variable is longer than its tag says")
    return memoryview(data)[TAG_BYTES:]


def head_of(array: memoryview, order: str) -> Head:
    first, second, third, *more = islice(_elements(array, order), 4)
    (flags,) = struct.unpack_from(f"{order}I", first.data)
    if flags & 0xFF == OPAQUE_CLASS:  # Its name, "MCOS" and its class follow the flags.
        return Head(flags, (), _text(second.data), _text(more[0].data))
    if flags & DENSE_LOGICAL_MASK == DENSE_LOGICAL_FLAGS and more and more[0].kind == INT32_TYPE:
        flags = SPARSE_CLASS
    shape = struct.unpack(f"{order}{len(second.data) // 4}i", second.data)
    class_name = (
        _text(more[0].data) if flags & 0xFF == OBJECT_CLASS else CLASS_NAMES.get(flags & 0xFF, "value")
    )
    return Head(flags, shape, _text(third.data), class_name)


def fields_of(array: memoryview, order: str) -> dict[str, memoryview]:
    """The arrays in a 1×1 struct. One that was never set has no data at all."""
    elements = _elements(array, order)
    *_, width, names = islice(elements, 5)
    (step,) = struct.unpack(f"{order}i", width.data)
    starts = range(0, len(names.data), max(step, 1))[:MAX_VARIABLES]
    return {_text(names.data[k : k + step]): field.data for k, field in zip(starts, elements, strict=True)}


def require_size(name: str, head: Head) -> None:
    if head.array_class == SPARSE_CLASS:
        require_sparse(name, head.shape, 0)
    else:
        require_dense(name, head.shape)


def lone_matrix(name: str, array: memoryview, order: str) -> bytes:
    """The element of a sound matrix, renamed `x`, since a struct's fields have no names of their own."""
    head = head_of(array, order)
    count = (3 if head.array_class == SPARSE_CLASS else 1) + bool(head.flags & COMPLEX_FLAG)
    flags, shape, old_name, *contents = islice(_elements(array, order), 3 + count)
    if flags.end != 2 * TAG_BYTES or len(contents) != count:
        raise ValueError("a matrix lacks a part")
    if any(part.kind not in NUMBER_BYTES or part.end - len(array) >= TAG_BYTES for part in contents):
        raise ValueError("a matrix's numbers are cut short, or of an unknown type")
    if head.array_class == SPARSE_CLASS:
        require_sparse(name, head.shape, len(contents[0].data) // NUMBER_BYTES[contents[0].kind])
    new_flags, new_name = (
        struct.pack(f"{order}I", head.flags),
        struct.pack(f"{order}II8s", INT8_TYPE, 1, b"x"),
    )
    parts = array[:TAG_BYTES], new_flags, array[TAG_BYTES + 4 : shape.end], new_name, array[old_name.end :]
    return b"".join([struct.pack(f"{order}II", ARRAY_TYPE, sum(map(len, parts))), *parts])


def require_whole_version_4(file: BinaryIO, size: int) -> None:
    """Each variable is five integers (type, rows, columns, whether complex, length of name) and its data."""
    start = 0
    for _ in range(MAX_VARIABLES):
        if start >= size:
            break
        file.seek(start)
        header = file.read(VERSION_4_HEADER_BYTES)
        order = "<" if header[-1] == 0 else ">"  # The length of a name is small, but never zero.
        kind, rows, columns, is_complex, name_length = struct.unpack(f"{order}5I", header)
        parts = 2 if is_complex and kind % 10 != 2 else 1  # A sparse matrix has a column for each part.
        start += len(header) + name_length + parts * rows * columns * VERSION_4_NUMBER_BYTES[kind // 10 % 10]
    if start != size:
        raise ValueError("the variables do not fill the file")


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    start = 0
    while start + TAG_BYTES <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, length, first, end = kind & 0xFFFF, min(kind >> 16, 4), start + 4, start + TAG_BYTES
        else:
            first = start + TAG_BYTES
            end = first + length + -length % TAG_BYTES
        yield Element(kind, data[first : first + length], end)
        start = end


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
