"""A run's report, as one page that needs no other file."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from lsopt.formats.writing import write_whole
from lsopt.reporting import verdict
from lsopt.reporting.canvas import HALF, Plot, reason_for, title_of
from lsopt.reporting.markup import Markup, definitions, joined, tag
from lsopt.reporting.sections import Row, sections
from lsopt.reporting.snapshot import Snapshot
from lsopt.reporting.style import STYLE
from lsopt.reporting.svg import inline_svg

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
    f"<style>{STYLE}</style>"
)


def write_report(shot: Snapshot) -> Path:
    write_whole(shot.folder.report, page_of(shot).encode())
    return shot.folder.report


def page_of(shot: Snapshot) -> str:
    name, numbers = shot.folder.path.resolve().name, itertools.count(1)
    state = tag("span", shot.status.state, style="pill")
    parts = [tag("header", tag("h1", name), state, tag("p", verdict.state_sentence(shot))), _verdict(shot)]
    for title, blocks in sections(shot):
        content = (_row(block, numbers) if isinstance(block, Row) else block for block in blocks)
        parts.append(tag("section", tag("h2", title), *content))
    head = tag("head", _HEAD, tag("title", f"{name}: lsopt report"))
    return f'<!DOCTYPE html>\n<html lang="en">{head}\n{tag("body", *parts)}</html>\n'


def _verdict(shot: Snapshot) -> Markup:
    try:
        tone, text = verdict.headline(shot)
        figures = [
            tag("div", tag("span", name), tag("b", value), tag("small", remark))
            for name, value, remark in verdict.key_figures(shot)
        ]
        rows = verdict.findings(shot)
        content = [
            tag("p", verdict.check_sentence(shot)),
            tag("div", *figures, style="figures") if figures else "",
            definitions(rows) if rows else "",
        ]
    except Exception as error:
        tone, text, content = "doubt", "No verdict", [tag("p", f"Not shown: {reason_for(error)}.")]
    return tag("section", tag("h2", text), *content, style=f"verdict {tone}")


def _row(row: Row, numbers: Iterator[int]) -> Markup:
    widths = [item.figure.get_figwidth() for item in row.items if isinstance(item, Plot) and item.figure]
    widest = max(widths, default=HALF[0])
    size = "wide" if widest > HALF[0] else "small" if widest < HALF[0] else ""
    items = (_plot(item, next(numbers)) if isinstance(item, Plot) else item for item in row.items)
    return tag("div", joined(items), style=f"plots {size}")


def _plot(plot: Plot, number: int) -> Markup:
    reason = plot.caption
    if plot.figure is not None:
        try:
            drawing = tag("div", inline_svg(plot.figure, f"plot{number}-"), style="scroll")
            return tag("figure", drawing, tag("figcaption", plot.caption))
        except Exception as error:  # Matplotlib finds most faults only when it draws.
            reason = reason_for(error)
    return tag("p", tag("b", title_of(plot.name)), f" is left out: {reason}.", style="missing")
