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
        surrogates = spread(lambda item: self.tasks[item[1]].first_surrogate(in_turn), self._items())
        scale = np.exp(np.log([surrogate.space.scale for surrogate in surrogates]).mean(axis=0))
        return joined(
            [replace(surrogate, space=replace(surrogates[0].space, scale=scale)) for surrogate in surrogates]
        )

    def baseline(self, surrogate: Surrogate) -> Design | None:
        designs = [task.baseline(part) for task, part in zip(self.tasks, parts_of(surrogate), strict=True)]
        return None if None in designs else _worst([design for design in designs if design])

    def objective(self, surrogate: Surrogate) -> Objective:
        return Worst(
            [task.objective(part) for task, part in zip(self.tasks, parts_of(surrogate), strict=True)]
        )

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        parts = parts_of(surrogate)
        found = spread(
            lambda item: self.tasks[item[1]].confirm(parts[item[1]], x, bar, in_turn), self._items()
        )
        return _worst([design for design, _ in found]), [findings for _, findings in found]

    def refine(self, surrogate: Surrogate, design: Design, findings: Any, spread: Spread) -> Surrogate:
        parts = parts_of(surrogate)

        def refined(item: tuple[str, int]) -> Surrogate:
            i = item[1]
            return self.tasks[i].refine(parts[i], design.evidence[i], findings[i], in_turn)

        return joined(spread(refined, self._items()))

    def tighten(self, surrogate: Surrogate, value: float) -> tuple[Surrogate, float]:
        pairs = zip(self.tasks, parts_of(surrogate), strict=True)
        sharp = [task.tighten(part, value) if part.sketch else (part, 0.0) for task, part in pairs]
        return joined([part for part, _ in sharp]), max(noise for _, noise in sharp)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        pairs = zip(self.tasks, parts_of(surrogate), strict=True)
        return joined([task.unprojected(part) if part.kind == "projection" else part for task, part in pairs])

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        designs: Any = design.evidence if design else [None] * len(self.tasks)
        triples = zip(self.tasks, parts_of(surrogate), designs, strict=True)
        return [task.summaries(part, own)[0] for task, part, own in triples]

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        """Those of the worst plant, with the verdict, the check and the error of all."""
        designs: Any = design.evidence if design else [None] * len(self.tasks)
        each = [
            task.facts(part, own, finished)
            for task, part, own in zip(self.tasks, parts_of(surrogate), designs, strict=True)
        ]
        common = open_loop_facts(Modes.merged([part.knowledge.open_loop for part in parts_of(surrogate)]))
        if design is None:
            return common
        values = tuple(None if is_noise(part) else part.value + surrogate.offset for part in designs)
        worst = each[int(np.argmax([part.value for part in designs]))]
        joint = Modes.merged([part.evidence for part in designs]).figures()
        return worst | common | joint | {"plant_values": values}

    def _items(self) -> list[tuple[str, int]]:
        return [("plant", i) for i in range(len(self.tasks))]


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


def joined(surrogates: Sequence[Surrogate]) -> Surrogate:
    parts = Parts(
        tuple(replace(surrogate, bases=()) for surrogate in surrogates),
        tuple(len(surrogate.bases) for surrogate in surrogates),
    )
    kind = max((surrogate.kind for surrogate in surrogates), key=_KINDS.index)
    sketch = any(surrogate.sketch for surrogate in surrogates)
    bases = tuple(V for surrogate in surrogates for V in surrogate.bases)
    return replace(surrogates[0], kind=kind, sketch=sketch, knowledge=parts, bases=bases)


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
