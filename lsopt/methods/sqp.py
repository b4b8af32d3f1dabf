"""Sequential quadratic programming: SLP with the exact Hessian of the rightmost eigenvalue."""

from dataclasses import dataclass

import numpy as np

from lsopt.methods.curvature import surface_hessians
from lsopt.methods.indefinite import indefinite_step
from lsopt.methods.metric import sizes
from lsopt.methods.slp import Planes, Slp, SlpState
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, jet_of


@dataclass(frozen=True)
class Sqp(Slp):
    """Subproblem (9) of Kungurtsev, Michiels and Diehl: the linear program of `Slp`, with ½ dᵀH d added.

    H is the mean Hessian of the maximal surfaces, here those within `tie` of the value. It is used as it is,
    since it may be indefinite even at a minimizer; the trust region keeps the subproblem bounded. Where there
    is no Hessian, or the subproblem cannot be solved, the step is that of SLP.
    """

    tie: float = 1e-10

    def _solve(self, objective: Objective, space: Space, state: SlpState, planes: Planes) -> Array | None:
        w, jet = None, jet_of(objective, state.x)
        if jet is not None:
            maximal = np.flatnonzero(state.value - state.surfaces.values <= self.tie * abs(state.value))
            hessians = surface_hessians(jet, state.surfaces, maximal, sizes(space, state.x))
            if hessians is not None:
                H = hessians.mean(axis=0) * np.outer(planes.box / planes.unit, planes.box)
                w = indefinite_step(planes.gaps, planes.slopes, H, planes.lower, planes.upper)
        return super()._solve(objective, space, state, planes) if w is None else w
