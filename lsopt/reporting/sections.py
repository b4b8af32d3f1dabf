"""What a report holds, and in which order."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from lsopt.reporting import tables
from lsopt.reporting.canvas import Plot, attempt, reason_for
from lsopt.reporting.markup import Markup, tag
from lsopt.reporting.plot_convergence import convergence_plots
from lsopt.reporting.plot_eigenvalues import eigenvalue_plots
from lsopt.reporting.plot_frequency import frequency_plots
from lsopt.reporting.plot_margins import draw_nyquist
from lsopt.reporting.plot_specs import chart_plots, response_plots
from lsopt.reporting.plot_steps import step_plots
from lsopt.reporting.sensitivity import draw_effects, effects_of
from lsopt.reporting.snapshot import Snapshot, has_plant


class Row(NamedTuple):
    """Plots, and tables among them, that share the page's width."""

    items: list[Plot | Markup]


Block = Row | Markup


def _specifications(shot: Snapshot) -> Iterator[Block]:
    yield Row([*chart_plots(shot)])
    yield tables.specifications(shot)
    yield tables.changes(shot)


def _gains(shot: Snapshot) -> Iterator[Block]:
    yield tables.controller(shot)
    yield tables.robustness(shot)
    try:
        effects = effects_of(shot)
    except Exception as error:
        yield Row([tables.variables(shot, None), Plot("sensitivity", None, reason_for(error))])
    else:
        yield Row([tables.variables(shot, effects), attempt("sensitivity", draw_effects, shot, effects)])


def _margins(shot: Snapshot) -> Iterator[Block]:
    if shot.facts.get("margins"):
        yield Row([tables.margins(shot), attempt("Nyquist curve", draw_nyquist, shot)])


def _row_of(
    plots: Callable[[Snapshot], Iterable[Plot]], *, needs_plant: bool = False
) -> Callable[[Snapshot], Iterable[Block]]:
    return lambda shot: [Row([*plots(shot)])] if has_plant(shot) or not needs_plant else []


SECTIONS: dict[str, Callable[[Snapshot], Iterable[Block]]] = {
    "Specifications": _specifications,
    "Eigenvalues": _row_of(eigenvalue_plots),
    "Margins": _margins,
    "Design and sensitivity": _gains,
    "Responses against their specifications": _row_of(response_plots),
    "Frequency response": _row_of(frequency_plots, needs_plant=True),
    "Time response": _row_of(step_plots, needs_plant=True),
    "The search": lambda shot: [Row([*convergence_plots(shot), tables.particulars(shot)])],
}


def sections(shot: Snapshot) -> Iterator[tuple[str, list[Block]]]:
    """Those that apply to the run. One that fails keeps what it has, and says why it ends."""
    for title, content in SECTIONS.items():
        blocks: list[Block] = []
        try:
            blocks.extend(content(shot))
        except Exception as error:
            blocks.append(tag("p", f"Not shown: {reason_for(error)}.", style="missing"))
        if blocks := [block for block in blocks if (block.items if isinstance(block, Row) else block)]:
            yield title, blocks


def all_plots(shot: Snapshot) -> list[Plot]:
    rows = (block for _, blocks in sections(shot) for block in blocks if isinstance(block, Row))
    return [item for row in rows for item in row.items if isinstance(item, Plot)]
