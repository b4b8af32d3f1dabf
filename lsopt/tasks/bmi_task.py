"""The task of designing a controller together with the matrix P that proves its performance.

It runs in stages, each of which begins at the best gains so far:

- `search`: the ordinary search for a low abscissa, unless the user gives a start.
- `rescue`: ε-enlarged descent on the decay rate, from a start whose H∞ norm is not finite.
- `descent`: ε-enlarged descent in the level, the gains and P, from the user's start.
- `equation`: descent in the gains alone, with P from a Lyapunov or a Riccati equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from lsopt.bmi.control import Inequality, bounded_real, decay_rate, pseudospectral
from lsopt.bmi.control_program import ControlProgram
from lsopt.eigen.backend import Backend
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import SMALL, System
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space
from lsopt.model.problem import Problem
from lsopt.model.records import record
from lsopt.model.results import Certificate
from lsopt.model.settings import Settings
from lsopt.norms.mass import is_singular_in_any_units
from lsopt.norms.support import require_channels
from lsopt.objectives.scaling import time_scale
from lsopt.search.state import Design, Surrogate
from lsopt.search.task import NextStage
from lsopt.tasks.reported import PlantSummary
from lsopt.tasks.stabilization import Stabilization

MAX_ORDER = 5000
"""Of the inequality. About 15 dense matrices of this order, 3 GB, are held at once."""

EQUATION_WORK, MOST_EQUATIONS, FEWEST_EQUATIONS = 2.5e6, 1000, 10
"""The last stage takes `EQUATION_WORK` / n² evaluations for n states, and is left out if they are too few."""

DESCENT_EVALUATIONS = 200

INEQUALITIES: dict[str, Callable[..., Inequality]] = {
    "abscissa": decay_rate,
    "robust": decay_rate,
    "pseudospectral": pseudospectral,
    "hinf": bounded_real,
}


@record("bmi-stage")
@dataclass(frozen=True, eq=False)
class Stage:
    name: str
    plant: Surrogate
    """The surrogate of the ordinary search, which knows the open loop and the space of the gains."""
    origin: Array
    """The gains at which the stage began."""


@record("bmi-proof")
@dataclass(frozen=True, eq=False)
class Proof:
    loop: Design
    """What the ordinary check says of the same gains."""
    P: Array | None
    source: str


def require_supported(problem: Problem, settings: Settings) -> None:
    plant, is_relative = problem.plant, settings.epsilon or settings.delta
    require_channels(plant, settings.objective)
    others = {
        "a feedthrough D, under which they are not bilinear": plant.D.any(),
        "E together with delta or epsilon: give E⁻¹A and E⁻¹B": plant.E is not None and is_relative,
    }
    require_ordinary(problem, "the control BMIs do", others)
    order = _inequality(problem, settings).A.shape[1]
    if order > MAX_ORDER:
        raise InputError(
            f"this BMI is a dense matrix of order {order:,}, and at most {MAX_ORDER:,} fits:"
            " the default method and objective stabilize a plant of any size"
        )
    if is_singular_in_any_units(plant):
        raise InputError("the control BMIs do not support a singular E")


def require_ordinary(problem: Problem, subject: str, others: dict[str, Any]) -> None:
    """Refuse what no single matrix P covers, and those of the `others` that are present."""
    features = {
        "several plants": len(problem.plants) > 1,
        "delays": problem.plant.is_delayed,
        "discrete time": problem.plant.dt is not None,
        "a gain_penalty": problem.structure.gain_penalty,
    }
    if present := [what for what, is_present in (features | others).items() if is_present]:
        raise InputError(f"{subject} not support {present[0]}")


class BmiTask:
    """A design's variables are the gains alone. Its value is a verified level, or +∞ if there is none."""

    def __init__(self, problem: Problem, settings: Settings, backend: Backend | None) -> None:
        plant = self.plant = problem.plant
        self.gains = Gains.of(problem)
        system = System.of(plant, backend if plant.states > SMALL else None)
        self.search = Stabilization(system, self.gains, settings.subspace)
        self.refine, self.tighten = self.search.refine, self.search.tighten
        self.unprojected = self.search.unprojected
        self.inequality, self.settings, self.backend = _inequality(problem, settings), settings, backend
        self.method = "auto" if settings.method == "bmi" else settings.method
        self.has_start = problem.structure.start is not None

    def first_surrogate(self, spread: Spread) -> Surrogate:
        surrogate = self.search.first_surrogate(spread)
        if not self.has_start:
            return replace(surrogate, method=self.method, prelude=True)
        stage = Stage("descent", replace(surrogate, bases=()), surrogate.space.start)
        first = self._descent(stage) or self._descent(replace(stage, name="rescue"))
        assert first is not None  # The decay rate always has a feasible point.
        return first

    def baseline(self, surrogate: Surrogate) -> Design | None:
        return None if self.has_start else self.search.baseline(surrogate)

    def objective(self, surrogate: Surrogate) -> Objective:
        stage = surrogate.knowledge
        if not isinstance(stage, Stage):
            return self.search.objective(surrogate)
        program = self._program(stage)
        return program.reduced() if stage.name == "equation" else program.operator(self.backend)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        stage = surrogate.knowledge
        if not isinstance(stage, Stage):
            return self.search.confirm(surrogate, x, bar, spread)
        gains = x if stage.name == "equation" else x[1 : 1 + self.gains.size].copy()
        loop = self.search.confirm(stage.plant, gains, math.inf, spread)[0]
        if stage.name == "rescue":
            return loop, None
        if stage.name == "descent" and (proof := self._program(stage).proof_at(x)):
            return _design(loop, proof, "descent"), None
        return self._certified(stage, loop, spread), None

    def next_stage(self, surrogate: Surrogate, best: Design, spread: Spread) -> NextStage:
        last = surrogate.knowledge
        if not isinstance(last, Stage):
            last = Stage("search", replace(surrogate, bases=()), best.x)
        if last.name == "equation":
            return None
        stage = Stage("equation", last.plant, best.x)
        if last.name != "descent" or self._quota() == 0:
            fresh = self._certified(stage, _loop_of(best), spread)
            best = fresh if surrogate.prelude else min(best, fresh, key=lambda design: design.rank)
        if last.name == "rescue" and (descent := self._descent(replace(stage, name="descent"))):
            return descent, best
        origins = (best.x,) if self._quota() and best.value < math.inf else ()
        return _surrogate(stage, stage.plant.space, self.method, origins, self._quota()), best

    def restated(self, surrogate: Surrogate, best: Design) -> Surrogate:
        stage = Stage("equation", replace(_ordinary(surrogate), bases=()), best.x)
        return _surrogate(stage, stage.plant.space, self.method, (), self._quota())

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        return self.search.summaries(_ordinary(surrogate), design and _loop_of(design))

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        plant = _ordinary(surrogate)
        if design is None:
            return self.search.facts(plant, None, finished)
        proof = design.evidence if isinstance(design.evidence, Proof) else Proof(design, None, "")
        facts = self.search.facts(plant, proof.loop, finished)
        facts["on_bound"] = plant.space.is_on_bound(design.x)
        if proof.P is None:
            missing = "no matrix P was found for these gains, though other gains may have one"
            ending = {"status": "infeasible", "warnings": (missing,)} if finished else {}
            return facts | ending | {"value": None}
        alpha, gamma = (design.value, None) if self.inequality.shift else (0.0, design.value)
        return facts | {"bmi": Certificate(alpha=alpha, gamma=gamma, lyapunov=proof.P, source=proof.source)}

    def _descent(self, stage: Stage) -> Surrogate | None:
        """None if the stage has no feasible start."""
        if (space := self._program(stage).space(stage.plant.space)) is None:
            return None
        return _surrogate(stage, space, "bmi", (space.start,), DESCENT_EVALUATIONS)

    def _quota(self) -> int:
        quota = min(int(EQUATION_WORK / self.inequality.states**2), MOST_EQUATIONS)
        return quota if quota >= FEWEST_EQUATIONS else 0

    def _certified(self, stage: Stage, loop: Design, spread: Spread) -> Design:
        """One group solves the equation, so that all ranks hold the same bits."""
        program = self._program(replace(stage, origin=loop.x))
        return _design(loop, spread(lambda _: program.proof(), ["proof"])[0], "equation")

    def _program(self, stage: Stage) -> ControlProgram:
        inequality = decay_rate(self.plant, self.gains.order) if stage.name == "rescue" else self.inequality
        rate = time_scale(stage.plant.knowledge.open_loop.values) or 1.0
        return ControlProgram(inequality, self.gains, self.settings.delta or 0.0, stage.origin, rate)


def _surrogate(stage: Stage, space: Space, method: str, origins: tuple[Array, ...], quota: int) -> Surrogate:
    surrogate = Surrogate(space, "exact", stage, method=method, origins=origins, quota=quota)
    return replace(surrogate, prelude=stage.name == "rescue", sparse=stage.plant.kind != "exact")


def _ordinary(surrogate: Surrogate) -> Surrogate:
    return surrogate.knowledge.plant if isinstance(surrogate.knowledge, Stage) else surrogate


def _loop_of(design: Design) -> Design:
    return design.evidence.loop if isinstance(design.evidence, Proof) else design


def _design(loop: Design, proof: tuple[float, Array] | None, source: str) -> Design:
    level, P = proof or (math.inf, None)
    return Design(loop.x, level, P is not None, loop.acceptable and P is not None, Proof(loop, P, source))


def _inequality(problem: Problem, settings: Settings) -> Inequality:
    plant, order = problem.plant, Gains.of(problem).order
    return INEQUALITIES[settings.objective](plant, order, *filter(None, [settings.epsilon]))
