"""Overton's method by itself, against the tables of his paper."""

from itertools import pairwise

import numpy as np
import pytest

import lsopt
from lsopt import problems
from lsopt.bmi.bilinear_family import FamilyOperator, LargestEigenvalue
from lsopt.methods.overton import Overton


def iterates(name):
    operator, method = FamilyOperator(problems.load(name)), Overton()
    objective, space = LargestEigenvalue(operator, 1), operator.space
    states = [method.start(objective, space, space.start, 0)]
    while not states[-1].done:
        states.append(method.step(objective, space, states[-1]))
    return states


@pytest.mark.parametrize(
    ("name", "minimum", "x"),
    [
        ("overton1", "1.000000", [0, 0]),
        ("overton2", "1.101520", [-0.1163679, -0.2497934, -0.1845989]),
        ("overton3", "22.36612", [-21.25583, -20.58868, -19.24580, -18.60455]),
    ],
)
def test_the_examples_match_to_seven_digits(name, minimum, x):
    last = iterates(name)[-1]
    assert last.proved
    assert last.iteration <= 20
    assert f"{last.value:#.7g}" == minimum
    assert last.x[:4] == pytest.approx(x, rel=5e-7, abs=1e-12)


def test_the_convergence_is_quadratic():
    states = iterates("overton3")
    errors = [state.value - states[-1].value for state in states]
    near = [(before, after) for before, after in pairwise(errors) if 1e-8 < before < 1e-4]
    assert near and all(after <= 1e4 * before**2 for before, after in near)


def test_a_double_eigenvalue_is_split_along_the_papers_direction():
    states = iterates("overton-split")
    assert states[1].splits == 1
    assert states[1].x == pytest.approx([-1.85e-2, -1.23e-2], abs=5e-5)
    assert states[-1].proved
    assert states[-1].value == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("name", "U", "V"),
    [
        ("overton1", [[0.8716, -0.1884], [-0.1884, 0.1284]], np.empty((0, 0))),
        ("overton2", [[6.95e-4]], [[0.4861, 0.0229], [0.0229, 0.5132]]),
        ("overton3", [[0.5]], [[0.3445, -5.017e-3], [-5.017e-3, 0.1555]]),
    ],
)
def test_the_lagrange_matrices_are_the_papers_up_to_their_basis(name, U, V):
    result = lsopt.solve(name, method="overton")
    assert result.multiplicities == (len(U), len(V))
    for found, published in zip(result.lagrange, (U, V), strict=True):
        assert np.linalg.eigvalsh(found) == pytest.approx(np.linalg.eigvalsh(published), abs=2e-4)
