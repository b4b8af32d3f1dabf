"""A probe of a loop at one shift, with the errors of its solves."""

import math
from collections.abc import Callable

import numpy as np

from lsopt.eigen.backend import Operator
from lsopt.eigen.loop import Loop
from lsopt.eigen.pencil import SingularShiftError
from lsopt.eigen.probe import Probe, probe
from lsopt.model.matrices import Array

PAIRED_STEPS = 0.65
"""From a complex vector, this share of the steps rules out as much as all would from a real one."""


def probe_of(
    loop: Loop,
    shift: complex,
    known: Array,
    steps: int,
    seed: int,
    is_enough: Callable[[Probe], bool] | None = None,
) -> Probe | None:
    """In the complement of `known`. None if the shift is singular.

    Inexact solves take a complex vector even at a real shift. For the same risk it lets them err 10⁴ times as
    much.
    """
    is_inexact, errors = loop.pencil.iterates and shift != math.inf, None
    try:
        operator = loop.transform(shift)
        if is_inexact:
            operator, errors = _measured(loop, shift, operator)
    except SingularShiftError:
        return None
    g = loop.gaussian(3, seed)
    if shift.imag or is_inexact:
        g = (g + 1j * loop.gaussian(5, seed)) / math.sqrt(2)
        steps = steps if shift.imag else math.ceil(PAIRED_STEPS * steps)
    steps = min(steps, loop.n - known.shape[1])
    if loop.pencil.differential is None:
        return probe(operator, shift, known, g, steps, loop.group, errors, is_enough)
    # The operator ignores algebraic states. Dropping them lowers the index of its zero eigenvalue by one,
    # which rounding would otherwise smear into false eigenvalues.
    mask = np.append(loop.pencil.differential, np.ones(loop.tail))
    known = loop.group.complement(loop.empty(), known * mask[:, None], 1e-14)
    return probe(lambda x: mask * operator(x), shift, known, mask * g, steps, loop.group, None, is_enough)


def _measured(loop: Loop, shift: complex, transform: Operator) -> tuple[Operator, list[float]]:
    """The same operator, which now appends to the list ‖E⁻¹r‖ for the true residual r of each solve."""
    mass, errors = None if loop.side.E is None else loop.pencil.shifted(complex(math.inf)), []

    def operator(x: Array) -> Array:
        y = transform(x)
        r = loop.E(x - shift * y) + loop.A(y)
        if mass is not None:
            r[: loop.rows] = mass.solve(r[: loop.rows], False)
        errors.append(float(loop.group.norm(r)))
        return y

    return operator, errors
