"""Matrices that depend on design variables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.model.docstrings import completed_from
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, as_dense, as_limits, as_matrix, dense, require_shape, shape_of
from lsopt.model.objective_table import FAMILY_OBJECTIVES, SYMMETRIC_OBJECTIVES
from lsopt.model.options import DEFAULT_MAX_GAIN, MAX_VARIABLES
from lsopt.model.records import record
from lsopt.model.settings import require_choice, require_number, require_whole

ASYMMETRY = 1e-12
"""Mirrored entries may differ by this much of a matrix's largest, as rounding makes those of AᵀPA do."""


@record("term")
@dataclass(frozen=True, eq=False, init=False)
class Term:
    """A matrix times a product of variables.

    Args:
        variables: Their numbers, from 1: (1, 2) is x₁x₂ and (1, 1) is x₁².
        matrix: Dense or sparse.
    """

    variables: tuple[int, ...]
    matrix: Matrix

    def __init__(self, variables: Iterable[int] | int, matrix: Any) -> None:
        listed = tuple(variables) if isinstance(variables, Iterable) else (variables,)
        if not listed:
            raise InputError("a term needs at least one variable; the rest belongs to the constant")
        for variable in listed:
            require_whole("each variable of a term", variable, 1, MAX_VARIABLES)
        vars(self).update(variables=tuple(map(int, listed)), matrix=as_matrix("a term's matrix", matrix))

    def weight(self, x: Array, without: Sequence[int] = ()) -> float:
        """The product, with the factors at the given places left out."""
        return float(np.prod([x[v - 1] for place, v in enumerate(self.variables) if place not in without]))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Variables:
    """What every family says of its variables.

    Args:
        start: The first x to try; by default zero.
        objective: `abscissa`, `radius`, `robust`, `max-eigenvalue`, `max-abs-eigenvalue` or
            `max-singular-value`. By default `abscissa`, or `cost` if there is one.
        max_gain: No variable exceeds this in magnitude. By default 1000, but a symmetric problem has no
            bound.
        lower: Lower bounds on x: one number, or one for each variable.
        upper: Upper bounds, likewise.
    """

    start: Any = None
    objective: str = ""
    max_gain: Any = None
    lower: Any = None
    upper: Any = None

    def _settle(self, size: int) -> None:
        if self.objective == "":
            vars(self).update(objective="abscissa")
        require_choice("a family's objective", self.objective, FAMILY_OBJECTIVES)
        if self.max_gain is not None:
            require_number("max_gain", self.max_gain, positive=True)
        elif self.objective not in SYMMETRIC_OBJECTIVES:
            vars(self).update(max_gain=DEFAULT_MAX_GAIN)
        start = np.zeros(size) if self.start is None else as_dense("start", self.start).ravel()
        if start.size < size or start.size == 0:
            raise InputError(f"start has {start.size} numbers, but the family has {size or 'no'} variables")
        limits = {name: as_limits(name, getattr(self, name), (1, start.size)) for name in ("lower", "upper")}
        vars(self).update(limits, start=start)


@completed_from(_Variables)
@record("family")
@dataclass(frozen=True, eq=False)
class Family(_Variables):
    """F(x) = constant + Σ terms, dense or sparse, with an objective to minimize.

    Args:
        constant: F(0).
        terms: At least one.
        cost: With it, the problem is to minimize cost·x subject to F(x) ⪯ 0.

    Examples:
        >>> oscillator = Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]])
        >>> oscillator.matrix(np.array([2.0])).tolist()
        [[0.0, 1.0], [-1.0, -2.0]]
    """

    constant: Matrix
    terms: tuple[Term, ...]
    cost: Any = None

    def __post_init__(self) -> None:
        constant, terms = as_matrix("constant", self.constant), tuple(self.terms)
        square = constant.shape[0] == constant.shape[1]
        if 0 in constant.shape or not (square or self.objective == "max-singular-value"):
            raise InputError(f"constant is {shape_of(constant)}, but must be square and not empty")
        if not terms or not all(isinstance(term, Term) for term in terms):
            raise InputError("a family needs at least one Term")
        for number, term in enumerate(terms, 1):
            require_shape(f"the matrix of term {number}", term.matrix, constant.shape, "like the constant")
        vars(self).update(constant=constant, terms=terms)
        size = max(max(term.variables) for term in terms)
        if self.cost is not None:
            self._settle_cost(size)
        elif self.objective == "cost":
            raise InputError("the objective cost needs a cost, with one number for each variable")
        self._settle(size)
        if self.cost is not None and self.start.size != size:
            raise InputError(f"start has {self.start.size} numbers, but the family has {size} variables")
        if self.objective in ("max-eigenvalue", "max-abs-eigenvalue", "cost"):
            _require_symmetric("the constant", constant)
            for number, term in enumerate(terms, 1):
                _require_symmetric(f"the matrix of term {number}", term.matrix)

    def _settle_cost(self, size: int) -> None:
        if self.objective not in ("", "cost"):
            raise InputError(f"a family has a cost or the objective {self.objective}, but not both")
        cost = as_dense("cost", self.cost).ravel()
        if cost.size != size:
            raise InputError(f"cost has {cost.size} numbers, but the family has {size} variables")
        vars(self).update(cost=cost, objective="cost")

    @classmethod
    def affine(
        cls,
        constant: Any,
        matrices: Iterable[Any],
        *,
        cost: Any = None,
        start: Any = None,
        objective: str = "",
        max_gain: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> "Family":
        """constant + x₁ matrices[0] + x₂ matrices[1] + …

        Args:
            constant: F(0).
            matrices: One for each variable.
            cost: As for Family.
            start: As for Family.
            objective: As for Family.
            max_gain: As for Family.
            lower: As for Family.
            upper: As for Family.
        """
        terms = tuple(Term(i, matrix) for i, matrix in enumerate(matrices, 1))
        return cls(
            constant,
            terms,
            cost,
            start=start,
            objective=objective,
            max_gain=max_gain,
            lower=lower,
            upper=upper,
        )

    @property
    def states(self) -> int:
        return self.constant.shape[0]

    def matrix(self, x: Array) -> Matrix:
        form = sparse.csr_array if sparse.issparse(self.constant) else dense
        return sum((term.weight(x) * form(term.matrix) for term in self.terms), self.constant)

    def derivatives(self, x: Array) -> list[tuple[int, float, Matrix]]:
        """Triples (i, c, M) such that ∂F/∂xᵢ is the sum of the c M with that i."""
        return [
            (variable - 1, term.weight(x, [place]), term.matrix)
            for term in self.terms
            for place, variable in enumerate(term.variables)
        ]

    def curvature(self, x: Array, u: Array, v: Array) -> Array:
        """The matrix of uᵀ (∂²F/∂xᵢ∂xⱼ) v."""
        H = np.zeros((x.size, x.size), complex)
        for term in self.terms:
            for a, i in enumerate(term.variables):
                for b, j in enumerate(term.variables):
                    if a != b:
                        H[i - 1, j - 1] += term.weight(x, [a, b]) * (u @ (term.matrix @ v))
        return H


@completed_from(_Variables)
@record("smooth-family")
@dataclass(frozen=True, eq=False)
class SmoothFamily(_Variables):
    """Any smooth matrix F(x), given by Python functions, with an objective to minimize.

    A checkpoint holds no code, so a run goes on with `resume(run, problem=family)`.

    Args:
        function: x ↦ F(x).
        gradient: x ↦ the list of ∂F/∂xᵢ.
        start: The first x to try, which must be given.
    """

    function: Callable[[Array], Any] | None
    gradient: Callable[[Array], Sequence[Any]] | None

    def __post_init__(self) -> None:
        if self.start is None:
            raise InputError("a SmoothFamily needs a start, which fixes the number of variables")
        self._settle(0)

    @property
    def states(self) -> int:
        return self.matrix(self.start).shape[0]

    def matrix(self, x: Array) -> Matrix:
        if self.function is None:
            raise InputError(
                "the run's family is a Python function: pass it again, as resume(run, problem=…)"
            )
        F = as_matrix("F(x)", self.function(x.copy()))
        require_shape("F(x)", F, (F.shape[0], F.shape[0]), "to have eigenvalues")
        return F

    def derivatives(self, x: Array) -> list[tuple[int, float, Matrix]]:
        matrices = [] if self.gradient is None else list(self.gradient(x.copy()))
        if len(matrices) != x.size:
            raise InputError(f"gradient returns {len(matrices)} matrices for {x.size} variables")
        return [(i, 1.0, as_matrix("a derivative of F", M)) for i, M in enumerate(matrices)]

    def curvature(self, x: Array, u: Array, v: Array) -> Array:
        """By central differences of the gradient."""

        def slopes(y: Array) -> Array:
            return np.array([u @ (M @ v) for _, _, M in self.derivatives(y)])

        steps = 1e-5 * np.maximum(np.abs(x), 1)
        H = np.array(
            [(slopes(x + d) - slopes(x - d)) / (2 * h) for d, h in zip(np.diag(steps), steps, strict=True)]
        )
        return (H + H.T) / 2


def _require_symmetric(name: str, M: Matrix) -> None:
    difference = abs(M - M.T)
    if difference.max() > ASYMMETRY * abs(M).max():
        i, j = divmod(int(difference.argmax()), M.shape[0])
        entries = f"entry ({i + 1}, {j + 1}) is {M[i, j]:.15g} and entry ({j + 1}, {i + 1}) is {M[j, i]:.15g}"
        raise InputError(f"{name} is not symmetric: {entries}")
