"""Modes at zero by design: leave out those that a plant declares, and notice those that it does not."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.delay.quadrature import lumped
from lsopt.eigen.chains import ROUNDING
from lsopt.eigen.modes import Modes
from lsopt.eigen.sharing import gathered
from lsopt.eigen.zero_modes import Deflation, deflated, multiplicity
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.model.spec import Spec
from lsopt.parallel.team import Team
from lsopt.search.state import Search
from lsopt.tasks.assembly import require_supported
from lsopt.tasks.reported import ReportedTask

SLOW, LEADING = 1e-5, 12
"""An eigenvalue may be zero if it is below this share of the largest among so many leading ones."""

DOUBT = 100.0
"""Likewise if it is below this many times its estimated error."""

SPARE = 1e-2
"""A sparse eigensolve leaves some without a left vector, and so without an estimate. Beyond this share of the
largest they are not worth the factorization that would tell."""

IN_FREQUENCY = ("hinf", "h2", "bandwidth", "magnitude")


def declaring(problem: AnyProblem) -> tuple[Plant, ...]:
    """The plants, if any has zero modes or distributed delays, so that a run sees others in their place."""
    plants = problem.plants if isinstance(problem, Problem) else ()
    return plants if any(plant.zero_modes or plant.distributed for plant in plants) else ()


def leaving_out(problem: Any, settings: Settings | None, ranks: Team) -> Any:
    """The problem without its plants' zero modes. Raises InputError unless they are confirmed. Collective."""
    if not declaring(problem):
        return problem
    objective = "abscissa" if settings is None else settings.objective
    specs = problem.specs if objective == "specs" else ()
    needs_channels = "channels" in OBJECTIVES[objective].needs
    in_frequency = OBJECTIVES[objective].task == "norm"

    def plant_without(number: int, plant: Plant) -> Plant:
        own = [spec for spec in specs if spec.plant in (None, number)]
        name = _name(number, problem.plants)
        rest = confirmed(plant, name, needs_channels or any(map(_uses_channels, own)))
        if rest.zero_modes and (in_frequency or any(spec.kind in IN_FREQUENCY for spec in own)):
            raise InputError(
                f"the delayed terms of {name} cancel at its zero modes only in their sum; then norms and"
                " frequency responses are not supported, but the abscissa, damping and simulations are"
            )
        return rest

    plants = ranks.decide(lambda: tuple(plant_without(*own) for own in enumerate(problem.plants, 1)))
    problem = replace(problem, plants=plants)
    if settings is not None:
        require_supported(problem, settings)
    return problem


def accounted(found: dict[str, Any], given: Sequence[Plant], K: Array | None) -> dict[str, Any]:
    """The fields of an answer for the loop with the gain K, where the `given` plants declare zero modes.

    Taking those out rounds, which might turn one more eigenvalue at zero into a slow and stable one.
    """
    if not given:
        return found
    found = found | {"zero_modes": max(plant.zero_modes for plant in given)}
    for number, plant in enumerate(given, 1):
        if K is not None and found.get("stable") and plant.zero_modes:
            try:
                count: float = multiplicity(lumped(plant).plant, K)
            except np.linalg.LinAlgError:
                count = math.inf
            if count > plant.zero_modes:
                remark = f"the loop of {_name(number, given)} has a further eigenvalue {_where(plant)}"
                found |= {"stable": False, "warnings": (*found.get("warnings", ()), remark)}
                found.pop("tolerance", None)
                found.pop("margins", None)
    return found


def noticed(plants: Sequence[Plant], loops: Sequence[Modes], ranks: Team) -> tuple[str, ...]:
    """Warn of each plant with undeclared zero modes, given the leading modes of its loop. Collective."""

    def remarks() -> tuple[str, ...]:
        found = []
        for number, (plant, modes) in enumerate(zip(plants, loops, strict=True), 1):
            if plant.zero_modes or not _may_be_zero(modes).any():
                continue
            with suppress(np.linalg.LinAlgError, MemoryError):
                if (
                    0
                    < (count := deflated(replace(lumped(plant).plant, performance=None)).found)
                    < plant.states
                ):
                    option = f"--zero-modes {count}" if len(plants) == 1 else f"zero_modes = {count} for it"
                    found.append(
                        f"{_name(number, plants)} has {_counted(count, plant)} that feedback cannot move,"
                        f" so no loop is stable; if that is by design, give {option}"
                    )
        return tuple(found)

    for plant, modes in zip(plants, loops, strict=True):
        if _may_be_zero(modes).any():
            gathered(plant)  # The first rank cannot do that alone.
    messages = ranks.decide(remarks)
    for message in messages if ranks.leads else ():
        warnings.warn(message, stacklevel=2)
    return messages


class Lookout:
    """Notices undeclared zero modes in the open loop, and ends the search once it is down to them."""

    def __init__(self, plants: Sequence[Plant], task: ReportedTask, ranks: Team) -> None:
        self.plants, self.task, self.ranks = plants, task, ranks
        self.warnings: tuple[str, ...] = ()
        self.has_set_target = False

    def __call__(self, search: Search, settings: Settings) -> tuple[Search, Settings]:
        surrogate = search.view
        assert surrogate is not None
        loops = [summary.open_loop for summary in self.task.summaries(surrogate, None)] if self.plants else []
        if not loops or len(loops) != len(self.plants):
            return search, settings
        self.warnings = noticed(self.plants, loops, self.ranks)
        if not self.warnings:
            return search, settings
        floor = max(_blur(modes) for modes in loops)
        if surrogate.prelude:
            return replace(search, view=replace(surrogate, goal=floor)), settings
        if OBJECTIVES[settings.objective].task != "spectrum" or settings.method == "bmi":
            return search, settings
        target = floor + surrogate.offset
        self.has_set_target = settings.target is None or settings.target < target
        return search, replace(settings, target=target) if self.has_set_target else settings


def confirmed(plant: Plant, name: str, needs_channels: bool) -> Plant:
    if not (wanted := plant.zero_modes):
        return plant
    try:
        own = with_channels = deflated(plant)
        if plant.performance is not None:
            own = deflated(replace(plant, performance=None))
        if own.found != wanted:
            raise InputError(f"zero_modes is {wanted}, but {name} has {_findings(plant, own)}")
    except np.linalg.LinAlgError as error:
        raise InputError(f"the zero modes of {name} cannot be confirmed: {error}") from None
    if wanted == plant.states and not own.plant.zero_modes:
        raise InputError(f"zero_modes is {wanted}, which leaves nothing of {name}")
    if with_channels.found != wanted and needs_channels:
        raise InputError(
            f"the performance channels of {name} reach {wanted - with_channels.found} of its zero modes, so"
            " the norm is infinite: let C1 measure differences only, or keep B1 from exciting such a mode"
        )
    return (with_channels if with_channels.found == wanted else own).plant


def _findings(plant: Plant, own: Deflation) -> str:
    """What a plant has in place of the zero modes that it declares."""
    advice = f"; give --zero-modes {own.found}" if own.found else ""
    total = multiplicity(plant, np.zeros(plant.D.shape[::-1]))
    if own.found >= max(total, 1) or own.found > plant.zero_modes:
        return f"{_counted(own.found, plant)} that feedback cannot move{advice}"
    if total:
        movable = total - own.found
        return f"{_counted(total, plant)}, and feedback can move {movable}, which a design must do{advice}"
    return (
        f"no eigenvalue {_where(plant)} to within rounding (a relative {ROUNDING:.0e} of each entry); one"
        " that is only near may be a slow instability, or the matrices were stored with too few digits"
    )


def _uses_channels(spec: Spec) -> bool:
    """A signal without a name, or an input with only a number, may be one of w."""
    if spec.kind in ("abscissa", "radius", "damping", "margin", "gain", "function"):
        return False
    is_named = isinstance(spec.input, str) and spec.output is not None
    signals = str(spec.input), str(spec.output)
    return (
        spec.kind in ("hinf", "h2") or not is_named or any(s[0] in "wz" and s[1:].isdigit() for s in signals)
    )


def _may_be_zero(modes: Modes) -> Array:
    sizes = np.abs(modes.values - modes.discrete)
    largest = sizes[:LEADING].max(initial=0)
    is_spare = np.isinf(modes.errors) & (modes.check == "covered") & (sizes > SPARE * largest)
    return (sizes <= SLOW * largest) | ((sizes / DOUBT <= modes.errors) & ~is_spare)


def _blur(modes: Modes) -> float:
    """An abscissa so near to zero that a search cannot tell it from that of the zero modes."""
    sizes, is_zero = np.abs(modes.values - modes.discrete), _may_be_zero(modes)
    slowest = float(sizes[~is_zero].min()) if not is_zero.all() else 0.0
    return max(SLOW * slowest, 2 * float(np.sort(sizes[is_zero])[:2].max(initial=0)))


def _name(number: int, plants: Sequence[Plant]) -> str:
    return "the plant" if len(plants) == 1 else f"plant {number}"


def _counted(count: int, plant: Plant) -> str:
    return f"{count} eigenvalue{'s' * (count != 1)} {_where(plant)}"


def _where(plant: Plant) -> str:
    return "at zero" if plant.dt is None else "at 1"
