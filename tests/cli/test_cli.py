"""The command line as a user's script sees it: output, files and exit codes."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat
from support import ENVIRONMENT, abscissa, lsopt, lsopt_json

from lsopt import Controller, InputError, problems
from lsopt.cli.arguments import build_parser

OSCILLATOR = {"A": [[0.0, 1], [-1, 0]], "B": [[0.0], [1]], "C": [[0.0, 1]]}


@pytest.fixture
def oscillator(tmp_path):
    savemat(tmp_path / "oscillator.mat", OSCILLATOR)
    return tmp_path / "oscillator.mat"


def test_a_design_from_the_gallery_and_its_spectrum(tmp_path, backend):
    name = "heat2d:grid=24"
    result = lsopt_json("stabilize", name, "--starts", 2, "--backend", backend, cwd=tmp_path, alone=True)
    assert (result["status"], result["stable"], result["check"]) == ("converged", True, "covered")
    assert (result["backend"], result["ranks"], list(result["controller"])) == (backend, 1, ["D"])
    dense = abscissa(problems.load(name).plant, Controller(result["controller"]["D"]))
    assert result["abscissa"] == pytest.approx(dense, rel=1e-4)
    stored = tmp_path / "runs" / "heat2d-1" / "result.json"
    assert json.loads(stored.read_text()) == result
    closed = lsopt_json("spectrum", name, "--controller", stored, "--right-of", "-6e1")
    assert closed["eigenvalues"][0][0] == closed["abscissa"] == pytest.approx(dense, rel=1e-4)
    assert min(real for real, _ in closed["eigenvalues"]) > -60


def test_the_summary_and_the_numbering_of_runs(tmp_path, oscillator):
    for number in (1, 2):
        done = lsopt("stabilize", oscillator, "--starts", 1, cwd=tmp_path)
        assert done.returncode == 0
        assert f"runs/oscillator-{number}/result.json" in done.stdout
    for words in ("open loop: 0", "  yes", "dense", "u = D y"):
        assert words in done.stdout


def test_failure_exits_1_and_names_the_mode(tmp_path, oscillator):
    np.savez(tmp_path / "stuck.npz", A=np.diag([0.25, -1]), B=[[0], [1]], C=[[1, 1]])
    done = lsopt("stabilize", "stuck.npz", cwd=tmp_path, alone=True)
    assert done.returncode == 1
    assert "mode at 0.25" in done.stdout and "uncontrollable and observable" in done.stdout
    assert lsopt_json("spectrum", tmp_path / "stuck.npz")["stable"] is False
    assert lsopt_json("stabilize", oscillator, "--target", -2, "--starts", 1, cwd=tmp_path, code=1)["stable"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["stabilize", "absent.mat"], "absent.mat"),
        (["stabilize", "heat2"], "heat2d"),
        (["stabilize", "singular.npz"], "singular"),
        (["stabilize", "heat2d", "--order", "one"], "--order"),
        (["stabilize", "heat2d", "--max-gain", "-1"], "max_gain"),
        (["spectrum", "heat2d", "--count", "2", "--right-of", "0"], "--count"),
        (["stabilise"], "stabilize"),
    ],
)
def test_bad_input_exits_2_with_one_line(tmp_path, arguments, cause):
    np.savez(tmp_path / "singular.npz", A=np.diag([1, 0]), E=np.diag([1, 0]), B=[[1], [0]], C=[[1, 0]])
    done = lsopt(*arguments, cwd=tmp_path)
    complaints = [line for line in done.stderr.splitlines() if not line.startswith("[")]
    assert (done.returncode, done.stdout, len(complaints)) == (2, "", 1)
    assert cause in complaints[0]


def test_without_petsc_scipy_serves_and_says_so(tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ImportError('no PETSc here')")
    hiding = {"cwd": tmp_path, "PYTHONPATH": str(tmp_path)}
    done = lsopt("spectrum", "heat2d:grid=30", "--json", **hiding)
    assert json.loads(done.stdout)["backend"] == "scipy" and "SciPy" in done.stderr
    assert lsopt("spectrum", "heat2d:grid=30", "--backend", "slepc", **hiding).returncode == 2
    found = lsopt_json("doctor", **hiding)
    assert (found["backend"], found["petsc"]) == ("scipy", None)
    assert "no PETSc here" in found["advice"][0]


def test_problems_lists_the_gallery():
    listed = [entry["name"] for entry in lsopt_json("problems")["problems"]]
    assert {"heat2d", "convdiff2d", "convdiff3d", "structure"} <= set(listed)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-P", "-X", "importtime", "-m", "lsopt", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, check=True)
    assert "stabilize" in done.stdout and "numpy" not in done.stderr


def test_help_offers_only_the_commands_own_objectives(capsys):
    for command, own, other in (("stabilize", "hinf", "max-eigenvalue"), ("solve", "max-eigenvalue", "hinf")):
        with pytest.raises(SystemExit):
            build_parser().parse_args([command, "--help"])
        text = capsys.readouterr().out
        assert own in text and other not in text
    with pytest.raises(InputError, match="spelled with -"):
        build_parser().parse_args(["stabilize", "heat2d", "--max_gain", "3"])
