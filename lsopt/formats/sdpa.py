"""Read a semidefinite program in SDPA's sparse format (Borchers, "SDPLIB 1.2", 1999).

A file states  minimize c·x  subject to  x₁F₁ + … + xₘFₘ − F₀ ⪰ 0.  It gives m, the number of blocks, their
sizes (negative for a diagonal block) and c, and then one line "matrix block row column value" for each entry
of one triangle.
"""

import math
import re
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from lsopt.formats.limits import MAX_SDPA_ORDER, MAX_SDPA_ROWS, require_memory
from lsopt.formats.numerals import FINITE, FORTRAN_EXPONENT, require_whole_last_number
from lsopt.model.errors import InputError
from lsopt.model.family import Family
from lsopt.model.matrices import Matrix
from lsopt.model.options import MAX_VARIABLES

SDPA_SUFFIXES = (".dat-s", ".sdpa")

BYTES_PER_ROW = 8
"""Each row of each matrix has a 32-bit pointer, here and in the family's copy."""

_PUNCTUATION = str.maketrans(",(){}", "     ")
_WHOLE = re.compile(r"[-+]?[0-9]{1,18}")

T = TypeVar("T")
Lines: TypeAlias = Iterator[tuple[int, list[str]]]
Entries: TypeAlias = dict[tuple[int, int], tuple[float, int]]
"""For each row and column of an upper triangle, the value and the line that gave it."""


def parse_sdpa(text: str) -> Family:
    """The program as the family F(x) = F₀ − Σ xᵢFᵢ ⪯ 0 with the cost c."""
    lines = _lines(text)
    line, (variables,) = _header(lines, 1, _whole, "the number of variables")
    _require_within(line, "the number of variables", variables, 1, MAX_VARIABLES)
    line, (blocks,) = _header(lines, 1, _whole, "the number of blocks")
    _require_within(line, "the number of blocks", blocks, 1, MAX_SDPA_ORDER)
    line, sizes = _header(lines, blocks, _whole, "the block sizes")
    if 0 in sizes:
        raise InputError(f"line {line}: block {sizes.index(0) + 1} has the size 0")
    offsets = [0, *accumulate(map(abs, sizes))]
    most = min(MAX_SDPA_ORDER, MAX_SDPA_ROWS // (variables + 1))
    _require_within(line, "the sum of the block sizes", offsets[-1], 1, most)
    rows = offsets[-1] * (variables + 1)
    require_memory(f"line {line}: its matrices have {rows:,} rows in all", BYTES_PER_ROW * rows)
    _, cost = _header(lines, variables, _real, "the costs")

    matrices: list[Entries] = [{} for _ in range(variables + 1)]
    for line, words in lines:
        _add_entry(line, words, matrices, sizes, offsets)
    require_whole_last_number(text, indices=4)
    for number, entries in enumerate(matrices[1:], 1):
        if not entries:
            raise InputError(f"the file ends without any entry of matrix {number}, so it may be truncated")
    constant, *others = (_assembled(entries, offsets[-1]) for entries in matrices)
    return Family.affine(constant, (-matrix for matrix in others), cost=cost)


def _lines(text: str) -> Lines:
    """The number and the words of each line that is neither blank nor a comment."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("*INTEGER", "*RANK1"):  # Other solvers hide these constraints in comments.
            raise InputError(f"line {number}: lsopt does not support the constraints {line.strip()}")
        if words := re.split('["*=]', line, maxsplit=1)[0].translate(_PUNCTUATION).split():
            yield number, words


def _header(lines: Lines, count: int, read: Callable[[int, str], T], what: str) -> tuple[int, list[T]]:
    """So many numbers, and the line on which they end. A label may follow them."""
    numbers: list[T] = []
    line = 0
    for line, words in lines:
        wanted = count - len(numbers)
        numbers += [read(line, word) for word in words[:wanted]]
        if len(words) > wanted and not words[wanted][0].isalpha():
            raise InputError(f"line {line}: expected {count:,} for {what}, but found more numbers")
        if len(numbers) == count:
            return line, numbers
    place = f"line {line}: the file ends within" if line else "the file ends before"
    raise InputError(f"{place} {what}, so it may be truncated")


def _add_entry(
    line: int, words: list[str], matrices: list[Entries], sizes: list[int], offsets: list[int]
) -> None:
    if len(words) != 5:
        raise InputError(
            f"line {line}: an entry has five numbers (matrix, block, row, column, value), not {len(words)}"
        )
    matrix, block, row, column = (_whole(line, word) for word in words[:4])
    _require_within(line, "the matrix number", matrix, 0, len(matrices) - 1)
    _require_within(line, "the block number", block, 1, len(sizes))
    size, offset = sizes[block - 1], offsets[block - 1]
    _require_within(line, f"a row of block {block}", row, 1, abs(size))
    _require_within(line, f"a column of block {block}", column, 1, abs(size))
    if size < 0 and row != column:
        raise InputError(f"line {line}: block {block} is diagonal, so it has no entry ({row}, {column})")
    place = offset + min(row, column) - 1, offset + max(row, column) - 1
    if place in matrices[matrix]:
        # Solvers disagree on whether such entries add up.
        first = matrices[matrix][place][1]
        raise InputError(f"line {line}: line {first} has this entry or its mirror image; give just one")
    matrices[matrix][place] = _real(line, words[4]), line


def _assembled(entries: Entries, order: int) -> Matrix:
    rows, columns = np.array(list(entries), np.int32).reshape(-1, 2).T
    values, off = np.array([value for value, _ in entries.values()]), rows != columns
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.csr_array((np.append(values, values[off]), places), shape=(order, order))


def _whole(line: int, word: str) -> int:
    if not _WHOLE.fullmatch(word):
        raise InputError(f"line {line}: expected a whole number of at most 18 digits, not {word[:40]!r}")
    return int(word)


def _real(line: int, word: str) -> float:
    if not FINITE.fullmatch(word) or math.isinf(value := float(word.translate(FORTRAN_EXPONENT))):
        raise InputError(f"line {line}: expected a finite number, not {word[:40]!r}")
    return value


def _require_within(line: int, what: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InputError(f"line {line}: {what} must be from {least} to {most:,}, not {value:,}")
