"""One objective for hard constraints, soft constraints and objectives, which are met in that order.

The largest normalized value of the last class is minimized. Each class before it adds an exact penalty,
weight · max(0, its largest value + margin), which outweighs all that follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.records import record
from lsopt.model.spec import ROLES

LIFT = 10.0
"""Added to the objective, so that the search's relative tolerances hold where a value passes through zero."""

USUAL_WEIGHT, MAX_WEIGHT, MAX_MARGIN = 1e3, 1e12, 0.1
"""Only badly scaled specifications need more than the first, so from there the weight grows faster."""

UNRESOLVED = 1e-7
"""A violation that a shorter relative step would remove needs a margin, since no weight resolves it."""

PAIRED = 12
"""The leading surfaces of two classes whose sums are surfaces of their own."""


@record("penalty")
@dataclass(frozen=True)
class Penalty:
    weight: float = 10.0
    margin: float = 1e-10
    lessons: int = 0
    """How often the search has gone on only because a model was too pessimistic."""

    def stricter(self, violation: float, distance: float) -> "Penalty | None":
        """What to try after a search has ended with a violation.

        `distance` is the relative step that would remove it, as the models see it. A long one shows that the
        weight is too low. A short one is left by the models' errors, or is below what a step resolves.
        """
        if violation <= 0:
            return None
        if distance <= UNRESOLVED and (margin := 3 * (violation + self.margin)) <= MAX_MARGIN:
            return replace(self, margin=margin)
        weight = self.weight * (10 if self.weight < USUAL_WEIGHT else 1000)
        return replace(self, weight=weight) if weight <= MAX_WEIGHT else None


def ranked(parts: Sequence[Surfaces], roles: Sequence[str], penalty: Penalty) -> Surfaces:
    size = parts[0].gradients.shape[1]
    if any(part.value == np.inf for part in parts):
        return Surfaces.undefined(size)
    levels = [[part for part, own in zip(parts, roles, strict=True) if own == role] for role in ROLES]
    *constraints, last = (Surfaces.joined(level) for level in levels if level)
    cost = zero = Surfaces(np.zeros(1), np.zeros((1, size)))
    for level in constraints:
        excess = Surfaces.joined([Surfaces(level.values + penalty.margin, level.gradients), zero])
        cost = _sum(excess, cost)
        cost = Surfaces(penalty.weight * cost.values, penalty.weight * cost.gradients)
    whole, kept = _sum(last, cost), slice(PAIRED**2 + 4 * size)
    return Surfaces(whole.values[kept] + LIFT, whole.gradients[kept])


class Ranked:
    def __init__(self, parts: Sequence[Objective], roles: Sequence[str], penalty: Penalty) -> None:
        self.parts, self.roles, self.penalty = parts, roles, penalty

    def evaluate(self, x: Array) -> Surfaces:
        return ranked([part.evaluate(x) for part in self.parts], self.roles, self.penalty)


def _sum(a: Surfaces, b: Surfaces) -> Surfaces:
    """The sum of two maxima is the maximum of all sums. Beyond the leading ones, each pairs with the top."""
    i, j = np.indices((a.values.size, b.values.size))
    kept = (np.minimum(i, j) == 0) | (np.maximum(i, j) < PAIRED)
    i, j = i[kept], j[kept]
    return Surfaces.joined([Surfaces(a.values[i] + b.values[j], a.gradients[i] + b.gradients[j])])
