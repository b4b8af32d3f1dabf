"""Designs for plants with delays, and the gradients that drive them."""

import numpy as np
import pytest
from support import characteristic, lsopt_json, rod, winding_count

from lsopt import Controller, Delay, Plant, Structure, problems, resume, spectrum, stabilize
from lsopt.delay.system import DelaySystem
from lsopt.eigen.modes import Wanted
from lsopt.eigen.rightmost import in_turn
from lsopt.model.gains import Gains
from lsopt.tasks.delay_stabilization import DelayStabilization


def assert_no_root_further_right(plant, result, size):
    margin = 1e-3 * abs(result.abscissa)
    assert result.stable and result.check == "counted"
    assert winding_count(plant, result.controller, result.abscissa + 10 * margin, size) == 0
    strengths = np.linalg.svd(characteristic(plant, result.controller, result.eigenvalues), compute_uv=False)
    assert (strengths[:, -1] < 1e-11 * strengths[:, 0]).all()


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 1), (2, 0), (3, 1)])
def test_gradients_of_roots_and_chains_agree_with_finite_differences(seed, order):
    random = np.random.default_rng(seed)
    A, A1, B, C, D, D1, D2 = random.standard_normal((7, 2, 2)) / 2
    plant = Plant(A, B, C, D / 4, delays=[Delay(0.6, A1, D=D1), Delay(1.0, D=D2)], output_delay=[0, 0.3])
    system, gains = DelaySystem(plant, None), Gains(Structure(order), 2, 2)
    x, direction = random.standard_normal((2, gains.size)) / 3

    def exact(x):
        return system.solve(gains.matrix(x), Wanted()).modes

    modes, ahead, behind = (exact(x + step * direction) for step in (0, 1e-6, -1e-6))
    slope = gains.gradients(modes.inputs, modes.outputs)[0] @ direction
    assert slope == pytest.approx((ahead.values[0] - behind.values[0]).real / 2e-6, rel=1e-4, abs=1e-7)
    _, left, right = system.chain(gains.matrix(x))
    slope = gains.gradients(left[None], right[None])[0] @ direction
    assert slope == pytest.approx((ahead.chain - behind.chain) / 2e-6, rel=1e-3, abs=1e-6)


def test_the_methods_see_the_true_abscissa_and_gradient():
    system, gains = DelaySystem(problems.load("third-order").plant, None), Gains(Structure(), 1, 3)
    task, x = DelayStabilization(system, gains, True), np.array([0.4, 0.4, 0.5])
    surfaces, exact = (
        task.objective(task.first_surrogate(in_turn)).evaluate(x),
        system.solve(x[None], Wanted()).modes,
    )
    assert surfaces.value == pytest.approx(exact.abscissa, rel=1e-10)
    np.testing.assert_allclose(
        surfaces.gradients[0], gains.gradients(exact.inputs, exact.outputs)[0], rtol=1e-8
    )


@pytest.mark.parametrize("tau", [1e-3, 2.0, 500.0])
def test_a_delayed_integrator_is_best_at_the_branch_point(tau):
    """x' = k x(t − τ) has its least abscissa, −1/τ, at k = −1/(eτ)."""
    result = stabilize(Plant([[0]], [[1]], [[1]], input_delay=tau), starts=3)
    assert result.abscissa == pytest.approx(-1 / tau, rel=1e-4)
    assert result.controller.D[0, 0] == pytest.approx(-1 / (np.e * tau), rel=1e-3)


@pytest.mark.parametrize(("name", "goal"), [("third-order", -0.149), ("third-order-minus", -0.187)])
def test_the_third_order_example(name, goal):
    result = stabilize(name)
    assert result.abscissa <= goal
    assert_no_root_further_right(problems.load(name).plant, result, 2)


def test_a_dynamic_controller_does_better_than_a_static_one():
    plant = Plant([[0.5]], [[1]], [[1]], output_delay=1)
    result = stabilize(plant, order=1, starts=4, max_gain=20)
    assert result.abscissa < 0.5 - 1 - 0.3
    assert_no_root_further_right(plant, result, 40)


def test_a_stopped_run_is_no_worse_than_its_start():
    plant = Plant([[0.1]], [[1]], [[1]], input_delay=1)
    static = stabilize(plant, starts=1)
    assert stabilize(plant, order=2, start=static, max_evaluations=150).abscissa <= static.abscissa * 0.999


def test_a_neutral_design_minimizes_the_strong_abscissa():
    result = stabilize("neutral", starts=3)
    gains = np.linspace(-2.9, -0.5, 7)
    assert result.stable and result.abscissa <= min(
        spectrum("neutral", controller=[[k]], count=1).abscissa for k in gains
    )
    assert result.chain_abscissa == pytest.approx(
        max(np.log(0.3), 2 * np.log(-result.controller.D[0, 0] / 4))
    )


def test_a_chain_that_no_gain_moves_is_named():
    result = stabilize(Plant([[-1]], [[1]], [[1]], delays=[Delay(1, H=[[1.2]])]), starts=1, max_gain=1)
    assert result.stable is False and result.abscissa >= np.log(1.2) - 1e-12
    assert result.obstacle is not None


def late(plant, tau):
    return Plant(plant.A, plant.B, plant.C, input_delay=tau)


def test_a_large_plant_with_a_late_input(backend, tmp_path):
    coarse = stabilize(late(rod(40), 0.05), starts=2).abscissa
    stopped = stabilize(late(rod(600), 0.05), starts=2, backend=backend, max_evaluations=50, out=tmp_path)
    result = resume(tmp_path)
    assert (stopped.status, result.status, result.check, result.stable) == (
        "budget",
        "converged",
        "covered",
        True,
    )
    assert result.abscissa == pytest.approx(coarse, rel=0.02)
    assert stabilize(late(rod(600), 0.05), starts=2, backend=backend).abscissa == result.abscissa


def test_a_large_plant_with_a_delayed_state(backend):
    result = stabilize("delayed-heat1d:grid=60", starts=2, target=-0.6, backend=backend)
    assert (result.status, result.check) == ("target-reached", "covered")
    plant = problems.load("delayed-heat1d:grid=60").plant
    strengths = np.linalg.svd(characteristic(plant, result.controller, result.eigenvalues), compute_uv=False)
    assert (strengths[:, -1] < 1e-12 * strengths[:, 0]).all()


def test_without_the_subspace():
    result = stabilize(late(rod(200), 0.02), subspace=False, target=-3, backend="scipy")
    assert result.status == "target-reached" and result.full_solves > result.evaluations


def test_a_problem_file_with_delays(tmp_path):
    text = "[plant]\nA = [[0]]\nB = [[1]]\nC = [[1]]\ninput_delay = 0.25\n"
    text += "[[plant.delay]]\ntau = 1\nA = [[0.1]]\n"
    (tmp_path / "late.toml").write_text(text)
    result = lsopt_json("stabilize", "late.toml", "--starts", 2, cwd=tmp_path)
    plant = Plant([[0]], [[1]], [[1]], input_delay=0.25, delays=[Delay(1, [[0.1]])])
    assert (result["stable"], result["check"]) == (True, "counted")
    assert winding_count(plant, Controller(result["controller"]["D"]), result["abscissa"] + 0.02, 30) == 0


@pytest.mark.mpi
@pytest.mark.backend
def test_a_group_shares_the_history_of_a_large_state(tmp_path):
    name, group = "delayed-heat2d:grid=14", ("--ranks", 2, "--group-size", 2)
    stopped = lsopt_json(
        "stabilize", name, "--target", -0.2, "--max-evaluations", 1, "--out", tmp_path, code=75
    )
    result = lsopt_json("resume", tmp_path, *group)
    assert (stopped["status"], result["status"], result["ranks"]) == ("budget", "target-reached", 2)
    alone = spectrum(name, controller=result["controller"]["D"], count=1, backend="scipy")
    assert result["abscissa"] == pytest.approx(alone.abscissa, rel=1e-8)
