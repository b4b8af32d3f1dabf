"""MATLAB, HDF5, NumPy and PETSc files, and every format in every place where a file is named."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from format_support import SYSTEM, assert_holds, assert_refused, mat_element, petsc_bytes
from scipy import sparse

from lsopt.formats.controller_file import read_controller
from lsopt.formats.matrix_file import open_matrix_file
from lsopt.formats.problem_file import read_problem
from lsopt.model.matrices import dense

A, B, C, D, E = SYSTEM.values()


MATLAB = ["p.mat", "p7.mat", "p73.mat"]
LONE = ["m.npy", "m.mtx", "m.mtx.gz", "m.petsc", "m.petsc.gz", "m.txt", "m.csv", "m.tsv", "m.dat", "m.csv.gz"]


@pytest.mark.parametrize("name", [*MATLAB, "p4.mat", "p.h5", "p.npz", *LONE])
def test_each_format_is_a_problem_a_named_matrix_and_a_controller(write, name):
    path = write(name, A if name in LONE else {"matrix": A})
    assert_holds(read_problem(path).plant, {"A": A})
    assert_holds(read_controller(path), {"D": A})
    problem = read_problem(
        write("p.toml", f'plant = {{A = "{name}", B = "{name}"}}\ncontroller.start = "{name}"')
    )
    assert_holds(problem.plant, {"A": A, "B": A})
    assert_holds(problem.structure, {"start": A})


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize("store", [np.array, sparse.csc_array])
def test_a_struct_among_unrelated_variables(write, name, store):
    model = {key.lower(): store(M) for key, M in SYSTEM.items()} | {"notes": "plate"}
    path = write(name, {"t": np.ones((3, 1)), "options": {"tol": D}, "study": {"model": model}, "by": "me"})
    plant = read_problem(path).plant
    assert_holds(plant, SYSTEM)
    assert sparse.issparse(plant.A) == (store is not np.array)


@pytest.mark.parametrize("name", MATLAB)
def test_integer_logical_empty_and_zero_matrices(write, name):
    stored = {"A": A != 0, "B": B.astype(np.uint8), "C": sparse.csc_array((1, 2)), "E": np.zeros((0, 0))}
    plant = read_problem(write(name, stored)).plant
    assert_holds(plant, {"A": 1.0 * (A != 0), "B": B, "C": 0 * C})
    assert plant.E is None


@pytest.mark.parametrize("name", [*MATLAB, "p.h5"])
def test_toml_chooses_between_structs(write, name):
    assert_refused(read_problem, write(name, {"one": {"A": E}, "two": SYSTEM}), "one and two each hold A")
    text = f'[plant]\nfile = "{name}:two"\nA = "{name}:one"\nE = "{name}:two.A"\nC = "{name}:/two/C"'
    assert_holds(read_problem(write("p.toml", text)).plant, SYSTEM | {"A": E, "E": A})


def test_workspace_scalars_do_not_hide_a_struct(write):
    assert_holds(read_problem(write("p.mat", {"a": 3, "b": 4, "sys": SYSTEM})).plant, SYSTEM)
    assert_holds(read_controller(write("k.mat", {"k": 3, "design": {"K": C}})), {"D": C})
    assert_holds(read_problem(write("p.mat", {"a": A, "sys": {"A": E}})).plant, {"A": A})


@pytest.mark.parametrize("struct_name", ["K", "controller"])
def test_a_controller_in_a_struct(write, struct_name):
    matrices = {name: SYSTEM[name] for name in "ABCD"}
    assert_holds(read_controller(write("k.mat", {struct_name: matrices, "t": B})), matrices)


@pytest.mark.parametrize("spell", [str.upper, str.lower])
def test_b2_c2_and_d22_stand_in(write, spell):
    stored = {"A": A, "B1": E, "B2": B, "C1": A, "C2": C, "D22": D, "D": np.ones((3, 3))}
    plant = read_problem(write("p.mat", {spell(name): M for name, M in stored.items()})).plant
    assert_holds(plant, {"A": A, "B": B, "C": C, "D": D})
    assert_holds(plant.performance, {"B1": E, "C1": A})


def test_b2_c2_and_d22_give_way_to_b_and_c(write):
    plant = read_problem(write("p.mat", {"A": A, "B": B, "C": C, "B2": 2 * B, "C2": 2 * C, "D22": D})).plant
    assert_holds(plant, {"B": B, "C": C, "D": 0 * D})


def test_a_sampling_time_is_not_passed_over_in_silence(write):
    with pytest.warns(UserWarning, match="Ts = 0.1 is taken"):
        assert read_problem(write("p.mat", {"sys": SYSTEM | {"Ts": 0.1}})).plant.dt == 0.1


def test_an_ss_object_is_explained_and_does_not_hide_matrices(write):
    words = b"".join(mat_element(1, word) for word in (b"sys", b"MCOS", b"ss"))
    model = mat_element(14, mat_element(6, struct.pack("<II", 17, 0)) + words + mat_element(14, b""))
    whole = write("p.mat", SYSTEM).read_bytes()
    assert_holds(read_problem(write("p.mat", whole[:128] + model + whole[128:])).plant, SYSTEM)
    with h5py.File(write("p73.mat", {"sys": np.ones((1, 6), np.uint32), "#subsystem#": {}}), "r+") as file:
        file["sys"].attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=3)
        paths = write("p.mat", whole[:128] + model), Path(file.filename)
    for path in paths:
        for read in (read_problem, read_controller):
            assert_refused(read, path, r"MATLAB ss object.*dssdata\(sys\)")


@pytest.mark.parametrize(
    "name", ["testsparse_6.1_SOL2", "testmatrix_4.2c_SOL2", "teststruct_7.4_GLNX86", "testhdf5_7.4_GLNX86"]
)
def test_files_that_matlab_itself_wrote(name):
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / f"{name}.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test files")
    (variable,) = open_matrix_file(path).values()
    matrix = dense((variable.open()["doublefield"] if "struct" in name else variable).read())
    border = [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
    expected = {"tests": border, "testm": border, "testh": [np.arange(9) * np.pi / 4]}[name[:5]]
    np.testing.assert_allclose(matrix, [[2**0.5, np.e, np.pi]] if "struct" in name else expected)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("keys", [("shape", "format"), ("h5sparse_shape", "h5sparse_format"), None])
def test_sparse_hdf5_groups(write, layout, keys):
    M = sparse.coo_array(A).asformat(layout)
    parts = {key: getattr(M, key) for key in ("data", "indices", "indptr", "row", "col") if hasattr(M, key)}
    path = write(
        "p.h5", {"A": parts if keys else parts | {"shape": M.shape, "format": layout}, "B": B.ravel()}
    )
    with h5py.File(path, "r+") as file:
        file["A"].attrs.update(zip(keys, (M.shape, layout), strict=True) if keys else {})
    assert_holds(read_problem(path).plant, {"A": A, "B": B})


CSR = {"data": [1.0], "indices": [1], "indptr": [0, 1, 1], "shape": [2, 2], "format": "csr"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"A": CSR | {"format": ""}}, "by rows or by columns"),
        ({"A": CSR | {"shape": 2}}, "needs the attribute shape"),
        ({"A": CSR | {"indices": [2]}}, "count from 0"),
        ({"A": CSR | {"indices": [0.5]}}, "damaged"),
        ({"A": CSR | {"indptr": [0, 9, 0]}}, "damaged"),
        ({"A": "text"}, "numbers only"),
        ({"A": A.T, "B": B.T, "C": C.T}, "A too"),
        ({"A": A, "E": h5py.SoftLink("/A")}, "E is a link"),
    ],
)
def test_bad_hdf5_files_are_explained(write, content, message):
    assert_refused(read_problem, write("p.h5", content), message)


def test_hdf5_never_opens_another_file(write):
    other, raw = write("other.h5", {"A": A}), write("raw", A.tobytes())
    assert_refused(read_problem, write("p.h5", {"A": h5py.ExternalLink(str(other), "A")}), "is a link")
    layout = h5py.VirtualLayout(A.shape, float)
    layout[:] = h5py.VirtualSource(str(other), "A", A.shape)
    for create in (
        lambda file: file.create_virtual_dataset("A", layout),
        lambda file: file.create_dataset("A", A.shape, float, external=[(str(raw), 0, A.nbytes)]),
    ):
        with h5py.File(path := write("p.h5", {}), "r+") as file:
            create(file)
        assert_refused(read_problem, path, "other files")


def test_a_cycle_of_groups_ends(write):
    with h5py.File(path := write("p.h5", {"g": {}, "x": A}), "r+") as file:
        file["g/left"] = file["g/right"] = file["g"]
    assert_refused(read_problem, path, "A is missing")


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f8", ">c16"])
@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
@pytest.mark.parametrize("name", ["binaryoutput", "A.dat", "A.mat"])
def test_every_build_of_petsc(write, integer, scalar, store, name):
    matrix, vector = (petsc_bytes(M, integer, scalar) for M in (store(A), B.ravel()))
    assert_holds(read_problem(write(name, matrix)).plant, {"A": A})
    write(name, matrix + vector)
    plant = read_problem(write("p.toml", f'[plant]\nA = "{name}"\nB = "{name}:2"\nC = "{name}:2"')).plant
    assert_holds(plant, {"A": A, "B": B, "C": B.T})


@pytest.mark.backend
@pytest.mark.parametrize("layout", ["aij", "dense"])
def test_files_that_petsc_itself_wrote(tmp_path, layout):
    PETSc = pytest.importorskip("petsc4py.PETSc")
    K = np.array([[1, 0, -2.5], [0, 3, 0]])
    matrix = PETSc.Mat().createDense(K.shape, array=K.astype(PETSc.ScalarType), comm=PETSc.COMM_SELF)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "K.bin"), "w", comm=PETSc.COMM_SELF)
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    matrix.convert(layout).view(viewer)
    viewer.destroy()
    assert_holds(read_controller(tmp_path / "K.bin"), {"D": K})
