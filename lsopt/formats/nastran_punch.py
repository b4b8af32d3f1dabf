"""Read the DMIG matrices of a Nastran punch file, in small, large or free fields.

A matrix has a header card, and a card for each column: its node and component, and then the node, component,
real part and imaginary part of each entry. Other cards are passed over.
"""

import re
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from lsopt.formats.fortran import numbers, whole_numbers
from lsopt.formats.numbering import Entries, alone, first_repeat, labels, spelled
from lsopt.formats.numerals import require_whole_last_number
from lsopt.formats.variables import Stored, Variables
from lsopt.model.errors import InputError

PUNCH_SUFFIXES = (".pch", ".dmig")

_SQUARE, _SYMMETRIC, _RECTANGULAR = 1, 6, (2, 9)
_NAME_WIDTH, _DATA_WIDTH = 8, 64


def open_punch(text: str) -> Variables:
    require_whole_last_number(text, indices=3)
    headers: dict[str, list[str]] = {}
    columns: dict[str, list[list[str]]] = {}
    for line, card in _cards(text):
        if card[1] != "0":
            columns.setdefault(card[0], []).append(card)
        elif headers.setdefault(card[0], card) is not card:
            raise InputError(f"line {line} begins a second matrix {card[0]}")
    if strays := columns.keys() - headers.keys():
        raise InputError(f"the DMIG {min(strays)[:40]!r} has no header card, which has 0 after the name")
    if not headers:
        raise InputError("it has no DMIG cards; Nastran punches them for EXTSEOUT(DMIGPCH)")
    return {name: _stored(header, columns.get(name, [])) for name, header in headers.items()}


def _stored(header: list[str], cards: list[list[str]]) -> Stored:
    entries = cache(partial(_entries, header, cards))
    return Stored(lambda: alone("A", entries()), entries=entries, shape=lambda: entries().shape)


def _cards(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each DMIG card's first line, and its fields after the word DMIG, with those of its continuations."""
    start = 0
    card: list[str] | None = None
    for number, line in enumerate(text.upper().split("\n"), 1):
        line = line.partition("$")[0].expandtabs(_NAME_WIDTH)
        if not line.strip():
            continue
        is_free = "," in line
        name = (line.partition(",")[0] if is_free else line[:_NAME_WIDTH]).strip()
        if name[:1] not in ("", "+", "*"):
            if card:
                yield start, card + [""] * (-len(card) % 8)
            start, card = number, [] if name.rstrip("* ") == "DMIG" else None
            if card is None and not re.fullmatch(r"[A-Z][A-Z\d]* *\*?|BEGIN.*", name):
                raise InputError(f"line {number} begins with {name[:40]!r}, which is no card's name")
            if card is None and name.startswith("INCLUDE"):
                raise InputError(f"line {number} includes another file; put its cards in this one")
        elif not start:
            raise InputError(f"line {number} continues a card, but none has begun; names start in column 1")
        if card is None:
            continue
        count = 4 if "*" in name else 8
        if is_free:
            fields = line.split(",")[1:]
            if (
                any(field.strip()[:1] not in ("", "+", "*") for field in fields[count:])
                or fields[count + 1 :]
            ):
                raise InputError(f"line {number} has more than {count} fields; continue on the next line")
        else:
            width = _DATA_WIDTH // count
            fields = [line[at : at + width] for at in range(_NAME_WIDTH, _NAME_WIDTH + _DATA_WIDTH, width)]
        card += [field.strip() for field in fields[:count]] + [""] * (count - len(fields))
    if card:
        yield start, card + [""] * (-len(card) % 8)


def _entries(header: list[str], cards: list[list[str]]) -> Entries:
    name = header[0]
    form, polar, width = whole_numbers(
        [header[at] or "0" for at in (2, 5, 7)], f"the header fields of {name}"
    )
    if form not in (_SQUARE, _SYMMETRIC, *_RECTANGULAR):
        raise InputError(f"{name} has the form {form}, but a DMIG's is 1, 2, 6 or 9")
    terms = [
        (card[1], card[2] or "0", node, freedom or "0", real, imaginary or "0")
        for card in cards
        for node, freedom, real, imaginary in zip(*(card[at::4] for at in range(4, 8)), strict=True)
        if node or freedom or real or imaginary
    ]
    fields = list(zip(*terms, strict=True)) or [()] * 6
    places = [whole_numbers(own, f"the nodes and components of {name}") for own in fields[:4]]
    values, second = (numbers(own, f"the values of {name}") for own in fields[4:])
    if second.any():
        if not polar or (second % 180).any():
            raise InputError(f"{name} has complex entries, but lsopt works on real systems")
        values = np.where(second % 360, -values, values)
    columns, rows = labels(*places[:2]), labels(*places[2:])
    pairs = (np.maximum(rows, columns), np.minimum(rows, columns)) if form == _SYMMETRIC else (rows, columns)
    if (at := first_repeat(*pairs)) is not None:
        raise InputError(f"{name} has an entry twice, or with its mirror image, at {spelled(rows[at])}")
    if form not in _RECTANGULAR:
        return Entries(rows, columns, values, "both", "symmetric" if form == _SYMMETRIC else "general")
    # A column's node is its number if that is within the declared width. Otherwise they count in order.
    is_counted = ((places[0] >= 1) & (places[0] <= width) & (places[1] == 0)).all()
    columns = places[0] if is_counted else np.unique(columns, return_inverse=True)[1] + 1
    return Entries(rows, columns, values, "rows", size=(0, int(width) * bool(is_counted)))
