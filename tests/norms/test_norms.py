"""Norms and pseudospectral abscissas of given loops, and their gradients."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from norm_support import (
    brute_pseudospectral,
    closed_loop,
    slicot_norm,
    small_controller,
    stable_plant,
    swept_norm,
    with_channels,
)
from scipy import linalg, sparse
from support import lsopt, lsopt_json, rod

from lsopt import (
    Actuators,
    Controller,
    Delay,
    InputError,
    Performance,
    Plant,
    Structure,
    evaluate,
    problems,
    spectrum,
)
from lsopt.eigen import sylvester
from lsopt.model.gains import Gains
from lsopt.model.settings import Settings
from lsopt.norms import h2, hinf, support
from lsopt.norms.loop import ClosedLoop, OpenLoop
from lsopt.tasks.criterion import NormCriterion

SEEDS = st.integers(0, 10_000)
LAG = Plant([[-2]], [[1]], [[1]], performance=Performance([[1]], [[3]]))


def discrete(plant):
    return replace(plant, A=linalg.expm(0.7 * plant.A), dt=0.1)


def delayed(seed):
    plant = stable_plant(seed, 4, margin=0.6, direct="D12")
    terms = 0.05 * np.random.default_rng(seed).standard_normal((3, 4, 4))
    delays = [Delay(1.3, terms[0]), Delay(0.4, B=terms[1][:, :2], C=terms[2][:2])]
    return replace(plant, delays=delays, input_delay=[0.2, 0.0], output_delay=[0.1, 0.7])


def oscillators(count, seed, damping=1e-3):
    """Lightly damped modes, mixed by rotations of neighbouring states so that the matrix stays sparse."""
    random, n = np.random.default_rng(seed), 2 * count
    frequencies = np.geomspace(1, 1000, count)
    dampings = np.where(np.arange(count) % 60 == 30, damping, 0.5)
    blocks = [w * np.array([[-d, 1], [-1, -d]]) for w, d in zip(frequencies, dampings, strict=True)]
    T = sparse.block_diag([1, *([[0.8, 0.6], [-0.6, 0.8]] for _ in range(count - 1)), 1])
    B, C = random.standard_normal((n, 2)), random.standard_normal((2, n)) / n
    return Plant(sparse.csr_array(T @ sparse.block_diag(blocks) @ T.T), B, C)


@given(SEEDS, st.integers(0, 2), st.booleans(), st.booleans(), st.sampled_from([0.3, 0.03]))
def test_hinf_agrees_with_slicot(seed, order, is_discrete, has_mass, margin):
    plant = replace(stable_plant(seed, 7, margin), D=0.3 * np.eye(2))
    plant = discrete(plant) if is_discrete else plant
    if has_mass:
        E = np.eye(7) + 0.1 * np.random.default_rng(seed).standard_normal((7, 7))
        plant = replace(plant, E=E, A=E @ plant.A)
    controller = small_controller(seed, order, margin / 300, 0.5 if is_discrete else -1)
    found = evaluate(plant, controller=controller)
    assert found.value_check == "hamiltonian"
    assert found.value == pytest.approx(slicot_norm(plant, controller), rel=1e-8)


@given(SEEDS, st.integers(0, 2), st.booleans())
def test_h2_agrees_with_slicot(seed, order, is_discrete):
    plant = discrete(stable_plant(seed)) if is_discrete else stable_plant(seed, direct="D12")
    controller = small_controller(seed, order, 1e-3, 0.5 if is_discrete else -1)
    found = evaluate(plant, controller=controller, objective="h2")
    assert found.value == pytest.approx(slicot_norm(plant, controller, "h2"), rel=1e-9)


@pytest.mark.parametrize("damping", [0.5, 1e-2, 1e-7])
def test_the_peak_of_a_resonance(damping):
    plant = Plant([[0, 1], [-9, -6 * damping]], performance=Performance([[0], [9]], [[1, 0]]))
    found = evaluate(plant)
    assert found.value == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-8)
    assert found.peak_frequency == pytest.approx(3 * np.sqrt(1 - 2 * damping**2), rel=1e-5)


def test_a_discrete_peak_at_the_nyquist_frequency():
    found = evaluate(Plant([[-0.5]], dt=0.1, performance=Performance([[1]], [[1]])))
    assert (found.value, found.peak_frequency) == pytest.approx((2, 10 * np.pi))


def test_discrete_poles_near_both_ends_of_the_axis():
    poles, weights = np.array([-1 + 1e-7, 0, 1 - 1e-7, 0.3]), np.array([1e-7, 1, 1e-6, 1])
    U, roots = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0], np.sqrt(weights)
    plant = Plant(U * poles @ U.T, dt=1, performance=Performance(U @ roots[:, None], roots[None] @ U.T))
    assert evaluate(plant).value == pytest.approx((weights / (1 - poles)).sum(), rel=1e-7)
    plant = replace(plant, performance=Performance(U @ roots[:, None], U.sum(axis=1)[None]))
    square = (np.outer(roots, roots) / (1 - np.outer(poles, poles))).sum()
    assert evaluate(plant, objective="h2").value ** 2 == pytest.approx(square, rel=1e-7)


def test_a_wide_loop_that_vanishes_at_both_ends_of_the_axis():
    # Each entry is −s/((s + 1)(s + 2)).
    channels = Performance(np.tile([[1], [-2]], 70), np.ones((70, 2)))
    assert evaluate(Plant(np.diag([-1, -2]), performance=channels)).value == pytest.approx(70 / 3, rel=1e-9)


def test_poles_near_the_axis_cost_no_solve_where_the_gain_is_low(monkeypatch):
    blocks = [w * np.array([[-1e-6, 1], [-1, -1e-6]]) for w in [1, *np.geomspace(10, 1000, 59)]]
    plant = Plant(linalg.block_diag(*blocks), performance=Performance(np.ones((120, 1)), np.ones((1, 120))))
    solved, response = [], ClosedLoop.response
    monkeypatch.setattr(ClosedLoop, "response", lambda loop, s: solved.append(s.size) or response(loop, s))
    assert evaluate(plant).value == pytest.approx(1e6, rel=1e-8)
    assert sum(solved) < 60


def test_the_gramians_of_a_loop_that_is_solved_in_blocks(monkeypatch):
    monkeypatch.setattr(sylvester, "LEAF", 3)
    plant, gains = stable_plant(0, 15, direct="D12"), Gains(Structure(), 2, 2)
    for shift in (0, 2):  # A projection may have unstable poles.
        loop = OpenLoop(replace(plant, A=plant.A + shift * np.eye(15))).closed(np.zeros((2, 2)))
        blocked = h2.H2().surfaces(loop, gains, np.empty(0))
        with monkeypatch.context() as patch:
            patch.setattr(sylvester, "LEAF", 15)
            whole = h2.H2().surfaces(loop, gains, np.empty(0))
        assert blocked.value == pytest.approx(whole.value, rel=1e-10)
        assert blocked.gradients == pytest.approx(whole.gradients, rel=1e-8)


def test_the_hamiltonian_test_finds_what_no_sweep_has_seen(monkeypatch):
    monkeypatch.setattr(hinf, "WIDE", 0)
    plant, idle = with_channels(oscillators(40, 3, 1e-5), 3, direct=""), Controller(np.zeros((2, 2)))
    loop = OpenLoop(plant).closed(idle.gain)
    assert hinf.Hinf().read(loop, np.array([1.0])).value == pytest.approx(slicot_norm(plant, idle), rel=1e-8)


def test_algebraic_variables_are_eliminated():
    # 0 = −x₂ + w makes a feedthrough: z = (1/(s + 1) + 1) w.
    plant = Plant(-np.eye(2), E=np.diag([1, 0]), performance=Performance([[1], [1]], [[1, 1]]))
    assert evaluate(plant).value == pytest.approx(2)
    assert evaluate(plant, objective="h2").value == np.inf
    with pytest.raises(InputError, match="improper"):
        E, A = np.diag([1, 0, 0]) + np.diag([0, 1], 1), np.diag([-1, 1, 1])
        evaluate(Plant(A, E=E, performance=Performance([[1], [0], [1]], [[1, 1, 0]])))


@pytest.mark.parametrize("seed", range(4))
def test_hinf_with_delays_agrees_with_a_sweep(seed):
    plant, controller = delayed(seed), small_controller(seed, seed % 2, 0.03)
    found = evaluate(plant, controller=controller)
    assert found.value_check == "hamiltonian"
    assert found.value == pytest.approx(swept_norm(plant, controller, np.linspace(0, 30, 1500)), rel=1e-8)


def test_the_characteristic_function_beside_the_poles_and_away_from_them():
    plant = replace(stable_plant(0), delays=[Delay(0.7, A=np.outer(np.arange(5), np.ones(5)))])
    loop = OpenLoop(plant).closed(np.zeros((2, 2)))
    s = np.append(1j * np.arange(4), loop.poles[:2])
    expected = [np.linalg.det(at * np.eye(5) - plant.A - plant.delays[0].A * np.exp(-0.7 * at)) for at in s]
    assert np.exp(loop.determinants(s)) == pytest.approx(expected, rel=1e-9)


def test_a_root_that_a_delay_brings_near_the_axis():
    plant = Plant([[0]], delays=[Delay(1.0, A=[[-np.pi / 2 + 1e-5]])], performance=Performance([[1]], [[1]]))
    gain = 1 / np.abs(1j * (w := np.linspace(1.5707, 1.5709, 400_001)) + (np.pi / 2 - 1e-5) * np.exp(-1j * w))
    assert evaluate(plant).value == pytest.approx(gain.max(), rel=1e-7)


def test_a_direct_path_through_a_delay_counts_with_its_worst_phase():
    # z = (1 − 0.5 e^(−s) − 0.1/(s + 1)) w tends to 1.5 at odd multiples of π.
    channels = Performance([[1]], [[-0.1]], [[1]], [[1]], [[1]])
    plant = Plant([[-1]], [[0]], [[0]], input_delay=1.0, performance=channels)
    found = evaluate(plant, controller=[[-0.5]])
    assert 1.5 <= found.value + 1e-12 < 1.501
    assert found.value >= swept_norm(plant, Controller([[-0.5]]), np.linspace(0, 100, 3000)) * (1 - 1e-9)


NON_NORMAL = {
    "jordan": np.diag(np.ones(4), 1) - np.eye(5),
    "grcar": sum(np.eye(8, k=k) for k in range(4)) - np.eye(8, k=-1) - 3 * np.eye(8),
    "demmel": -linalg.toeplitz(np.eye(5)[0], 2.0 ** np.arange(5)),
    "hidden pair": linalg.block_diag([[-0.1]], np.kron(np.eye(2), [[-1, 5], [-5, -1]]) + 90 * np.eye(4, k=2)),
}


@pytest.mark.parametrize("name", NON_NORMAL)
@pytest.mark.parametrize("epsilon", [1e-4, 0.05])
def test_the_pseudospectral_abscissa_agrees_with_brute_force(name, epsilon):
    found = evaluate(Plant(NON_NORMAL[name]), objective="pseudospectral", epsilon=epsilon)
    assert found.value == pytest.approx(brute_pseudospectral(NON_NORMAL[name], epsilon), abs=1e-8)


def test_the_pseudospectrum_includes_the_controller_and_the_mass():
    plant = replace(stable_plant(1, 3), E=np.diag([1, 2, 0.01]) + 0.001)
    controller = small_controller(1, 1, 0.3)
    E, A, *_ = closed_loop(plant, controller)
    found = evaluate(plant, controller=controller, objective="pseudospectral", epsilon=0.02)
    assert found.value == pytest.approx(brute_pseudospectral(A, 0.02, E, 2000), abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "plant"),
    [
        ("hinf", replace(stable_plant(0), D=0.3 * np.eye(2))),
        ("hinf", discrete(stable_plant(1))),
        ("hinf", delayed(2)),
        ("h2", stable_plant(3, direct="D12")),
        ("h2", stable_plant(4, direct="D21")),
        ("h2", replace(discrete(stable_plant(5)), D=0.3 * np.eye(2))),
        ("pseudospectral", stable_plant(6)),
    ],
)
@pytest.mark.parametrize("structure", [Structure(), Structure(1), Structure(pid_filter=0.5)])
def test_gradients_agree_with_finite_differences(objective, plant, structure):
    gains = Gains(structure, 2, 2)
    if structure.pid_filter and plant.dt:
        gains = Gains(Structure(free=np.eye(2)), 2, 2)
    x = small_controller(0, structure.order, 0.01, 0.5 if plant.dt else -1).gain.ravel()
    if x.size != gains.size:
        draws = (0.02 * np.random.default_rng(seed).standard_normal(gains.size) for seed in range(50))
        x = next(x for x in draws if spectrum(plant, controller=gains.controller(x), count=1).stable)
    settings = Settings(objective, epsilon=0.1 if objective == "pseudospectral" else None)
    criterion = NormCriterion(plant, gains, settings, None)
    figure = criterion.objective(criterion.initial(None))
    steps = 1e-7 * np.eye(x.size)
    differences = (
        np.array([figure.evaluate(x + h).value - figure.evaluate(x - h).value for h in steps]) / 2e-7
    )
    assert figure.evaluate(x).gradients[0] == pytest.approx(
        differences, abs=2e-5 * np.abs(differences).max() + 1e-7
    )


@cache
def large_plants():
    n = 160
    heat, unit = rod(n, 5.0), sparse.eye_array(n, format="csr")
    mass = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
    few = with_channels(heat, 0, direct="D12")
    wide = replace(heat, performance=Performance(unit[:, ::2], unit))
    stepped = replace(few, A=unit + 1e-6 * heat.A, E=unit - 0.02 * heat.A, B=0.02 * heat.B, dt=0.02)
    return {
        "few": few,
        "wide": wide,
        "one side": replace(heat, performance=Performance(few.performance.B1, unit)),
        "mass": replace(few, E=mass),
        "discrete": stepped,
        "resonant": with_channels(oscillators(100, 1), 1, direct="D12"),
    }


@pytest.fixture
def interpolating(monkeypatch):
    """Plants that SLICOT can still afford count as large."""
    monkeypatch.setattr(support, "NORM_CHEAPER", 100)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        *((name, "hinf") for name in large_plants()),
        *((name, "h2") for name in ("few", "one side", "discrete")),
    ],
)
def test_interpolation_agrees_with_slicot(interpolating, backend, name, objective):
    plant = large_plants()[name]
    controller = Controller(np.full((plant.inputs, plant.outputs), -1e-2))
    found = evaluate(plant, controller=controller, objective=objective, backend=backend)
    assert found.value_check == "projection"
    assert found.value == pytest.approx(slicot_norm(plant, controller, objective), rel=1e-6)


def test_a_plant_without_a_small_projection_takes_the_dense_test_after_all(interpolating):
    plant = replace(oscillators(100, 1), performance=Performance(*[sparse.eye_array(200)] * 2))
    controller = Controller(np.full((plant.inputs, plant.outputs), -1e-2))
    found = evaluate(plant, controller=controller)
    assert found.value_check == "hamiltonian"
    assert found.value == pytest.approx(slicot_norm(plant, controller), rel=1e-6)


@pytest.mark.parametrize(
    "heights",
    [np.linspace(0.5, 1.05, 400), np.append(np.full(399, 0.4), 1.5), np.append(np.full(399, 0.3), 3)],
)
def test_a_wide_peak_of_many_like_oscillators(heights):
    # Random inputs see only the mean of their heights, which is below the three slow peaks.
    slow = [[[-1]], [[-1, 5], [-5, -1]], [[-1, 10], [-10, -1]]]
    A = sparse.block_diag([*slow, *[[[-3, 1000], [-1000, -3]]] * heights.size], format="csr")
    weights = sparse.diags_array(np.sqrt(np.append([1, 0.97, 0.97, 0.95, 0.95], np.repeat(3 * heights, 2))))
    found = evaluate(Plant(A, performance=Performance(weights, weights)))
    assert (found.value, found.value_check) == (pytest.approx(heights[-1], rel=1e-8), "projection")


@pytest.mark.parametrize("objective", ["hinf", "h2"])
def test_a_large_plant_with_nothing_but_a_direct_path(interpolating, objective):
    channels = Performance(np.zeros((160, 1)), np.zeros((1, 160)), [[2]])
    found = evaluate(Plant(rod(160, 0.0).A, performance=channels), objective=objective)
    assert found.value == (2 if objective == "hinf" else np.inf)
    assert found.value_check != "none"


def test_an_epsilon_below_the_rounding_of_a_large_plant(interpolating):
    found = evaluate(
        Plant(sparse.diags_array(-1 - np.arange(110.0))), objective="pseudospectral", epsilon=1e-14
    )
    assert found.value == pytest.approx(-1, abs=1e-11)


def test_interpolation_keeps_delays_and_a_dynamic_controller(interpolating):
    plant = replace(large_plants()["few"], input_delay=0.3, delays=[Delay(0.5, A=-sparse.eye_array(160))])
    controller = Controller([[-5, -1]], A=[[-2]], B=[[1, 1]], C=[[-3]])
    found = evaluate(plant, controller=controller)
    assert found.value == pytest.approx(swept_norm(plant, controller, np.linspace(0, 40, 150)), rel=1e-7)


def test_the_pseudospectral_abscissa_of_a_large_plant(monkeypatch):
    options = {"controller": [[-2, -2, -1], [-1, -2, -1]], "objective": "pseudospectral", "epsilon": 0.1}
    dense = evaluate("convdiff2d:grid=13", **options)
    monkeypatch.setattr(support, "NORM_CHEAPER", 100)
    found = evaluate("convdiff2d:grid=13", **options, backend="scipy")
    assert (dense.value_check, found.value_check) == ("hamiltonian", "projection")
    assert found.value == pytest.approx(dense.value, rel=1e-7)


def test_an_unstable_loop_has_an_infinite_norm(tmp_path):
    assert evaluate(LAG, controller=[[3]]).value == np.inf
    found = lsopt_json("evaluate", "heat2d:grid=4", "--objective", "h2")
    assert (found["value"], found["stable"]) == (None, False)


def test_the_command_line_gives_the_same_figures(tmp_path):
    K = np.array([[-5, 1, 5], [-2, -11, -6]])
    np.savez(tmp_path / "k.npz", K=K)
    arguments = "evaluate", "heat2d:grid=6", "--controller", tmp_path / "k.npz"
    expected = slicot_norm(problems.load("heat2d:grid=6").plant, Controller(K))
    assert lsopt_json(*arguments)["value"] == pytest.approx(expected, rel=1e-8)
    *label, figure = lsopt(*arguments).stdout.split()[:3]
    assert (label, float(figure)) == (["H∞", "norm"], pytest.approx(expected, rel=1e-7))
    assert evaluate([LAG, replace(LAG, A=[[-1]])], objective="abscissa").plant_values == (-2, -1)


@pytest.mark.parametrize("objective", ["hinf", "h2"])
def test_a_badly_scaled_plant_with_actuators(objective):
    plant = Actuators(0.01).driving(replace(LAG, B=[[1000.0]]))
    controller = Controller.from_gain(np.array([[-0.01]]), 0)
    found = evaluate(plant, controller=controller, objective=objective)
    assert found.value == pytest.approx(slicot_norm(plant, controller, objective), rel=1e-7)
