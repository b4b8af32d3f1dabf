"""Every specification against its good and bad values, as text. This module loads no numerical library."""

from collections.abc import Mapping, Sequence
from typing import Any

CELLS = 6
"""Characters for each unit of the normalized value, which is drawn from −1 to 2."""


def spec_chart(standings: Sequence[Mapping[str, Any]]) -> str:
    """The standings have the keys of a result's `specs`."""
    rows: list[tuple[str, ...]] = [
        (
            "specification",
            "role",
            "value",
            "good",
            "bad",
            "normalized",
            f"{'good':>{CELLS + 2}}{'bad':>{CELLS}}",
            "",
        )
    ]
    rows += [
        (
            str(own["name"]),
            own["role"],
            *(
                _number(own[key], digits)
                for key, digits in (("value", 5), ("good", 4), ("bad", 4), ("normalized", 3))
            ),
            _bar(own["normalized"]),
            _remark(own),
        )
        for own in standings
    ]
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    aligned = (zip(row, "<<>>>><<", widths, strict=True) for row in rows)
    return "\n".join(
        "  ".join(f"{text:{side}{width}}" for text, side, width in row).rstrip() for row in aligned
    )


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
