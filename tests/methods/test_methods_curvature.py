"""Eigenvalue Hessians against finite differences, and the subproblems that use them against closed forms."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from lsopt.methods.curvature import surface_hessians
from lsopt.methods.indefinite import indefinite_step
from lsopt.methods.lin_fan import fan_step
from lsopt.model.controller import Structure
from lsopt.model.gains import Gains
from lsopt.model.objective import Jet, Surfaces
from lsopt.model.plant import Plant
from lsopt.objectives.abscissa import DenseAbscissa

pytestmark = pytest.mark.filterwarnings("error")

TOP = np.array([0])


def differenced(values, x, h=1e-4):
    """The values, gradients and Hessians of several surfaces, from their values alone."""
    steps = h * np.eye(x.size)
    first = [values(x + a) - values(x - a) for a in steps]
    second = [
        [values(x + a + b) - values(x + a - b) - values(x - a + b) + values(x - a - b) for a in steps]
        for b in steps
    ]
    return Surfaces(values(x), np.transpose(first) / (2 * h)), np.transpose(second) / (2 * h) ** 2


@pytest.mark.parametrize("radius", [False, True], ids=["abscissa", "radius"])
@pytest.mark.parametrize("bend", [0, 1], ids=["affine", "quadratic"])
@pytest.mark.parametrize("seed", [0, 1])
def test_hessians_match_finite_differences(radius, bend, seed):
    random = np.random.default_rng(seed)
    F, first, second = (random.standard_normal((*axes, 6, 6)) for axes in ((), (3,), (3, 3)))
    second = bend * (second + second.transpose(1, 0, 2, 3))

    def values(x):
        roots = np.linalg.eigvals(F + np.tensordot(x, first + np.tensordot(x, second, 1) / 2, 1))
        return np.sort((np.abs if radius else np.real)(roots[roots.imag >= 0]))[::-1]

    surfaces, expected = differenced(values, np.zeros(3))
    jet = Jet(F, first, (lambda u, v: second @ v @ u) if bend else None, radius)
    hessians = surface_hessians(jet, surfaces, np.arange(len(expected)), np.ones(3))
    assert hessians == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("order", [0, 1])
def test_hessians_of_a_loop_with_feedthrough(order):
    random = np.random.default_rng(0)
    A, B, C, D = (random.standard_normal(shape) for shape in ((5, 5), (5, 2), (2, 5), (2, 2)))
    gains = Gains(Structure(order), 2, 2)
    objective, x = DenseAbscissa(Plant(A, B, C, D=D), gains), 0.2 * random.standard_normal(gains.size)
    expected = differenced(lambda x: objective.evaluate(x).values, x)[1]
    every = np.arange(len(expected))
    hessians = surface_hessians(objective.jet(x), objective.evaluate(x), every, np.ones(x.size))
    assert hessians == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


def test_a_defective_eigenvalue_further_left_does_no_harm():
    """The top eigenvalue of [[1, x], [x, 0]] is 1 + x² + O(x⁴)."""
    F, first = block_diag(1, np.eye(3, k=1)), np.zeros((1, 4, 4))
    first[0, 0, 1] = first[0, 1, 0] = 1
    surfaces = Surfaces(np.array([1.0, 0, 0, 0]), np.zeros((4, 1)))
    assert surface_hessians(Jet(F, first), surfaces, TOP, np.ones(1)).item() == pytest.approx(2)


def test_a_multiple_eigenvalue_has_no_hessian():
    surfaces = Surfaces(np.ones(2), np.ones((2, 1)))
    assert surface_hessians(Jet(np.eye(2), np.eye(2)[None]), surfaces, TOP, np.ones(1)) is None


def test_a_surface_from_elsewhere_is_taken_to_be_flat():
    jet = Jet(np.diag([1.0, 0]), np.array([[[0.0, 1], [1, 0]]]))
    surfaces = Surfaces(np.ones(2), np.array([[5.0], [0.0]]))
    assert surface_hessians(jet, surfaces, np.arange(2), np.ones(1)).ravel() == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("slopes", "H", "expected"),
    [
        ([[1, 0.5]], [[4, 0], [0, 1]], [-0.25, -0.5]),
        ([[1, 0.01]], [[4, 0], [0, -3]], [-0.25, -1]),
        # On w₂ = −1 the slope in w₁ is 4w₁ − 2. With the negative curvature clipped, the answer would differ.
        ([[0, 1]], [[4, 2], [2, -1]], [0.5, -1]),
        ([[1, 0.2], [-1, 0.2]], [[-0.5, 0], [0, 2]], [0, -0.1]),
    ],
    ids=["convex", "saddle", "coupled saddle", "concave across a ridge"],
)
def test_the_indefinite_model_itself_is_minimized(slopes, H, expected):
    w = indefinite_step(np.zeros(len(slopes)), np.array(slopes), np.array(H), -np.ones(2), np.ones(2))
    assert w == pytest.approx(expected, abs=1e-7)


def test_fans_step_solves_the_optimality_conditions():
    random = np.random.default_rng(0)
    values, G, roots = (random.standard_normal(shape) for shape in (3, (3, 5), (3, 5, 5)))
    hessians, C = np.eye(5) + 0.01 * roots @ roots.transpose(0, 2, 1), G[1:] - G[0]
    y = np.linalg.lstsq(C.T, -G[0], rcond=None)[0]
    Q = np.tensordot([1 - y.sum(), *y], hessians, 1)
    expected = np.linalg.solve(
        np.block([[Q, C.T], [C, np.zeros((2, 2))]]), -np.append(G[0], values[1:] - values[0])
    )
    assert fan_step(values, G, hessians) == pytest.approx(expected[:5])
    assert fan_step(values, G, -hessians) is None
