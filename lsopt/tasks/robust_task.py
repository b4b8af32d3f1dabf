"""The task of minimizing the robust spectral abscissa of a family or a plant."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.eigen.system import System
from lsopt.methods.barrier_centre import centre_within
from lsopt.methods.metric import sizes
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.records import record
from lsopt.model.results import Certificate
from lsopt.model.settings import Settings
from lsopt.objectives.robust import RobustFamily, RobustLoop
from lsopt.objectives.robust_proof import proven_bound
from lsopt.search.multistart import DEFAULT_STARTS
from lsopt.search.starts import fresh_start
from lsopt.search.state import Design, Surrogate
from lsopt.tasks import bmi_task
from lsopt.tasks.family_task import FamilyTask
from lsopt.tasks.reported import PlantSummary, ReportedTask
from lsopt.tasks.stabilization import Stabilization

BARRIER_STATES, MAX_STATES = 25, 50
"""Up to so many states of the closed loop the barrier method is the default, and is allowed. A Newton step
takes time in proportion to n⁶."""

LEAST_DELTA, MOST_DELTA = 1e-12, 1 - 1e-9
"""Beyond these, rounding hides whether δI ⪯ P ⪯ I."""

GAP, LOOSE = 1e-8, 1e-6
"""The relative gap between a reported value and α_δ that is sought, and the one that earns a warning."""

CENTRED_EVALUATIONS, CENTRED_GAP = 60, 1e-4
"""The evaluations in a round of a general method, each of which follows a central path to this gap."""

ON_BOUND = 1e-5
"""An interior method never reaches a bound, but comes within this share of a variable's size."""


@record("robust-proof")
@dataclass(frozen=True, eq=False)
class Proof:
    spectral: Design
    """What the check of the eigenvalues says of the same variables."""
    P: Array
    excess: float
    """An estimate of how far the value lies above α_δ, if that is more than `LOOSE`; otherwise zero."""


def require_supported(problem: AnyProblem, settings: Settings) -> None:
    assert settings.delta is not None
    if not LEAST_DELTA <= settings.delta <= MOST_DELTA:
        raise InputError(f"delta is {settings.delta!r}, too near to 0 or 1 for double precision")
    if isinstance(problem, Problem):
        mass = {"E: if it is not singular, give E⁻¹A and E⁻¹B": problem.plant.E is not None}
        bmi_task.require_ordinary(problem, "the objective robust does", mass)
    elif settings.method == "bmi":
        raise InputError("the robust abscissa of a family takes the method barrier; bmi is for plants")
    if isinstance(problem, Problem) and _needs_bmi(problem, settings):
        bmi_task.require_supported(problem, settings)
    elif (n := _states(problem)) > MAX_STATES:
        advice = ": use the method bmi" if isinstance(problem, Problem) else ""
        raise InputError(f"the barrier method handles {MAX_STATES} states at most, not {n:,}{advice}")


def task_of(problem: AnyProblem, settings: Settings, backend: Backend | None) -> ReportedTask:
    assert settings.delta is not None
    if isinstance(problem, Problem) and _needs_bmi(problem, settings):
        return bmi_task.BmiTask(problem, settings, backend)
    if not isinstance(problem, Problem):
        return RobustTask(FamilyTask(problem, None), RobustFamily(problem, settings.delta), settings)
    plant, gains = problem.plant, Gains.of(problem)
    spectral = Stabilization(System.of(plant, None), gains, subspace=False)
    return RobustTask(spectral, RobustLoop(plant, gains, settings.delta), settings)


class RobustTask:
    """A design's value is α_δ at its variables, computed afresh and proven; `spectral` checks eigenvalues."""

    def __init__(self, spectral: ReportedTask, robust: RobustFamily | RobustLoop, settings: Settings) -> None:
        self.spectral, self.robust, self.settings = spectral, robust, settings

    def first_surrogate(self, spread: Spread) -> Surrogate:
        surrogate, settings = self.spectral.first_surrogate(spread), self.settings
        starts = settings.starts or DEFAULT_STARTS
        # Consecutive runners have consecutive seeds, so each point is tried with a warm-up and without.
        points = (fresh_start(surrogate.space, settings.seed, i // 2) for i in range(starts))
        return replace(surrogate, method="barrier", origins=tuple(points))

    def baseline(self, surrogate: Surrogate) -> Design | None:
        if self.robust.matrix(surrogate.space.start) is None:
            return None
        return self.confirm(surrogate, surrogate.space.start, math.inf, in_turn)[0]

    def objective(self, surrogate: Surrogate) -> Objective:
        return self.robust if surrogate.method == "barrier" else _Centred(self.robust)

    def restated(self, surrogate: Surrogate, best: Design) -> Surrogate:
        return replace(surrogate, method=None, quota=CENTRED_EVALUATIONS)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, Any]:
        spectral, findings = self.spectral.confirm(surrogate, x, math.inf, spread)
        jet, delta = self.robust.jet(x), self.robust.delta
        centre = centre_within(jet.F, delta, GAP)
        terms = np.abs(jet.F) + 2 * np.tensordot(np.abs(x), np.abs(jet.first), 1)
        value, P = proven_bound(jet.F, terms, centre.point.P, delta)
        excess = centre.gap + value - centre.point.rate
        is_loose = excess > LOOSE * max(centre.size(spectral.value), spectral.resolution / LOOSE)
        proof = Proof(spectral, P, excess if is_loose else 0.0)
        return Design(x, value, checked=True, acceptable=True, evidence=proof), findings

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        return self.spectral.summaries(surrogate, design and design.evidence.spectral)

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if design is None:
            return self.spectral.facts(surrogate, None, finished)
        proof, space = design.evidence, surrogate.space
        facts = self.spectral.facts(surrogate, proof.spectral, finished)
        facts["bmi"] = Certificate(alpha=design.value, lyapunov=proof.P, source="barrier")
        room = np.minimum(design.x - space.lower, space.upper - design.x)
        facts["on_bound"] = bool((room <= ON_BOUND * sizes(space, design.x)).any())
        warnings = []
        if finished and design.value >= 0 and "controller" in facts:
            warnings.append("the value proves no decay: try a smaller delta, which allows larger transients")
        if proof.excess:
            warnings.append(
                f"the value is a proven bound, but rounding may hold it {proof.excess:.1g} above the robust"
                " abscissa: a larger delta, or states of more equal scale, would close the gap"
            )
        return facts | {"warnings": tuple(warnings)}


@dataclass(frozen=True)
class _Centred:
    """α_δ itself, for a general method."""

    robust: RobustFamily | RobustLoop

    def evaluate(self, x: Array) -> Surfaces:
        if self.robust.matrix(x) is None:
            return Surfaces.undefined(x.size)
        jet = self.robust.jet(x)
        centre = centre_within(jet.F, self.robust.delta, CENTRED_GAP)
        return Surfaces(np.array([centre.point.rate]), centre.point.mu * centre.model.reduced(jet)[0][None])


def _needs_bmi(problem: Problem, settings: Settings) -> bool:
    if settings.method != "auto":
        return settings.method == "bmi"
    # Only the barrier method can close a loop through D.
    return _states(problem) > (MAX_STATES if problem.plant.D.any() else BARRIER_STATES)


def _states(problem: AnyProblem) -> int:
    if not isinstance(problem, Problem):
        return problem.states
    return problem.plant.states + Gains.of(problem).order
