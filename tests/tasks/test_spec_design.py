"""Designs against several specifications, and the designer's changes to them."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from norm_support import slicot_norm
from running import fault, stored_result, struck, wait_for, wait_until_free
from support import ENVIRONMENT, LSOPT, closed_loop_eigenvalues, lsopt, lsopt_json, winding_count

from lsopt import (
    Command,
    InputError,
    Performance,
    Plant,
    Problem,
    Spec,
    Structure,
    evaluate,
    problems,
    resume,
    solve,
    status,
    submit,
)

# x' = x + u + w under u = −k x: the abscissa is 1 − k, and the H∞ norm to z = x is 1/(k − 1).
SCALAR = Plant([[1]], [[1]], [[1]], performance=Performance([[1]], [[1]]))
DECAY, GAIN = Spec("decay", "abscissa", -3, -2), Spec("gain", "gain", 2, 4)

FILE = """
[plant]
A = [[1]]
B = [[1]]
C = [[1]]

[[spec]]
name = "decay"
kind = "abscissa"
good = -3.0
bad = -2.0

[[spec]]
name = "gain"
kind = "gain"
good = 2
bad = 4
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "p.toml").write_text(FILE)
    return tmp_path / "p.toml"


@pytest.mark.parametrize(
    ("specs", "k", "value"),
    [
        ([DECAY, GAIN], 10 / 3, 2 / 3),
        ([replace(DECAY, hard=True), GAIN], 4, 1),
        ([DECAY, replace(GAIN, hard=True)], 2, 2),
        ([Spec("norm", "hinf", 0, 1), Spec("gain", "gain", 0, 1)], (1 + 5**0.5) / 2, (1 + 5**0.5) / 2),
        ([Spec("norm", "h2", 0.5, 1, hard=True), GAIN], 3, 0.5),
        ([DECAY, replace(GAIN, objective=True)], 4, 1),
        ([DECAY, replace(GAIN, good=9, bad=10), Spec("norm", "hinf", 0, 1, objective=True)], 9, 1 / 8),
        ([DECAY, GAIN, Spec("norm", "hinf", 0, 1, objective=True)], 10 / 3, 3 / 7),
        ([replace(GAIN, good=3, hard=True), DECAY, Spec("small", "gain", 0, 1, objective=True)], 3, 3),
        ([replace(DECAY, bad=1000, hard=True), GAIN], 4, 1),
    ],
)
def test_closed_form_trade_offs(specs, k, value):
    result = solve(Problem(SCALAR, specs=specs), starts=2)
    assert (result.status, result.stable) == ("converged", True)
    assert (-result.x[0], result.value) == pytest.approx((k, value), abs=1e-6)
    assert all(own.met for own in result.specs if own.role == "hard")


def test_a_hard_constraint_outweighs_any_scale_and_any_target():
    steep = solve(Problem(SCALAR, specs=[replace(DECAY, hard=True), replace(GAIN, bad=2 + 1e-8)]), starts=2)
    assert (steep.status, steep.x[0]) == ("converged", pytest.approx(-4))
    specs = [replace(DECAY, bad=-2.99), replace(GAIN, good=5, bad=50, hard=True)]
    aimed = solve(Problem(SCALAR, specs=specs), target=0)
    assert aimed.status == "target-reached" and all(own.met for own in aimed.specs)


def test_a_hard_bound_on_a_fast_spike_is_met_and_no_more():
    # Under u = −k y, the peak of s / (s² + (2 + k) s + 1) is r^((1 + r²) / (1 − r²)), with r + 1/r = 2 + k.
    plant, r = Plant(1e3 * np.array([[0, 1], [-1, -2]]), [0, 1e3], [[0, 1]]), 0.1
    specs = [Spec("spike", "coupling", r ** ((1 + r**2) / (1 - r**2)), 0.2, hard=True, duration=0.5), GAIN]
    result = solve(Problem(plant, specs=specs), starts=1)
    assert result.specs[0].met and -result.x[0] == pytest.approx(r + 1 / r - 2, rel=1e-5)


def test_a_curved_hard_constraint_in_two_variables():
    # The poles are −k₁ − 1 and −2 k₂ − 1. On the disc ‖k‖ ≤ √5, the best is k = (2, 1).
    plant = Plant(-np.eye(2), -np.diag([1, 2]), np.eye(2))
    specs = [DECAY, Spec("size", "gain", 5**0.5, 3, hard=True, norm="frobenius")]
    result = solve(Problem(plant, Structure(free=np.eye(2)), specs=specs))
    assert (*result.x, result.value) == pytest.approx((2, 1, 0), abs=1e-6)


def test_a_violation_below_what_a_step_resolves_is_not_infeasibility():
    # The search's model of this plant is wrong by about 1e-7 at the bound.
    specs = [Spec("damping", "damping", 0.8, 0.6, hard=True), Spec("norm", "hinf", 0.02, 0.04)]
    start = [[-1.467, 0.078, -0.119], [-6.85, -1.2, -2.007]]
    result = solve(Problem(problems.load("convdiff2d:grid=13").plant, specs=specs), start=start, starts=1)
    assert (result.status, result.specs[0].met) == ("converged", True)
    assert result.specs[0].value == pytest.approx(0.8, abs=1e-5)


def test_several_plants_and_a_function(tmp_path):
    size = Spec("size", "function", 2, 4, function=lambda design: abs(design.controller.D))
    problem = Problem([SCALAR, replace(SCALAR, A=[[2.5]])], specs=[DECAY, size])
    assert solve(problem, starts=2).x == pytest.approx(-13 / 3)
    first = replace(problem, specs=[replace(DECAY, plant=1), size])
    assert solve(first, starts=2, out=tmp_path, max_evaluations=8).status == "budget"
    with pytest.raises(InputError, match="'size': no checkpoint holds its function"):
        resume(tmp_path)
    assert resume(tmp_path, problem=first).x == pytest.approx(-10 / 3)


def test_the_feedforward_is_tuned_with_the_gains():
    # With a perfect inverse, the bandwidth is (1 + √2) ω and the peak of u is ω²/2.
    axis = Plant([[0, 1], [0, -1]], [0, 2], np.eye(2))
    command = Command("r", 1, output=1, rate_output=2, feedforward=(0, 0.3, 0.3))
    specs = [
        Spec("effort", "envelope", 2, 3, output="u1", hard=True),
        Spec("fast", "bandwidth", 5, 4, output=1),
    ]
    problem = Problem(axis, Structure(max_gain=3, start=[[-1, -1]]), specs=specs, commands=[command])
    result = solve(problem, starts=1)
    assert result.specs[0].met and result.specs[1].value > 2 * (1 + 2**0.5) > result.specs[1].first_value
    assert [own.value for own in evaluate(problem, controller=result).specs] == [
        own.value for own in result.specs
    ]


def test_the_command_line_shows_the_conflict_and_exits_1(file):
    done = lsopt("solve", file, "--starts", 2, "--out", file.parent / "run")
    assert done.returncode == 1 and "in conflict       decay, gain" in done.stdout
    result = json.loads((file.parent / "run" / "result.json").read_text())
    assert [(own["name"], own["normalized"]) for own in result["specs"]] == [
        (name, pytest.approx(2 / 3)) for name in ("decay", "gain")
    ]
    assert result["controller"]["D"] == [[pytest.approx(-10 / 3)]]


def test_hard_constraints_that_cannot_be_met_are_listed(file):
    file.write_text(FILE.replace("[[spec]]", "[[spec]]\nhard = true"))
    done = lsopt("solve", file, "--starts", 2, cwd=file.parent)
    assert (
        done.returncode == 1
        and "infeasible" in done.stdout
        and "hard, not met     decay, gain" in done.stdout
    )
    unstable = solve(Problem(SCALAR, specs=[replace(DECAY, hard=True), GAIN]), max_gain=0.5, starts=2)
    assert (unstable.status, unstable.stable, unstable.value) == ("infeasible", False, None)
    assert [(own.value, own.met) for own in unstable.specs] == [(0.5, False), (None, False)]


def test_changed_values_go_on_from_the_design_and_are_recorded(file):
    run = file.parent / "run"
    before = solve(file, starts=2, out=run)
    result = lsopt_json("resume", run, "--good", "decay=-4", "--bad", "decay=-3", code=1)
    assert result["x"] == [pytest.approx(-4)]
    assert result["specs"][0]["first_value"] == before.specs[0].value
    assert [(c["name"], c["key"], c["old"], c["new"]) for c in result["changes"]] == [
        ("decay", "good", -3, -4),
        ("decay", "bad", -2, -3),
    ]
    assert json.loads((run / "result-1.json").read_text())["value"] == before.value
    file.write_text(FILE.replace("good = 2", "good = 6").replace("bad = 4", "bad = 7"))
    assert lsopt_json("resume", run)["x"] == [pytest.approx(-5.5)]
    assert len(resume(run).changes) == 4


def test_an_edit_of_the_file_counts_once(file):
    run = file.parent / "run"
    solve(file, starts=1, out=run)
    file.write_text(FILE.replace("good = 2", "good = 3"))
    assert [resume(run, good=good).specs[1].good for good in ({"gain": 2}, {})] == [2, 2]
    resume(run, good={"gain": 1})
    file.write_text(FILE)
    assert resume(run).specs[1].good == 2


def test_a_change_outlives_a_run_that_ends_at_once(file, monkeypatch):
    run = file.parent / "run"
    solve(file, starts=1, out=run)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("lsopt.run.runs.carry_out", lambda *_: sys.exit())
        resume(run, good={"gain": 3})
    assert not status(run).specs
    again = resume(run, good={"gain": 3})
    assert (len(again.changes), again.x[0]) == (1, pytest.approx(-3.5))


def test_a_job_takes_a_change(file):
    run = file.parent / "run"
    solve(file, starts=2, out=run)
    with pytest.raises(InputError, match="no specification 'speed'"):
        submit(["resume", run, "--good", "speed=1"], scheduler="local")
    submit(["resume", run, "--good", "gain=6", "--bad", "gain=7"], scheduler="local")
    wait_for(lambda: status(run).state == "finished", "the job")
    assert status(run).value == pytest.approx(-1) and len(stored_result(run)["changes"]) == 2


def test_a_change_that_is_refused_loses_nothing(file):
    run = file.parent / "run"
    value = solve(file, starts=2, out=run).value
    for arguments, words in (
        (["--good", "speed=1"], "no specification 'speed'"),
        (["--bad", "gain=2"], "'gain'"),
        (["--good", "gain"], "= and a number"),
    ):
        done = lsopt("resume", run, *arguments)
        assert (done.returncode, words in done.stderr) == (2, True)
    file.write_text(FILE.replace('"gain"\ngood', '"gain"\nhard = true\ngood'))
    with pytest.raises(InputError, match="more than their good and bad values"):
        resume(run)
    assert (status(run).state, status(run).value) == ("finished", value)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('kind = "dampening"\ngood = 1\nbad = 0', "unknown kind 'dampening'; did you mean 'damping'"),
        ('kind = "gain"\ngood = 1\nbad = 1', "must differ"),
        ('kind = "gain"\ngood = 1', "'bad' is missing"),
        ('kind = "gain"\ngood = nan\nbad = 1', "finite"),
        ('kind = "gain"\ngood = 0\nbad = 1\namplitude = 1', "takes no amplitude"),
        ('kind = "gain"\ngood = 0\nbad = 1\nplant = 2', "no plant 2"),
        ('kind = "gain"\ngood = 0\nbad = 1\nhard = true\nobjective = true', "both"),
        ('kind = "hinf"\ngood = 0\nbad = 1', "performance channels"),
        ('kind = "radius"\ngood = 0\nbad = 1', "radius for a plant with dt"),
        ('kind = "function"\ngood = 0\nbad = 1', "Python only"),
        ('kind = "bandwidth"\ngood = 1\nbad = 0\noutput = 2', "the output 2 does not exist; there is y1"),
        ('kind = "coupling"\ngood = 0\nbad = 1\ninput = "pitch"', "the input 'pitch' does not exist"),
        (
            'kind = "envelope"\ngood = [[0, -1, 1], [1, -1, 1]]\nbad = [[0, -1, 2], [1, -2, 2]]',
            "bad must lie outside",
        ),
        ('kind = "envelope"\ngood = 1\nbad = 2\ntime_step = 1e-9', "steps"),
        ('kind = "envelope"\ngood = 1\nbad = 2\ngust = 1e-320', "between"),
        ('kind = "magnitude"\ngood = 1\nbad = 2', "rows"),
    ],
)
def test_a_bad_specification_is_named(file, keys, words):
    file.write_text(f'{FILE}\n[[spec]]\nname = "mine"\n{keys}')
    with pytest.raises(InputError, match=f"specification 'mine': .*{words}"):
        solve(file, out=file.parent / "run")
    assert not (file.parent / "run").exists()


def test_a_sparse_plant():
    plant = problems.load("convdiff2d:grid=25").plant
    specs = [
        Spec("decay", "abscissa", -20, -10),
        Spec("damping", "damping", 0.9, 0.7),
        Spec("norm", "hinf", 0.02, 0.04),
    ]
    result = solve(Problem(plant, specs=specs), starts=1, max_gain=20)
    poles = closed_loop_eigenvalues(plant, result.controller)
    dampings = -poles.real / np.minimum(np.abs(poles), result.specs[1].details["frequency"])
    assert [own.check for own in result.specs] == ["covered", "covered", "projection"]
    assert [own.value for own in result.specs] == pytest.approx(
        [poles.real.max(), dampings.min(), slicot_norm(plant, result.controller)], rel=1e-5
    )
    assert sum(own.limiting for own in result.specs) >= 2


def test_the_rotorcraft_is_watched_killed_and_resumed(tmp_path):
    run = tmp_path / "run"
    assert sum(own.normalized > 0 for own in evaluate("rotorcraft").specs) >= 5
    command = [*LSOPT, "solve", "rotorcraft", "--out", str(run), "--checkpoint-every", "0", "--target", "0"]
    with subprocess.Popen(command, env=ENVIRONMENT | fault(run, "hold", count=5), stderr=subprocess.DEVNULL):
        victim = struck(run)
        try:
            watched = wait_for(lambda: status(run).specs, "the specifications")
            shown = lsopt("status", run).stdout
        finally:
            os.kill(victim, signal.SIGKILL)
    wait_until_free(run)
    assert len(watched) == 19 and all(None not in (own["value"], own["good"], own["bad"]) for own in watched)
    assert "running" in shown and "pitch-bandwidth" in shown
    result = resume(run)
    assert result.status == "target-reached" and all(own.met for own in result.specs)
    assert winding_count(problems.load("rotorcraft").plant, result.controller, 0.0, 60) == 0


def test_the_same_design_runs_on_he4(data, tmp_path):
    for path in (data / "compleib" / "HE4.mat", Path(__file__).parents[2] / "examples" / "he4.toml"):
        shutil.copy(path, tmp_path)
    result = solve(tmp_path / "he4.toml", max_evaluations=60)
    assert result.stable and result.value < result.first_value / 2


@pytest.mark.mpi
def test_two_ranks_give_the_design_of_one(file):
    one, two = (
        lsopt_json("solve", file, "--ranks", n, "--out", file.parent / str(n), code=1) for n in (1, 2)
    )
    assert (two["ranks"], two["specs"]) == (2, one["specs"])
    assert (
        lsopt_json("resume", file.parent / "2", "--ranks", 2, "--good", "gain=6", "--bad", "gain=7")["value"]
        < 0
    )
