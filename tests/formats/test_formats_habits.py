"""Files as Octave, Fortran and a newcomer write them, and variables that must not be passed over."""

import struct
import warnings

import h5py
import numpy as np
import pytest
from format_support import SYSTEM, assert_holds, assert_refused, mat_element

from lsopt import Controller, InputError, export, spectrum
from lsopt.formats.controller_file import read_controller
from lsopt.formats.problem_file import read_problem

A, B, C, D, E = SYSTEM.values()
PLANT = {"A": A, "B": B, "C": C}


@pytest.mark.parametrize(("rows", "starts"), [([0, 1, 0, 1], [0, 2, 4]), ([1], [0, 1, 1])])
def test_octave_marks_a_sparse_logical_matrix_as_dense(write, rows, starts):
    parts = [(6, struct.pack("<II", 0x209, len(rows))), (5, struct.pack("<ii", 2, 2)), (1, b"A")]
    parts += [(5, np.array(indices, "<i4").tobytes()) for indices in (rows, starts)]
    parts += [(9, np.ones(len(rows), "<f8").tobytes())]
    array = mat_element(14, b"".join(mat_element(*part) for part in parts))
    path = write("p.mat", b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + array)
    expected = np.ones((2, 2)) if len(rows) == 4 else np.eye(2, k=-1)
    assert_holds(read_problem(path).plant, {"A": expected})


def test_octaves_hdf5_layout_is_not_read_transposed(write):
    with h5py.File(write("p.h5", {"A": {"value": A.T}}), "r+") as file:
        file["A"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert_refused(read_problem, write("p.toml", '[plant]\nA = "p.h5:A/value"'), "save -v7")


def test_an_hdf5_name_in_a_legacy_code_page(write):
    assert_holds(read_problem(write("p.h5", PLANT | {b"Gr\xf6\xdfe": 1})).plant, PLANT)


@pytest.mark.parametrize("name", ["A.mat", "fort.10", "A.out", "A"])
def test_plain_numbers_under_any_name(write, name):
    assert_holds(read_problem(write(name, " 0.0D+00  1.5e+00\r\n-2.0  0.25\r\n")).plant, {"A": A})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.mat", b"Octave-1-L\0\1\0\0\0", "save -v7"),
        ("p.mat", PLANT | {"B": B.ravel()}, "must be a column"),
        ("p.xlsx", "PK", "as a .csv file"),
        ("p.toml.txt", "[plant]\nA = [\n[1]]\n", "must end in .toml"),
        ("p.toml", "[plant]\nA = A.csv\n", "in quotation marks"),
        ("p.toml", '[plant]\nA = "[1 2; 3 4]"', "without quotation marks"),
        ("p.toml", "[plant]\nTs = 0.1", "did you mean 'dt'"),
        ("p.txt", "****** ******\n1.0 2.0\n3.0 4.0\n", "too narrow"),
        ("p.txt", "0.1E+01-0.2E+01\n", "fields touch"),
        ("p.txt", "2*0.0\n", "repeat count"),
    ],
)
def test_a_refusal_names_the_habit(write, name, content, message):
    assert_refused(read_problem, write(name, content), message)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (PLANT | {"C": A, "d": B}, "d"),
        ({"sys": PLANT, "E": E}, "top-level E"),
        ({"sys": PLANT, "Ts": 0.1}, "top-level Ts"),
    ],
)
def test_what_may_be_the_plants_draws_a_warning(write, content, name):
    with pytest.warns(UserWarning, match=f"file's {name} is ignored"):
        assert read_problem(write("p.mat", content)).plant.E is None


@pytest.mark.parametrize(
    "content",
    [
        PLANT | {"e": 2.7, "d": 1, "M": B, "Ts": 0},
        SYSTEM | {"M": E},
        {"M": A},
        PLANT | {"E": []},
    ],
)
def test_unrelated_variables_draw_none(write, content):
    with warnings.catch_warnings(action="error", category=UserWarning):
        read_problem(write("p.mat", content))


@pytest.mark.parametrize("order", [0, 1])
def test_an_exported_controller_is_a_start_in_toml(tmp_path, write, order):
    controller, name = Controller.from_gain(np.ones((1 + order, 1 + order)), order), "k" * 250 + ".mat"
    export(controller, tmp_path / name)
    write("p.mat", PLANT)
    structure = read_problem(write("p.toml", f'plant.file = "p.mat"\ncontroller.start = "{name}"')).structure
    assert structure.order == order and (structure.start.gain == controller.gain).all()


def test_slips_in_a_name(tmp_path, write, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run").mkdir()
    write("plate.mat", PLANT)
    for name, message in (("plate", "'plate.mat'"), ("run", "folder"), ("a\0.mat", "not a file name")):
        with pytest.raises(InputError, match=message):
            spectrum(name)
    with pytest.raises(InputError, match="File name too long"):
        export([[1]], "k" * 300 + ".mat")
    write("run/checkpoint.h5", "")
    assert_refused(read_controller, tmp_path / "run", "no result yet")
