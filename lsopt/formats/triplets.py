"""Read lines of row, column and value, and Abaqus's lines of node, freedom, node, freedom and value."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from lsopt.formats.limits import MAX_ORDER
from lsopt.formats.matrix_market import BANNER_ADVICE, read_table
from lsopt.formats.numbering import Entries, alone, first_repeat, labels
from lsopt.formats.numerals import require_whole_last_number
from lsopt.formats.variables import UNNAMED, Stored, Variables, WithAliases
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

_COMMENT = re.compile(r"^[ \t]*(?:\*\*|#).*", re.MULTILINE)
_KEYWORD = re.compile(r"^[ \t]*\*(.*)", re.MULTILINE)


def with_triplets(text: Stored) -> Variables:
    """A text matrix, which may be triplets if it has three columns."""
    entries = _triplets(text.read())
    if entries is None:
        return {UNNAMED: text}
    # A column that numbers the rows leaves two of values, which may happen to be whole.
    is_doubtful = (text.row_doubt or text.column_doubt) and (entries.rows != entries.columns).any()
    usual = text if is_doubtful else replace(text, entries=lambda: replace(entries, table=text.read))
    return WithAliases({UNNAMED: usual}, {"dense": text} | _readings(entries))


def open_abaqus(text: str) -> Variables:
    """A .mtx file without Matrix Market's banner: a matrix in either of Abaqus's formats, or a load."""
    keywords = []
    if "*" in text or "#" in text:  # Most files have neither, and the search by lines is slow.
        text = _COMMENT.sub("", text)
        keywords = [line.partition(",")[0].strip().upper() for line in _KEYWORD.findall(text)]
    if keywords not in ([], ["CLOAD"], ["MATRIX INPUT"]) or (keywords and re.search("(?i)IMAG|SCALE", text)):
        raise InputError(
            "of Abaqus's files, lsopt reads one assembled matrix or load, real and without a scale factor;"
            " write it with *MATRIX OUTPUT, FORMAT=MATRIX INPUT"
        )
    is_unsymmetric = bool(keywords) and "UNSYMMETRIC" in text.upper()
    text = (_KEYWORD.sub("", text) if keywords else text).replace(",", " ")
    first = re.search(r"\S.*", text)
    width = len(first[0].split()) if first else 0
    if width not in (3, 5) or not re.match(r"\s*-?\d", text):
        raise InputError(f"{BANNER_ADVICE}, or else hold Abaqus's three or five numbers")
    require_whole_last_number(text, indices=width - 1)
    table = read_table(text, 0, width)
    if width == 3 and keywords == ["CLOAD"]:
        rows = labels(table[:, 0], table[:, 1])
        return {UNNAMED: _stored(Entries(rows, np.ones_like(rows), table[:, 2], "rows"))}
    entries = _triplets(table) if width == 3 else _by_node(table, is_unsymmetric)
    if entries is None:
        raise InputError(
            "its rows and columns must be whole numbers that are not negative; for a model with internal"
            " nodes, have Abaqus write FORMAT=MATRIX INPUT"
        )
    if any(entries.size):  # Matrix Market's symmetry has been lost with its banner.
        raise InputError(BANNER_ADVICE)
    return WithAliases({UNNAMED: _stored(entries)}, _readings(entries))


def _by_node(table: Array, is_unsymmetric: bool) -> Entries:
    """Abaqus writes one entry of each symmetric pair, in an order of the nodes that is its own."""
    rows, columns = labels(table[:, 0], table[:, 1]), labels(table[:, 2], table[:, 3])
    is_full = is_unsymmetric or _has_pairs(rows, columns)
    return Entries(rows, columns, table[:, 4], "both", "general" if is_full else "symmetric")


def _triplets(table: Array) -> Entries | None:
    """Repeated entries add up. A first line with the sizes and the number of entries is no entry."""
    indices = table[:, :2]
    if (
        table.shape[1] != 3
        or not ((indices >= 0) & (indices <= MAX_ORDER) & (indices == indices.round())).all()
    ):
        return None
    indices, size = indices.astype(np.int64), (0, 0)
    if table[0, 2] == len(table) - 1 > 0 and (indices[0] >= indices.max(axis=0)).all() and indices[0].all():
        size, indices, table = (int(indices[0, 0]), int(indices[0, 1])), indices[1:], table[1:]
    return Entries(indices[:, 0], indices[:, 1], table[:, 2], symmetry="unknown", size=size)


def _has_pairs(rows: Array, columns: Array) -> bool:
    """Whether some entry is there with its mirror image."""
    above, below = np.stack([rows, columns])[:, rows < columns], np.stack([columns, rows])[:, rows > columns]
    if not above.size or not below.size:
        return False
    return first_repeat(*np.hstack([np.unique(above, axis=1), np.unique(below, axis=1)])) is not None


def _readings(entries: Entries) -> dict[str, Stored]:
    """What a user may write after the file's name and a colon, in Matrix Market's words."""

    def symmetric() -> Entries:
        if _has_pairs(entries.rows, entries.columns):
            raise InputError("a symmetric file stores one triangle, but this one has entries in both")
        return replace(entries, symmetry="symmetric")

    return {
        "general": _stored(replace(entries, symmetry="general")),
        "symmetric": Stored(lambda: alone("A", symmetric()), entries=symmetric),
    }


def _stored(entries: Entries) -> Stored:
    return Stored(partial(alone, "A" if entries.by_node else "gain", entries), entries=lambda: entries)
