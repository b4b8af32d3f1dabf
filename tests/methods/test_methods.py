"""Each method against problems whose minima are known in closed form."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from lsopt.methods.metric import bfgs_update
from lsopt.methods.registry import METHODS
from lsopt.methods.stationarity import stationarity
from lsopt.methods.subproblem import LEVEL_CURVATURE, minimax_step, solve_normalized
from lsopt.model.objective import Space, Surfaces
from lsopt.model.records import flatten, rebuild

pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize("name", METHODS)


class Function:
    """An objective from x ↦ (values, gradients), which also checks that x stays in the box."""

    def __init__(self, function, bound=np.inf):
        self.function, self.bound = function, bound

    def evaluate(self, x):
        assert (np.abs(x) <= self.bound).all()
        values, gradients = self.function(x)
        values, gradients = np.atleast_1d(values), np.atleast_2d(gradients)
        order = np.argsort(-values)
        return Surfaces(values[order].astype(float), gradients[order].astype(float))


def box(start, bound=100.0):
    start = np.array(start, dtype=float)
    return Space(np.full(start.size, -bound), np.full(start.size, bound), start, np.ones(start.size))


def minimize(name, objective, space, steps=5000, between=lambda state: state):
    state = METHODS[name].start(objective, space, space.start, 0)
    for _ in range(steps):
        if state.done:
            break
        before, state = state.value, METHODS[name].step(objective, space, between(state))
        assert state.value <= before
    return state


def farthest(points):
    """The squared distance to the farthest point."""
    return lambda x: (((x - points) ** 2).sum(axis=1), 2 * (x - points))


TRIANGLE = farthest(np.array([[3.0, 1.0], [-1.0, 1.0], [1.0, 4.0]]))
CENTRE, SQUARED_RADIUS = np.array([1, 11 / 6]), (13 / 6) ** 2


def oscillator(x):
    """The roots of s² + ξs + 1, whose abscissa has a cusp at its minimum, −1 at ξ = 2."""
    roots = np.roots([1, x[0], 1])
    roots = roots[roots.imag >= 0]
    return roots.real, (-roots / (2 * roots + x[0] + 1e-30)).real[:, None]


@every_method
def test_finds_the_circumcentre(name):
    state = minimize(name, Function(TRIANGLE), box([7, -4]))
    assert state.done
    error = 1e-5 if name == "gradient-sampling" else 1e-7  # Its last sampling radius is 1e-6.
    assert state.value == pytest.approx(SQUARED_RADIUS, abs=5 * error)  # The slopes are 13/3.
    assert state.x == pytest.approx(CENTRE, abs=error)


@every_method
@pytest.mark.parametrize("start", [0.3, 9.0])
def test_finds_a_double_eigenvalue(name, start):
    assert minimize(name, Function(oscillator), box([start])).value == pytest.approx(-1, abs=1e-6)


@every_method
def test_stops_on_the_bound(name):
    objective = Function(farthest(np.array([[5.0, 0.5, -7.0]])), bound=2)
    state = minimize(name, objective, box([0, 0, 0], bound=2.0))
    assert state.x[[0, 2]] == pytest.approx([2, -2], abs=1e-4)
    assert state.x[1] == pytest.approx(0.5, abs=1e-3)  # This changes the value by only 3e-8 of itself.


@every_method
def test_backs_away_from_undefined_points(name):
    objective = Function(lambda x: (np.inf, [0]) if x[0] < 1.9 else oscillator(x))
    assert minimize(name, objective, box([2.5])).value == pytest.approx(-1, abs=1e-6)


@every_method
@pytest.mark.parametrize("value", [0.0, 3.0, np.inf])
def test_ends_where_nothing_changes(name, value):
    state = minimize(name, Function(lambda x: (value, [0, 0])), box([1, 2]), steps=50)
    assert state.done
    assert (state.value, *state.x) == (value, 1, 2)


@every_method
def test_leaves_a_point_with_a_huge_gradient(name):
    objective = Function(lambda x: (1 - np.sqrt(x + 1e-60), [-0.5 / np.sqrt(x + 1e-60)]))
    space = Space(np.zeros(1), np.full(1, 4.0), np.zeros(1), np.ones(1))
    assert minimize(name, objective, space).value == pytest.approx(-1)


@every_method
def test_units_do_not_change_the_path(name):
    # The published line search of gradient sampling begins at t = 1, whatever the size of the objective.
    units, level = np.array([2.0**-30, 2.0**20]), 1.0 if name == "gradient-sampling" else 2.0**-40

    def rescaled(x):
        values, gradients = TRIANGLE(x / units)
        return level * values, level * gradients / units

    space = box([7, -4])
    other = Space(space.lower * units, space.upper * units, space.start * units, units)
    expected = minimize(name, Function(TRIANGLE), space, steps=6)
    assert minimize(name, Function(rescaled), other, steps=6).x / units == pytest.approx(expected.x, rel=1e-9)


@every_method
def test_a_stored_state_gives_the_same_bits(name):
    def stored(state):
        minimize(name, Function(oscillator), box([0.3]), steps=2)  # Other work must leave no trace.
        arrays = {}
        document = json.loads(json.dumps(flatten(state, arrays)))
        return rebuild(document, {path: array.copy() for path, array in arrays.items()})

    objective = Function(farthest(np.random.default_rng(0).standard_normal((9, 5))))
    plain = minimize(name, objective, box(np.arange(5)), steps=25)
    assert minimize(name, objective, box(np.arange(5)), 25, stored).x.tobytes() == plain.x.tobytes()


@pytest.mark.parametrize("name", ["auto", "bfgs"])
@pytest.mark.parametrize("n", [1, 6, 100])
def test_smooth_problems_are_solved_accurately(name, n):
    random = np.random.default_rng(n)
    Q, centre = np.linalg.qr(random.standard_normal((n, n)))[0], random.standard_normal(n)
    H = Q * np.logspace(0, 3, n) @ Q.T
    objective = Function(lambda x: (1 + (x - centre) @ H @ (x - centre) / 2, H @ (x - centre)))
    assert minimize(name, objective, box(np.zeros(n))).value == pytest.approx(1, abs=1e-9)


def test_a_variable_without_effect_does_not_overflow_the_metric():
    objective, space = Function(lambda x: ((x[0] - 9) ** 2, [2 * (x[0] - 9), 0])), box([0, 0])
    state = replace(METHODS["auto"].start(objective, space, space.start, 0), J=np.diag([0.1, 1.5e308]))
    assert np.isfinite(METHODS["auto"].step(objective, space, state).J).all()


@pytest.mark.parametrize("room", [9.0, 0.1, 0.01], ids=["no bound", "a few bounds", "most bounds"])
def test_a_program_in_many_variables_has_the_solution_that_slsqp_finds(room):
    random, n = np.random.default_rng(0), 70
    slopes, J = random.standard_normal((6, n)), np.eye(n) + random.standard_normal((n, n)) / 20
    slopes, gaps = slopes / np.linalg.norm(slopes[0]), np.arange(6) / 50
    w, weights = solve_normalized(gaps, slopes, J, np.full(n, -room), np.full(n, room))
    rows = np.block([[-slopes, np.ones((6, 1))], [J, np.zeros((n, 1))], [-J, np.zeros((n, 1))]])
    limits, curvature = np.append(gaps, np.full(2 * n, room)), np.append(np.ones(n), LEVEL_CURVATURE)
    expected = optimize.minimize(
        lambda v: (v[-1] + curvature @ v**2 / 2, np.eye(n + 1)[-1] + curvature * v),
        np.zeros(n + 1),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: rows @ v + limits, "jac": lambda v: rows},
        options={"ftol": 1e-14},
    )
    assert w == pytest.approx(expected.x[:-1], abs=1e-6)
    assert weights.sum() == pytest.approx(1 + LEVEL_CURVATURE * expected.x[-1])


def test_the_step_follows_a_ridge():
    gradients, wide = np.array([[1.0, 1.0], [-1.0, 1.0]]), np.full(2, 9.0)
    assert minimax_step(np.zeros(2), gradients, np.eye(2), -wide, wide).d == pytest.approx([0, -1], abs=0.01)
    assert minimax_step(np.zeros(2), gradients, np.eye(2), np.zeros(2), wide) is None


def test_the_factored_update_is_that_of_bfgs():
    random = np.random.default_rng(0)
    J, z = random.standard_normal((4, 4)), random.standard_normal(4)
    s, y = J @ z, np.arange(1, 5) * (J @ z)
    V, updated = np.eye(4) - np.outer(s, y) / (s @ y), bfgs_update(J, z, y)
    assert updated @ updated.T == pytest.approx(V @ J @ J.T @ V.T + np.outer(s, s) / (s @ y))


def test_stationarity_vanishes_at_a_kink_and_a_cusp():
    assert stationarity(Function(TRIANGLE), box([0, 0]), CENTRE + 1e-7)[0] < 1e-7
    assert stationarity(Function(oscillator), box([0]), np.array([2 - 1e-9]))[0] < 1e-7


def test_stationarity_on_a_ridge_is_its_slope():
    ridge = Function(lambda x: ([5 * x[0] + 0.25 * x[1], -5 * x[0] + 0.25 * x[1]], [[5, 0.25], [-5, 0.25]]))
    assert stationarity(ridge, box([0, 0]), np.zeros(2)) == pytest.approx((0.25, 1e-4))


def test_stationarity_ignores_only_what_pushes_against_a_bound():
    plane = Function(lambda x: (x @ [3, 4], [3, 4]), bound=1)
    measures = [stationarity(plane, box(x, 1.0), np.array(x))[0] for x in ([-1.0, -1], [-1.0, 1], [1.0, 1])]
    assert measures == pytest.approx([0, 4, 5])


def test_a_default_design_runs_without_the_slow_imports():
    script = (
        "import sys, lsopt; lsopt.stabilize(lsopt.Plant([[1]], [[1]], [[1]]), target=-1);"
        "print({'highspy', 'scipy.optimize', 'scipy.special', 'scipy.io', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
