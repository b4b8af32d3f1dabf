"""How each start's value fell."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from lsopt.model.problem import is_discrete
from lsopt.reporting.canvas import BLUE, GREEN, GREY, ORANGE, Drawn, Plot, attempt, logarithmic, new_axes
from lsopt.reporting.snapshot import Snapshot, UnavailableError
from lsopt.reporting.verdict import is_lost_in_rounding, objective_name, penalty_remark
from lsopt.search.state import RoundHistory, whole_history

LINEAR = 100
"""Up to so many evaluations, their axis is not logarithmic."""


def convergence_plots(shot: Snapshot) -> Iterator[Plot]:
    history = [past for past in _history(shot) if past.trails]
    preliminary, proper = ([past for past in history if past.prelude == kind] for kind in (True, False))
    if preliminary:
        yield attempt("search for a start", _preliminary, shot, preliminary)
    yield attempt("convergence", _proper, shot, proper)


def _history(shot: Snapshot) -> tuple[RoundHistory, ...]:
    if shot.stored is None:
        return ()
    search = shot.run.search
    return search.history if search.outcome and search.history else whole_history(search)


def _preliminary(shot: Snapshot, history: Sequence[RoundHistory]) -> Drawn:
    name = "spectral radius" if is_discrete(shot.problem) else "abscissa"
    axes, caption = _trails(history, name)
    axes.legend()
    return axes, f"The {name} is lowered first. These are not values of the objective. {caption}"


def _proper(shot: Snapshot, history: Sequence[RoundHistory]) -> Drawn:
    if is_lost_in_rounding(shot) and shot.facts.get("value") is None:
        raise UnavailableError("the search's values are lost in rounding")
    if not history:
        raise UnavailableError(f"the checkpoint records no search on the {objective_name(shot)}")
    axes, caption = _trails(history, objective_name(shot))
    if shot.is_confirmed and (value := shot.facts.get("value")) is not None:
        axes.axhline(value, color=GREEN, ls="--", lw=1, label="design, on the full problem")
    axes.legend()
    caption += penalty_remark(shot)
    if shot.run.changes:
        caption += " The search began anew at the last change of a specification."
    return axes, caption


def _trails(history: Sequence[RoundHistory], name: str) -> Drawn:
    """The first round's starts side by side. A later round goes on from where the last one's winner ended."""
    axes, spent = new_axes("evaluations of a start", name), 0
    for past in history:
        for rank, trail in reversed(list(enumerate(past.trails))):
            counts, values = np.array(trail).T
            best = BLUE if past is history[0] else ORANGE
            colour, width = (GREY, 0.7) if rank else (best, 1.8)
            kind = "other starts" if rank else "best start" if past is history[0] else "best of a later round"
            hidden = "_" * any(line.get_label() == kind for line in axes.lines)
            axes.plot(
                spent + counts, values, ".-", markevery=[-1], color=colour, lw=width, label=hidden + kind
            )
        spent += past.trails[0][-1][0]
    if axes.dataLim.x1 > LINEAR:
        logarithmic(axes, "x")
    else:
        axes.locator_params(axis="x", integer=True)
    _leave_out_wild_starts(axes, history)
    shown, starts = sum(len(past.trails) for past in history), sum(past.starts for past in history)
    rounds = history[-1].number - history[0].number + 1
    caption = f"The search's own estimates: {shown} of {starts} start{'s' * (starts > 1)}"
    kept = f"{len(history)} of {rounds}" if len(history) < rounds else rounds
    caption += f", in {kept} rounds." if rounds > 1 else "."
    if all(len(trail) == 1 for past in history for trail in past.trails):
        caption += " Only the last value of each is recorded."
    return axes, caption


def _leave_out_wild_starts(axes: Axes, history: Sequence[RoundHistory]) -> None:
    """A random start may begin thousands of times higher than any ends, and would flatten the rest."""
    trails = [[value for _, value in trail] for past in history for trail in past.trails]
    low, high = min(map(min, trails)), max(map(max, trails))
    typical = float(np.median([np.median(trail) for trail in trails]))
    span = 3 * max(typical - low, abs(low))
    if 0 < 2 * span < high - low:
        axes.set_ylim(low - 0.05 * span, low + span)
