"""Tasks that are made of others: one controller for several plants, and a penalty on its gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.records import record
from lsopt.objectives.combined import Penalized, Worst
from lsopt.search.state import Design, View
from lsopt.search.task import Task
from lsopt.tasks.listing import is_noise, open_loop_facts

_KINDS = ("exact", "projection", "glance")


@record("parts")
@dataclass(frozen=True, eq=False)
class Parts:
    """The views of several tasks, less their subspaces, which the whole view holds."""

    views: tuple[View, ...]
    counts: tuple[int, ...]


class Several:
    """The worst of several tasks with the same variables. Groups take the tasks from the queue."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks

    def survey(self, spread: Spread) -> View:
        views = spread(lambda item: self.tasks[item[1]].survey(in_turn), self._items())
        scale = np.exp(np.log([view.space.scale for view in views]).mean(axis=0))
        return joined([replace(view, space=replace(views[0].space, scale=scale)) for view in views])

    def baseline(self, view: View) -> Design | None:
        designs = [task.baseline(part) for task, part in zip(self.tasks, parts_of(view), strict=True)]
        return None if None in designs else _worst([design for design in designs if design])

    def objective(self, view: View) -> Objective:
        return Worst([task.objective(part) for task, part in zip(self.tasks, parts_of(view), strict=True)])

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        parts = parts_of(view)
        found = spread(
            lambda item: self.tasks[item[1]].confirm(parts[item[1]], x, bar, in_turn), self._items()
        )
        return _worst([design for design, _ in found]), [findings for _, findings in found]

    def improve(self, view: View, design: Design, findings: Any, spread: Spread) -> View:
        parts = parts_of(view)

        def improved(item: tuple[str, int]) -> View:
            i = item[1]
            return self.tasks[i].improve(parts[i], design.evidence[i], findings[i], in_turn)

        return joined(spread(improved, self._items()))

    def sharpen(self, view: View, value: float) -> tuple[View, float]:
        pairs = zip(self.tasks, parts_of(view), strict=True)
        sharp = [task.sharpen(part, value) if part.sketch else (part, 0.0) for task, part in pairs]
        return joined([part for part, _ in sharp]), max(noise for _, noise in sharp)

    def unprojected(self, view: View) -> View:
        pairs = zip(self.tasks, parts_of(view), strict=True)
        return joined([task.unprojected(part) if part.kind == "projection" else part for task, part in pairs])

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        """Those of the worst plant, with the verdict, the check and the error of all."""
        designs: Any = design.evidence if design else [None] * len(self.tasks)
        each = [
            task.facts(part, own, finished)
            for task, part, own in zip(self.tasks, parts_of(view), designs, strict=True)
        ]
        common = open_loop_facts(Modes.merged([part.knowledge.open_loop for part in parts_of(view)]))
        if design is None:
            return common
        values = tuple(None if is_noise(part) else part.value + view.offset for part in designs)
        worst = each[int(np.argmax([part.value for part in designs]))]
        joint = Modes.merged([part.evidence for part in designs]).figures()
        return worst | common | joint | {"plant_values": values}

    def _items(self) -> list[tuple[str, int]]:
        return [("plant", i) for i in range(len(self.tasks))]


class WithPenalty:
    """A task whose objective is raised by weight · ‖x‖²."""

    def __init__(self, task: Task, weight: float) -> None:
        self.task, self.weight = task, weight
        self.survey, self.sharpen, self.unprojected = task.survey, task.sharpen, task.unprojected

    def baseline(self, view: View) -> Design | None:
        design = self.task.baseline(view)
        return design and self._raised(design, 1)

    def objective(self, view: View) -> Objective:
        return Penalized(self.task.objective(view), self.weight)

    def confirm(self, view: View, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        # A lowered bar must not end the check of a loop that may yet be stable.
        bar = max(bar - self.weight * float(x @ x), min(bar, 0))
        design, findings = self.task.confirm(view, x, bar, spread)
        return self._raised(design, 1), findings

    def improve(self, view: View, design: Design, findings: Any, spread: Spread) -> View:
        return self.task.improve(view, self._raised(design, -1), findings, spread)

    def facts(self, view: View, design: Design | None, finished: bool) -> dict[str, Any]:
        return self.task.facts(view, design and self._raised(design, -1), finished)

    def _raised(self, design: Design, sign: int) -> Design:
        return replace(design, value=design.value + sign * self.weight * float(design.x @ design.x))


def joined(views: Sequence[View]) -> View:
    parts = Parts(tuple(replace(view, bases=()) for view in views), tuple(len(view.bases) for view in views))
    kind = max((view.kind for view in views), key=_KINDS.index)
    sketch = any(view.sketch for view in views)
    bases = tuple(V for view in views for V in view.bases)
    return replace(views[0], kind=kind, sketch=sketch, knowledge=parts, bases=bases)


def parts_of(view: View) -> list[View]:
    ends = np.cumsum(view.knowledge.counts)
    spans = zip(view.knowledge.views, ends - view.knowledge.counts, ends, strict=True)
    return [replace(part, bases=view.bases[first:last]) for part, first, last in spans]


def _worst(designs: Sequence[Design]) -> Design:
    top = max(designs, key=lambda design: design.value + design.uncertainty)
    return replace(
        top,
        value=max(design.value for design in designs),
        checked=all(design.checked for design in designs),
        acceptable=all(design.acceptable for design in designs),
        evidence=tuple(designs),
    )
