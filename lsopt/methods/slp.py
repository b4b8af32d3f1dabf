"""Sequential linear programming with a trust region, a line search and memory."""

import threading
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces
from lsopt.model.records import record


@record("slp")
@dataclass(frozen=True, eq=False)
class SlpState:
    """Row i of `points`, `values` and `gradients` is the top surface at a remembered failed step."""

    x: Array
    surfaces: Surfaces
    radius: float
    points: Array
    values: Array
    gradients: Array
    done: bool = False

    @property
    def value(self) -> float:
        return self.surfaces.value


class Planes(NamedTuple):
    """The model  maxᵢ (slopeᵢᵀw − gapᵢ)  over  lower ≤ w ≤ upper,  of (f(x + box · w) − f(x)) / unit.

    Solvers have absolute tolerances, so the box and the slope of the top surface are brought to size one.
    """

    gaps: Array
    slopes: Array
    lower: Array
    upper: Array
    box: Array
    unit: float


@dataclass(frozen=True)
class Slp:
    """Algorithm 1 of Kungurtsev, Michiels and Diehl, "An inequality-constrained SQP method for eigenvalue
    optimization" (2014). Each step solves their linear program (10),

        min γ   such that   γ ≥ fᵢ(x) + ∇fᵢ(x)ᵀd   for each leading surface,
                            γ ≥ f(y) + ∇f(y)ᵀ(x + d − y)   for each failed step y within the radius,
                            ‖d‖∞ ≤ radius,

    with lengths in units of `space.scale`. A step that descends multiplies the radius by `growth`. One that
    does not is remembered and halved until it does, and its length becomes the radius. Line 9 of the printed
    algorithm is read as taking the step, and line 5 as the test for stopping. The paper leaves the constants
    open, and does not limit the memory; here it holds `memory` points for each variable.
    """

    radius: float = 1.0
    growth: float = 2.0
    tolerance: float = 1e-10
    halvings: int = 10
    memory: int = 4

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> SlpState:
        surfaces, none = objective.evaluate(x), np.zeros((0, x.size))
        return SlpState(x, surfaces, self.radius, none, np.zeros(0), none, surfaces.value == np.inf)

    def step(self, objective: Objective, space: Space, state: SlpState) -> SlpState:
        planes = _planes(space, state)
        w = None if planes is None else self._solve(objective, space, state, planes)
        d = np.zeros(space.size) if planes is None or w is None else w * planes.box
        length = float(np.abs(d / space.scale).max())
        if length < self.tolerance:
            return self._shrunk(state, state.radius / self.growth)
        point = space.clip(state.x + d)
        trial = objective.evaluate(point)
        if trial.value < state.value:
            widest = float(((space.upper - space.lower) / space.scale).max())
            return replace(state, x=point, surfaces=trial, radius=min(self.growth * state.radius, widest))
        if trial.value < np.inf:
            kept = slice(-self.memory * (d.size + 1), None)
            state = replace(
                state,
                points=np.vstack([state.points, point])[kept],
                values=np.append(state.values, trial.value)[kept],
                gradients=np.vstack([state.gradients, trial.gradients[0]])[kept],
            )
        for _ in range(self.halvings):
            d, length = d / 2, length / 2
            point = space.clip(state.x + d)
            trial = objective.evaluate(point)
            if trial.value < state.value:
                return self._shrunk(replace(state, x=point, surfaces=trial), length)
        return self._shrunk(state, length)

    def _solve(self, objective: Objective, space: Space, state: SlpState, planes: Planes) -> Array | None:
        """Solve the subproblem for w, or return None if the solver fails. SQP differs in this alone."""
        rows = np.column_stack([planes.slopes, np.full(len(planes.gaps), -1.0)])
        norms = np.abs(rows).max(axis=1)
        lower, upper = np.append(planes.lower, -np.inf), np.append(planes.upper, np.inf)
        solution = _minimize_last(rows / norms[:, None], planes.gaps / norms, lower, upper)
        return None if solution is None else solution[:-1]

    def _shrunk(self, state: SlpState, radius: float) -> SlpState:
        return replace(state, radius=radius, done=radius < self.tolerance)


def _planes(space: Space, state: SlpState) -> Planes | None:
    """The leading surfaces and the remembered ones within the radius; None if the top surface is flat."""
    x, box = state.x, state.radius * space.scale
    near = (np.abs(state.points - x) <= box).all(axis=1)
    remembered = state.values[near] + (state.gradients[near] * (x - state.points[near])).sum(axis=1)
    gaps = state.value - np.concatenate([state.surfaces.values, remembered])
    slopes = np.vstack([state.surfaces.gradients, state.gradients[near]]) * box
    unit = np.abs(slopes[0]).max()
    if unit == 0:
        return None
    lower, upper = np.maximum((space.lower - x) / box, -1), np.minimum((space.upper - x) / box, 1)
    return Planes(gaps / unit, slopes / unit, lower, upper, box, unit)


def _minimize_last(rows: Array, limits: Array, lower: Array, upper: Array) -> Array | None:
    """Minimize the last entry of v such that rows · v ≤ limits and lower ≤ v ≤ upper."""
    highs, (m, n) = _highs(threading.get_ident()), rows.shape
    highs.clearModel()  # This drops the last basis too, so a step depends on its state alone.
    highs.addVars(n, lower, upper)
    highs.changeColCost(n - 1, 1.0)
    starts, columns = np.arange(0, m * n, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), m)
    highs.addRows(m, np.full(m, -np.inf), limits, m * n, starts, columns, rows.ravel())
    if (outcome := highs.run()) == outcome.kError:
        # HiGHS refuses any number of threads but that of the caller's earlier runs; 0 accepts theirs.
        highs.setOptionValue("threads", 0)
        highs.run()
    status = highs.getModelStatus()
    return np.array(highs.getSolution().col_value) if status == status.kOptimal else None


@cache
def _highs(thread: int) -> Any:
    """One solver for each thread, since a solver holds the model."""
    import highspy  # Imported on first use, so that the other methods start without it.

    highs = highspy.Highs()
    options = {"output_flag": False, "presolve": "off", "threads": 1, "simplex_iteration_limit": 100_000}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs
