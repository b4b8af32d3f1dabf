"""Tasks that are made of others: one controller for several plants, and a penalty on its gains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsopt.eigen.modes import Modes
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.records import record
from lsopt.objectives.combined import Penalized, Worst
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.listing import is_noise, open_loop_facts
from lsopt.tasks.reported import PlantSummary, StabilityTask

_KINDS = ("exact", "projection", "glance")


@record("parts")
@dataclass(frozen=True, eq=False)
class Parts:
    """The surrogates of several tasks, less their subspaces, which the whole surrogate holds."""

    views: tuple[Surrogate, ...]
    counts: tuple[int, ...]


class Several:
    """The worst of several tasks with the same variables. Groups take the tasks from the queue."""

    def __init__(self, tasks: Sequence[StabilityTask]) -> None:
        self.tasks = tasks

    def first_surrogate(self, spread: Spread) -> Surrogate:
        parts = self._shared(lambda i: self.tasks[i].first_surrogate(in_turn), spread)
        scale = np.exp(np.log([part.space.scale for part in parts]).mean(axis=0))
        return joined([replace(part, space=replace(parts[0].space, scale=scale)) for part in parts])

    def baseline(self, surrogate: Surrogate) -> Design | None:
        designs = [task.baseline(part) for task, part, _ in self._each(surrogate)]
        return None if None in designs else _worst([design for design in designs if design])

    def objective(self, surrogate: Surrogate) -> Objective:
        return Worst([task.objective(part) for task, part, _ in self._each(surrogate)])

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        parts = parts_of(surrogate)
        found = self._shared(lambda i: self.tasks[i].confirm(parts[i], x, bar, in_turn), spread)
        return _worst([design for design, _ in found]), [findings for _, findings in found]

    def refine(self, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
        tasks, parts, own = self.tasks, parts_of(surrogate), design.evidence
        return joined(self._shared(lambda i: tasks[i].refine(parts[i], own[i], findings[i], in_turn), spread))

    def tighten(self, surrogate: Surrogate, value: float) -> tuple[Surrogate, float]:
        each = self._each(surrogate)
        finer = [task.tighten(part, value) if part.sketch else (part, 0.0) for task, part, _ in each]
        return joined([part for part, _ in finer]), max(noise for _, noise in finer)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        each = self._each(surrogate)
        return joined([task.unprojected(own) if own.kind == "projection" else own for task, own, _ in each])

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        return [task.summaries(part, own)[0] for task, part, own in self._each(surrogate, design)]

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        """Those of the worst plant, with the verdict, the check and the error of all."""
        common = open_loop_facts(Modes.merged([own.open_loop for own in self.summaries(surrogate, None)]))
        if design is None:
            return common
        values = tuple(None if is_noise(own) else own.value + surrogate.offset for own in design.evidence)
        task, part, worst = self._each(surrogate, design)[np.argmax([own.value for own in design.evidence])]
        joint = Modes.merged([own.evidence for own in design.evidence]).figures()
        return task.facts(part, worst, finished) | common | joint | {"plant_values": values}

    def _each(self, whole: Surrogate, design: Design | None = None) -> list[tuple[Any, Surrogate, Any]]:
        """Each task with its own surrogate and design."""
        designs = design.evidence if design else [None] * len(self.tasks)
        return list(zip(self.tasks, parts_of(whole), designs, strict=True))

    def _shared(self, work: Callable[[int], Any], spread: Spread) -> list[Any]:
        return spread(lambda item: work(item[1]), [("plant", i) for i in range(len(self.tasks))])


class WithPenalty:
    """A task whose objective is raised by weight · ‖x‖²."""

    def __init__(self, task: StabilityTask, weight: float) -> None:
        self.task, self.weight, self.summaries = task, weight, task.summaries
        self.first_surrogate = task.first_surrogate
        self.tighten, self.unprojected = task.tighten, task.unprojected

    def baseline(self, surrogate: Surrogate) -> Design | None:
        design = self.task.baseline(surrogate)
        return design and self._raised(design, 1)

    def objective(self, surrogate: Surrogate) -> Objective:
        return Penalized(self.task.objective(surrogate), self.weight)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        # A lowered bar must not end the check of a loop that may yet be stable.
        bar = max(bar - self.weight * float(x @ x), min(bar, 0))
        design, findings = self.task.confirm(surrogate, x, bar, spread)
        return self._raised(design, 1), findings

    def refine(self, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
        return self.task.refine(surrogate, self._raised(design, -1), findings, spread)

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        return self.task.facts(surrogate, design and self._raised(design, -1), finished)

    def _raised(self, design: Design, sign: int) -> Design:
        return replace(design, value=design.value + sign * self.weight * float(design.x @ design.x))


def joined(parts: Sequence[Surrogate]) -> Surrogate:
    bare = Parts(tuple(replace(part, bases=()) for part in parts), tuple(len(part.bases) for part in parts))
    kind, sketch = max((part.kind for part in parts), key=_KINDS.index), any(part.sketch for part in parts)
    bases = tuple(V for part in parts for V in part.bases)
    return replace(parts[0], kind=kind, sketch=sketch, knowledge=bare, bases=bases)


def parts_of(surrogate: Surrogate) -> list[Surrogate]:
    ends = np.cumsum(surrogate.knowledge.counts)
    spans = zip(surrogate.knowledge.views, ends - surrogate.knowledge.counts, ends, strict=True)
    return [replace(part, bases=surrogate.bases[first:last]) for part, first, last in spans]


def _worst(designs: Sequence[Design]) -> Design:
    top = max(designs, key=lambda design: design.value + design.uncertainty)
    return replace(
        top,
        value=max(design.value for design in designs),
        checked=all(design.checked for design in designs),
        acceptable=all(design.acceptable for design in designs),
        evidence=tuple(designs),
    )
