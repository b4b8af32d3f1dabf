"""Objectives that are made of others."""

from collections.abc import Sequence

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Surfaces, jet_of


class Worst:
    """The largest of several objectives."""

    def __init__(self, parts: Sequence[Objective]) -> None:
        self.parts = parts

    def evaluate(self, x: Array) -> Surfaces:
        return Surfaces.joined([part.evaluate(x) for part in self.parts])

    def jet(self, x: Array) -> Jet | None:
        return jet_of(max(self.parts, key=lambda part: part.evaluate(x).value), x)


class Penalized:
    """An objective plus weight · ‖x‖²."""

    def __init__(self, objective: Objective, weight: float) -> None:
        self.objective, self.weight = objective, weight

    def evaluate(self, x: Array) -> Surfaces:
        surfaces = self.objective.evaluate(x)
        return Surfaces(surfaces.values + self.weight * (x @ x), surfaces.gradients + 2 * self.weight * x)


class Perturbed:
    """The larger of an objective's values at x(1 + r) and x(1 − r), for one fixed r with entries of size δ.

    At a k-fold eigenvalue, rounding errors of size ε move the abscissa by ε^(1/k), so that no two programs
    agree on it. The minimizer of this objective keeps the eigenvalues δ^(1/k) apart, and loses little.
    """

    def __init__(self, objective: Objective, size: int, delta: float) -> None:
        self.objective = objective
        self.r = delta * np.random.default_rng(0).standard_normal(size)

    def evaluate(self, x: Array) -> Surfaces:
        return Surfaces.joined([self.objective.evaluate(x * (1 + sign * self.r)) for sign in (1, -1)])
