"""Designs that minimize a norm or the pseudospectral abscissa."""

from dataclasses import replace

import numpy as np
import pytest
from norm_support import (
    brute_pseudospectral,
    closed_loop,
    slicot_norm,
    stable_plant,
    swept_norm,
    with_channels,
)
from scipy import linalg, sparse
from support import abscissa, lsopt, lsopt_json, random_plant, rod, winding_count

from lsopt import (
    Controller,
    Delay,
    InputError,
    Performance,
    Plant,
    Problem,
    Structure,
    evaluate,
    problems,
    resume,
    stabilize,
)
from lsopt.formats.problem_file import read_problem
from lsopt.methods.registry import METHODS

# x' = x + u + w and z = (x, u). Under u = k x, the H∞ norm is √(1 + k²)/|1 + k|, and the H2 norm's square is
# (1 + k²)/(2 |1 + k|).
SCALAR = Plant([[1]], [[1]], [[1]], performance=Performance([[1]], [[1], [0]], D12=[[0], [1]]))
MEDIUM = "heat2d:grid=26"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_meets_closed_forms(method):
    options = {"method": method, "starts": 2, "max_gain": 5}
    assert stabilize(SCALAR, objective="hinf", **options).value == pytest.approx(np.sqrt(26) / 4, rel=1e-6)
    result = stabilize(SCALAR, objective="h2", **options)
    assert result.value**2 == pytest.approx(1 + np.sqrt(2), rel=1e-6)
    assert (result.stable, result.value_check) == (True, "lyapunov")
    assert result.value <= result.first_value


def test_a_full_order_h2_design_is_the_lqg_controller():
    A, B, C, unit = np.array([[0.0, 1], [1, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]]), np.eye(3)
    plant = Plant(A, B, C, performance=Performance(unit[:2], unit[:, :2], D12=unit[:, 2:], D21=unit[2:]))
    X, Y = (linalg.solve_continuous_are(*pair, np.eye(2), 1) for pair in ((A, B), (A.T, C.T)))
    result = stabilize(plant, objective="h2", order=2, starts=4)
    assert result.controller.D == 0
    assert result.value**2 == pytest.approx(np.trace(X) + (B.T @ X @ Y @ X @ B).item(), rel=1e-6)


@pytest.mark.parametrize(
    "structure",
    [Structure(1, 10), Structure(max_gain=10, free=np.eye(2)), Structure(max_gain=10, pid_filter=0.2)],
)
def test_structured_designs_agree_with_slicot(structure):
    plant = stable_plant(3, 4)
    result = stabilize(Problem(plant, structure), objective="hinf", starts=1)
    assert abscissa(plant, result.controller) < 0
    assert result.value == pytest.approx(slicot_norm(plant, result.controller), rel=1e-6)


@pytest.mark.parametrize("objective", ["hinf", "h2"])
def test_several_plants_in_discrete_time(objective):
    plants = [replace(SCALAR, A=[[a]], dt=0.5) for a in (0.6, 1.4)]
    result = stabilize(plants, objective=objective, starts=2)
    each = [slicot_norm(plant, result.controller, objective) for plant in plants]
    assert result.plant_values == pytest.approx(each, rel=1e-8)
    grid = [
        max(slicot_norm(p, Controller([[k]]), objective) for p in plants)
        for k in np.linspace(-1.59, -0.41, 60)
    ]
    assert result.radius < 1 and result.value == max(result.plant_values) <= min(grid)


def test_a_mode_that_the_norm_does_not_see_stays_stable():
    # The first plant's norm falls with k. The second's is zero, and it is stable only for k > −3.
    unseen = Plant([[-3]], [[-1]], [[1]], performance=Performance([[0]], [[1]]))
    assert stabilize([SCALAR, unseen], objective="hinf", starts=1).x == pytest.approx(-3 / 1.001, rel=1e-4)
    result = stabilize([SCALAR, unseen], objective="hinf", starts=2, tolerance=0)
    assert result.stable and -3 < result.x[0] < -3 + 1e-4
    assert result.plant_values == pytest.approx((np.sqrt(10) / 2, 0), rel=1e-4)


def test_a_design_with_delays():
    plant = replace(SCALAR, input_delay=0.3, delays=[Delay(1.0, A=[[-0.4]])])
    result, grid = stabilize(plant, objective="hinf", starts=2), np.linspace(0, 40, 400)
    assert winding_count(plant, result.controller, 0.0, 30) == 0
    assert result.value == pytest.approx(swept_norm(plant, result.controller, grid), rel=1e-8)
    assert all(swept_norm(plant, Controller(result.x * f), grid) > result.value for f in (0.99, 1.01))


def test_the_pseudospectral_abscissa_is_minimized():
    plant = with_channels(random_plant(1, n=3), 0)
    result = stabilize(plant, objective="pseudospectral", epsilon=0.05, max_gain=3, starts=2)
    plain = stabilize(plant, max_gain=3, starts=2)
    ours, theirs = (brute_pseudospectral(closed_loop(plant, r.controller)[1], 0.05) for r in (result, plain))
    assert result.value == pytest.approx(ours, abs=1e-8)
    assert result.abscissa < ours < theirs - 1e-4


def test_a_target_and_a_penalty():
    reached = stabilize(SCALAR, objective="hinf", target=1.5)
    assert reached.status == "target-reached" and 1.001 < reached.value <= 1.5
    k = np.linspace(-5, -1.5, 100_001)
    penalized = stabilize(SCALAR, objective="hinf", gain_penalty=0.01, starts=2)
    assert penalized.value == pytest.approx((np.hypot(1, k) / -(1 + k) + 0.01 * k**2).min(), rel=1e-8)


@pytest.mark.parametrize("objective", ["hinf", "h2"])
def test_the_model_of_a_wide_plant_leads_to_the_plant_s_own_minimum(objective):
    unit = sparse.eye_array(42, format="csr")
    plant = replace(rod(40), performance=Performance(unit[:40, :40], unit[:, :40], D12=0.2 * unit[:, [41]]))
    ours = stabilize(plant, objective=objective, starts=2)
    assert ours.value == pytest.approx(slicot_norm(plant, ours.controller, objective), rel=1e-8)
    polished = stabilize(plant, objective=objective, start=ours, starts=1, subspace=False)
    assert ours.value == pytest.approx(polished.value, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "best"), [("AC10", 13.491), ("AC15", 15.175), ("CM1_IS", 0.8165), ("HF2D_IS4_M256", 10.297)]
)
def test_compleib_plants_reach_the_best_known_norm(data, name, best):
    plant = read_problem(data / "compleib" / f"{name}.mat").plant
    result = stabilize(plant, objective="hinf", target=1.001 * best)
    assert result.stable and result.value <= 1.001 * best
    assert result.value == pytest.approx(slicot_norm(plant, result.controller), rel=1e-6)


def test_a_large_design_resumes_in_every_stage(tmp_path):
    options = {"objective": "hinf", "starts": 1, "max_gain": 30}
    whole = stabilize(MEDIUM, **options)
    assert (whole.check, whole.value_check) == ("covered", "projection")
    assert whole.value < whole.first_value
    assert whole.value == pytest.approx(
        swept_norm(
            problems.load(MEDIUM).plant,
            whole.controller,
            np.linspace(0, 1.9, 8) * (whole.peak_frequency or 1),
        ),
        rel=1e-7,
    )
    result = stabilize(MEDIUM, **options, out=tmp_path, max_evaluations=1)
    assert (result.status, result.value) == ("budget", None)
    for budget in (20, whole.evaluations - 100, None):
        result = resume(tmp_path, max_evaluations=budget)
    assert (result.status, result.value) == ("converged", whole.value)


@pytest.mark.mpi
def test_ranks_share_the_frequencies_and_the_matrix(tmp_path):
    arguments = "stabilize", MEDIUM, "--objective", "hinf", "--starts", 1, "--target", 0.1
    one, two, shared = (
        lsopt_json(*arguments, *more, cwd=tmp_path)
        for more in ([], ["--ranks", 2], ["--ranks", 2, "--group-size", 2])
    )
    assert (two["ranks"], two["controller"], two["value"]) == (2, one["controller"], one["value"])
    alone = evaluate(MEDIUM, controller=shared["controller"]["D"])
    assert (shared["value"], shared["value_check"]) == (pytest.approx(alone.value, rel=1e-7), "projection")


def test_a_loop_that_stays_unstable_exits_1_without_a_norm(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.eye(2), B=[[1], [0]], C=[[1, 0]], B1=np.eye(2), C1=np.eye(2))
    result = lsopt_json("stabilize", "p.npz", "--objective", "hinf", "--starts", 1, code=1, cwd=tmp_path)
    assert (result["status"], result["value"], result["stable"]) == ("infeasible", None, False)


def channelled(**direct):
    return replace(SCALAR, performance=Performance([[1]], [[1]], **direct))


def huge(**changes):
    unit = sparse.eye_array(3000, format="csr")
    return replace(rod(3000), performance=Performance(unit, unit), **changes)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (random_plant(0), {"objective": "h2"}, "performance channels"),
        (channelled(D11=[[1]]), {"objective": "h2"}, "infinite, because the feedthrough D11"),
        (channelled(D12=[[1]], D21=[[1]]), {"objective": "h2"}, "give the controller an order"),
        (
            channelled(D12=[[1]], D21=[[1]]),
            {"objective": "h2", "order": 1, "start": np.eye(2)},
            "must be zero",
        ),
        (replace(SCALAR, dt=1), {"objective": "pseudospectral", "epsilon": 1}, "discrete-time"),
        (SCALAR, {"objective": "pseudospectral"}, "epsilon"),
        (SCALAR, {"objective": "hinf", "epsilon": 1}, "epsilon"),
        (SCALAR, {"objective": "h2", "method": "bmi"}, "not for the objective h2"),
        (SCALAR, {"objective": "hinf", "method": "overton"}, "not for the objective hinf"),
        (huge(), {"objective": "h2"}, "up to 2,000 states"),
        (huge(), {"objective": "hinf", "subspace": False}, "needs the subspace"),
        (huge(E=sparse.diags_array(np.arange(3000.0))), {"objective": "hinf"}, "singular E"),
    ],
)
def test_what_is_refused_leaves_no_run(problem, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        stabilize(problem, **options, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_plant_without_channels_exits_2(tmp_path):
    done = lsopt("stabilize", "third-order", "--objective", "hinf", cwd=tmp_path)
    assert (done.returncode, "B1 and C1" in done.stderr) == (2, True)
