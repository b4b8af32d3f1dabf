"""Whole designs through the API, each confirmed by a dense solve on the returned controller."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from support import abscissa, laplacian, random_plant, rod

from lsopt import InputError, Plant, Problem, Structure, stabilize
from lsopt.formats.problem_file import read_problem
from lsopt.search import decision, rounds
from lsopt.tasks import projection

OSCILLATOR = Plant([[0, 1], [-1, 0]], [0, 1], [0, 1])
DOUBLE_INTEGRATOR = Plant([[0, 1], [0, 0]], [0, 1], [1, 0])


def confirmed(plant, **options):
    result = stabilize(plant, **options)
    plant = getattr(plant, "plant", plant)
    assert result.abscissa == pytest.approx(abscissa(plant, result.controller), rel=2e-4, abs=1e-7)
    assert result.value == result.abscissa == result.eigenvalues[0].real
    return result


@pytest.mark.parametrize("method", ["auto", "slp", "bfgs"])
def test_critical_damping(method):
    result = confirmed(OSCILLATOR, method=method)
    assert (result.status, result.stable, result.check, result.backend) == (
        "converged",
        True,
        "dense",
        "lapack",
    )
    assert result.abscissa == pytest.approx(-1, abs=1e-3)
    assert result.controller.D[0, 0] == pytest.approx(-2, abs=2e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.abscissa = 0


def test_a_result_on_the_bound_says_so():
    result = confirmed(Plant([[1]], [[2]], [[1]]), max_gain=7)
    assert (result.abscissa, result.on_bound, result.controller.D.tolist()) == (-13, True, [[-7]])


def test_a_plant_that_needs_a_dynamic_controller():
    static = confirmed(DOUBLE_INTEGRATOR)
    assert static.stable is False
    assert static.obstacle.controllable and static.obstacle.observable
    assert "--order 1" in static.obstacle.advice
    # s³ − a s² − d s + (a d − b c) has a triple root at −r for d = −3r², so the bound allows r = √(G/3).
    dynamic = confirmed(DOUBLE_INTEGRATOR, order=1, max_gain=30)
    assert dynamic.stable and dynamic.abscissa == pytest.approx(-np.sqrt(10), rel=0.02)


@pytest.mark.parametrize("n", [3, 600])
@pytest.mark.parametrize("reached", [(0, 1), (1, 0), (0, 0)])
def test_a_mode_out_of_reach_is_named(n, reached):
    base = rod(n)
    A = sparse.block_diag([base.A, [[0.5]]])
    result = stabilize(
        Plant(A, np.append(base.B, reached[0]), np.hstack([base.C, [[reached[1]], [0]]])), starts=2
    )
    assert result.stable is False
    assert result.obstacle.eigenvalue == pytest.approx(0.5)
    assert (result.obstacle.controllable, result.obstacle.observable) == tuple(map(bool, reached))


def test_a_mode_behind_a_zero_at_the_origin_is_named():
    """G(s) = s / ((s − 1)(s + 2)): the closed loop's constant term is −2 whatever the gain."""
    plant = Plant([[0, 1], [2, -1]], [0, 1], [0, 1])
    result = stabilize(plant, starts=2)
    assert result.stable is False and result.obstacle.eigenvalue == pytest.approx(1)
    assert "zero at s = 0" in result.obstacle.advice
    assert confirmed(plant, order=1, max_gain=50).stable


def test_twin_modes_with_one_input_are_uncontrollable():
    obstacle = stabilize(Plant(np.eye(2), [1, 2], np.eye(2))).obstacle
    assert (obstacle.eigenvalue, obstacle.controllable, obstacle.observable) == (1, False, True)


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_state_feedback_stabilizes(seed, feedthrough):
    """The seeds are fixed, because a plant that is nearly uncontrollable needs gains beyond any bound."""
    base = random_plant(seed, 3, 1)
    result = confirmed(
        Plant(base.A, base.B, np.eye(3), np.full((3, 1), 0.1 * feedthrough)), starts=2, max_gain=100
    )
    assert result.stable and np.abs(result.controller.D).max() <= 100


def test_fixed_entries_keep_their_values():
    structure = Structure(max_gain=5, free=[[1, 0], [0, 1]], start=[[0, 0.25], [0, 0]])
    result = confirmed(Problem(Plant(np.eye(2), np.eye(2), np.eye(2)), structure))
    np.testing.assert_allclose(result.controller.D, [[-5, 0.25], [0, -5]], atol=1e-6)


def test_a_small_descriptor_plant():
    """The third equation makes x₃ = u, so this is the oscillator."""
    plant = Plant([[0, 1, 0], [-1, 0, 1], [0, 0, -1]], [0, 0, 1], [0, 1, 0], E=np.diag([1, 1, 0]))
    assert confirmed(plant, starts=3).abscissa == pytest.approx(-1, abs=1e-3)


@pytest.fixture(scope="module")
def rod_optimum():
    """By the direct dense search, on a grid that is fine enough."""
    return stabilize(rod(40)).abscissa


def test_the_subspace_loop_reaches_the_dense_optimum(rod_optimum, backend):
    result = confirmed(rod(600), backend=backend)
    assert (result.check, result.stable, result.backend) == ("covered", True, backend)
    assert result.abscissa == pytest.approx(rod_optimum, rel=0.02)
    assert result.open_loop_abscissa == pytest.approx(15 - np.pi**2, rel=1e-4)
    assert 2 <= result.full_solves <= 5


def test_a_dynamic_controller_for_a_large_plant(backend):
    assert confirmed(rod(520), order=1, starts=4, backend=backend).abscissa < -20


def test_without_the_subspace_every_evaluation_is_a_full_solve(backend):
    result = confirmed(rod(520), subspace=False, target=-10, backend=backend)
    assert (result.status, result.check) == ("target-reached", "covered")
    assert result.abscissa <= -10 and result.full_solves > result.evaluations


@pytest.mark.parametrize(
    ("time", "inputs", "outputs"), [(1e-5, 1, 1), (1e5, 1, 1), (1, 1e-6, 1), (1, 1e6, 1), (1, 1, 1e5)]
)
def test_units_and_the_order_of_states_do_not_spoil_a_design(time, inputs, outputs, rod_optimum):
    base, order = rod(520), np.random.default_rng(1).permutation(520)
    A, B, C = base.A[order][:, order], base.B[order], base.C[:, order]
    plant = Plant(time * A, time * inputs * B, C * np.array([[outputs], [1]]))
    result = stabilize(plant, max_gain=1000 / inputs, backend="scipy")
    assert result.stable and result.abscissa / time < 0.98 * rod_optimum


def test_a_fast_mode_that_the_gain_destabilizes_is_caught(backend):
    """A fast resonance is far from every shift, and the gain that the slow mode needs excites it."""
    base = rod(520)
    A = sparse.block_diag([base.A, [[-400, 3e3], [-3e3, -400]]])
    plant = Plant(A, np.append(base.B, [0, 40]), np.hstack([base.C[:1], [[0, -0.1]]]))
    result = confirmed(plant, backend=backend, starts=4)
    assert result.stable and abs(result.controller.D[0, 0]) < 800 / 4 and result.full_solves <= 4


def test_the_driver_leaves_a_projection_that_does_not_help(monkeypatch):
    def misleading(*_):
        return Plant([[5.0]], [[1.0]], [[-1.0], [-1.0]])

    monkeypatch.setattr(projection, "reduced", misleading)
    for module in (decision, rounds):
        monkeypatch.setattr(module, "MAX_STALLS", 2)
    result = confirmed(rod(520), target=-5, starts=2, backend="scipy")
    assert result.status == "target-reached" and result.full_solves > 5


def test_a_missed_target_still_returns_the_best_design():
    result = confirmed(OSCILLATOR, target=-3)
    assert (result.status, round(result.abscissa, 2)) == ("converged", -1)


def test_the_evaluation_budget_is_exact():
    result = confirmed(random_plant(1), max_evaluations=37)
    assert (result.status, result.evaluations) == ("budget", 37)


def test_the_seed_alone_decides_the_result():
    first, again, other = (stabilize(random_plant(2), starts=3, seed=seed) for seed in (5, 5, 6))
    assert (first.evaluations, *first.x) == (again.evaluations, *again.x)
    # The first start does not depend on the seed, and may win under both.
    assert (first.evaluations, *first.x) != (other.evaluations, *other.x)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": -1}, "order"),
        ({"order": 10**6}, "free gains"),
        ({"max_gain": 0}, "max_gain"),
        ({"max_gain": np.inf}, "max_gain"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"method": "newton"}, "method"),
        ({"time_limit": -1}, "time_limit"),
        ({"target": np.nan}, "target"),
        ({"group_size": 2}, "group size"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        stabilize(OSCILLATOR, **options)


def test_bad_plants_name_their_cause():
    for build, cause in (
        (lambda: Plant([[1, 2]]), "square"),
        (lambda: Plant([[1, 2], [3]]), "rows differ"),
        (lambda: Plant([[np.nan]]), "NaN"),
        (lambda: Plant(sparse.csr_array([[np.inf]])), "infinite"),
        (lambda: Plant([[1j]]), "complex"),
        (lambda: Plant([["a"]]), "numbers"),
        (lambda: Plant(np.eye(2), np.ones((3, 1))), "B is 3×1"),
        (lambda: stabilize(Plant(laplacian(3))), "no B"),
        (lambda: stabilize(42), "int"),
    ):
        with pytest.raises(InputError, match=cause):
            build()


@pytest.mark.parametrize(("name", "best_known"), [("HF2D_CD1_M256", -2.6443), ("HF2D_IS4_M256", -0.21606)])
def test_heat_flow_benchmarks(name, best_known, data):
    problem = read_problem(data / "compleib" / f"{name}.mat")
    assert confirmed(problem).abscissa < 0.9 * best_known
