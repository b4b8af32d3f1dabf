"""A file's mass matrix and sampling time are used, or else named beside the verdict."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import sparse
from support import lsopt

from lsopt import InputError, Plant, evaluate, report, resume, spectrum, stabilize
from lsopt.formats.fingerprint import fingerprint
from lsopt.model.problem import Problem
from lsopt.reporting.summary import summarize_evaluation, summarize_result
from lsopt.store import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:(the file|this run)")

A, SIGNS = np.diag([-1.0, -3.0]), np.diag([1.0, -1.0])
"""A is stable, and the pencil has the eigenvalues −1 and +3."""
PLANT = {"A": A, "B": np.ones((2, 1)), "C": np.ones((1, 2))}
FLIP = {"A": [[-1.5]], "B": [[1.0]], "C": [[1.0]]}
"""Stable in continuous time only."""
FORMATS = ["p.mat", "p4.mat", "p73.mat", "p.npz", "p.h5"]


def as_arrays(content):
    return {name: np.array(value, float, ndmin=2) for name, value in content.items()}


@pytest.mark.parametrize("file", FORMATS)
@pytest.mark.parametrize("name", ["B", "Mass", "MASS", "mass_matrix", "M", "e"])
def test_a_mass_matrix_is_used(write, file, name):
    found = spectrum(write(file, {"A": A, name: SIGNS}))
    assert found.abscissa == pytest.approx(3) and found.stable is False
    assert len(found.warnings) == 1 and name in found.warnings[0]


@pytest.mark.parametrize(
    "content",
    [
        {"sys": PLANT | {"Mass": SIGNS}},
        {"Problem": {"A": A, "aux": {"E": SIGNS}}},
        {"A": sparse.csc_array(A), "B": sparse.csc_array(SIGNS)},
        PLANT | {"M": SIGNS, "mass": sparse.csc_array(SIGNS), "Q": 2 * SIGNS},
    ],
)
def test_a_mass_matrix_is_used_wherever_a_is(write, content):
    assert spectrum(write("p.mat", content)).abscissa == pytest.approx(3)


@pytest.mark.parametrize("file", FORMATS)
@pytest.mark.parametrize(("name", "dt"), [("ts", 0.1), ("TS", -1), ("dt", 2), ("Sampling_Time", 0.1)])
def test_a_sampling_time_is_used(write, file, name, dt):
    found = spectrum(write(file, as_arrays(FLIP | {name: dt})))
    assert (found.radius, found.abscissa, found.stable) == (pytest.approx(1.5), None, False)
    assert len(found.warnings) == 1 and name in found.warnings[0]


@pytest.mark.parametrize("node", ["/", "A"])
def test_a_sampling_time_may_be_an_hdf5_attribute(write, node):
    with h5py.File(path := write("p.h5", FLIP), "r+") as file:
        file[node].attrs.update(dt=0.1, steps="many")
    assert spectrum(path).radius == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLANT | {"capacity": SIGNS}, "capacity is ignored"),
        (PLANT | {"M": SIGNS, "K": 2 * SIGNS}, "M and K are ignored"),
        (PLANT | {"M": SIGNS, "Mass": 2 * SIGNS}, "M and Mass are ignored"),
        (PLANT | {"M": SIGNS, "E": []}, "M is ignored"),
        (PLANT | {"fem": {"mass": SIGNS}}, "fem.mass is ignored"),
        (PLANT | {"Ts": 0.1, "dt": 0.01}, "Ts and dt are ignored"),
        (PLANT | {"Ts": 0, "dt": 0.01}, "dt is ignored"),
        (PLANT | {"T": 5}, "T is ignored"),
        (PLANT | {"takt": 0.02}, "takt is ignored"),
        ({"sys": PLANT, "options": {"Ts": 0.1}}, "options.Ts is ignored"),
        ({"A": A, "B": SIGNS, "W": 2 * SIGNS}, "square B is taken for an input"),
    ],
)
def test_a_doubt_is_named_and_changes_nothing(write, content, words):
    found = spectrum(write("p.mat", content))
    assert found.abscissa == pytest.approx(-1) and words in " ".join(found.warnings)


@pytest.mark.parametrize(
    "content",
    [
        PLANT | {"n": 2, "g": 9.81, "x0": np.ones((2, 1)), "Q": np.eye(2), "title": "rod"},
        PLANT | {"Ts": 0, "zeta": 0.1},
        {"A": A, "B": SIGNS, "C": SIGNS, "B1": SIGNS, "C1": SIGNS},
        {"A": A, "B": np.eye(2)},
    ],
)
def test_what_cannot_matter_draws_no_warning(write, content):
    found = spectrum(write("p.mat", content))
    assert found.abscissa == pytest.approx(-1) and found.warnings == ()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('file = "p.mat"\ndt = 0\n[[plant.delay]]\ntau = 0.1\nA = "p.mat:A1"', []),
        ('file = "p.mat"\n[[plant.delay]]\ntau = 0.1\nA = "p.mat:A1"', ["Ts is ignored"]),
        ('file = "p.mat"\nA = [[-1, 0], [0, -1]]\ndt = 0', ["A1 is ignored"]),
        ('A = "p.mat"', ["A1 is ignored", "Ts is ignored"]),
    ],
)
def test_a_toml_file_has_the_last_word(write, table, words):
    write("p.mat", PLANT | {"A1": 0.1 * SIGNS, "Ts": 0.1})
    found = spectrum(write("p.toml", f"[plant]\n{table}"), count=1)
    assert found.stable and found.radius is None
    assert all(word in warning for word, warning in zip(words, found.warnings, strict=True))


def test_an_objective_of_continuous_time_overrules_a_name(write):
    found = evaluate(write("p.mat", FLIP | {"dt": 0.01}), objective="abscissa")
    assert found.value == pytest.approx(-1.5) and "dt is ignored" in summarize_evaluation(found)


def test_the_command_prints_the_warning_with_the_verdict(write):
    printed = lsopt("spectrum", write("p.mat", {"A": A, "W": SIGNS})).stdout
    assert "stable       yes" in printed and "W is ignored" in printed


def test_a_run_keeps_its_warnings(write, tmp_path):
    path, run = write("p.mat", FLIP | {"ts": 0.1}), tmp_path / "run"
    first = stabilize(path, starts=1, max_evaluations=1, out=run)
    assert first.objective == "radius" and "ts = 0.1" in first.warnings[0]
    assert resume(run).warnings.count(first.warnings[0]) == 1
    path.unlink()
    assert first.warnings[0] in summarize_result(resume(run))
    assert first.warnings[0] in json.loads((run / "result.json").read_text())["warnings"]
    assert "ts = 0.1 is taken" in report(run).read_text()


@pytest.mark.parametrize("extra", [{"Mass": SIGNS}, {"ts": 0.1}, {"Mass": SIGNS, "ts": 0.1}])
def test_a_run_that_began_on_the_literal_reading_goes_on_with_it(write, tmp_path, extra):
    path, run, literal = write("p.mat", PLANT | extra), tmp_path / "run", Plant(**PLANT)
    stabilize(literal, starts=1, max_evaluations=1, target=-1.5, out=run)
    stored = checkpoint.read(run / "checkpoint.h5")
    stored = replace(stored, source=str(path), fingerprint=fingerprint(Problem(literal)))
    checkpoint.write(run / "checkpoint.h5", stored)
    result = resume(run)
    assert result.open_loop_abscissa == pytest.approx(-1) and result.status == "target-reached"
    assert "plant in its checkpoint" in result.warnings[0] and resume(run).warnings == result.warnings
    write("p.mat", PLANT | extra | {"A": 2 * A})
    with pytest.raises(InputError, match="has changed"):
        resume(run)
