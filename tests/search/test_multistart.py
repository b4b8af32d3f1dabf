"""Whole multistarts, on feedback problems whose best abscissas are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import run_multistart

from lsopt.methods.registry import METHODS
from lsopt.model.controller import Structure
from lsopt.model.gains import Gains
from lsopt.model.objective import Space, Surfaces
from lsopt.model.plant import Plant
from lsopt.model.records import flatten, rebuild
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.objectives.scaling import gain_scales
from lsopt.search.multistart import TRAIL_RATIO, Retired, advance, global_search, local_search, next_batch

pytestmark = pytest.mark.filterwarnings("error")

# Burke, Lewis and Overton (2002), section 5. The variables of each example fill the first column of A(x).
POLSHC_A = Plant([[0, 1, 0], [13, 0, 1], [0, 0, 0]], [[-1, 0], [5, -1], [0, -1]], [[1, 0, 0]])
POLSHC_B = Plant(
    np.column_stack([[-3, -1, 3, 2, 0], np.eye(5, 4)]), -np.eye(5)[:, [3, 2, 4]], [[1, 0, 0, 0, 0]]
)
TWO_MASSES = Plant([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]], [0, 0, 1, 0], [[0, 1, 0, 0]])


def posed(plant, order=0, max_gain=1000.0):
    gains = Gains(Structure(order, max_gain), plant.inputs, plant.outputs)
    return DenseAbscissa(plant, gains), gains.space(gain_scales(plant, order))


def finished(runner, objective, space):
    while runner.running:
        runner = advance(runner, METHODS["auto"], objective, space)
    return runner


@pytest.mark.parametrize(
    ("plant", "order", "goal", "optimum"),
    [
        (POLSHC_A, 0, -5.909, -5.91017),
        (POLSHC_B, 0, -0.09, -0.090099),
        (TWO_MASSES, 2, -0.75, -(15**0.5) / 5),
    ],
    ids=["PolShc(a)", "PolShc(b)", "two masses"],
)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_reaches_multiple_eigenvalues(plant, order, goal, optimum, seed):
    assert optimum - 1e-3 < run_multistart("auto", *posed(plant, order), seed).leaders()[0].value <= goal


@pytest.mark.parametrize("method", ["slp", "sqp", "bfgs", "gradient-sampling", "lin-fan"])
def test_the_methods_of_the_papers_run_independent_starts(method):
    multistart = run_multistart(method, *posed(POLSHC_A), seed=0, starts=3)
    assert (multistart.stage, len(multistart.runners)) == (0, 3)
    assert multistart.leaders()[0].value < -5.9


@pytest.mark.parametrize(("time", "inputs", "output"), [(1e6, [1, 1], 1), (1e-6, [1e4, 1e-2], 1e3)])
def test_units_do_not_spoil_the_result(time, inputs, output):
    plant = Plant(time * POLSHC_A.A, time * POLSHC_A.B * inputs, output * POLSHC_A.C)
    assert run_multistart("auto", *posed(plant), seed=0).leaders()[0].value <= -5.909 * time


def test_gain_scales_follow_the_units():
    random = np.random.default_rng(0)
    A, B, C = (random.standard_normal(shape) for shape in ((5, 5), (5, 2), (3, 5)))
    inputs, outputs = np.array([1e3, 1e-4]), np.array([1e-5, 1, 1e2])
    scales = gain_scales(Plant(7 * A, B * inputs, outputs[:, None] * C), 0)
    assert scales * np.outer(inputs, outputs) == pytest.approx(7 * gain_scales(Plant(A, B, C), 0))


@pytest.mark.parametrize("B", [np.eye(2), [[1, 1], [0, 1]], [[1, 0], [1, 0]], np.zeros((2, 2))])
@pytest.mark.parametrize("A", [np.diag([1.0, 2.0]), np.zeros((2, 2))])
def test_gain_scales_stay_moderate_where_paths_are_missing(A, B):
    assert (np.abs(np.log10(gain_scales(Plant(A, B, np.eye(2)), 1))) < 2.5).all()


def test_the_outcome_depends_on_neither_order_nor_storage():
    objective, space = posed(POLSHC_B)
    multistart = last = global_search("auto", space, 5, None)
    while multistart is not None:
        arrays = {}
        multistart = rebuild(json.loads(json.dumps(flatten(multistart, arrays))), arrays)
        runners = [finished(runner, objective, space) for runner in reversed(multistart.runners)]
        last = replace(multistart, runners=tuple(reversed(runners)))
        multistart = next_batch(space, last)
    expected = run_multistart("auto", objective, space, 5)
    assert [(r.value, r.evaluations) for r in last.runners] == [
        (r.value, r.evaluations) for r in expected.runners
    ]


def test_a_start_depends_on_its_seed_and_index_alone():
    space = posed(POLSHC_B)[1]
    few, many, other = (
        np.array([runner.origin for runner in global_search("auto", space, seed, starts).runners])
        for seed, starts in ((1, 3), (1, 20), (2, 3))
    )
    assert (few == many[:3]).all()
    assert (few[0] == space.start).all()
    assert (few[1:] != other[1:]).all()
    assert len(many) == 20
    assert (np.abs(many) <= 1000).all()


def test_one_start_is_one_local_run():
    multistart = run_multistart("auto", *posed(POLSHC_A), seed=0, starts=1)
    assert len(multistart.runners) == 1
    assert multistart.leaders()[0].done


def test_a_local_search_follows_a_small_change():
    objective, space = posed(POLSHC_A)
    multistart = local_search(space, 0, [np.array([17.0 + i, 200.0]) for i in range(5)])
    multistart = replace(
        multistart, runners=tuple(finished(runner, objective, space) for runner in multistart.runners)
    )
    assert next_batch(space, multistart) is None
    assert multistart.evaluations < 400
    assert multistart.leaders()[0].value <= -5.909


@pytest.mark.parametrize("value", [0.0, -2.0, np.inf])
def test_a_multistart_on_a_constant_ends_soon(value):
    class Constant:
        def evaluate(self, x):
            return Surfaces(np.array([value]), np.zeros((1, x.size)))

    multistart = run_multistart("auto", Constant(), posed(POLSHC_A)[1], seed=0)
    assert multistart.leaders()[0].value == value
    assert multistart.evaluations < 100


def test_a_trail_holds_a_few_of_the_points_that_a_runner_passed():
    objective, space = posed(POLSHC_B)
    runner, passed = global_search("auto", space, 0, 1).runners[0], set()
    while runner.running:
        runner = advance(runner, METHODS["auto"], objective, space)
        passed.add((runner.evaluations, runner.value))
    assert set(runner.trail) < passed
    assert 5 < len(runner.trail) <= 1 + np.log(runner.evaluations) / np.log(TRAIL_RATIO)


class Bowl:
    """The largest of xᵢ² − depth, which has a kink for each variable."""

    def __init__(self, depth):
        self.depth = depth

    def evaluate(self, x):
        top = np.argsort(-np.abs(x))[:30]
        return Surfaces(x[top] ** 2 - self.depth, 2 * x * (top[:, None] == np.arange(x.size)))


def cube(size):
    ones = np.ones(size)
    return Space(-1000 * ones, 1000 * ones, np.linspace(-1, 2, size), ones)


@pytest.mark.parametrize("size", [12, 200])
def test_a_search_on_a_projection_keeps_to_its_allowance(size):
    multistart = run_multistart("auto", Bowl(1), cube(size), seed=0, projected=True)
    assert multistart.leaders()[0].value < -0.99
    assert multistart.evaluations <= 2 * 280 * multistart.starts


@pytest.mark.parametrize("value", [-1.0, 1.0])
def test_an_allowance_does_not_end_a_search_that_has_found_nothing_stable(value):
    space = cube(16)
    first = global_search("auto", space, 0, None, projected=True)
    runners = [replace(r, evaluations=300, state=Retired(r.origin, value)) for r in first.runners]
    assert (next_batch(space, replace(first, runners=tuple(runners))) is None) == (value < 0)


def test_many_variables_get_few_starts_and_short_batches():
    runners = global_search("auto", cube(729), 0, None).runners
    assert [runner.quota for runner in runners] == [600, 600]
