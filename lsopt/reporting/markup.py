"""HTML in which a string is text unless it is marked as markup, so that escaping cannot be forgotten."""

import html
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any


class Markup(str):
    """HTML that is ready for the page."""


def printable(text: str) -> str:
    """Without control characters, and without the stray bytes that a file's name may have."""
    return "".join(c if c == "\n" or unicodedata.category(c) not in ("Cc", "Cs") else "�" for c in text)


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else html.escape(printable(p)) for p in parts))


def tag(name: str, *content: str, style: str = "") -> Markup:
    """`style` is a class of the style sheet."""
    opening = f'{name} class="{html.escape(style)}"' if style else name
    return Markup(f"<{opening}>{joined(content)}</{name}>")


def definitions(rows: Iterable[tuple[str, str]]) -> Markup:
    return tag("dl", *(joined([tag("dt", term), tag("dd", text)]) for term, text in rows))


def table(head: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)) -> Markup:
    """The columns `words` are set to the left, and the rest, which are numbers, to the right."""

    def row(cell: str, texts: Sequence[str]) -> Markup:
        return tag("tr", *(tag(cell, text, style="" if i in words else "n") for i, text in enumerate(texts)))

    return tag("div", tag("table", row("th", head), *(row("td", texts) for texts in rows)), style="scroll")


def number(value: Any, digits: int = 6) -> str:
    return "–" if value is None else typeset(f"{value:.{digits}g}")


def typeset(figures: str) -> str:
    return figures.replace("-", "−").replace("inf", "∞")
