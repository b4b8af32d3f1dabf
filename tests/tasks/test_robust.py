"""The robust spectral abscissa, against bisection on a semidefinite program and closed forms."""

import json
from fractions import Fraction

import clarabel
import numpy as np
import pytest
from scipy import linalg, sparse
from support import is_definite, rational

import lsopt
from lsopt import Family, InputError, Plant, Problem, SmoothFamily, Structure, Term
from lsopt.cli.main import main
from lsopt.methods import barrier
from lsopt.methods.barrier_centre import centre_within, centred
from lsopt.methods.barrier_function import Model, Point
from lsopt.model.objective import Space
from lsopt.objectives.robust import RobustFamily
from lsopt.objectives.robust_proof import proven_bound
from lsopt.tasks.robust_task import BARRIER_STATES, MAX_STATES

SPRING, DAMPER = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 0], [0, -1]])
OSCILLATOR = Family.affine(SPRING, [DAMPER])
CHANNELS = [[0], [1]], [[0, 1]]
PLANT = Plant(SPRING, *CHANNELS)


def least(delta):
    """The oscillator's minimum: the rate −ξ/2 at which its P ∝ [[1, ξ/2], [ξ/2, 1]] has condition 1/δ."""
    return -(1 - delta) / (1 + delta)


def bisected(F, delta):
    """The least γ at which max {t : δI ⪯ P ⪯ I, 2γP − PF − FᵀP ⪰ tI} is not negative, by Clarabel."""
    n = len(F)
    i, j = np.tril_indices(n)
    weights, identity = np.where(i == j, 1, np.sqrt(2)), (i == j) * 1.0
    basis = np.zeros((i.size, n, n))
    basis[np.arange(i.size), i, j] = basis[np.arange(i.size), j, i] = 1 / weights
    bounds = np.kron([[-1], [1]], np.eye(i.size, i.size + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, *[1e-12] * 3
    low, high = np.linalg.eigvals(F).real.max(), np.linalg.eigvalsh(F + F.T)[-1] / 2
    for _ in range(28):
        gamma = (low + high) / 2
        growth = (weights * (basis @ F + F.T @ basis - 2 * gamma * basis)[:, i, j]).T
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix((i.size + 1, i.size + 1)),
            -np.eye(i.size + 1)[-1],
            sparse.csc_matrix(np.vstack([bounds, np.column_stack([growth, identity])])),
            np.concatenate([-delta * identity, identity, 0 * identity]),
            [clarabel.PSDTriangleConeT(n)] * 3,
            settings,
        ).solve()
        low, high = (low, gamma) if solution.x[-1] >= 0 else (gamma, high)
    return high


def assert_proves(P, F, gamma, delta):
    """In exact arithmetic."""
    assert (P == P.T).all()
    P, F, identity = map(rational, (P, F, np.eye(len(F))))
    assert is_definite(P - Fraction(delta) * identity) and is_definite(identity - P)
    assert is_definite(2 * Fraction(gamma) * P - P @ F - F.T @ P)


def assert_exact(result, F, delta):
    assert result.bmi.alpha == result.value and not result.warnings
    assert_proves(result.bmi.lyapunov, F, result.value, delta)
    assert result.value == pytest.approx(bisected(F, delta), abs=1e-6)
    assert result.check == "dense"
    assert result.abscissa == pytest.approx(np.linalg.eigvals(F).real.max(), abs=1e-6)


def robust_abscissa(F, delta):
    gamma, P = proven_bound(F, np.abs(F), centre_within(F, delta, 1e-8).point.P, delta)
    assert_proves(P, F, gamma, delta)
    return gamma


def closed_loop(plant, controller):
    identity = np.eye(controller.order)
    A, D = (linalg.block_diag(M, 0 * identity) for M in (plant.A, plant.D))
    B, C, K = linalg.block_diag(plant.B, identity), linalg.block_diag(plant.C, identity), controller.gain
    return A + B @ np.linalg.solve(np.eye(len(K)) - K @ D, K) @ C


@pytest.mark.parametrize("delta", [0.7, 0.03, 1e-3])
@pytest.mark.parametrize("xi", [-1, 0, 0.5, 1.9, 2, 3])
def test_the_oscillator_agrees_with_bisection(xi, delta):
    F = SPRING + xi * DAMPER
    assert robust_abscissa(F, delta) == pytest.approx(bisected(F, delta), abs=1e-6)


@pytest.mark.parametrize("n", [1, 3, 5])
def test_a_random_matrix_agrees_with_bisection_in_any_unit_of_time(n):
    F = np.triu(np.random.default_rng(n).standard_normal((n, n)), -1)
    expected = bisected(F, 0.05)
    for unit in (1e-8, 1, 1e8):
        assert robust_abscissa(unit * F, 0.05) / unit == pytest.approx(expected, abs=1e-6)


def test_the_zero_matrix():
    assert robust_abscissa(np.zeros((2, 2)), 0.1) == pytest.approx(0, abs=1e-12)


def test_the_derivatives_in_p_agree_with_differences():
    random = np.random.default_rng(0)
    F, root = random.standard_normal((2, 3, 3))
    P, delta, mu = 0.4 * np.eye(3) + 0.01 * root @ root.T, 0.1, 0.3
    model = Model(Point.at(F, P, delta, mu))

    def height(d):
        gamma, Q = model.point.gamma + d[0], P + model.change(d)
        blocks = np.eye(3) - Q, Q - delta * np.eye(3), 2 * gamma * Q - Q @ F - F.T @ Q
        return gamma / mu - np.log(np.linalg.det(blocks)).sum()

    gradient, hessian = differences(height, np.zeros(7), 1e-4)
    assert model.point.height == pytest.approx(height(np.zeros(7)))
    assert model.gradient == pytest.approx(gradient, abs=1e-6)
    assert model.solve(hessian) == pytest.approx(np.eye(7), abs=1e-4)


def test_the_derivatives_in_x_agree_with_differences(monkeypatch):
    monkeypatch.setattr("lsopt.methods.barrier_centre.CENTRED", 1e-14)
    constant, *matrices = np.random.default_rng(1).standard_normal((5, 3, 3))
    family = Family(constant, tuple(map(Term, [1, 2, (1, 2), (1, 1)], matrices)))

    def centre(x):
        return centred(family.matrix(x), np.eye(3) / 2, 0.01, 0.1)

    x = np.array([0.3, -0.2])
    gradient, hessian, _ = centre(x).model.reduced(RobustFamily(family, 0.01).jet(x))
    expected = differences(lambda y: centre(y).height, x, 1e-4)
    assert gradient == pytest.approx(expected[0], rel=1e-5)
    assert hessian == pytest.approx(expected[1], rel=1e-4)


def differences(function, x, h):
    def slopes(f, y):
        return np.array([f(y + d) - f(y - d) for d in h * np.eye(x.size)]) / (2 * h)

    return slopes(function, x), slopes(lambda y: slopes(function, y), x)


@pytest.mark.parametrize(("delta", "seed"), [(1e-1, 1), (1e-3, 0), (1e-6, 0), (1e-6, 1)])
def test_the_minimum_of_the_oscillator_approaches_minus_one(delta, seed):
    result = lsopt.solve(OSCILLATOR, objective="robust", delta=delta, starts=1, seed=seed)
    assert result.status == "converged" and result.stable and not result.on_bound
    assert 0 <= result.value - least(delta) < 2e-7
    assert_proves(result.bmi.lyapunov, OSCILLATOR.matrix(result.x), result.value, delta)


@pytest.mark.parametrize(
    "family",
    [
        Family(SPRING, (Term((1, 1), DAMPER),)),
        SmoothFamily(lambda x: SPRING + np.exp(x) * DAMPER, lambda x: [np.exp(x) * DAMPER], start=[0]),
    ],
)
def test_families_that_are_not_affine(family):
    result = lsopt.solve(family, objective="robust", delta=0.03, starts=1, seed=1)
    assert result.value == pytest.approx(least(0.03), abs=1e-6)
    assert_exact(result, family.matrix(result.x), 0.03)


def test_a_bound_is_respected():
    result = lsopt.stabilize(PLANT, objective="robust", delta=0.03, max_gain=1, starts=1)
    assert result.on_bound and -1 <= result.x[0] < -1 + 1e-5
    assert result.value == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(Plant([[0, 30], [-0.1, 0]], *CHANNELS, [[0.1]])),
        Problem(
            Plant(SPRING, [[0], [1]], [[1, 0]]),
            Structure(1, 5, free=[[0, 1], [1, 1]], start=[[0, 1], [1, -1]]),
        ),
    ],
)
def test_a_controller_is_judged_in_the_plants_own_coordinates(problem):
    result = lsopt.stabilize(problem, objective="robust", delta=0.01, starts=1, seed=1, max_evaluations=30)
    assert result.stable and result.value < 0
    assert_exact(result, closed_loop(problem.plant, result.controller), 0.01)


def test_a_stable_loop_whose_transient_is_too_large_earns_a_warning():
    plant = Plant([[-1, 100], [0, -1]], *CHANNELS)
    result = lsopt.stabilize(plant, objective="robust", delta=0.5, max_gain=1, starts=1)
    assert result.stable and result.value > 0 and "smaller delta" in result.warnings[0]


@pytest.mark.parametrize("cap", [None, "MAX_STEPS", "STEPS_PER_LEVEL"])
def test_a_start_knows_whether_a_cap_has_ended_it(cap, monkeypatch):
    if cap:
        monkeypatch.setattr(barrier, cap, 0)
    objective, method, one = RobustFamily(OSCILLATOR, 0.1), barrier.Barrier(), np.ones(1)
    space = Space(-10 * one, 10 * one, one, one)
    state = method.start(objective, space, one, seed=1)
    while not state.done:
        state = method.step(objective, space, state)
    assert state.is_cut_short == (state.value > least(0.1) + 1e-6) == bool(cap)


def test_a_best_start_that_runs_out_of_steps_earns_a_warning(monkeypatch):
    monkeypatch.setattr(barrier, "MAX_STEPS", 2)
    result = lsopt.solve(OSCILLATOR, objective="robust", delta=0.03, starts=1, seed=1)
    assert result.value > least(0.03) + 1e-3 and "ran out of steps" in result.warnings[0]


def test_a_target_ends_the_search():
    result = lsopt.solve(OSCILLATOR, objective="robust", delta=0.03, target=-0.5, seed=1)
    assert result.status == "target-reached" and result.value <= -0.5 and result.evaluations < 20
    assert_exact(result, OSCILLATOR.matrix(result.x), 0.03)


def test_a_resumed_run_repeats_an_unbroken_one(tmp_path):
    options = {"objective": "robust", "delta": 0.03, "starts": 1}
    whole = lsopt.stabilize(PLANT, **options)
    assert lsopt.stabilize(PLANT, **options, max_evaluations=3, out=tmp_path).status == "budget"
    assert lsopt.resume(tmp_path, max_evaluations=whole.evaluations - 5).status == "budget"
    resumed = lsopt.resume(tmp_path)
    assert (resumed.value, resumed.x) == (whole.value, whole.x)


def test_the_command_line_writes_the_proof(tmp_path, capsys):
    np.savez(tmp_path / "plant.npz", A=PLANT.A, B=PLANT.B, C=PLANT.C)
    command = [
        "stabilize",
        str(tmp_path / "plant.npz"),
        "--objective",
        "robust",
        "--out",
        str(tmp_path / "run"),
    ]
    assert main(command) == 2
    assert "needs delta" in capsys.readouterr().err
    assert main([*command, "--delta", "0.1", "--starts", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    P = np.load(tmp_path / "run" / result["bmi"]["lyapunov"])
    assert_proves(P, PLANT.A + PLANT.B @ result["controller"]["D"] @ PLANT.C, result["value"], 0.1)


def test_a_larger_plant_goes_to_the_bmi():
    n = BARRIER_STATES + 1
    plant = Plant(np.diag([1.0] + [-1] * (n - 1)), np.eye(n, 1), np.eye(1, n))
    result = lsopt.stabilize(plant, objective="robust", delta=0.1, starts=1, target=-0.9)
    assert result.bmi.source != "barrier" and -1 <= result.value <= -0.9


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (Plant(SPRING, *CHANNELS, input_delay=0.1), {}, "delays"),
        (Plant(SPRING, *CHANNELS, dt=0.1), {}, "discrete"),
        (Plant(SPRING, *CHANNELS, E=np.diag([1, 0])), {}, "support E"),
        ([PLANT, PLANT], {}, "several plants"),
        (PLANT, {"gain_penalty": 1}, "gain_penalty"),
        (PLANT, {"method": "bfgs"}, "bfgs is not for the objective robust; use auto, barrier, bmi"),
        (PLANT, {"epsilon": 0.1}, "epsilon"),
        (PLANT, {"delta": 1e-15}, "double precision"),
        (PLANT, {"order": MAX_STATES, "method": "barrier"}, "use the method bmi"),
        (OSCILLATOR, {"method": "bmi"}, "for plants"),
    ],
)
def test_refusals(problem, options, cause):
    verb = lsopt.solve if problem is OSCILLATOR else lsopt.stabilize
    with pytest.raises(InputError, match=cause):
        verb(problem, **{"objective": "robust", "delta": 0.1} | options)
