"""FILE:NAME in place of a file, and the sampling time on its way into an export and back."""

import json

import numpy as np
import pytest
from format_support import assert_refused
from scipy import io
from support import lsopt, lsopt_json

from lsopt import InputError, Plant, export, resume, spectrum, stabilize
from lsopt.formats.controller_file import read_controller
from lsopt.formats.problem_file import read_problem

ONE = np.ones((1, 1))
MODELS = {
    "slow": {"A": ONE, "B": ONE, "C": ONE},
    "fast": {"A": 5 * ONE, "B": ONE, "C": ONE},
    "J": np.diag([-2.0, -3.0]),
    "gain": -7 * ONE,
}


def test_a_name_after_the_file_picks_the_plant_and_the_gain(write):
    path = write("models.mat", MODELS)
    assert lsopt_json("spectrum", f"{path}:fast", "--controller", f"{path}:gain")[
        "abscissa"
    ] == pytest.approx(-2)
    assert "fast and slow each hold A" in lsopt("spectrum", write("two.h5", MODELS)).stderr


@pytest.mark.parametrize("file", ["m.mat", "m73.mat", "m.h5", "at 10:30.mat"])
def test_a_name_is_a_struct_or_a_matrix(write, file):
    path = write(file, MODELS)
    for name, abscissa in (("slow", 1), ("J", -2), ("fast.A", 5), ("/fast/A", 5)):
        assert spectrum(f"{path}:{name}").abscissa == pytest.approx(abscissa)
    with pytest.raises(InputError, match=r"no matrix quick.*fast holds A, B and C"):
        spectrum(f"{path}:quick")


def test_what_a_name_leaves_out_draws_a_warning(write):
    path = write("m.mat", MODELS | {"Ts": 0.1, "E": np.diag([1.0, -1.0])})
    for problem in (f"{path}:slow", write("p.toml", '[plant]\nfile = "m.mat:slow"\n')):
        with pytest.warns(UserWarning, match="top-level Ts is ignored"):
            spectrum(problem)
    with pytest.warns(UserWarning) as caught:
        spectrum(f"{path}:J")
    assert [str(own.message).split()[2] for own in caught] == ["E", "Ts"]


def test_a_run_notices_that_its_struct_has_changed(write, tmp_path):
    path = write("m.mat", MODELS)
    stabilize(f"{path}:slow", out=tmp_path / "run", starts=1)
    assert resume(tmp_path / "run").stable
    write("m.mat", MODELS | {"slow": MODELS["fast"]})
    with pytest.raises(InputError, match="has changed"):
        resume(tmp_path / "run")


@pytest.mark.parametrize("more", [{}, {"x": ONE}])
def test_a_refused_struct_lists_its_fields(write, more):
    path = write("m.mat", {"model": {"Amat": ONE, "inputs": ONE}} | more)
    assert_refused(read_problem, path, "holds Amat and inputs")


@pytest.mark.parametrize("dt", [None, 0.25])
def test_an_export_keeps_the_sampling_time(tmp_path, dt):
    result = stabilize(Plant([[1.2]], [[1]], [[1]], dt=dt), order=1, starts=1, out=tmp_path / "run")
    export(tmp_path / "run", tmp_path / "K.mat")
    export(result, tmp_path / "K.npz")
    assert io.loadmat(tmp_path / "K.mat")["Ts"] == np.load(tmp_path / "K.npz")["dt"] == (dt or 0)
    for file in ("K.mat", "K.npz"):
        assert read_controller(tmp_path / file).dt == (dt or 0)
        with pytest.raises(InputError, match="discrete"):
            spectrum(Plant([[1.2]], [[1]], [[1]], dt=None if dt else 1), controller=tmp_path / file)


def test_an_old_discrete_result_is_exported_with_an_open_sampling_time(write, tmp_path):
    export(write("result.json", json.dumps({"controller": {"D": [[1]]}, "radius": 0.5})), tmp_path / "K.mat")
    assert io.loadmat(tmp_path / "K.mat")["Ts"] == -1
