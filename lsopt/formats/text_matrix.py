"""Read a matrix that a program, a spreadsheet or a person wrote as rows of numbers.

The first row settles the separator, and every row must agree with it. Whatever could be read as two
different matrices is refused.
"""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from lsopt.formats.limits import require_dense
from lsopt.formats.numerals import FORTRAN_EXPONENT, NUMBER, require_whole_last_number
from lsopt.formats.variables import Stored
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array

_BLANKS = " \t\xa0\u202f\f"
_PADDING = _BLANKS + ',;"'
# A spreadsheet's #N/A or #DIV/0! marks a lost number, and "5 %" is a percentage: neither is a comment.
_COMMENT = re.compile(
    r"(?:^[ \t]*[#%]|[ \t][#%](?= *[^\W\d]))(?!N/?[AV]\b|[A-Z/0]{3,8}[!?]|#+[,;\t]).*", re.MULTILINE
)
# A row may begin with a mark for a lost number, and must then be refused rather than taken for a title.
_LOST = r"(?:nan|n/?a|null|none|missing|inf|infinity|true|false)\b|#|[-?]$"
_ROW_START = re.compile(rf"^[{_PADDING}'\[(|]*+[-+–]? ?(?:[.,]?\d|{_LOST})", re.MULTILINE | re.IGNORECASE)
_QUOTED_COMMA = "\0"  # No text holds this character.
_OCTAVE_TYPE = re.compile(r"^# type: (.*)", re.MULTILINE)
_TWO_WHOLE_NUMBERS = re.compile(r"[-+]?[0-9]+,[0-9]+(?:e[-+]?[0-9]+)?", re.IGNORECASE)
_TOML_TABLE = re.compile(r"^\[\[?(?:plant|family)\]\]? *$", re.MULTILINE)
_FORTRAN_HABITS = (
    (r"\*+", "its Fortran field was too narrow, so write it with ES25.16E3"),
    (r".*[\d.][-+][\d.]+(?:[eEdD].*)?", "if Fortran wrote it, the fields touch or lack the E: use ES25.16E3"),
    (r"\d+\*.*", "write out each of the numbers that Fortran's repeat count stands for"),
)
_GROUPED = r"(?<![\d.,])[1-9]\d{{0,2}}[{}]\d{{3}}(?![\deE])"


class Row(NamedTuple):
    line: int
    text: str


def parse_text_matrix(text: str) -> Stored:
    """The matrix, with any doubt about its shape."""
    if "#" in text or "%" in text:
        if _OCTAVE_TYPE.findall(text) not in ([], ["matrix"], ["scalar"]):
            raise InputError("this is Octave's own text format, so save it with save -v7")
        text = _COMMENT.sub("", text)
    text = text.replace("−", "-")
    first = _ROW_START.search(text)
    if _TOML_TABLE.search(text, 0, first.start() if first else len(text)):
        raise InputError("this is a problem file, so its name must end in .toml")
    if first is None:
        raise InputError("no line begins with a number; save the matrix without names for its rows")
    titles = list(_rows(text[: first.start()], 1))
    rows = list(_rows(text[first.start() :], text.count("\n", 0, first.start()) + 1))
    require_whole_last_number(text)

    separator = _separator(rows)
    if '"' in text:
        rows = [_unquoted(row, separator) for row in rows]
    row_doubt, column_doubt = "", _doubt_about_commas(rows, titles) if separator == "," else ""
    cells = _with_decimal_points(_tabbed(rows, separator), separator)
    matrix = _numbers(cells)
    for title in titles:
        _require_title(title, separator, matrix.shape[1])
    if separator != " " and not titles and _numbers_the_columns(cells, matrix):
        row_doubt = f"line {rows[0].line} may number the columns; delete it, or else write its 0 as 0.0"
    if titles and _numbers_the_rows(cells, matrix):
        column_doubt = "the first column may number the rows; delete it, or else delete the header"
    if titles and separator != " " and _names_more_columns(titles[-1], separator, matrix):
        column_doubt = f"line {titles[-1].line} names more columns than hold numbers; write every 0"
    return Stored(lambda: matrix, row_doubt, column_doubt)


def _rows(text: str, first_line: int) -> Iterator[Row]:
    """The lines that hold more than empty cells, without the empty cells at their ends."""
    for number, line in enumerate(text.split("\n"), first_line):
        if line == '""':  # So pandas writes a lost number in a single column.
            raise InputError(f"line {number} has an empty cell; write every 0")
        if line.strip(_PADDING):
            yield Row(number, line.rstrip(_BLANKS + ",;"))


def _separator(rows: list[Row]) -> str:
    """Semicolons and tabs come first, since beside them a comma is a decimal mark."""
    row = re.sub('"[^"]*"', "0", rows[0].text).strip(_PADDING)
    if ";" in row:
        return ";"
    if re.search(r",[ \t]|[ \t],(?!\d)", row):
        return ","
    between = (mark for mark in "\t ," if mark in row)
    # A first row of one number may have empty cells beside it.
    elsewhere = (mark for mark in ";\t," if any(mark in text for _, text in rows))
    return next(chain(between, elsewhere), " ")


def _unquoted(row: Row, separator: str) -> Row:
    """A comma within quotes is part of a number, so it is set apart from those between cells."""
    try:
        (cells,) = csv.reader([row.text], delimiter=separator, skipinitialspace=True, strict=True)
    except csv.Error:
        raise InputError(f"line {row.line} has a quotation mark out of place") from None
    if separator == ",":
        return Row(row.line, ",".join(cell.replace(",", _QUOTED_COMMA) for cell in cells).rstrip(","))
    if any(separator in cell.strip() for cell in cells):
        raise InputError(f"line {row.line} has several numbers within one pair of quotation marks")
    return Row(row.line, separator.join(cells).rstrip(separator))


def _doubt_about_commas(rows: list[Row], titles: list[Row]) -> str:
    """Commas that separate cells may be decimal commas, or groups of thousands."""
    for row in rows:
        if found := re.search(",0[0-9]+", row.text) or re.fullmatch(",[0-9]+", row.text):
            raise InputError(
                f"line {row.line} has {found[0][:40]!r}, which looks like part of a number; write decimal "
                "points, and no groups of thousands"
            )
    if (titles and "," in titles[-1].text) or not all(_TWO_WHOLE_NUMBERS.fullmatch(row.text) for row in rows):
        return ""
    return (
        f"line {rows[0].line}, {rows[0].text[:40]!r}, may be two numbers or one with a decimal comma; put a "
        "space after the comma, or write a decimal point"
    )


def _tabbed(rows: list[Row], separator: str) -> list[Row]:
    """The rows with one tab between cells, and without the empty columns to the left of the first row."""
    if separator == " ":
        return [Row(line, "\t".join(filter(None, text.replace("\t", " ").split(" ")))) for line, text in rows]
    table = str.maketrans({"\t": " ", separator: "\t", _QUOTED_COMMA: ","})
    rows = [Row(line, text.translate(table)) for line, text in rows]
    margin = rows[0].text[: -len(rows[0].text.lstrip("\t"))]
    if margin and all(row.text.startswith(margin) for row in rows):
        return [Row(line, text.removeprefix(margin)) for line, text in rows]
    return rows


def _with_decimal_points(rows: list[Row], separator: str) -> list[Row]:
    """One file has one decimal mark, and something in it must show that the mark groups no thousands."""
    comma, point = (next((row for row in rows if mark in row.text), None) for mark in ",.")
    if comma and point:
        raise InputError(
            f"line {comma.line} has a comma within a number and line {point.line} has a point; write one "
            "kind of decimal mark, and no groups of thousands"
        )
    # Semicolons go with decimal commas, and all other separators with points.
    mark, unusual = (".", point) if separator == ";" else (",", comma)
    grouped = re.compile(_GROUPED.format(mark))
    if unusual and all(row.text.count(mark) == len(grouped.findall(row.text)) for row in rows):
        raise InputError(
            f"line {unusual.line} has {grouped.findall(unusual.text)[0]!r}, where {mark!r} may mark decimals "
            "or thousands; add a fourth decimal, or remove the mark"
        )
    return [Row(line, text.replace(",", ".")) for line, text in rows] if comma else rows


def _numbers(rows: list[Row]) -> Array:
    width = rows[0].text.count("\t") + 1
    require_dense("the matrix", (len(rows), width))
    lines = (row.text.translate(FORTRAN_EXPONENT) for row in rows)
    try:
        return np.loadtxt(lines, delimiter="\t", comments=None, ndmin=2)
    except ValueError:
        raise InputError(_first_fault(rows, width)) from None


def _first_fault(rows: list[Row], width: int) -> str:
    for line, text in rows:
        cells = [cell.strip(_BLANKS) for cell in text.split("\t")]
        for column, cell in enumerate(cells, 1):
            if not cell:
                return f"line {line} has an empty cell in column {column}; write every 0, and no row names"
            if not NUMBER.fullmatch(cell):
                return (
                    f"line {line} has {cell[:40]!r}, which is not a number like -1.5e3; {_advice(cell[:40])}"
                )
        if len(cells) != width:
            return (
                f"the rows differ in length: {width} in line {rows[0].line}, but {len(cells)} in line {line}"
            )
    return "its entries are not plain numbers"


def _advice(word: str) -> str:
    fitting = (advice for habit, advice in _FORTRAN_HABITS if re.fullmatch(habit, word))
    return next(fitting, "begin a remark with #")


def _require_title(title: Row, separator: str, width: int) -> None:
    """A first row with a name or a slip in it must not be dropped as a title."""
    text = title.text.strip(_PADDING)
    if width > 1 and re.fullmatch(rf"\*{{4,}}(?:[{_PADDING}]+\*{{4,}}){{{width - 1}}}", text):
        raise InputError(f"line {title.line} is a row of stars; {_advice('*')}")
    for gap in (f'"?{separator}+ *"?', r"[^\w.,+-]+", r"[^\w.+-]+"):  # As cells, and as words.
        numeric = [bool(NUMBER.fullmatch(word.replace(",", "."))) for word in re.split(gap, text)]
        if all(numeric[-width:]) or (len(numeric) == width and any(numeric)):
            raise InputError(
                f"line {title.line}, {text[:40]!r}, may be a title or a row; begin a title with #, and give "
                "a row nothing but numbers"
            )


def _names_more_columns(header: Row, separator: str, matrix: Array) -> bool:
    """Whether a column may have been left empty. In a title, a space follows a comma."""
    names = header.text.strip(_PADDING).split(separator)
    return len(names) > matrix.shape[1] and not any(name.startswith(" ") for name in names)


def _numbers_the_columns(rows: list[Row], matrix: Array) -> bool:
    """Whether the first row is pandas's default header. A bare 0, 1 is too common a row to suspect."""
    height, width = matrix.shape
    header = "\t".join(map(str, range(width)))
    return height > 1 and rows[0].text == header and (width > 2 or "." in rows[1].text)


def _numbers_the_rows(rows: list[Row], matrix: Array) -> bool:
    """Whether the first column is the index that pandas and R write."""
    index = matrix[:, 0] - np.arange(len(matrix))
    counts = min(matrix.shape) > 1 and index[0] in (0, 1) and (index == index[0]).all()
    return bool(counts) and rows[0].text.partition("\t")[0].strip().isdigit()
