"""The lists that carry no abscissa: the roots in a rectangle, and transmission zeros."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsopt.delay.loop_matrix import LoopMatrix
from lsopt.delay.proper import ADVANCED
from lsopt.delay.rectangle import Rectangle, Roots, roots_in
from lsopt.delay.system import NO_FINITE
from lsopt.delay.zero_roots import NEAR
from lsopt.delay.zeros import common, zero_dynamics
from lsopt.eigen.modes import Modes, Wanted, exponents, weakest
from lsopt.eigen.system import DENSE_AFFORDABLE
from lsopt.model.errors import InputError, SolverError
from lsopt.model.matrices import Array
from lsopt.model.options import DEFAULT_COUNT
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.model.settings import is_finite_number
from lsopt.parallel.layout import Layout
from lsopt.parallel.team import Team
from lsopt.run.distributed import has_distributed, within
from lsopt.run.inspection import loop_modes
from lsopt.run.zero_modes import leaving_out
from lsopt.tasks.listing import errors_of
from lsopt.tasks.solvers import sparse_states

DEEPEST = 20.0
"""A large plant's spectrum is listed up to a rectangle that lies within so many times the spread of its
leading roots. Further left, the roots on the way would cost more than the contour."""

NOTHING = Roots(np.empty(0, complex), np.empty(0), "dense")


class Request(NamedTuple):
    rectangle: Rectangle | None
    zeros: bool
    wanted: Wanted
    """Without a rectangle."""
    is_default: bool
    """Whether the user gave no count."""


def listed(
    problem: Problem,
    K: Array,
    asked: Request,
    lay_out: Callable[[int], AbstractContextManager[Layout]],
    small: int,
    ranks: Team,
) -> dict[str, Any]:
    """The fields of a Spectrum. `lay_out` takes the most states that a sparse back end must handle."""
    found: dict[str, Any] = {"kind": "zeros" if asked.zeros else "poles", "rectangle": asked.rectangle}
    if has_distributed(problem.plants):
        if asked.rectangle is None:
            raise InputError("the zeros of a plant with distributed delays need a rectangle")
        radius = float(np.abs(asked.rectangle.corners).max())
        problem = Problem([within(plant, radius) for plant in problem.plants])
    if asked.zeros:
        dynamics, K = [zero_dynamics(plant) for plant in problem.plants], np.empty((0, 0))
    else:
        found["zero_modes"] = max(plant.zero_modes for plant in problem.plants)
        dynamics = [[plant] for plant in leaving_out(problem, None, ranks).plants]
    with lay_out(max(sparse_states(Problem(systems), small) for systems in dynamics)) as layout:
        if (rectangle := asked.rectangle) is None:
            found |= _leading_zeros(dynamics, asked.wanted, asked.is_default, small, layout)
        else:
            each = [
                common(*(_in_rectangle(own, K, rectangle, small, layout) for own in systems))
                for systems in dynamics
            ]
            found |= _rectangle_facts(each, problem.plant.dt is not None, not asked.zeros)
        return found | {"backend": layout.backend_name, "solver": layout.solver_name}


def as_rectangle(given: Any) -> Rectangle:
    ends = list(given) if isinstance(given, list | tuple | np.ndarray) else []
    if len(ends) != 4 or not all(map(is_finite_number, ends)):
        raise InputError(f"a rectangle is four finite numbers RE0, RE1, IM0, IM1, not {given!r}")
    rectangle = Rectangle(*map(float, ends))
    if not 0 < min(rectangle.sides) <= max(rectangle.sides) < math.inf:
        raise InputError(f"a rectangle RE0, RE1, IM0, IM1 needs RE0 < RE1 and IM0 < IM1, not {given!r}")
    return rectangle


def _in_rectangle(plant: Plant, K: Array, rectangle: Rectangle, small: int, layout: Layout) -> Roots:
    """From a checked spectrum that reaches the rectangle's left edge, or else by the argument principle."""
    if plant.states <= DENSE_AFFORDABLE and not plant.is_delayed:
        return _listed(plant, K, Wanted(), DENSE_AFFORDABLE, layout)[0].within(rectangle)
    if plant.states > small and plant.dt is None:
        line = rectangle.left - 1e-6 * rectangle.sides[0]
        with suppress(InputError, SolverError):  # Too many roots may lie right of that line.
            roots, reached = _listed(plant, K, Wanted(DEFAULT_COUNT), small, layout)
            top = roots.values.real.max(initial=-math.inf)
            if line < reached and top - line < DEEPEST * (top - reached):
                roots, reached = _listed(plant, K, Wanted(right_of=line), small, layout)
            if roots.check != "none" and reached <= line:
                return roots.within(rectangle)
    matrix = LoopMatrix(plant, K)
    roots = roots_in(matrix, rectangle)
    nearest = np.argsort(np.abs(roots.values))[: plant.zero_modes]
    at_zero = nearest[np.abs(roots.values[nearest]) * matrix.longest < NEAR]
    return roots.only(np.delete(np.arange(roots.values.size), at_zero))


def _rectangle_facts(each: Sequence[Roots], discrete: bool, are_poles: bool) -> dict[str, Any]:
    """The fields of a Spectrum. A rectangle can show that a loop is unstable, but never that it is stable."""
    roots = _joined(each).in_order(discrete)
    beyond = (np.abs(roots.values) - 1 if discrete else roots.values.real) > roots.errors
    return _facts(roots, discrete, roots.check != "none") | {
        "stable": False if are_poles and beyond.any() else None
    }


def _leading_zeros(
    dynamics: Sequence[Sequence[Plant]], wanted: Wanted, is_default: bool, small: int, layout: Layout
) -> dict[str, Any]:
    """The fields of a Spectrum, given the zero dynamics of each plant. By default, all if all are known."""
    discrete, each, line = dynamics[0][0].dt is not None, [], -math.inf
    for systems in dynamics:
        try:
            lists, lines = zip(
                *(_listed(own, np.empty((0, 0)), wanted, small, layout) for own in systems), strict=True
            )
        except InputError as error:
            if ADVANCED not in str(error):
                raise
            raise InputError(
                "this plant's zeros may reach arbitrarily far to the right: give a rectangle"
            ) from None
        each.append(common(*lists))
        line = max(line, *lines)
    roots = _joined(each).in_order(discrete)
    leads = exponents(roots.values, discrete).real
    if wanted.right_of < math.inf:
        return _facts(roots.only(leads > wanted.right_of), discrete, line <= wanted.right_of)
    count = leads.size if is_default and line == -math.inf else wanted.count
    count += int(count < leads.size and roots.values[count - 1].imag > 0)
    roots = roots.only(np.flatnonzero((leads >= line - 1e-7 * abs(line)) | (roots.check == "none"))[:count])
    facts = _facts(roots, discrete, line == -math.inf or roots.values.size >= wanted.count)
    if roots.check != "none" and not facts["complete"]:
        edge = f"a modulus above {math.exp(line):.6g}" if discrete else f"a real part above {line:.6g}"
        facts["warnings"] = (f"these are all the zeros with {edge}; a rectangle can look further",)
    return facts


def _listed(plant: Plant, K: Array, wanted: Wanted, small: int, layout: Layout) -> tuple[Roots, float]:
    """The roots that a spectrum finds, and the line right of which they are all."""
    try:
        modes: Modes = loop_modes(plant, K, wanted, small, layout)
    except InputError as error:
        if NO_FINITE not in str(error):
            raise
        return NOTHING, -math.inf
    errors = np.repeat(errors_of(modes), 1 + (modes.values.imag > 0))
    return Roots(modes.with_conjugates(), errors, modes.check), modes.line


def _joined(each: Sequence[Roots]) -> Roots:
    values, errors = (np.concatenate([getattr(own, name) for own in each]) for name in ("values", "errors"))
    return replace(each[0], values=values, errors=errors, check=weakest([own.check for own in each]))


def _facts(roots: Roots, discrete: bool, is_gapless: bool) -> dict[str, Any]:
    is_noise = roots.errors == np.inf
    return {
        "eigenvalues": np.where(is_noise, complex(math.nan, math.nan), roots.values),
        "eigenvalue_errors": roots.errors,
        "check": roots.check,
        "complete": bool(is_gapless and roots.check != "none"),
        "discrete": discrete,
    }
