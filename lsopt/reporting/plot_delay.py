"""The abscissa against the delay, with the windows of stability."""

import io
import math

from matplotlib.figure import Figure

from lsopt.model.results import DelayMargin
from lsopt.reporting.canvas import BLUE, GOOD_FILL, GREEN, GREY, INK, ORANGE, new_axes, styled


def delay_figure(margin: DelayMargin) -> Figure:
    points = [(own.delay, own.abscissa) for own in margin.samples if own.abscissa is not None]
    points = sorted([*points, *((edge.delay, 0.0) for edge in margin.edges)])
    end = max(own.delay for own in margin.samples)
    with styled():
        axes = new_axes(margin.parameter.capitalize(), "Abscissa", (6.4, 3.8))
        for i, (start, stop) in enumerate(margin.windows):
            axes.axvspan(start, min(stop, end), color=GOOD_FILL, zorder=0, label="_" * bool(i) + "stable")
        axes.axhline(0, color=INK, linewidth=0.8)
        axes.plot([x for x, _ in points], [y for _, y in points], ".-", color=BLUE, markersize=3)
        if margin.edges:
            edges = [edge.delay for edge in margin.edges]
            axes.plot(
                edges, [0] * len(edges), "o", color=GREEN, markersize=5, label="a root crosses the axis"
            )
        if doubtful := [own for own in margin.samples if own.stable is None]:
            heights = [math.nan if own.abscissa is None else own.abscissa for own in doubtful]
            axes.plot([own.delay for own in doubtful], heights, "x", color=ORANGE, label="no verdict")
        if 0 < margin.nominal <= end:
            axes.axvline(margin.nominal, color=GREY, linestyle="--", linewidth=1, label="as given")
        axes.set(xlim=(0, end), title="Abscissa against the delay")
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
    assert isinstance(axes.figure, Figure)
    return axes.figure


def delay_picture(margin: DelayMargin, kind: str) -> bytes:
    content = io.BytesIO()
    with styled():
        delay_figure(margin).savefig(content, format=kind, dpi=150)
    return content.getvalue()
