"""Files that format version 1 wrote. Every later release must open them, so they are never made anew."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from norm_support import slicot_norm
from scipy.special import lambertw
from support import abscissa
from test_layout import SOURCES

from lsopt import SmoothFamily, problems, resume, spectrum
from lsopt.eigen.group import Group
from lsopt.store import checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"

NEVER_STORED = {"controller", "delay-solution", "invariant", "probe", "solution"}
"""The records of 0.1.0 that only travel between ranks."""


def resumed(name, tmp_path, **options):
    run = shutil.copytree(FIXTURES / name, tmp_path / name)
    with h5py.File(run / "checkpoint.h5") as file:
        assert file.attrs["format_version"] == 1
    spent = checkpoint.read(run / "checkpoint.h5").search.evaluations
    result = resume(run, **options)
    assert result.status == "converged" and result.evaluations > spent > 0
    return result


def test_a_projected_plant_goes_on(tmp_path):
    (basis,) = checkpoint.read(FIXTURES / "projected" / "checkpoint.h5", Group()).search.view.bases
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
    result = resumed("projected", tmp_path)
    dense = abscissa(problems.load("heat2d:grid=13").plant, result.controller)
    assert result.stable and result.abscissa == pytest.approx(dense, rel=1e-4)


def test_a_plant_with_a_delay_goes_on(tmp_path):
    result = resumed("delayed", tmp_path)
    assert result.stable and result.check == "counted"


def test_a_family_goes_on(tmp_path):
    result = resumed("family", tmp_path)
    dense = np.linalg.eigvals(problems.load("polshc-a").matrix(result.x)).real.max()
    assert result.value == pytest.approx(dense, rel=1e-4) and result.value < 0


def test_a_norm_goes_on(tmp_path):
    result = resumed("hinf", tmp_path)
    plant = checkpoint.read(FIXTURES / "hinf" / "checkpoint.h5").problem.plant
    assert result.first_value > result.value == pytest.approx(slicot_norm(plant, result.controller), rel=1e-6)


def test_changed_specifications_go_on(tmp_path):
    result = resumed("specs", tmp_path)
    assert [(change.old, change.new) for change in result.changes] == [(3, 3.5)]
    assert all(own.met for own in result.specs) and result.specs[1].good == 3.5


@pytest.mark.parametrize(
    ("name", "least"),
    [
        # The H∞ norm of 1 / (s² + s − 1 − k), for |k| ≤ 5.
        ("bmi", 3.75**-0.5),
        ("bmi-equation", 3.75**-0.5),
        # The roots of s² + x s + 1.
        ("bfgs", -1),
        ("gradient-sampling", -1),
        # max(1 + k, −3 − k).
        ("several", -1),
        # The roots of s = k + e⁻ˢ / 2, for |k| ≤ 2.
        ("state-delay", lambertw(np.exp(2) / 2).real - 2),
        # The H₂ norm of 1 / (s − 1 − k), for |k| ≤ 5.
        ("unstable-start", 8**-0.5),
        # Overton's second example, as published.
        ("symmetric", 1.10152),
    ],
)
def test_a_stopped_run_reaches_its_known_minimum(name, least, tmp_path):
    assert resumed(name, tmp_path).value == pytest.approx(least, rel=1e-5)


def test_a_robust_abscissa_goes_on(tmp_path):
    """For the damped oscillator, the least value is −(1 − δ) / (1 + δ)."""
    assert resumed("robust", tmp_path).value == pytest.approx(-0.97 / 1.03, rel=1e-5)


def test_a_smooth_family_goes_on_with_its_functions(tmp_path):
    family = SmoothFamily(
        lambda x: np.array([[0, 1], [-1, -np.exp(x[0])]]), lambda x: [np.diag([0, -np.exp(x[0])])], start=[0]
    )
    assert resumed("smooth", tmp_path, problem=family).x == pytest.approx([np.log(2)], rel=1e-5)


def test_the_fixtures_hold_every_record_that_could_be_stored():
    held = set()
    for path in FIXTURES.glob("*/checkpoint.h5"):
        with h5py.File(path) as file:
            held |= set(re.findall(r'"record": "(.+?)"', file["document"][()].tobytes().decode()))
    assert len(held - NEVER_STORED) == 53 - len(NEVER_STORED)


def test_every_record_is_known_to_a_fresh_process():
    """A class that is registered only once its own task has been set up could not be read back."""
    program = "import lsopt.api; from lsopt.model.records import _CLASSES; print(*_CLASSES)"
    known = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, check=True)
    declared = {
        name for path in SOURCES for name in re.findall(r'^@record\("(.+)"\)', path.read_text(), re.M)
    }
    assert declared == set(known.stdout.split())


def test_a_result_gives_its_controller():
    stored = json.loads((FIXTURES / "result.json").read_text())
    found = spectrum("third-order", controller=FIXTURES / "result.json")
    assert stored["format_version"] == 1 and found.abscissa == pytest.approx(stored["abscissa"], rel=1e-4)
