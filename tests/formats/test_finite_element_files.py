"""Harwell-Boeing, Abaqus, Nastran, triplets and M-M.E.S.S.

pyYeti 1.4.7 wrote the op4 files in fixtures/nastran, and pyNastran 1.4.1 the punch files, from M, D and K
below. SciPy writes a Harwell-Boeing file. The other files follow their formats' descriptions.
"""

import gzip
import struct
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from format_support import assert_holds, assert_refused
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import io, sparse
from support import full

from lsopt import InputError, Plant, spectrum
from lsopt.formats.controller_file import read_controller
from lsopt.formats.problem_file import read_problem
from lsopt.formats.reading import Reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NASTRAN = Path(__file__).parents[1] / "fixtures" / "nastran"
K = 1e3 * np.array([[4, -1, 0, -0.5], [-1, 3, -1.25, 0], [0, -1.25, 5, -2], [-0.5, 0, -2, 6]])
M = np.diag([2, 0, 1.5, 0])  # Lumped, so without rotations.
D = np.array([[0, 0, 0.25, 0], [0, 0, 0, 0], [0, 0, 7, 0], [0, 0, 0, 0]])
FREEDOMS = ["7,1", "7,5", "30,1", "30,5"]

RSA = """\
Stiffness                                                               K
             6             1             1             3             1
RSA                        4             4             8             0
(5I2)           (8I1)           (1P,3D10.3)         (4F5.1)
F                          1             0
 1 4 6 8 9
12423344
 4.000D+03-1.000D+03-5.000D 02
 3.000+003 -12500.00 5.000E+03
-2.000D+03 6.000D+03
  1.0  0.0  0.0  0.0
"""


def abaqus(X, names=FREEDOMS):
    return "".join(f"{names[i]}, {names[j]}, {X[i, j]: .15e}\n" for i, j in zip(*np.nonzero(X), strict=True))


def triplets(X, base=1):
    return "".join(f"{i + base} {j + base} {X[i, j]}\n" for i, j in zip(*np.nonzero(X), strict=True))


def plant_of(write, **files):
    """Each keyword is a key of [plant], with a file's name and content."""
    for name, content in files.values():
        write(name.partition(":")[0], content)
    keys = "".join(f'{key} = "{name}"\n' for key, (name, _) in files.items())
    return read_problem(write("plant.toml", f"[plant]\n{keys}")).plant


def assert_structure(plant, *matrices, **outputs):
    wanted = Plant.second_order(*matrices, **outputs)
    assert_holds(plant, {name: full(getattr(wanted, name)) for name in "AEBC"})


def matrix_in(path):
    return full(read_problem(path).plant.A)


def stiffness_in(path):
    """Without the warning that the file has a mass too."""
    return full(read_problem(path, Reading()).plant.A)


@pytest.mark.parametrize("name", ["A.rua", "A.rb", "A.dat", "A"])
def test_harwell_boeing_as_scipy_writes_it(tmp_path, name):
    A = sparse.random(30, 30, 0.2, format="csc", random_state=0) - sparse.eye(30, format="csc")
    io.hb_write(tmp_path / name, A)
    assert_array_equal(matrix_in(tmp_path / name), A.toarray())


def test_a_symmetric_file_with_touching_fields_and_a_right_hand_side(write):
    assert_array_equal(matrix_in(write("K.rsa", RSA)), K)


@pytest.mark.parametrize(
    ("kind", "rest", "matrix"),
    [
        ("iza", "(1I3)\n 1 2 2\n 2\n  7\n", [[0, -7], [7, 0]]),
        ("psa", "\n 1 2 2\n 2\n", [[0, 1], [1, 0]]),
        ("cha", "(2F4.1)\n 1 2 2\n 2\n 1.5 0.0\n", [[0, 1.5], [1.5, 0]]),
    ],
)
def test_the_types_of_rutherford_boeing(write, kind, rest, matrix):
    assert_array_equal(matrix_in(write("A.rb", f"\n 3 1 1 1\n{kind} 2 2 1 0\n(3I2) (3I2) {rest}")), matrix)


@pytest.mark.parametrize("path", sorted(NASTRAN.iterdir()), ids=lambda path: path.name)
def test_nastran_files_of_other_tools(path):
    assert_structure(read_problem(path).plant, M, D, K)
    with pytest.warns(UserWarning, match="MAA"):
        assert_array_equal(matrix_in(f"{path}:KAA{'X' * (path.suffix == '.pch')}"), K)


@pytest.mark.parametrize(("integer", "real"), [("i", "f"), ("q", "d")])
def test_op4_in_single_precision_with_one_triangle(write, integer, real):
    def record(layout, *fields):
        data = struct.pack(f"<{layout}", *fields)
        return (mark := struct.pack("<i", len(data))) + data + mark

    name = b"K".ljust(2 * struct.calcsize(integer))
    data = record(f"4{integer}{len(name)}s", 4, 4, 6, 1, name)
    for j in range(4):
        data += record(f"3{integer}{4 - j}{real}", j + 1, j + 1, 4 - j, *K[j:, j])
    path = write("K.op4", data + record(f"3{integer}{real}", 5, 1, 1, 1))
    assert_array_equal(matrix_in(f"{path}:K"), K)


def test_a_punch_file_in_free_fields_with_forces_and_a_damper_of_its_own(write):
    forces = "$ Two inputs\nGRID,7\nDMIG,P,0,9,1,,,,2\nDMIG,P,2,0,,30,1,1.5+1\n,7,5,-2.-1\n"
    damper = "dmig,damper,0,6,1\ndmig,damper,30,5,,30,5,3.\n"
    model = (NASTRAN / "large.pch").read_text()
    plant = plant_of(write, file=("m.pch", model), B=("p.pch", forces), damping=("d.pch", damper))
    assert_structure(plant, M, np.diag([0, 0, 0, 3]), K, [[0, 0], [0, -0.2], [0, 15], [0, 0]])
    with pytest.warns(UserWarning, match="K2GG is ignored"):
        read_problem(write("more.pch", model + damper.replace("damper", "K2GG")))


def test_abaqus_matrices_share_one_numbering(write):
    plant = plant_of(
        write,
        mass=("MASS1.mtx", abaqus(M)),
        stiffness=("STIF1.mtx", abaqus(np.tril(K))),
        damping=("DMPV1.mtx:general", abaqus(D)),
        B=("LOAD1.mtx", "** Assembled nodal loads\n*CLOAD, REAL\n30, 1, 2.5\n"),
        position=("tip.mtx", "1,1, 30,5, 1\n2,1, 7,1, -1\n"),
    )
    assert_structure(plant, M, D, K, [0, 0, 2.5, 0], Cp=[[0, 0, 0, 1], [-1, 0, 0, 0]])
    with pytest.raises(InputError, match="degree of freedom 2 of node 30, which the plant does not have"):
        plant_of(write, A=("K.mtx", abaqus(K)), B=("B.mtx", "*CLOAD\n30, 2, 1\n"))


def test_a_triangle_need_not_follow_the_order_of_the_nodes(write):
    order = [2, 3, 0, 1]  # The internal node -1 is written last.
    text = abaqus(np.tril(K), ["5,1", "5,2", "-1,1", "-1,2"])
    assert_array_equal(matrix_in(write("K.mtx", text)), K[np.ix_(order, order)])
    assert_array_equal(matrix_in(write("K.mtx", abaqus(K + D))), K + D)


@pytest.mark.parametrize("written", [abaqus, triplets])
def test_what_abaqus_holds_by_a_penalty_is_left_out(write, written):
    B = np.arange(4.0)[:, None]
    plant = plant_of(
        write,
        mass=("M.mtx", written(M)),
        stiffness=("K.mtx", written(K + np.diag([0, 1e36, 0, 1e36]))),
        B=("B.csv", B),
        position=("C.csv", B.T + 0.5),
    )
    assert_structure(plant, M[::2, ::2], 0, K[::2, ::2], B[::2], Cp=B[::2].T + 0.5)


@pytest.mark.parametrize("base", [0, 1])
def test_triplets_share_their_order_and_their_base(write, base):
    damper, B = np.diag([0, 1, 2, 3]), np.array([[0], [0], [2.0], [0]])
    with pytest.warns(UserWarning) as caught:
        plant = plant_of(
            write,
            mass=("M.txt", triplets(M, base)),
            damping=("D.txt", triplets(damper, base)),
            stiffness=("K.txt", triplets(np.triu(K), base)),
            B=("B.txt", triplets(B, base)),
            velocity=("C.txt", triplets(B.T, base)),
        )
    assert_structure(plant, M, damper, K, B, Cv=B.T)
    assert any("stiffness has one triangle and is taken to be symmetric" in str(w.message) for w in caught)


def test_a_triangle_of_triplets_is_ambiguous(write):
    path = write("A.txt", "1 1 -2\n2 2 -3\n3 3 -4\n1 2 1\n")
    A = np.array([[-2, 1, 0], [0, -3, 0], [0, 0, -4]])
    with pytest.warns(UserWarning) as caught:
        assert_array_equal(matrix_in(path), A)
    assert "triplets" in str(caught[0].message) and "may be symmetric" in str(caught[1].message)
    assert_array_equal(matrix_in(f"{path}:general"), A)
    assert_array_equal(matrix_in(f"{path}:symmetric"), A + np.triu(A, 1).T)
    with pytest.raises(InputError, match="damping has one triangle and another matrix has both"):
        plant_of(
            write,
            mass=("M.mtx", triplets(M)),
            damping=("D.mtx", triplets(D)),
            stiffness=("K.mtx", triplets(K)),
        )


def test_three_rows_of_triplets_are_ambiguous(write):
    path, rows = write("A.txt", "1 1 -2\n2 2 -3\n3 3 -4\n"), [[1, 1, -2], [2, 2, -3], [3, 3, -4]]
    with pytest.warns(UserWarning, match="taken for a dense matrix, but its rows may be triplets"):
        assert_array_equal(matrix_in(path), rows)
    assert_array_equal(matrix_in(f"{path}:dense"), rows)
    assert_array_equal(matrix_in(f"{path}:general"), np.diag([-2, -3, -4]))
    assert_array_equal(read_controller(path).D, rows)


@given(st.lists(st.integers(0, 3), min_size=21, max_size=21))
def test_dense_text_that_fits_stays_dense(tmp_path_factory, numbers):
    folder, X = tmp_path_factory.mktemp("dense"), np.reshape(numbers, (7, 3)).astype(float)
    parts = {"A": X[:3], "B": X[3:6], "C": X[6:]}
    for name, part in parts.items():
        np.savetxt(folder / f"{name}.txt", part, "%d")
    (folder / "p.toml").write_text('[plant]\nA = "A.txt"\nB = "B.txt"\nC = "C.txt"\n')
    with warnings.catch_warnings(action="ignore"):
        assert_holds(read_problem(folder / "p.toml").plant, parts)


def test_triplets_add_up_and_may_state_their_size(write):
    assert_array_equal(matrix_in(write("A.mtx", "1 1 1\n1 1 2\n2 2 0\n")), [[3, 0], [0, 0]])
    with pytest.warns(UserWarning, match="after a line of sizes"):
        assert_array_equal(matrix_in(write("A.txt", "2 2 1\n1 1 5\n")), [[5, 0], [0, 0]])


def test_the_terms_of_a_family_share_their_order(write):
    write("F0.mtx", triplets(K))
    write("F1.mtx", "2 2 1.0\n")
    text = '[family]\nconstant = "F0.mtx"\n[[family.term]]\nvariables = [1]\nmatrix = "F1.mtx"\n'
    assert_array_equal(
        full(read_problem(write("f.toml", text)).matrix(np.ones(1))), K + np.diag([0, 1, 0, 0])
    )


TEXTS = {
    "K.rsa": RSA,
    "K.mtx": abaqus(np.tril(K)),
    "K.txt:general": triplets(K),
    "K.op4:KAA": (NASTRAN / "bigmat-text.op4").read_text(),
    "K.pch:KAAX": (NASTRAN / "small.pch").read_text(),
}


@pytest.mark.parametrize("reference", TEXTS)
def test_encodings_line_ends_and_gzip(write, reference):
    name, colon, variable = reference.partition(":")
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for end in ("\n", "\r\n", "\r", "  \n\n"):
            data = TEXTS[reference].replace("\n", end).encode(encoding)
            assert_array_equal(stiffness_in(f"{write(name, data)}{colon}{variable}"), K)
    (packed := write(name, data).with_name(f"{name}.gz")).write_bytes(gzip.compress(data))
    assert_array_equal(stiffness_in(f"{packed}{colon}{variable}"), K)


@pytest.mark.parametrize("name", ["K.rsa", "nonbigmat-text.op4", "bigmat-big.op4"])
def test_no_cut_changes_a_matrix_unnoticed(write, name):
    data = RSA.encode() if name == "K.rsa" else (NASTRAN / name).read_bytes()
    for size in range(0, min(len(data), 500), 3):
        with suppress(InputError):
            assert_array_equal(stiffness_in(f"{write(name, data[:size])}{':KAA' * (name != 'K.rsa')}"), K)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("K.rsa", RSA.replace("RSA", "RSE"), "element matrices"),
        ("K.rsa", RSA.replace("12423344", "12423345"), "from 1 to 4"),
        ("K.rsa", RSA.replace("-12500.00", "  -125000"), "no decimal point"),
        ("K.rsa", RSA.replace("5.000E+03", "*********"), "not a number"),
        ("K.rsa", RSA.replace("      8   ", " 9999999999999 "), "above the limit"),
        ("K.mtx", "*USER ELEMENT, NODES=2\n*MATRIX,TYPE=STIFFNESS\n1.0\n", "FORMAT=MATRIX INPUT"),
        ("K.mtx", "1,1, 1,1, 2.0\n2,1, 1,1, 2,5\n", "line 2 must hold 5 numbers"),
        ("K.mtx", "1,1.5, 1,1, 2.0\n", "not a node and a degree of freedom"),
        ("K.txt", "1 1 1\n2 2 1\n4 4 1\n5 5 1\n", "4×3, but must be square; as triplets"),
        ("K.pch", "GRID,1\n", "no DMIG cards"),
        ("K.pch", "DMIG,S,1,1,,1,1,2.\n", "no header card"),
        ("K.pch", "DMIG,S,0,6,1\nDMIG,S,1,1,,2,1,2.\nDMIG,S,2,1,,1,1,2.\n", "mirror image"),
        ("K.pch", "DMIG,S,0,6,3\nDMIG,S,1,1,,1,1,2.,1.\n", "complex"),
        ("K.op4", "1 2\n3 4 x\n", "line 1 must begin a matrix"),
    ],
)
def test_refusals(write, name, text, message):
    assert_refused(read_problem, write(name, text), message)


FIRST_ORDER = {
    "A_": np.diag([-1.0, -3]),
    "E_": np.diag([1.0, -1]),
    "B": np.ones((2, 1)),
    "C": np.ones((1, 2)),
}


@pytest.mark.parametrize("name", ["eqn.mat", "eqn73.mat"])
def test_the_first_order_equation_of_mess(write, name):
    assert spectrum(write(name, {"eqn": FIRST_ORDER})).abscissa == pytest.approx(3)
    assert spectrum(
        f"{write(name, {'eqn': FIRST_ORDER | {'haveE': np.eye(1)}})}:eqn"
    ).abscissa == pytest.approx(3)
    with pytest.warns(UserWarning, match="haveE is 0"):
        assert spectrum(
            write(name, {"eqn": FIRST_ORDER | {"haveE": 0 * np.eye(1)}})
        ).abscissa == pytest.approx(-1)
    assert_refused(read_problem, write(name, {"eqn": FIRST_ORDER | {"haveUV": np.eye(1)}}), "haveUV")


@pytest.mark.parametrize("half", [0, 1])
def test_the_second_order_equation_of_mess(write, half):
    forces, C = np.arange(4.0)[:, None], np.arange(8.0)[None]
    eqn = {"M_": M, "E_": D, "K_": K, "B": np.kron(np.eye(2)[:, [half]], forces), "C": C, "haveE": 1}
    plant = read_problem(write("eqn.mat", {"eqn": eqn})).plant
    assert_structure(plant, M, D, K, forces, Cp=C[:, :4], Cv=C[:, 4:])
    assert_refused(read_problem, write("eqn.mat", {"eqn": eqn | {"B": C.T}}), "both halves")
    assert_refused(read_problem, write("eqn.mat", {"eqn": eqn | {"G_": forces.T}}), "G_ constrains")


def test_a_damping_beside_its_first_order_form_is_no_feedthrough(write):
    plant = {"A": -np.eye(8), "B": np.ones((8, 1)), "C": np.ones((2, 8))}
    assert_holds(
        read_problem(write("p.mat", plant | {"M": M, "D": D, "K": K})).plant, plant | {"D": np.zeros((2, 1))}
    )
