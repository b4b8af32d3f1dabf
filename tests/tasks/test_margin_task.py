"""Designs that must have a disk margin."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from margin_support import swept_margin
from scipy import optimize

import lsopt
from lsopt import InputError, Performance, Plant, Problem, Spec
from lsopt.cli.main import main

LAGS = Plant([[-1, 0, 0], [1, -1, 0], [0, 1, -1]], [[1], [0], [0]], [[0, 0, 1]])
AXIS = np.append(1e-6, np.geomspace(1e-2, 1e3, 400))


def require_margin(result, plants, wanted, frequencies=AXIS):
    frequencies = np.append(frequencies, np.clip(result.margins.frequency, 1e-6, 1e8))
    swept = min(swept_margin(plant, result.controller, frequencies) for plant in plants)
    assert result.stable and wanted <= result.margins.disk <= swept <= 1.005 * result.margins.disk


def test_the_fastest_loop_with_a_margin_in_discrete_time():
    """The pole is 1 − k, and the margin 2 (2 − k)/(2 + k), so the margin 1 leaves k = 2/3."""
    result = lsopt.stabilize(Plant([[1]], [[1]], [[1]], dt=0.1), margin=1, starts=1)
    assert result.margins.disk >= 1 and result.value == pytest.approx(result.radius)
    assert result.radius == pytest.approx(1 / 3, rel=2e-3)


def test_a_norm_under_a_margin_is_that_of_the_highest_gain_allowed():
    plant = replace(LAGS, performance=Performance([[1], [0], [0]], [[0, 0, 1]]))
    result = lsopt.stabilize(plant, objective="h2", margin=1.5, starts=1)
    gain = optimize.brentq(lambda k: swept_margin(plant, lsopt.Controller([[k]]), AXIS) - 1.5, -1, -0.01)
    require_margin(result, [plant], 1.5)
    assert result.x == pytest.approx([gain], rel=5e-3)
    assert result.value == pytest.approx(lsopt.evaluate(plant, controller=result, objective="h2").value)


@pytest.mark.parametrize("options", [{"order": 1}, {"pid_filter": 0.1}])
def test_dynamic_controllers_for_several_plants_with_a_delay(options):
    plants = [Plant([[0.2]], [[1]], [[1]], input_delay=0.3), Plant([[-0.5]], [[2]], [[1]])]
    result = lsopt.stabilize(plants, margin=0.9, starts=1, max_evaluations=250, **options)
    require_margin(result, plants, 0.9)


@pytest.mark.parametrize("margin", [None, 0.5])
def test_a_designed_delay_is_part_of_the_loop(margin):
    plant = Plant([[0, 1], [-1, -0.1]], [[0], [1]], [[1, 0]])
    result = lsopt.stabilize(plant, margin=margin, controller_delay=(0.2, 2), starts=1, start=[[0.1]])
    require_margin(result, [replace(plant, input_delay=result.controller_delay)], margin or 0)


def test_an_ideal_pid():
    result = lsopt.stabilize(
        LAGS, margin=1.2, pid_filter=0, starts=1, max_evaluations=150, start=[[-1, -0.2, -1]]
    )
    s, (Kp, Ki, Kd) = 1j * AXIS, result.x
    swept = 1 / np.abs(1 / (1 - (Kp + Ki / s + Kd * s) / (s + 1) ** 3) - 0.5).max()
    assert 1.2 <= result.margins.disk <= swept <= 1.005 * result.margins.disk


def test_zero_modes_do_not_disturb_the_margin():
    plant = Plant([[-1, 1, 0], [1, -2, 1], [0, 1, -1]], [[1], [0], [0]], [[0, 1, -1]], zero_modes=1)
    result = lsopt.stabilize(plant, margin=1.7, starts=1)
    require_margin(result, [plant], 1.7)


def test_a_large_plant():
    plant = lsopt.problems.load("convdiff2d:grid=13").plant
    result = lsopt.stabilize(plant, margin=0.8, backend="scipy", target=-15)
    assert result.margins.check == "projection" and result.abscissa <= -15
    require_margin(result, [plant], 0.8, np.append(0, np.geomspace(1, 1e4, 60)))


def test_the_widest_margin_is_returned_and_reported_if_none_is_wide_enough(tmp_path, capsys):
    plant, run = Plant([[1]], [[1]], [[1]], input_delay=0.4), tmp_path / "run"
    (file := tmp_path / "p.toml").write_text("[plant]\nA = [[1]]\nB = [[1]]\nC = [[1]]\ninput_delay = 0.4\n")
    assert main(["stabilize", str(file), "--margin", "1", "--starts", "1", "--out", str(run)]) == 1
    printed, answer = capsys.readouterr().out, json.loads((run / "result.json").read_text())
    assert all(words in printed for words in ("the disk margin 1 is not met", " dB", "°", "delay margin"))
    widest = optimize.minimize_scalar(
        lambda k: -swept_margin(plant, lsopt.Controller([[k]]), AXIS), bounds=(-3, -1.1)
    )
    assert answer["status"] == "infeasible" and answer["stable"]
    assert answer["margins"]["disk"] == pytest.approx(-widest.fun, rel=2e-3)


def test_a_resumed_run_keeps_the_margin(tmp_path):
    plant = Plant([[0, 1], [-1, 0]], [[0], [1]], np.eye(2), input_delay=0.1)
    stopped = lsopt.stabilize(plant, margin=1.2, starts=1, max_evaluations=30, out=tmp_path)
    result = lsopt.resume(tmp_path)
    assert stopped.status == "budget" and result.margin == 1.2
    require_margin(result, [plant], 1.2)


def test_the_option_and_the_specification_agree_beside_other_specifications(tmp_path):
    plant, fast = Plant([[1]], [[1]], [[1]], dt=1), Spec("fast", "radius", 0.1, 0.9, objective=True)
    problem = Problem(plant, specs=[fast, Spec("disk", "margin", 1, 0.5, hard=True)])
    by_option = lsopt.solve(Problem(plant, specs=[fast]), margin=1, starts=1)
    for result in (by_option, lsopt.solve(problem, starts=1)):
        assert result.specs[1].met and result.specs[1].value == result.margins.disk
        assert result.radius == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.parametrize("margin", [0, -1, 2, 45, math.nan, "wide"])
def test_a_margin_that_no_loop_has_is_refused(margin):
    with pytest.raises(InputError, match="margin must"):
        lsopt.stabilize(LAGS, margin=margin)


def test_a_family_and_a_bmi_take_no_margin():
    with pytest.raises(InputError, match="matrix family"):
        lsopt.solve("damped-oscillator", margin=0.5)
    with pytest.raises(InputError, match="method bmi"):
        lsopt.stabilize(LAGS, margin=0.5, method="bmi")
