"""What all plots share: their look, and the rule that one that fails takes no other with it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from lsopt.reporting.markup import printable
from lsopt.reporting.snapshot import UnavailableError

INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
BLUE, ORANGE, GREEN, RED = "#1565c0", "#d9730d", "#1b7f4b", "#c0392b"
GOOD_FILL, MIDDLE_FILL, BAD_FILL = "#e9f6ee", "#fdf4dc", "#fbe9e7"
SERIES = (BLUE, ORANGE, GREEN, "#8e44ad", "#00838f", RED, "#6d4c41", GREY)

HALF, THIRD = (5.0, 3.4), (3.5, 2.5)
"""Sizes in inches, for two and for three plots in a row."""

LONGEST_NAME = 36

SPEC = "spec: "
"""Begins the name of a specification's own plot, so that it cannot be that of another."""

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.usetex": False,
    "svg.fonttype": "none",  # The browser sets the text, so it can be searched, and has every script.
    "svg.hashsalt": "lsopt",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.limits": (-4, 5),
    "grid.color": GREY,
    "grid.alpha": 0.18,
    "lines.linewidth": 1.5,
    "legend.fontsize": 8,
    "legend.edgecolor": FAINT,
}


class Plot(NamedTuple):
    name: str
    figure: Figure | None
    caption: str
    """Without a figure, the reason."""


Drawn = tuple[Axes, str]
"""A plot's axes and its caption."""


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def attempt(name: str, draw: Callable[..., Drawn], *arguments: Any) -> Plot:
    try:
        with styled():
            axes, caption = draw(*arguments)
            axes.set_title(label(title_of(name)), **VERBATIM)
    except Exception as error:
        return Plot(name, None, reason_for(error))
    assert isinstance(axes.figure, Figure)
    return Plot(name, axes.figure, caption)


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, UnavailableError) else f"it failed with {error!r}"


def new_axes(xlabel: str, ylabel: str, size: tuple[float, float] = HALF) -> Axes:
    return Figure(size, layout="constrained").add_subplot(xlabel=xlabel, ylabel=ylabel)


def logarithmic(axes: Axes, which: str) -> None:
    """With plain numbers, since powers of ten are slow to typeset."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of any text that holds a user's words."""


def label(name: str) -> str:
    return printable(name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…")


def title_of(name: str) -> str:
    """A specification's plot has the user's name for it, as it is."""
    return name.removeprefix(SPEC) if name.startswith(SPEC) else name[0].upper() + name[1:]
