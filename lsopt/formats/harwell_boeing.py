"""Read a matrix in the Harwell-Boeing format, or in its successor, Rutherford-Boeing.

SciPy's reader takes only the real unsymmetric type, and stiffness matrices come in the symmetric one.
"""

import re

import numpy as np

from lsopt.formats.fortran import Format, numbers, whole_numbers
from lsopt.formats.limits import require_sparse
from lsopt.formats.matrix_market import mirrored
from lsopt.formats.sparse_parts import compressed
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

BOEING_SUFFIXES = (".hb", ".rb", *(f".{field}{form}a" for field in "rcip" for form in "suhzr"))

BOEING_HEADER = re.compile(
    r"(?:.*\n)+?(?P<cards>(?:[ \t]*\d{1,14}\b){4,5})[ \t]*\n"
    r"\s*(?P<type>[rcipq][suhzr][ae])(?P<sizes>(?:[ \t]+\d{1,14}){3,4})[ \t]*\n"
    r"\s*(?P<formats>\(.*)\n",
    re.IGNORECASE,
)
HEADER_CHARACTERS = 1024
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_PLAIN_DECIMAL = re.compile(r"[-+]?[\d.]+")


def parse_boeing(text: str) -> Matrix:
    """The assembled matrix. Any right-hand sides after it are passed over."""
    header = BOEING_HEADER.match(text, 0, HEADER_CHARACTERS)
    if header is None:
        raise InputError(
            "a Harwell-Boeing file begins with a title, the counts of its lines, a type like RUA with the"
            " sizes, and the Fortran formats"
        )
    field, symmetry, storage = list(header["type"].lower())
    if storage == "e" or field == "q":
        what = "element matrices" if storage == "e" else "a pattern whose values are in another file"
        raise InputError(f"its type {header['type']} holds {what}; write the assembled matrix")
    m, n, count = map(int, header["sizes"].split()[:3])
    if symmetry in _SYMMETRIES and m != n:
        raise InputError(f"a {_SYMMETRIES[symmetry]} matrix must be square, not {m}×{n}")
    require_sparse("the matrix", (m, n), count * (1 + (symmetry in _SYMMETRIES)))
    formats = [Format.of(own) for own in re.findall(r"\((?:[^()]|\([^()]*\))*\)", header["formats"])[:3]]
    if len(formats) < 2 + (field != "p"):
        raise InputError("its header must give the Fortran formats of the pointers, the rows and the values")

    has_sides = any(map(int, header["cards"].split()[4:]))  # They have a header line of their own.
    lines = [line for line in text[header.end() :].split("\n") if line.strip()][has_sides:]
    end = lines[-2:]
    starts = whole_numbers(_take(lines, formats[0], n + 1, "column pointers"), "the column pointers")
    rows = whole_numbers(_take(lines, formats[1], count, "row indices"), "the row indices")
    values = np.ones(count)
    if field != "p":
        values = _values(_take(lines, formats[2], count * (1 + (field == "c")), "values"), formats[2])
        if not lines and not text.endswith("\n"):
            _require_whole_line(end, formats[2])
        values = values[::2] + 1j * values[1::2] if field == "c" else values
    if lines and not has_sides:
        raise InputError(f"it goes on after the {count:,} entries that its header announces")
    if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
        raise InputError(f"its column pointers must rise from 1 to {count + 1:,}")
    if count and not 1 <= rows.min() <= rows.max() <= m:
        raise InputError(f"its row indices must run from 1 to {m:,}")
    matrix = compressed("the matrix", "csc", (m, n), values, rows - 1, starts - 1)
    return mirrored(matrix, _SYMMETRIES[symmetry]) if symmetry in _SYMMETRIES else matrix


def _take(lines: list[str], layout: Format, count: int, what: str) -> list[str]:
    """Remove the lines of `count` numbers. Some writers, SciPy among them, do not keep to their own width."""
    block = lines[: -(-count // layout.repeat)]
    del lines[: len(block)]
    words = " ".join(block).split()
    if len(words) != count:
        words = [word for line in block for word in layout.fields(line)]
    if len(words) != count:
        raise InputError(f"the header announces {count:,} {what}, but their lines hold {len(words):,}")
    return words


def _values(words: list[str], layout: Format) -> Array:
    """A scale factor applies to a number without an exponent."""
    values = numbers(words, "the values")
    if layout.scale:
        values[[bool(_PLAIN_DECIMAL.fullmatch(word)) for word in words]] /= 10.0**layout.scale
    if layout.decimals and (bare := [w for w, x in zip(words, values, strict=True) if "." not in w and x]):
        raise InputError(
            f"the value {bare[0][:40]!r} has no decimal point, so Fortran would take its last"
            f" {layout.decimals} digits for decimals; write the point"
        )
    return values


def _require_whole_line(lines: list[str], layout: Format) -> None:
    """Fields are filled from the right, so a whole line ends where one of them does."""
    if lines and len(lines[-1]) % layout.width:
        words = " ".join(lines).split()
        if len(words) < 2 or len(words[-1].lstrip("-")) != len(words[-2].lstrip("-")):
            raise InputError(
                "it stops within a number, so it seems truncated; if it is whole, end its last line"
            )
