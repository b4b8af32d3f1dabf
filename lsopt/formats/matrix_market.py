"""Read a matrix in the Matrix Market format.

SciPy's reader stops at the first character of a number that it does not know, so it takes both 1,5 and
1.0D+03 for 1. This one refuses whatever it does not fully understand.
"""

import io
import re

import numpy as np
from scipy import sparse

from lsopt.formats.limits import require_dense, require_sparse
from lsopt.formats.numerals import FORTRAN_EXPONENT, NUMBER, require_whole_last_number
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

BANNER_ADVICE = "the first line must be like '%%MatrixMarket matrix coordinate real general'"

_BANNER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)
_DATA_LINE = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}


def parse_matrix_market(text: str) -> Matrix:
    """The file's matrix: sparse in the coordinate layout, dense in the array layout."""
    banner = _BANNER.match(text)
    if banner is None:
        raise InputError(BANNER_ADVICE)
    layout, field, symmetry = (word.lower() for word in banner.groups())
    coordinate, general = layout == "coordinate", symmetry == "general"

    size_line = _DATA_LINE.search(text, banner.end())
    sizes = size_line[1].split() if size_line else []
    if size_line is None or len(sizes) != 2 + coordinate or not all(map(_is_size, sizes)):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"the line after the comments must give the numbers of {wanted}")
    m, n = int(sizes[0]), int(sizes[1])
    if not general and m != n:
        raise InputError(f"a {symmetry} matrix must be square, not {m}×{n}")
    if field == "pattern" and not coordinate:
        raise InputError("a pattern needs the coordinate layout")

    skew = symmetry == "skew-symmetric"
    count = int(sizes[2]) if coordinate else m * n if general else (n - skew) * (n - skew + 1) // 2
    if coordinate:
        require_sparse("the matrix", (m, n), count if general else 2 * count)
    else:
        require_dense("the matrix", (m, n))
    require_whole_last_number(text[size_line.end() :], indices=2 * coordinate)
    table = read_table(text, size_line.end(), width=2 * coordinate + _NUMBERS_PER_VALUE[field])
    if len(table) != count:
        raise InputError(f"the header announces {count:,} entries, but the file holds {len(table):,}")
    values = _values(table, field)

    if coordinate:
        rows, columns = _indices(table[:, 0], m, "row"), _indices(table[:, 1], n, "column")
    elif general:
        return values.reshape(n, m).T
    else:
        columns, rows = np.triu_indices(n, skew)  # The lower triangle, column by column.
    matrix = sparse.coo_array((values, (rows, columns)), shape=(m, n))
    if not general:
        matrix = mirrored(matrix, symmetry)
    return matrix if coordinate else matrix.toarray()


def _is_size(word: str) -> bool:
    return re.fullmatch("[0-9]{1,30}", word) is not None


def read_table(text: str, start: int, width: int) -> Array:
    """The numbers after position `start`, `width` of them to a line."""
    if _DATA_LINE.search(text, start) is None:
        return np.empty((0, width))
    body = text[start:].translate(FORTRAN_EXPONENT)
    try:
        table = np.loadtxt(io.BytesIO(body.encode()), comments="%", ndmin=2, encoding="utf-8")
    except ValueError:
        raise InputError(_first_fault(text, start, width)) from None
    if table.shape[1] != width:
        raise InputError(_first_fault(text, start, width))
    return table


def _first_fault(text: str, start: int, width: int) -> str:
    for line in _DATA_LINE.finditer(text, start):
        words = line[1].split()
        if len(words) != width or not all(map(NUMBER.fullmatch, words)):
            number = text.count("\n", 0, line.start()) + 1
            wanted = "one number" if width == 1 else f"{width} numbers"
            return f"line {number} must hold {wanted} like -1.5e3, not {line[1].strip()[:60]!r}"
    return "its entries are not plain numbers"


def _values(table: Array, field: str) -> Array:
    if field == "pattern":
        return np.ones(len(table))
    return table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1]


def _indices(numbers: Array, size: int, name: str) -> Array:
    valid = (numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))
    if not valid.all():
        raise InputError(f"an entry is in {name} {numbers[~valid][0]:g}, but {name}s run from 1 to {size}")
    return numbers.astype(np.int32) - 1


def mirrored(triangle: Matrix, symmetry: str) -> Matrix:
    """Complete a matrix of which one triangle is stored."""
    below, above = sparse.tril(triangle, -1), sparse.triu(triangle, 1)
    if below.multiply(above.T).count_nonzero():
        raise InputError(f"a {symmetry} file stores one triangle, but this one has entries in both")
    sign = -1 if symmetry == "skew-symmetric" else 1
    return triangle + sign * (below + above).T
