"""Designs by the control BMIs, whose proofs are checked here in exact arithmetic."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from running import on_ranks
from scipy import linalg
from support import abscissa, full, is_definite, lsopt_json, random_plant, rational

from lsopt import InputError, Performance, Plant, problems, resume, stabilize
from lsopt.tasks import bmi_task

PLANT = "heat2d:grid=4"
SHORT_STAGES = {"DESCENT_EVALUATIONS": 40, "MOST_EQUATIONS": 60}
SCALAR = Plant([[1]], [[1]], [[1]], performance=Performance([[1]], [[1], [0]], D12=[[0], [1]]))
"""Under u = −k y its norm is √(1 + k²) / (k − 1), which falls as k grows."""


@pytest.fixture(autouse=True)
def _short_stages(monkeypatch):
    for name, value in SHORT_STAGES.items():
        monkeypatch.setattr(bmi_task, name, value)


@cache
def heat():
    return problems.load(PLANT).plant


@cache
def certified():
    return stabilize(PLANT, method="bmi", starts=2)


def loop_of(plant, controller):
    c, E = controller, np.eye(plant.states) if plant.E is None else full(plant.E)
    A, B, C, Ak, Bk, Ck, Dk = map(rational, (plant.A, plant.B, plant.C, c.A, c.B, c.C, c.D))
    loop = np.block([[A + B @ Dk @ C, B @ Ck], [Bk @ C, Ak]])
    return loop, rational(linalg.block_diag(E, np.eye(c.order)))


def assert_proves_decay(plant, result):
    (A, E), P, alpha = loop_of(plant, result.controller), rational(result.bmi.lyapunov), result.bmi.alpha
    half = E.T @ P @ (Fraction(alpha) * E - A)
    assert (P == P.T).all() and is_definite(P) and is_definite(half + half.T)
    assert result.abscissa == pytest.approx(abscissa(plant, result.controller), rel=1e-3)
    assert result.abscissa <= alpha


def test_the_certified_rate_is_near_that_of_the_ordinary_search():
    result = certified()
    assert_proves_decay(heat(), result)
    assert result.value == result.bmi.alpha == pytest.approx(stabilize(heat(), starts=2).abscissa, rel=0.05)


def test_descent_alone_stabilizes_from_zero():
    result = stabilize(heat(), method="bmi", start=np.zeros(heat().D.shape[::-1]), target=-0.01)
    assert (result.status, result.bmi.source, result.stable) == ("target-reached", "descent", True)
    assert_proves_decay(heat(), result)


@pytest.mark.parametrize("start", [None, np.zeros((3, 3))])
def test_a_dynamic_controller_for_a_badly_scaled_descriptor_plant(start):
    plant, d = random_plant(0, n=3), np.array([1e-2, 1.0, 1e2])
    E = np.eye(3) + 0.3 * np.tri(3)
    plant = Plant(plant.A * d, plant.B, plant.C * d, E=E * d)
    assert_proves_decay(plant, stabilize(plant, method="bmi", order=1, start=start, starts=1, max_gain=10))


def test_delta_bounds_the_condition_number():
    result = stabilize(heat(), method="bmi", objective="robust", delta=0.05, starts=1)
    assert_proves_decay(heat(), result)
    assert np.linalg.cond(result.bmi.lyapunov) <= 20


@pytest.mark.parametrize("start", [None, [[0.0]], [[-2.0]]])
def test_the_bounded_real_lemma_meets_a_closed_form(start):
    result = stabilize(SCALAR, objective="hinf", method="bmi", max_gain=5, start=start, starts=1)
    k, P, gamma = result.x[0], result.bmi.lyapunov[0, 0], result.bmi.gamma
    assert 0 <= gamma - np.sqrt(26) / 4 < 1e-4
    k, P, gamma = map(Fraction, (k, P, gamma))
    F = np.diag([2 * P * (1 + k), -gamma, -gamma, -gamma])
    F[1:, 0] = F[0, 1:] = P, 1, k
    assert P > 0 and is_definite(-F)


def test_the_pseudospectral_bound_is_safe_and_sharp():
    plant = random_plant(1, n=3)
    result = stabilize(plant, objective="pseudospectral", method="bmi", epsilon=0.05, max_gain=3, starts=1)
    assert_proves_decay(plant, result)
    A = loop_of(plant, result.controller)[0].astype(float)
    points = result.value + 1j * np.linspace(0, 10, 4001)
    nearest = np.linalg.svd(points[:, None, None] * np.eye(3) - A, compute_uv=False).min()
    assert 0.05 <= nearest < 0.0501


def test_a_loop_that_stays_unstable_exits_1_without_a_claim(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.eye(2), B=[[1], [0]], C=[[1, 0]], B1=np.eye(2), C1=np.eye(2))
    arguments = "stabilize", "p.npz", "--objective", "hinf", "--method", "bmi", "--starts", 1
    result = lsopt_json(*arguments, code=1, cwd=tmp_path)
    assert (result["status"], result["value"], result["bmi"]) == ("infeasible", None, None)
    assert "other gains may" in result["warnings"][0]


@pytest.mark.parametrize("start", [None, [[0.0]]])
def test_a_run_that_is_stopped_in_every_stage_ends_as_an_unbroken_one(start, tmp_path):
    plant = replace(random_plant(2, n=3, m=1, p=1), performance=Performance(np.eye(3), np.eye(3)))
    plant = replace(plant, A=plant.A - (abscissa(plant) - 0.01) * np.eye(3))
    options = {"objective": "hinf", "method": "bmi", "starts": 1, "start": start, "max_gain": 5}
    whole = stabilize(plant, **options)
    result = stabilize(plant, **options, out=tmp_path, max_evaluations=5)
    for budget in range(20, whole.evaluations + 400, 15):
        if result.status == "budget":
            result = resume(tmp_path, max_evaluations=budget)
    assert (result.status, result.value) == ("converged", whole.value)
    assert (np.load(tmp_path / "lyapunov.npy") == whole.bmi.lyapunov).all()


@pytest.mark.mpi
def test_two_ranks_give_the_proof_of_one(tmp_path):
    program = f"""
import json
from mpi4py import MPI
from lsopt import stabilize
from lsopt.tasks import bmi_task

vars(bmi_task).update({SHORT_STAGES})
result = stabilize({PLANT!r}, method="bmi", starts=2, out="run", comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.ranks, result.bmi.alpha]))
"""
    assert on_ranks(2, program, tmp_path) == [2, certified().bmi.alpha]
    assert (np.load(tmp_path / "run" / "lyapunov.npy") == certified().bmi.lyapunov).all()


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (replace(SCALAR, input_delay=0.1), {}, "delays"),
        (replace(SCALAR, dt=0.1), {}, "not for the objective radius"),
        ([SCALAR, SCALAR], {}, "several plants"),
        (replace(SCALAR, D=[[1]]), {}, "feedthrough"),
        (Plant(np.eye(2), [1, 1], [[1, 1]], E=np.ones((2, 2))), {}, "singular E"),
        (random_plant(0), {"objective": "hinf"}, "performance channels"),
        (SCALAR, {"objective": "pseudospectral"}, "epsilon"),
        (SCALAR, {"objective": "hinf", "delta": 0.1}, "delta"),
        ("heat2d:grid=80", {}, "at most 5,000"),
    ],
)
def test_what_is_refused(problem, options, words):
    with pytest.raises(InputError, match=words):
        stabilize(problem, method="bmi", **options)
