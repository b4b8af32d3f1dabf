"""Tables for a terminal. This module loads no numerical library, so that `status` answers at once."""

from collections.abc import Mapping, Sequence
from typing import Any

CELLS = 6
"""Characters for each unit of the normalized value, which is drawn from −1 to 2."""

_DIGITS = {"value": 5, "good": 4, "bad": 4, "normalized": 3}


def table(rows: list[tuple[str, str]]) -> str:
    """Labels in one column and their texts, which may have several lines, in another."""
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(label.ljust(width) + text.replace("\n", "\n" + " " * width) for label, text in rows)


def spec_chart(standings: Sequence[Mapping[str, Any]]) -> str:
    """Every specification against its good and bad values. Each has the keys of a result's `specs`."""
    scale = f"{'good':>{CELLS + 2}}{'bad':>{CELLS}}"
    rows = [("specification", "role", *_DIGITS, scale, ""), *map(_row, standings)]
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    aligned = (zip(row, "<<>>>><<", widths, strict=True) for row in rows)
    return "\n".join(
        "  ".join(f"{text:{side}{width}}" for text, side, width in row).rstrip() for row in aligned
    )


def _row(own: Mapping[str, Any]) -> tuple[str, ...]:
    figures = (_number(own[key], digits) for key, digits in _DIGITS.items())
    return str(own["name"]), own["role"], *figures, _bar(own["normalized"]), _remark(own)


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _bar(normalized: float | None) -> str:
    cells = list(("." * CELLS + "|" + "." * (CELLS - 1)) + "|" + "." * CELLS)
    if normalized is not None:
        place = round(CELLS * (min(max(normalized, -1), 2) + 1))
        cells[max(place, CELLS + 1) if normalized > 0 else place] = (
            "<" if normalized < -1 else ">" if normalized > 2 else "o"
        )
    return "".join(cells)


def _remark(own: Mapping[str, Any]) -> str:
    is_missed = own["normalized"] is not None and own["normalized"] > 0 and own["role"] != "objective"
    return ", ".join(
        word for word, applies in (("missed", is_missed), ("limiting", own["limiting"])) if applies
    )
