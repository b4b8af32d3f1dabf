"""The task of minimizing the largest eigenvalue of a symmetric family, or a cost subject to F(x) ⪯ 0."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lsopt.bmi.bilinear_family import FamilyOperator, LargestEigenvalue
from lsopt.bmi.bilinear_proof import optimality
from lsopt.eigen.backend import Backend
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.modes import Wanted, weakest
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.methods.interior import FEASIBLE
from lsopt.methods.registry import METHODS
from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective
from lsopt.model.options import MAX_VARIABLES
from lsopt.model.plant import Plant
from lsopt.model.settings import Settings
from lsopt.search.multistart import DEFAULT_STARTS
from lsopt.search.state import Design, Surrogate
from lsopt.tasks.reported import PlantSummary

DENSE_ORDER = 2500
"""Up to this order a block is checked by LAPACK. The interior method stores about as many entries in all."""

OVERTON_SIZE, POLISHED_SIZE = 1000, 100
"""The most variables and rows for Overton's method, and for a few of its steps after the interior method."""

SURFACES = 12
"""For the methods that know nothing of symmetry."""

INFEASIBLE = "the search ended where F(x) ⪯ 0 is violated; this does not show that no point is feasible"


def require_supported(family: Family | SmoothFamily, settings: Settings) -> None:
    objective, method = settings.objective, settings.method
    if not isinstance(family, Family):
        raise InputError(f"the objective {objective} needs a Family of terms, not a SmoothFamily")
    if method == "overton" and max(*family.constant.shape, family.start.size) > OVERTON_SIZE:
        raise InputError(f"the method overton takes at most {OVERTON_SIZE:,} rows and variables; use auto")


class SymmetricTask:
    """A design's evidence is the check, and the largest eigenvalue of the constraint as it was given."""

    def __init__(self, family: Family, settings: Settings, backend: Backend | None) -> None:
        self.family, self.settings, self.backend = family, settings, backend
        # Each rank runs starts of its own, so only the check can be shared by a group.
        own = open_backend(backend.name, Group()) if backend and backend.group.size > 1 else backend
        self.operator = FamilyOperator(family, own)

    def first_surrogate(self, spread: Spread) -> Surrogate:
        space, method = self.operator.space, self._method()
        # An affine problem is convex, so one start is enough.
        starts = 1 if self.operator.is_affine else self.settings.starts or DEFAULT_STARTS
        origins = space.start, *(self._origin(index) for index in range(1, starts))
        return Surrogate(space, "exact", None, method=method, origins=origins)

    def baseline(self, surrogate: Surrogate) -> None:
        return None

    def objective(self, surrogate: Surrogate) -> Objective:
        return LargestEigenvalue(self.operator, SURFACES if surrogate.method in METHODS else 1)

    def confirm(self, surrogate: Surrogate, x: Array, bar: float, spread: Spread) -> tuple[Design, None]:
        operator = self.operator
        top, check = self._largest(x, np.ones(operator.order), spread)
        if operator.cost is None:
            return Design(x, top, check != "none", check != "none", (check, None)), None
        violation = self._largest(x, 1 / operator.D, spread)[0]
        if operator.order < self.family.states:  # Each empty row that was dropped has the eigenvalue 0.
            violation = max(violation, 0.0)
        feasible = top <= 2 * FEASIBLE  # Two eigensolves round differently.
        value, sound = float(operator.cost @ x) if feasible else math.inf, feasible and check != "none"
        return Design(x, value, sound, sound, (check, violation)), None

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        return []

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        if design is None:
            return {}
        operator, (check, violation) = self.operator, design.evidence
        facts = {"check": check, "violation": violation, "on_bound": operator.is_on_bound(design.x)}
        if design.value == math.inf:
            ending = {"status": "infeasible", "warnings": (INFEASIBLE,)} if finished else {}
            return facts | ending | {"value": None}
        if not finished:
            return facts
        if operator.runs_away(design.x, design.value):
            advice = "the value still falls where x has grown ten billion-fold; max_gain would bound it"
            return facts | {"status": "unbounded", "warnings": (advice,)}
        if self._is_dense() and (proof := optimality(operator, design.x)) is not None:
            lagrange = self._by_side(proof)
            return facts | {"multiplicities": tuple(len(U) for U in lagrange), "lagrange": lagrange}
        has_dual_bound = operator.is_affine and "interior" in (surrogate.method or "")
        is_enough = self.settings.target is not None and design.value <= self.settings.target
        if not (has_dual_bound or is_enough):
            facts["warnings"] = ("no Lagrange matrices confirm this point, so a lower value may lie nearby",)
        return facts

    def _method(self) -> str:
        operator, asked = self.operator, self.settings.method
        if asked not in ("auto", "bmi", "overton"):
            return asked
        if asked == "overton":
            return "overton+interior"
        if not self._is_dense():
            return "bmi"
        if asked == "bmi":
            return "bmi+interior"
        polished = operator.cost is None and max(operator.order, operator.size) <= POLISHED_SIZE
        return "interior+overton" if polished else "interior"

    def _origin(self, index: int) -> Array:
        """A random start, up to ten times the scale away, or anywhere between bounds that are close."""
        space, random = self.operator.space, np.random.default_rng([self.settings.seed, index])
        reach = space.scale * np.where(
            space.upper - space.lower < 20 * space.scale, 20, 10 ** random.random()
        )
        return random.uniform(space.clip(space.start - reach), space.clip(space.start + reach))

    def _is_dense(self) -> bool:
        """Whether the blocks, and a matrix with a row for each term, can be stored in full."""
        entries = sum(stack.count * stack.order**2 for stack in self.operator.stacks)
        return entries <= DENSE_ORDER**2 and len(self.family.terms) <= MAX_VARIABLES

    def _largest(self, x: Array, scaling: Array, spread: Spread) -> tuple[float, str]:
        """The largest eigenvalue of B(x), with rows and columns scaled, and the weakest check of a block."""
        weights, tops, checks = self.operator.weights(x), [], {"dense"}
        for stack in self.operator.stacks:
            d = scaling[stack.rows]
            if stack.order <= DENSE_ORDER or not stack.is_sparse:
                tops.append(np.linalg.eigvalsh(d[:, :, None] * stack.combined(weights) * d[:, None]).max())
                continue
            D = sparse.diags_array(d[0])
            system = System.of(Plant(D @ stack.as_sparse(weights) @ D), self.backend)
            modes = system.solve(np.zeros((0, 0)), Wanted(), (), spread).modes
            tops.append(modes.abscissa)
            checks.add(modes.check)
        return float(max(tops)), weakest(checks)

    def _by_side(self, proof: list[tuple[int, Array]]) -> tuple[Array, ...]:
        """One Lagrange matrix for F and, for a magnitude, another for −F."""
        n, sides = self.family.states, 1 + (self.family.objective == "max-abs-eigenvalue")
        parts = [[U for row, U in proof if sides == 1 or row // n == side] for side in range(sides)]
        return tuple(linalg.block_diag(np.zeros((0, 0)), *part) for part in parts)
