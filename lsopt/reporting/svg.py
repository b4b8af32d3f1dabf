"""A figure as SVG that can stand in a page beside others."""

import io
import re

from matplotlib.figure import Figure

from lsopt.reporting.canvas import styled
from lsopt.reporting.markup import Markup

_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def inline_svg(figure: Figure, prefix: str) -> Markup:
    """Its ids begin with `prefix`, since all figures of a page share one name space."""
    stream = io.StringIO()
    with styled():
        figure.savefig(stream, format="svg", metadata=_NO_METADATA, bbox_inches=figure.bbox_inches)
    body = stream.getvalue().partition("<svg")[2].partition(">")[2]
    # Within tags only: the text between them may be a user's, and has its < and > escaped.
    body = re.sub(
        r"<[^>]*>", lambda found: re.sub(r' id="|href="#|url\(#', rf"\g<0>{prefix}", found[0]), body
    )
    width, height = 72 * figure.get_size_inches()
    return Markup(f'<svg viewBox="0 0 {width:g} {height:g}">{body}')
