"""The readers against files that SciPy and NumPy write, and against bad input."""

import codecs
import json

import numpy as np
import pytest
import scipy.io
from format_support import SYSTEM, assert_holds, assert_refused
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from scipy import sparse

from lsopt.formats.controller_file import read_controller
from lsopt.formats.matrix_market import parse_matrix_market
from lsopt.formats.problem_file import read_problem
from lsopt.model.matrices import dense

A, B, C, D, E = SYSTEM.values()
PLANT = "[plant]\nA = [[0, 1.5], [-2, 0.25]]\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.mark.parametrize("name", ["p.mat", "p.npz"])
@pytest.mark.parametrize("spell", [str.upper, str.lower])
def test_matrix_files_round_trip_beside_other_variables(write, name, spell):
    others = {"B1": np.ones((7, 7)), "notes": np.array([{"by": "me"}]), "w": np.array([np.nan])}
    path = write(name, {spell(key): matrix for key, matrix in SYSTEM.items()} | others)
    assert_holds(read_problem(path).plant, SYSTEM)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_sparse_matlab_matrices_stay_sparse(tmp_path, options):
    scipy.io.savemat(tmp_path / "p.mat", {k: sparse.csc_array(M) for k, M in SYSTEM.items()}, **options)
    plant = read_problem(tmp_path / "p.mat").plant
    assert_holds(plant, SYSTEM)
    assert sparse.issparse(plant.A)
    assert sparse.issparse(plant.E)


def test_integers_and_logicals_become_doubles(write):
    path = write("p.mat", {"A": sparse.csc_array(A != 0), "B": B.astype(np.uint8), "C": C.astype(np.int16)})
    assert_holds(read_problem(path).plant, {"A": 1.0 * (A != 0), "B": B, "C": C})


@pytest.mark.parametrize("others", [{"d": 0.01, "e": 2.7, "a": 5}, {"D": [], "E": []}])
def test_workspace_scalars_and_empty_matrices_are_not_the_plant(write, others):
    plant = read_problem(write("p.mat", {"A": A, "B": B, "C": C} | others)).plant
    assert_holds(plant, {"A": A, "D": np.zeros((1, 1))})
    assert plant.E is None


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_sparse_npz_file_is_a_lone_a(tmp_path, layout):
    sparse.save_npz(tmp_path / "p.npz", sparse.coo_array(A).asformat(layout))
    assert_holds(read_problem(tmp_path / "p.npz").plant, {"A": A})


@quick
@given(
    M=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.just(0.0) | st.floats(-1e300, 1e300)),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric"]),
    store=st.sampled_from([np.array, sparse.coo_array]),
)
def test_matrix_market_reads_what_scipy_writes(tmp_path_factory, M, symmetry, store):
    if symmetry != "general":
        M = M[: min(M.shape), : min(M.shape)]
        M = M + M.T if symmetry == "symmetric" else M - M.T
    path = tmp_path_factory.getbasetemp() / "written.mtx"
    scipy.io.mmwrite(path, store(M), symmetry=symmetry, precision=17)
    assert_array_equal(dense(parse_matrix_market(path.read_text())), M)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("real general", "% dense\n\n2 2 3\n1 1 1.0D+03 % x\n\n2\t1 -.5\n2 1 2", [[1000, 0], [1.5, 0]]),
        ("pattern symmetric", "2 2 1\n2 1\n", [[0, 1], [1, 0]]),
        ("complex hermitian", "2 2 1\n1 2 3 0\n", [[0, 3], [3, 0]]),
    ],
)
def test_matrix_market_dialects(write, kind, body, expected):
    path = write("p.mtx", f"%%MatrixMarket matrix coordinate {kind}\n{body}")
    assert_array_equal(dense(read_problem(path).plant.A), expected)


def test_toml_joins_files_rows_and_variables(write):
    write("base.mat", {"A": "replaced", "B": B, "C": 0 * C})
    write("more.npz", {"mass": E, "C": C})
    scipy.io.mmwrite(write("a:1.mtx", ""), sparse.coo_array(A))
    text = """
        [plant]
        file = "base.mat"
        A = "a:1.mtx"
        C = "more.npz"
        D = 0.5
        E = "more.npz:mass"
        D21 = [[1]]
        [controller]
        order = 1
        max_gain = 20
        free = [[true, false], [1, 1]]
        start = "more.npz:mass"
    """
    problem = read_problem(write("p.toml", text))
    assert_holds(problem.plant, SYSTEM)
    assert_holds(problem.structure, {"free": np.array([[1.0, 0], [1, 1]]), "start": E})
    assert (problem.structure.order, problem.structure.max_gain) == (1, 20)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_text_is_read_however_it_was_saved(write, mark, encoding, newline):
    def save(name, text):
        return write(name, mark + text.replace("\n", newline).encode(encoding))

    save("A.mtx", BANNER + "% Größe\n2 2 3\n1 2 1.5\n2 1 -2\n2 2 .25\n")
    assert_holds(read_problem(save("p.toml", '# Größe\n[plant]\nA = "A.mtx"\n')).plant, {"A": A})
    assert_holds(read_controller(save("k.json", '{"controller":\n{"D": [[0.5]]}}')), {"D": D})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.mat", "", "empty"),
        ("p.mat", "garbage " * 40, "not a sound MATLAB file"),
        ("p.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "holds nothing"),
        ("p.mat", {"M": A, "B": B}, "A is missing.*holds M and B"),
        ("p.mat", {"A": {"x": 1}}, "A is a MATLAB struct"),
        ("p.mat", {"A": A, "B": C}, "B is 1×2"),
        ("p.mat", {"A": A * np.nan}, "A holds NaN"),
        ("p.mat", {"A": A * 1j}, "complex"),
        ("p.npz", "garbage", "not a sound NumPy .npz file"),
        ("p.npz", {"A": np.array([{}])}, "pickled"),
        ("p.npz", {"A": np.ones((2, 2, 2))}, "3 dimensions"),
        (
            "p.npz",
            {"format": "csr", "shape": [1, 1], "data": [1], "indices": [9], "indptr": [0, 1]},
            "damaged",
        ),
        ("p.xlsx", "1,2", r"it reads \.mat"),
        ("p.mtx", "1 1 1\n1 1 1", "first line"),
        ("p.mtx", BANNER, "rows, columns and entries"),
        ("p.mtx", BANNER + "1 1 1\n1 1 1,5", "line 3 must hold 3 numbers.*1,5"),
        ("p.mtx", BANNER + "1 1 1\n1 1", "line 3 must hold 3 numbers"),
        ("p.mtx", BANNER + "2 2 2\n1 1 1", "announces 2 entries, but the file holds 1"),
        ("p.mtx", BANNER + "2 2 1\n0 1 1", "row 0"),
        ("p.mtx", BANNER + "2 2 1\n1 1.5 1", "column 1.5"),
        ("p.mtx", BANNER + "2 3 1\n1 1 1", "must be square"),
        ("p.mtx", BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1", "in both"),
        ("p.toml", b"\x01\x02\x00\xff", "not a text file"),
        ("p.toml", "[plant", "not valid TOML"),
        ("p.toml", "[plant]\nA = 1.0D+03", "line 2.*exponent with e"),
        ("p.toml", "[plant]\nA = 1,5\n", "line 2.*decimal point"),
        ("p.toml", "[plant]\nA = [1 2; 3 4]", "write a matrix as"),
        ("p.toml", "[plant]\nA = “A.csv”", "straight quotation marks"),
        ("p.toml", "My plant\n[plant]", "line 1.*begin a title"),
        ("p.toml", "# nothing", r"\[plant\] table is missing"),
        ("p.toml", "plant = 3", "must be a table"),
        ("p.toml", "[plant]\nB = [[1]]", "needs the matrix A"),
        ("p.toml", "[plant]\nfile = 3", "file must be a file name"),
        ("p.toml", '[plant]\nfile = "gone.mat"', r"gone\.mat: no such file"),
        ("p.toml", '[plant]\nfile = "data\\new.mat"', "not a file name"),
        ("p.toml", "[plant]\nA = [[1, 2], [3]]", "rows differ"),
        ("p.toml", '[plant]\nA = [["1"]]', "numbers only"),
        ("p.toml", "[plant]\nA = {x = 1}", "list of rows"),
        ("p.toml", PLANT + "b = [[1], [2]]", "did you mean 'B'"),
        ("p.toml", PLANT + "order = 1", r"belongs in \[controller\]"),
        ("p.toml", PLANT + "[controler]", "did you mean 'controller'"),
        ("p.toml", PLANT + "[controller]\nmax-gain = 1", "did you mean 'max_gain'"),
        ("p.toml", PLANT + '[controller]\norder = "1"', "whole number"),
        pytest.param("p.toml", PLANT + "dt = " + "9" * 400, "finite number", id="overflow"),
        ("p.toml", PLANT + "dt = -0.1", "dt must be a positive"),
        ("p.toml", PLANT + "input_delay = -0.1", "input_delay is -0.1"),
        ("p.toml", PLANT + "output_delay = nan", "output_delay is nan"),
        ("p.toml", PLANT + "input_delay = [1, 2, 3, 4]", "4 numbers"),
        ("p.toml", PLANT + "[[plant.delay]]\nA = 1", "needs its delay"),
        ("p.toml", PLANT + "[[plant.delay]]\ntau = inf\nA = 1", "tau is inf"),
        ("p.toml", PLANT + "[[plant.delay]]\ntau = 1\nA = [[1, 2, 3]]", "A at tau = 1 is 1×3"),
        ("p.toml", PLANT + "[[plant.delay]]\ntau = 1", "at least one"),
        ("p.toml", PLANT + "[[spec]]", "'kind' is missing"),
        ("p.toml", "[[plant]]\nA = 1\n[[plant]]\nA = 1\nB = 1", "plant 2 has 1 inputs"),
        ("p.toml", "[family]", "at least one"),
    ],
)
def test_bad_problems_are_explained(write, name, content, message):
    assert_refused(read_problem, write(name, content), message)


def test_missing_files_and_variables_are_named(tmp_path, write):
    assert_refused(read_problem, tmp_path / "gone.mat", "no such file")
    assert_refused(read_problem, tmp_path, "folder")
    assert_refused(read_controller, tmp_path, r"result\.json: no such file")
    write("m.mat", {"A": A})
    assert_refused(read_problem, write("p.toml", '[plant]\nA = "m.mat:X"'), "no matrix X.*holds A")


def test_a_mat_file_cut_inside_an_ignored_variable_does_not_lose_e(write):
    whole = write("p.mat", {"A": A, "w": np.ones(500), "E": E}).read_bytes()
    assert_refused(read_problem, write("p.mat", whole[:2000]), "truncated")


def test_a_mat_file_with_an_unknown_number_type_is_refused(write):
    whole = write("p.mat", {"A": A}).read_bytes()
    tag = len(whole) - A.nbytes - 8
    assert_refused(read_problem, write("p.mat", whole[:tag] + b"\xc8" + whole[tag + 1 :]), "damaged")


DYNAMIC = {name: SYSTEM[name] for name in "ABCD"}


@pytest.mark.parametrize("matrices", [{"D": C}, DYNAMIC])
def test_controller_from_a_result_or_its_folder(write, matrices):
    result = {"status": "converged", "controller": {name: M.tolist() for name, M in matrices.items()}}
    path = write("result.json", json.dumps(result))
    assert_holds(read_controller(path), matrices)
    assert_holds(read_controller(path.parent), matrices)


@pytest.mark.parametrize("name", ["k.mat", "k.npz"])
@pytest.mark.parametrize(
    ("stored", "expected"),
    [({"K": C, **SYSTEM}, {"D": C}), ({"D": C, "w": B}, {"D": C}), ({"F": C}, {"D": C}), (DYNAMIC, DYNAMIC)],
)
def test_controller_from_a_matrix_file(write, name, stored, expected):
    controller = read_controller(write(name, stored))
    assert_holds(controller, expected)
    assert controller.order == len(expected.get("A", ()))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.json", "{", "not valid JSON"),
        ("k.json", "[]", "no controller"),
        ("k.json", '{"controller": null}', "no controller"),
        ("k.json", '{"controller": {}}', "D is missing"),
        ("k.json", '{"controller": {"d": [[1]]}}', "did you mean 'D'"),
        ("k.json", '{"controller": {"D": [[null]]}}', "numbers only"),
        ("k.json", '{"controller": {"D": [[1]], "A": [[1]]}}', "all of A, B and C"),
        ("k.mat", {"A": A, "B": B, "C": C}, "no matrix K.*A, B and C"),
        ("k.mat", SYSTEM, "holds an E"),
        ("k.xlsx", "1", "it reads"),
    ],
)
def test_bad_controllers_are_explained(write, name, content, message):
    assert_refused(read_controller, write(name, content), message)
