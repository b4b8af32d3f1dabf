"""Controllers with a designed delay, and ideal PIDs."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lsopt import (
    Controller,
    Delay,
    InputError,
    Performance,
    Pid,
    Plant,
    evaluate,
    export,
    spectrum,
    stabilize,
)
from lsopt.eigen.rightmost import in_turn
from lsopt.run.preparation import prepare
from lsopt.tasks.assembly import task_of

OSCILLATOR = """
[plant]
A = [[0, 1], [-1, 0]]
B = [[0], [1]]
C = [[1, 0]]

[controller]
lower = 0
upper = 1
delay = [0.5, 2]
"""
LAG = Plant([[-1]], [[1]], [[1]], input_delay=1)


def test_a_designed_delay_reaches_the_triple_root_and_travels_with_its_controller(tmp_path):
    (problem := tmp_path / "oscillator.toml").write_text(OSCILLATOR)
    result = stabilize(problem, out=tmp_path / "run", starts=2)
    k, tau = result.controller.D.item(), result.controller_delay
    assert result.abscissa < -0.99 and (k, tau) == pytest.approx((2 / math.e, 1), rel=1e-2)
    s = result.eigenvalues[0]
    assert abs(s**2 + 1 - k * np.exp(-s * tau)) < 1e-9
    assert json.loads((tmp_path / "run" / "result.json").read_text())["controller_delay"] == tau
    for name in ("k.mat", "k.npz"):
        export(result, tmp_path / name)
    for controller in (result, *(tmp_path / name for name in ("run", "k.mat", "k.npz"))):
        assert spectrum(problem, controller=controller, count=1).abscissa == pytest.approx(s.real, abs=1e-4)
    assert evaluate(problem, controller=result, objective="abscissa").value == pytest.approx(s.real, abs=1e-4)


@pytest.mark.parametrize("objective", ["abscissa", "hinf", "h2", "pseudospectral"])
def test_the_gradient_in_the_delay_agrees_with_finite_differences(objective):
    random = np.random.default_rng(3)
    A, B, C = [[0, 1], [-4, -0.6]], *random.standard_normal((2, 2, 2))
    channels = Performance([[1], [1]], np.eye(2), D12=0.3 * np.eye(2))
    plant = Plant(
        A, B, C, delays=[Delay(1, A=[[0, 0], [0.1, 0]])], input_delay=[0, 0.2], performance=channels
    )
    start = Controller(0.03 * np.eye(2), A=[[-3]], B=[[0.1, 0.2]], C=[[0.1], [-0.2]], delay=0.4)
    options = {"objective": objective, "epsilon": 0.05 if objective == "pseudospectral" else None}
    problem, settings, _ = prepare("stabilize", plant, options | {"start": start, "controller_delay": (0, 1)})
    task = task_of(problem, settings, None)
    surrogate = task.first_surrogate(in_turn)
    figure, x = task.objective(surrogate), surrogate.space.start
    slopes = [
        (figure.evaluate(x + h).value - figure.evaluate(x - h).value) / 2e-5 for h in 1e-5 * np.eye(10)[-2:]
    ]
    assert figure.evaluate(x).gradients[0, -2:] == pytest.approx(slopes, rel=1e-3, abs=1e-7)
    late = replace(plant, input_delay=[0.4, 0.6])
    expected = evaluate(late, controller=replace(start, delay=0), **options).value
    assert figure.evaluate(x).value == pytest.approx(expected, rel=1e-6)
    assert task.confirm(surrogate, x, math.inf, in_turn)[0].value == pytest.approx(expected, rel=1e-8)


def test_an_ideal_pid_reaches_the_fourfold_root(tmp_path):
    result = stabilize(LAG, pid_filter=0, starts=2, out=tmp_path / "run")
    gains = [M.item() for M in (result.pid.Kp, result.pid.Ki, result.pid.Kd)]
    assert result.abscissa < -1.69 and gains == pytest.approx(
        [-0.72105618, -0.58339436, -0.14706151], rel=1e-2
    )
    assert result.chain_abscissa == pytest.approx(math.log(-gains[2]))
    export(result, tmp_path / "pid.mat")
    for controller in (tmp_path / "run", tmp_path / "pid.mat"):
        assert spectrum(LAG, controller=controller, count=1).abscissa == pytest.approx(
            result.abscissa, abs=1e-3
        )


def test_a_strong_derivative_is_unstable_beside_any_delay():
    pid = Pid(*np.array([-1, -1, -2.0]).reshape(3, 1, 1), 0).controller
    assert spectrum(replace(LAG, input_delay=None), controller=pid).stable
    found = spectrum(replace(LAG, input_delay=0.1), controller=pid, count=1)
    assert found.stable is False and found.chain_abscissa == pytest.approx(10 * math.log(2))


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
@pytest.mark.parametrize("terms", ["", "AB", "C", "H"])
def test_the_roots_under_an_ideal_pid_solve_its_equation(shape, terms):
    (m, p), random = shape, np.random.default_rng(len(terms))
    sizes = {"A": (2, 2), "B": (2, m), "C": (p, 2), "H": (2, 2)}
    now, late = ({name: random.standard_normal(size) for name, size in sizes.items()} for _ in range(2))
    late = {name: 0.2 * M * (name in terms) for name, M in late.items()}
    now["H"] = np.eye(2) + 0.1 * now["H"]
    delays = [Delay(0.5, **{name: late[name] for name in terms})] if terms else []
    plant = Plant(now["A"], now["B"], now["C"], E=now["H"], delays=delays, output_delay=0.3 * bool(terms))
    pid = Pid(*0.1 * random.standard_normal((3, m, p)), 0)
    for s in spectrum(plant, controller=pid.controller, count=3).eigenvalues:
        A, B, C, E = (now[name] + np.exp(-0.5 * s) * late[name] for name in "ABCH")
        law = (pid.Kp + pid.Ki / s + pid.Kd * s) * np.exp(-0.3 * bool(terms) * s)
        assert np.linalg.svd(s * E - A - B @ law @ C, compute_uv=False)[-1] < 1e-8


@pytest.mark.parametrize("C", [[[1, 0]], [[0, 1]]])
def test_an_ideal_pid_on_a_descriptor_plant(C):
    """The second variable is an algebraic copy of the first."""
    plant = Plant([[-1, 0], [1, -1]], [[1], [0]], C, E=[[1, 0], [0, 0]], input_delay=1)
    pid = Pid(*np.array([-0.7, -0.6, -0.15]).reshape(3, 1, 1), 0).controller
    found, expected = (spectrum(own, controller=pid, count=2) for own in (plant, LAG))
    assert found.eigenvalues == pytest.approx(expected.eigenvalues)
    assert found.chain_abscissa == pytest.approx(math.log(0.15))


@pytest.mark.parametrize("options", [{"pid_filter": 0}, {"controller_delay": (0.1, 0.6), "objective": "h2"}])
def test_a_large_plant_takes_both(options):
    n = 800
    A = 0.1 * n**2 * sparse.diags_array(
        [1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)
    ) + 1.3 * sparse.eye_array(n)
    b, c = (np.exp(-100 * (np.linspace(0, 1, n)[:, None] - centre) ** 2) for centre in (0.3, 0.45))
    channels = Performance(4 * b, np.vstack([c.T, 0 * c.T]) / n, D12=[[0], [0.1]])
    plant = Plant(A.tocsr(), 4 * b, c.T / n, input_delay=0.2, performance=channels)
    result = stabilize(plant, starts=1, **options)
    assert result.stable and result.check == "covered"
    s, own = result.eigenvalues[0], result.controller
    law = own.D if result.pid is None else result.pid.Kp + result.pid.Ki / s + result.pid.Kd * s
    G = plant.C @ spsolve(s * sparse.eye_array(n, format="csc") - A.tocsc(), plant.B)
    assert (law * G).item() * np.exp(-s * (0.2 + own.delay)) == pytest.approx(1, abs=1e-6)


def test_the_norm_under_an_ideal_pid():
    plant, s = replace(LAG, performance=Performance([[1]], [[1]])), 1j * np.linspace(1e-6, 20, 200_001)
    pid = Pid(*np.array([-0.7, -0.6, -0.15]).reshape(3, 1, 1), 0).controller
    peak = np.abs(1 / (s + 1 + (0.7 + 0.6 / s + 0.15 * s) * np.exp(-s))).max()
    assert evaluate(plant, controller=pid).value == pytest.approx(peak, rel=1e-7)


@pytest.mark.parametrize(
    ("plant", "options", "words"),
    [
        (replace(LAG, D=[[1]]), {"pid_filter": 0}, "advanced type"),
        (replace(LAG, D=[[1]], input_delay=None), {"pid_filter": 0}, "ill-posed"),
        (
            replace(LAG, performance=Performance([[1]], [[1]], D21=[[1]])),
            {"pid_filter": 0, "objective": "hinf"},
            "differentiates the w",
        ),
        (LAG, {"pid_filter": -1}, "pid_filter"),
        (LAG, {"controller_delay": (2, 1)}, "least < most"),
        (LAG, {"controller_delay": 1}, "input_delay"),
        (LAG, {"controller_delay": (1, 2), "gain_penalty": 1}, "gain_penalty"),
        (LAG, {"start": Controller([[0]], delay=1)}, "has a delay"),
    ],
)
def test_what_is_refused(plant, options, words):
    with pytest.raises(InputError, match=words):
        stabilize(plant, **options)


def test_the_margins_are_those_of_the_delay_and_the_derivative():
    result = stabilize(
        replace(LAG, input_delay=None), pid_filter=0, controller_delay=(1, 2), starts=1, target=-1
    )
    s, pid = 1j * np.geomspace(1e-4, 1e4, 400_001), result.pid
    L = (pid.Kp + pid.Ki / s + pid.Kd * s).ravel() * np.exp(-s * result.controller_delay) / (s + 1)
    assert result.margins.disk == pytest.approx(1 / np.abs(1 / (1 - L) - 0.5).max(), rel=1e-3)
