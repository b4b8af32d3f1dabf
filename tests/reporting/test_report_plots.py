"""The plotted data, against dense eigenvalues, python-control and closed forms."""

from dataclasses import replace

import control
import numpy as np
import pytest
from support import abscissa, closed_loop_eigenvalues, full, rod

from lsopt import Controller, Performance, Plant, Problem, Spec, Structure, plots, problems, solve, stabilize
from lsopt.eigen.dense import DenseLoop
from lsopt.reporting.sections import all_plots
from lsopt.reporting.snapshot import snapshot

pytestmark = pytest.mark.filterwarnings("error:the plot")

CHANNELS = Performance([[1], [0.5]], [[1, 0], [0, 0]], D12=[[0], [1]], D21=[[0.2]])
PLANT = Plant([[0, 1], [1, -1]], [[0], [1]], [[1, 0]], [[0.1]], performance=CHANNELS)


def curve(figure, label):
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return np.asarray(line.get_xdata(), float), np.asarray(line.get_ydata(), float)


def require_eigenvalues(figure, label, expected):
    real, imaginary = curve(figure, label)
    np.testing.assert_allclose(np.poly(real + 1j * imaginary), np.poly(expected), rtol=1e-6, atol=1e-9)


def gains_of(system, frequencies):
    s = np.exp(1j * frequencies * system.dt) if system.dt else 1j * frequencies
    return np.linalg.norm(system(s, squeeze=False), 2, axis=(0, 1))


def require_gains(figure, label, system):
    frequencies, sizes = curve(figure, label)
    np.testing.assert_allclose(sizes, gains_of(system, frequencies), rtol=1e-6)


def require_step(figure, system):
    times, outputs = curve(figure, "y1")
    expected = control.step_response(system, times, squeeze=False).outputs[0, 0]
    np.testing.assert_allclose(outputs, expected, atol=1e-8)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_dynamic_design_against_python_control(dt, tmp_path):
    plant = PLANT if dt is None else replace(PLANT, A=np.array([[1.1, 0.2], [0, 0.5]]), dt=dt)
    result = stabilize(
        plant, order=1, objective="hinf", starts=1, max_gain=20, max_evaluations=150, out=tmp_path
    )
    figures, G, K = plots(result), plant.to_control(), result.controller.to_control(sign=1)
    require_eigenvalues(figures["eigenvalues"], "open loop", G.poles())
    require_eigenvalues(figures["eigenvalues"], "closed loop", control.feedback(G, K, 1).poles())
    assert len(figures["eigenvalues"].axes[0].findobj(lambda part: hasattr(part, "radius"))) == bool(dt)

    B, C = np.hstack([CHANNELS.B1, plant.B]), np.vstack([CHANNELS.C1, plant.C])
    whole = control.ss(plant.A, B, C, [[0, 0], [0, 1], [0.2, 0.1]], dt or 0)
    require_gains(figures["frequency response"], "open loop", whole[:2, :1])
    require_gains(figures["frequency response"], "closed loop", whole.lft(K))
    assert curve(figures["frequency response"], "closed loop")[1].max() == pytest.approx(result.value, 1e-3)
    require_gains(figures["loop at the plant's input"], "L = K G", K * G)
    require_gains(figures["loop at the plant's input"], "S", control.feedback(1, K * G, 1))
    require_step(figures["step at u1"], control.feedback(G, K, 1))

    # The preliminary stage's values stay off the objective's plot, and are radii in discrete time.
    assert curve(figures["convergence"], "best start")[1][-1] == pytest.approx(result.value, rel=1e-6)
    assert (curve(figures["search for a start"], "best start")[1][-1] > 0) == bool(dt)


def test_a_delayed_pid_loop_against_its_closed_form(tmp_path):
    plant = Plant([[-1]], [[1]], [[1]], input_delay=0.5)
    result = stabilize(plant, pid_filter=0.1, starts=1, target=-0.3, out=tmp_path)
    figures, pid = plots(result), result.pid

    def inverse(s):
        law = pid.Kp.item() + pid.Ki.item() / s + pid.Kd.item() * s / (1 + 0.1 * s)
        return (s + 1) * np.exp(0.5 * s) - law

    frequencies, sizes = curve(figures["frequency response"], "closed loop")
    np.testing.assert_allclose(sizes, 1 / np.abs(inverse(1j * frequencies)), rtol=1e-7)
    times, outputs = curve(figures["step at u1"], "y1")
    early = (times > 0.6) & (times < 1)  # Before the feedback has come round.
    np.testing.assert_allclose(outputs[early], 1 - np.exp(0.5 - times[early]), atol=1e-3)
    names = {text.get_text() for text in figures["sensitivity"].axes[0].get_yticklabels()}
    assert names == {"Kp[1,1]", "Ki[1,1]", "Kd[1,1]"}


def test_sensitivity_is_that_of_the_worst_plant(tmp_path):
    plants = [Plant([[0, 1], [k, -1]], [[0], [1]], np.eye(2)) for k in (1, 2)]
    result = stabilize(plants, starts=1, max_gain=5, out=tmp_path)
    figures = plots(result)
    every = np.concatenate([closed_loop_eigenvalues(plant, result.controller) for plant in plants])
    require_eigenvalues(figures["eigenvalues"], "closed loop", every)
    axes = figures["sensitivity"].axes[0]
    for bars, factor in zip(axes.containers, (0.999, 1.001), strict=True):
        for bar, name in zip(bars, axes.get_yticklabels(), strict=True):
            D = result.controller.D.copy()
            D[0, int(name.get_text()[4]) - 1] *= factor
            change = max(abscissa(plant, Controller(D)) for plant in plants) - result.abscissa
            assert bar.get_width() == pytest.approx(change, abs=1e-6)


def test_a_large_plant_is_drawn_from_its_model(tmp_path, monkeypatch):
    plant, begin = rod(700), DenseLoop.__init__
    result = stabilize(plant, starts=1, target=-2, backend="scipy", out=tmp_path)

    def only_small(self, plant, order):
        assert plant.states < 100
        begin(self, plant, order)

    monkeypatch.setattr(DenseLoop, "__init__", only_small)
    found = {plot.name: plot for plot in all_plots(snapshot(tmp_path))}
    assert all(plot.figure for plot in found.values())
    assert "only the leading" in found["eigenvalues"].caption
    assert all("small model" in found[name].caption for name in ("frequency response", "step at u1"))
    frequencies, sizes = curve(found["frequency response"].figure, "closed loop")
    A = full(plant.A) + plant.B @ result.controller.D @ plant.C
    exact = plant.C @ np.linalg.solve(1j * frequencies[150] * np.eye(700) - A, plant.B)
    assert sizes[150] == pytest.approx(np.linalg.norm(exact), rel=1e-3)


def test_responses_against_their_specifications(tmp_path):
    plant = Plant([[0, 1], [0, -1]], [[0], [2]], np.eye(2))
    signals = {"input": "u1", "output": "y1"}
    bounds = [[[0.1, -np.inf, size], [10, -np.inf, size / 10]] for size in (5, 10)]
    specs = [
        Spec("size", "envelope", 1, 2, amplitude=0.5, **signals),
        Spec("peak", "magnitude", *bounds, **signals),
        Spec("band", "bandwidth", 2, 1, **signals),
        Spec("quick", "quickness", 0.1, 0.05, input="u1", output="y2", amplitude=2),
    ]
    result = solve(Problem(plant, Structure(start=[[-2, -1]]), specs=specs), starts=1, target=0, out=tmp_path)
    figures = plots(result)
    loop = control.feedback(plant.to_control(), result.controller.to_control())
    times, outputs = figures["spec: size"].axes[0].lines[0].get_data()
    np.testing.assert_allclose(outputs, 0.5 * control.step_response(loop[0, 0], times).outputs, atol=1e-8)
    frequencies, sizes = figures["spec: peak"].axes[0].lines[0].get_data()
    np.testing.assert_allclose(sizes, gains_of(loop[0, 0], frequencies), rtol=1e-8)
    (bandwidth,) = figures["spec: band"].axes[0].lines[-1].get_xdata()
    assert np.angle(loop[0, 0](1j * bandwidth), deg=True) == pytest.approx(-135)
    assert figures["spec: quick"].axes[0].lines[1].get_ydata() == pytest.approx([0.2, 0.2])
    normalized = np.clip([own.normalized for own in result.specs], -2, 2)
    np.testing.assert_allclose(curve(figures["specifications"], "met")[0], normalized)


@pytest.mark.parametrize("options", [{"method": "bmi"}, {"objective": "robust", "delta": 0.01}])
def test_a_design_with_a_proof(options, tmp_path):
    plant = replace(PLANT, D=np.zeros((1, 1)))
    result = stabilize(plant, starts=1, max_gain=5, out=tmp_path, **options)
    expected = closed_loop_eigenvalues(plant, result.controller)
    require_eigenvalues(plots(result)["eigenvalues"], "closed loop", expected)


def test_a_symmetric_family(tmp_path):
    result = solve("overton2", out=tmp_path)
    expected = np.linalg.eigvalsh(full(problems.load("overton2").matrix(result.x)))[::-1]
    np.testing.assert_allclose(curve(plots(result)["eigenvalues"], "at the design")[1], expected)
