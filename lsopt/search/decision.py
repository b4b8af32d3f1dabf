"""What follows a round, once its best point has been confirmed on the full problem. A pure function."""

import math
from dataclasses import dataclass
from typing import Literal

from lsopt.search.state import Design, Surrogate

AGREEMENT, ROUGH = 1e-3, 0.02
"""The relative gap at which a surrogate and the full problem agree. Three digits are worth a second solve of
the full problem but not a tenth, so the gap doubles each round, up to `ROUGH`."""

NEAR = 5 * ROUGH
"""The relative gap below which too little is left to gain to pay for a search on the full problem."""

MISLEADING = 0.5
"""The relative gap beyond which a surrogate has misled the search, rather than missed a detail."""

MAX_ROUNDS, MAX_STALLS = 30, 5
"""The budget of a stage: its rounds, and those in a row that find no better design."""

LAST_ROUND = MAX_ROUNDS + MAX_STALLS
"""A stage that has turned to the full problem may go on until this round."""

Action = Literal["converged", "target-reached", "unproject", "shrink", "widen", "restart", "refine"]


@dataclass(frozen=True)
class Round:
    """All that the decision rests on. Values are those inside the search."""

    surrogate: Surrogate
    predicted: float
    """The surrogate's least value."""
    design: Design
    """That point on the full problem."""
    best: Design
    """Of all rounds, this one included."""
    previous: float = math.inf
    """The best design's value before this round."""
    number: int = 1
    stalls: int = 0
    meets_target: bool = False
    cut_short: bool = False
    """Whether the starts were stopped because the surrogate had met the target."""
    on_boundary: bool = False
    """Whether the design lies on a face of the trust region."""
    perturbation: float = 0.0
    """The relative change of x that the next round should withstand, if rounding blurs the value."""
    pace: float = 0.0
    """The share of its value that the best start was still gaining in a batch. A smaller gap is no matter."""


def decide(this: Round) -> tuple[Action, str]:
    """The action, and its reason. The first rule that applies decides."""
    surrogate, best, design, predicted = this.surrogate, this.best, this.design, this.predicted
    if this.meets_target:
        return "target-reached", "the checked value meets the target"
    if surrogate.quota is not None:
        return "converged", "this stage has a single round"
    if surrogate.prelude and surrogate.goal is not None and best.acceptable:
        return "converged", "this stage has found the start that it sought"

    agreement = (surrogate.agreement or AGREEMENT) * 2 ** (this.number - 1)
    allowed = min(max(agreement, this.pace), ROUGH) * abs(predicted)
    gap = min(abs(best.value - predicted), abs(design.value - predicted))
    agreed = surrogate.kind == "exact" or gap <= allowed + design.resolution
    misled = design.value - predicted > MISLEADING * abs(predicted)
    misled_again = misled and best is not design and this.number > 1
    confined = this.on_boundary and (this.previous - best.value) / (abs(best.value) or 1.0) > ROUGH

    if this.number > 1 and predicted >= 0 and best.checked and not best.acceptable and not misled_again:
        return "converged", "not even the surrogate is stable, so further digits are not worth a solve"
    if agreed and not (this.cut_short or this.perturbation or confined):
        return "converged", "the full problem confirms the value"
    if this.stalls >= MAX_STALLS or this.number >= MAX_ROUNDS:
        spent = "the rounds have stopped gaining" if this.stalls >= MAX_STALLS else "the rounds are spent"
        is_near = best.value - predicted <= NEAR * abs(predicted)
        is_over = surrogate.kind != "projection" or is_near or this.number >= LAST_ROUND
        return ("converged", spent) if is_over else ("unproject", f"{spent}, and the projection is far off")
    if misled_again:
        return "shrink", "the surrogate has misled the search again"
    if confined and agreed:
        return "widen", "the surrogate was right up to the edge of the trust region"
    if misled:
        return "restart", "the surrogate has misled the search"
    if this.cut_short:
        return "restart", "the surrogate met the target, but the full problem does not"
    return "refine", "rounding blurs the value" if agreed else "the full problem differs from the surrogate"
