"""Keep a minimizer away from points where rounding decides the value."""

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Surfaces


class Steadied:
    """The larger of an objective's values at x(1 + r) and x(1 − r), for one fixed r of size `tremor`.

    At a k-fold eigenvalue, rounding errors of size ε move the abscissa by ε^(1/k), so that no two programs
    agree on it. The minimizer of this objective keeps the eigenvalues tremor^(1/k) apart, and loses little.
    """

    def __init__(self, objective: Objective, size: int, tremor: float) -> None:
        self.objective = objective
        self.r = tremor * np.random.default_rng(0).standard_normal(size)

    def evaluate(self, x: Array) -> Surfaces:
        return Surfaces.joined([self.objective.evaluate(x * (1 + sign * self.r)) for sign in (1, -1)])
