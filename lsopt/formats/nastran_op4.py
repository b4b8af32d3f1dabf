"""Read the matrices of Nastran's OUTPUT4, as text or binary, in its dense, sparse and BIGMAT layouts.

A matrix is a header, and then its columns. A column is one or more strings: runs of values in consecutive
rows. A column beyond the last ends the matrix.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsopt.formats.fortran import Format, numbers
from lsopt.formats.limits import require_sparse
from lsopt.formats.matrix_market import mirrored
from lsopt.formats.variables import Stored, Variables
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

OP4_SUFFIXES = (".op4", ".out4")

_BINARY = {struct.pack(f"{order}i", 6 * word): (order, word) for order in "<>" for word in (4, 8)}
"""A binary file begins with the length of a header: six words, in either byte order."""
OP4_MAGIC = tuple(_BINARY)

_ROW_LIMIT = 65536
"""Below it, a string's row and length share one word, unless a negative number of rows asks for BIGMAT."""
_SYMMETRIC, _IDENTITY = 6, 8
_HEADER = re.compile(r"([ \d-]{16}|[ \d-]{32})( {7}\d| {6}\d\d) {7}([1-4])(.{1,8})([^|]*)(?:\|I16)?")
_WHOLE_NUMBERS = re.compile(r"[ \d]+")
_DEFAULT_FORMAT = "1P,5E16.9"
_TRUNCATED = "it ends within the matrix {}, so it is truncated"


class _Header(NamedTuple):
    columns: int
    rows: int
    form: int
    type: int
    """1 and 2 are real, 3 and 4 complex. The even ones have double precision."""
    name: str


class _Strings(NamedTuple):
    """Rows and columns count from 1, and a complex value counts as two."""

    columns: list[int]
    rows: list[int]
    lengths: list[int]

    def add(self, column: int, row: int, length: int) -> None:
        self.columns.append(column)
        self.rows.append(row)
        self.lengths.append(length)


def open_op4(content: str | bytes) -> Variables:
    """A name that comes again gets a number, as in KAA_2."""
    variables: dict[str, Stored] = {}
    counts: dict[str, int] = {}
    for header, strings, values in _from_text(content) if isinstance(content, str) else _from_bytes(content):
        counts[header.name] = count = counts.get(header.name, 0) + 1
        variables[header.name + f"_{count}" * (count > 1)] = _stored(header, strings, values)
    return variables


def _stored(header: _Header, strings: _Strings, values: Array) -> Stored:
    shape = abs(header.rows), header.columns

    def read() -> Matrix:
        require_sparse(header.name, shape, len(values))
        columns, firsts, lengths = (np.array(own, dtype=np.int64) for own in strings)
        each = 1 + (header.type > 2)
        if (lengths % each).any() or (np.minimum(firsts, columns) < 1).any():
            raise InputError(f"the strings of {header.name} are damaged")
        lengths //= each
        if (firsts + lengths - 1 > shape[0]).any():
            raise InputError(f"{header.name} has entries beyond its {shape[0]:,} rows")
        entries = values if each == 1 else values[::2] + 1j * values[1::2]
        rows = np.arange(len(entries)) + np.repeat(firsts - 1 - (np.cumsum(lengths) - lengths), lengths)
        matrix = sparse.csr_array((entries, (rows, np.repeat(columns - 1, lengths))), shape=shape)
        matrix.eliminate_zeros()
        if header.form == _IDENTITY and not matrix.nnz:
            return sparse.eye_array(shape[0], format="csr")
        # Nastran itself writes both triangles.
        is_triangle = not (sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz)
        is_symmetric = header.form == _SYMMETRIC and shape[0] == shape[1]
        return mirrored(matrix, "symmetric") if is_symmetric and is_triangle else matrix

    return Stored(read, shape=lambda: shape)


def _from_text(text: str) -> Iterator[tuple[_Header, _Strings, Array]]:
    lines = ((number, line.rstrip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    for number, line in lines:
        found = _HEADER.fullmatch(line)
        sizes = (found[1][: len(found[1]) // 2], found[1][len(found[1]) // 2 :]) if found else ("", "")
        if found is None or not all(re.fullmatch(r" *-?\d+", size) for size in sizes):
            raise InputError(
                f"line {number} must begin a matrix with its columns, rows, form, type and name, each in"
                " eight characters"
            )
        header = _Header(int(sizes[0]), int(sizes[1]), int(found[2]), int(found[3]), found[4].strip())
        yield header, *_text_columns(lines, header, Format.of(found[5].strip() or _DEFAULT_FORMAT))


def _text_columns(
    lines: Iterator[tuple[int, str]], header: _Header, layout: Format
) -> tuple[_Strings, Array]:
    """Writers differ on whether a double counts as one word or as two, so the values are counted."""
    strings, words = _Strings([], [], []), list[str]()
    column, begun, announced = 0, 0, 0
    for number, line in lines:
        if not _WHOLE_NUMBERS.fullmatch(line):
            if not announced:
                raise InputError(f"line {number} has values, but no column and row come before it")
            words += (fields := layout.fields(line))
            strings.lengths[-1] += len(fields)
            if len(line) != len(fields) * layout.width:
                raise InputError(f"line {number} is cut short, or its fields are not {layout.width} wide")
            continue
        if announced and announced not in (strings.lengths[-1], 2 * strings.lengths[-1]):
            raise InputError(
                f"line {begun} announces {announced} words, but {strings.lengths[-1]} values follow"
            )
        match _integers(line):
            case [column, _, _] if column > header.columns:
                next(lines, None)  # This column has a value too.
                return strings, numbers(words, f"the values of {header.name}")
            case [column, row, length]:
                announced = length if row else 0
            case [length, row]:
                announced = length - 1
            case [packed]:
                row, announced = packed % _ROW_LIMIT, packed // _ROW_LIMIT - 1
            case _:
                raise InputError(f"line {number} must hold one to three whole numbers")
        if announced:
            strings.add(column, row, 0)
        begun = number
    raise InputError(_TRUNCATED.format(header.name))


def _integers(line: str) -> list[int]:
    """Fields of eight digits touch, but a packed string's one number may be longer."""
    words = line.split()
    if len(line) in (16, 24) and all(line[at] != " " for at in range(7, len(line), 8)):
        words = [line[at : at + 8] for at in range(0, len(line), 8)]
    return [int(word) for word in words] if all(re.fullmatch(r" *\d{1,16}", word) for word in words) else []


def _from_bytes(data: bytes) -> Iterator[tuple[_Header, _Strings, Array]]:
    order, word = _BINARY[data[:4]]
    integer, records = "i" if word == 4 else "q", _records(data, order)

    def integers(record: memoryview, count: int, at: int = 0) -> tuple[int, ...]:
        if len(record) < (at + count) * word:
            raise InputError("one of its records is too short, so it is damaged")
        return struct.unpack_from(f"{order}{count}{integer}", record, at * word)

    for record in records:
        columns, rows, form, kind = integers(record, 4)
        name = bytes(record[4 * word :]).decode("ascii", "replace").replace(" ", "").strip("\0")
        if len(record) != 6 * word or not 1 <= kind <= 4 or columns < 0:
            raise InputError("the header of one of its matrices is damaged")
        size = 4 if word == 4 and kind % 2 else 8
        strings, pieces = _Strings([], [], []), []
        for record in records:
            column, row, _ = integers(record, 3)
            if column > columns:
                break
            at, end, is_dense = 3, len(record) // word, row != 0
            while at < end:
                if is_dense:
                    length = end - at
                elif not 0 < rows < _ROW_LIMIT:
                    length, row = integers(record, 2, at)
                    at, length = at + 2, length - 1
                else:
                    length, row = divmod(integers(record, 1, at)[0] % 2**32, _ROW_LIMIT)
                    at, length = at + 1, length - 1
                if not 0 <= length <= end - at or length * word % size:
                    raise InputError(f"the strings of {name} are damaged")
                strings.add(column, row, length * word // size)
                pieces.append(record[at * word : (at + length) * word])
                at += length
        else:
            raise InputError(_TRUNCATED.format(name))
        values = np.frombuffer(b"".join(pieces), f"{order}f{size}").astype(float)
        yield _Header(columns, rows, form, kind, name), strings, values


def _records(data: bytes, order: str) -> Iterator[memoryview]:
    """Fortran puts a record's length before it and after it."""
    view, at = memoryview(data), 0
    while at < len(data):
        mark = data[at : at + 4]
        end = at + 4 + int.from_bytes(mark, "little" if order == "<" else "big")
        if data[end : end + 4] != mark:
            raise InputError(f"its record at byte {at:,} is truncated or damaged")
        yield view[at + 4 : end]
        at = end + 4
