"""What a small change of each variable, alone, does to a design."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.problem import is_discrete
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.objectives.combined import Worst
from lsopt.reporting import models
from lsopt.reporting.canvas import BLUE, HALF, INK, ORANGE, VERBATIM, Drawn, label, new_axes
from lsopt.reporting.snapshot import Snapshot, UnavailableError, has_plant, has_specs, is_symmetric
from lsopt.reporting.verdict import is_lost_in_rounding, objective_name, penalty_remark
from lsopt.tasks.reported import is_auxiliary

CHANGE = 1e-3
MAX_VARIABLES, SECONDS = 120, 4.0
"""Variables are tried in their order, until either runs out."""

MAX_BARS = 14

_COMMAND_PARTS = ("frequency", "gain on m", "gain on m′", "gain on m″")


class Quantity(NamedTuple):
    name: str
    value: Callable[[Array], float]
    remark: str = ""


class Effects(NamedTuple):
    quantity: Quantity
    changes: Array
    """Of the quantity, when each variable's magnitude falls and when it rises. It may lack the last rows."""


def effects_of(shot: Snapshot) -> Effects:
    if is_lost_in_rounding(shot):
        raise UnavailableError("the leading eigenvalues are lost in rounding")
    x, quantity, deadline, rows = shot.x, _quantity_of(shot), time.process_time() + SECONDS, []
    if not np.isfinite(here := quantity.value(x)):
        raise UnavailableError(f"the {quantity.name} is not finite at this design")
    for i in range(min(x.size, MAX_VARIABLES)):
        step = CHANGE * x * (np.arange(x.size) == i)
        rows.append([quantity.value(x + side * step) - here for side in (-1, 1)])
        if time.process_time() > deadline:
            break
    return Effects(quantity, np.array(rows))


def variable_names(shot: Snapshot) -> list[str]:
    if not has_plant(shot):
        return [f"x{i + 1}" for i in range(shot.x.size)]
    gains, m, p = shot.gains, shot.gains.inputs, shot.gains.outputs
    free = np.argwhere(gains.parameters(np.ones(gains.size)) != gains.parameters(np.zeros(gains.size)))
    if gains.filter is not None:
        names = [f"K{'pid'[j // p]}[{i + 1},{j % p + 1}]" for i, j in free]
    else:
        names = [
            f"{'DCBA'[2 * (i >= m) + (j >= p)]}[{i - m * (i >= m) + 1},{j - p * (j >= p) + 1}]"
            for i, j in free.tolist()
        ]
    names += ["delay"] * (gains.delays is not None)
    for command in shot.problem.commands:
        if not command.fixed and command.type != "direct":
            pairs = zip(_COMMAND_PARTS, (command.frequency, *command.feedforward), strict=True)
            names += [f"{command.name}: {part}" for part, value in pairs if value]
    return names[: shot.x.size]


def draw_effects(shot: Snapshot, effects: Effects) -> Drawn:
    (quantity, changes), names = effects, variable_names(shot)
    order = np.argsort(-np.abs(changes).max(axis=1), kind="stable")[:MAX_BARS]
    axes = new_axes(f"change of the {quantity.name}", "", (HALF[0], max(1.3 + 0.24 * order.size, 2.2)))
    finite = np.isfinite(changes)
    reach = 1.2 * float(np.abs(changes[finite]).max(initial=0)) or 1.0
    bars, places = np.where(finite, changes, reach)[order], np.arange(order.size)
    for side, (sign, colour) in enumerate((("−", ORANGE), ("+", BLUE))):
        axes.barh(places + 0.36 * side - 0.18, bars[:, side], 0.36, color=colour, label=f"{sign}{CHANGE:.1%}")
    for row, side in np.argwhere(~finite[order]):
        axes.text(reach, row + 0.36 * side - 0.18, " ∞", va="center")
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_yticks(places, [label(names[i]) for i in order], **VERBATIM)
    axes.set_ylim(order.size - 0.4, -0.6)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="y", visible=False)
    axes.legend()
    remarks = (
        (f" The {order.size} with the largest effect.", order.size < len(changes)),
        (f" Only the first {len(changes)} of {shot.x.size:,} were tried.", len(changes) < shot.x.size),
        (" At ∞ the loop is unstable, or too near to it.", not finite.all()),
        (quantity.remark, True),
    )
    remark = "".join(text for text, applies in remarks if applies)
    return axes, f"Each variable alone is changed by {CHANGE:.1%} of itself.{remark}"


def _quantity_of(shot: Snapshot) -> Quantity:
    """The search's own objective where that is cheap and has the user's variables; else the spectrum's."""
    if is_symmetric(shot):
        return _of_symmetric(shot)
    surrogate, discrete = shot.run.search.view, is_discrete(shot.problem)
    leading = "spectral radius" if discrete else "abscissa"
    if not has_plant(shot):
        part = np.abs if discrete else np.real
        return Quantity(leading, lambda x: float(part(models.family_eigenvalues(shot, x)[0])))
    if surrogate is None or surrogate.kind == "glance" or is_auxiliary(surrogate):
        each = [models.model_of(shot, i, delays=False) for i in range(len(shot.problem.plants))]
        worst = Worst([DenseAbscissa(model.plant, shot.gains) for model in each])
        remark = max(model.remark for model in each)
        return Quantity(leading, lambda x: worst.evaluate(x[: shot.gains.size]).value, remark)
    if has_specs(shot) and any(spec.kind == "function" for spec in shot.problem.specs):
        raise UnavailableError(models.NO_CODE)
    objective = shot.task.objective(surrogate)
    remark = "" if surrogate.kind == "exact" else " As the search's models see it."
    remark += penalty_remark(shot)
    return Quantity(objective_name(shot), lambda x: objective.evaluate(x).value, remark)


def _of_symmetric(shot: Snapshot) -> Quantity:
    objective = shot.run.settings.objective
    name = "constraint's largest eigenvalue" if objective == "cost" else objective_name(shot)
    part = np.abs if objective == "max-abs-eigenvalue" else np.real
    return Quantity(name, lambda x: float(part(models.symmetric_values(shot, x)).max()))
