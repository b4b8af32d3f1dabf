"""Structures in matrix files, in TOML files and in Python, against their own transfer functions and roots."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from lsopt import Delay, InputError, Performance, Plant, evaluate, spectrum, stabilize
from lsopt.eigen.second_order import kinematics_of
from lsopt.formats.problem_file import read_problem
from lsopt.formats.reading import Reading
from lsopt.model.matrices import dense

M = 40 * np.array([[2.0, 0.5, 0], [0.5, 3, 0], [0, 0, 1]])
K = 90 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
D = np.array([[3.0, 1, 0], [-1, 2, 0], [0, 0, 4]])
B, CP, CV = (
    np.array([[0.0], [1], [2]]),
    np.array([[1.0, 0, 0], [0, 0, 2]]),
    np.array([[0.0, 1, 0], [0, 0, 3]]),
)
FILE = {"M": M, "D": D, "K": K, "B": B, "Cp": CP, "Cv": CV}
TABLE = {"mass": M, "damping": D, "stiffness": K, "B": B, "position": CP, "velocity": CV}
S = 0.3 + 1.1j


def response(M=M, D=D, K=K, B=B, Cp=CP, Cv=CV):
    return (Cp + S * Cv) @ np.linalg.solve(S**2 * M + S * D + K, B)


def transfer(plant):
    pencil, B, C = S * dense(plant.E) - dense(plant.A), plant.B + 0j, plant.C + 0j
    for delay in plant.delays:
        H, A, B1, C1 = (0 if X is None else dense(X) for X in (delay.H, delay.A, delay.B, delay.C))
        lag = np.exp(-S * delay.tau)
        pencil, B, C = pencil + lag * (S * H - A), B + lag * B1, C + lag * C1
    return C @ np.linalg.solve(pencil, B) + plant.D


def toml(header="[plant]", **keys):
    lines = [f"{key} = {json.dumps(np.asarray(value).tolist())}" for key, value in keys.items()]
    return "\n".join([header, *lines, ""])


def without(content, *names):
    return {name: value for name, value in content.items() if name not in names}


def read(path):
    plant = read_problem(path, reading := Reading()).plant
    return plant, " ".join(reading.warnings)


@pytest.mark.parametrize("file", ["s.mat", "s4.mat", "s73.mat", "s.npz", "s.h5"])
def test_a_matrix_file_is_a_structure(write, file):
    plant, warned = read(write(file, FILE))
    assert transfer(plant) == pytest.approx(response()) and not warned
    assert len(kinematics_of(plant.A, plant.E).positions) == 3


@pytest.mark.parametrize(
    ("content", "expected", "words"),
    [
        ({name.lower(): X for name, X in FILE.items()}, response(), ""),
        ({name.upper(): sparse.csc_array(X) for name, X in TABLE.items()}, response(), ""),
        ({"model": FILE, "k": 3}, response(), ""),
        (FILE | {"m": 2, "k": 7, "a": 0.3, "E": 2e11, "dt": 0.01, "nu": 0.3, "title": "rig"}, response(), ""),
        (FILE | {"A": [], "I": np.eye(3), "alpha": 0.1}, response(), ""),
        (without(FILE, "K") | {"Stiffness_Matrix": K, "K": 5}, response(), ""),
        (without(FILE, "Cp"), response(Cp=0), ""),
        (without(FILE, "D") | {"d": 0.2}, response(D=0), ""),
        (FILE | {"M": [1.0, 2, 3], "D": 0}, response(M=np.diag([1, 2, 3]), D=0), ""),
        (FILE | {"rayleigh": [0.1, 0.2]}, response(D=D + 0.1 * M + 0.2 * K), ""),
        (without(FILE, "Cp", "Cv") | {"C": np.hstack([CP, CV])}, response(), ""),
        (without(FILE, "Cp", "Cv") | {"C": CP}, response(Cv=0), "C is taken to measure positions"),
        (without(FILE, "D") | {"C": D}, response(), "C is taken for the damping"),
        (without(FILE, "D") | {"E": D}, response(), "E is taken for the damping"),
        (FILE | {"E": D, "D": [[1], [2]]}, response() + np.array([[1], [2]]), "E is taken for the damping"),
        (FILE | {"G": D - D.T}, response(), "G is ignored"),
        (FILE | {"E": 2 * D}, response(), "E is ignored"),
        (FILE | {"InputDelay": 0.1}, response(), "InputDelay is ignored"),
        (without(FILE, "D") | {"alpha": 0.1, "beta": 0.2}, response(D=0), "alpha and beta are ignored"),
    ],
)
def test_the_names_in_a_matrix_file(write, content, expected, words):
    plant, warned = read(write("s.mat", content))
    assert transfer(plant) == pytest.approx(expected) and plant.dt is None
    assert words in warned and bool(words) == bool(warned)


@pytest.mark.parametrize(
    ("keys", "expected", "words"),
    [
        (TABLE, response(), ""),
        (TABLE | {"rayleigh": [0.1, 0.2]}, response(D=D + 0.1 * M + 0.2 * K), ""),
        (without(TABLE, "damping", "position") | {"rayleigh": [1, 0]}, response(D=M, Cp=0), ""),
        (TABLE | {"D": [[1], [2]]}, response() + np.array([[1], [2]]), ""),
        (dict.fromkeys(TABLE, "s.mat"), response(), ""),
        (TABLE | {"mass": "M.mtx", "velocity": "sensors.csv", "stiffness": "s.mat:K"}, response(), ""),
        ({"file": "s.mat", "damping": 0, "mass": 2 * M, "dt": 0}, response(M=2 * M, D=0), ""),
        ({"file": "s.mat", "rayleigh": [0, 1]}, response(D=D + K), ""),
        ({"file": "rest.mat", "mass": M, "stiffness": K}, response(), ""),
        (dict.fromkeys(without(TABLE, "damping"), "s.mat"), response(D=0), "D is ignored"),
    ],
)
def test_the_keys_of_a_toml_file(write, keys, expected, words):
    for name, content in {
        "s.mat": FILE,
        "rest.mat": without(FILE, *"MK"),
        "M.mtx": M,
        "sensors.csv": CV,
    }.items():
        write(name, content)
    plant, warned = read(write("s.toml", toml(**keys)))
    assert transfer(plant) == pytest.approx(expected)
    assert words in warned and bool(words) == bool(warned)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FILE | {"M": np.eye(2)}, "mass M is 2×2, but must be 3×3"),
        (FILE | {"D": 0.1}, "damping D is 1×1"),
        (FILE | {"K": CP}, "stiffness K is 2×3"),
        (FILE | {"B": np.ones((6, 1))}, "B is 6×1, but must be 3×1"),
        (FILE | {"Cv": CV[:1]}, "their terms are added"),
        (without(FILE, "D", "Cp", "Cv") | {"C": D}, "damping or the outputs"),
        (without(FILE, "M") | {"m": M, "mass": 2 * M}, "m and mass could each be M"),
        (without(FILE, "M"), "no structure's M and K"),
        ({"left": FILE, "right": FILE}, "left and right each hold stiffness"),
        (toml(**TABLE, A=K), "mixes two forms"),
        (toml(**TABLE, C=CP), "position and velocity"),
        (toml(file="s.mat", E=M), "mixes two forms"),
        (toml(file="first.mat", rayleigh=[1, 1]), "first-order plant"),
        (toml(stiffness=K), "needs its mass"),
        (toml(M=M, K=K), "did you mean 'mass'"),
        (toml(mass=M, stiffness=K, D=D), "call that damping"),
        (toml(**TABLE, rayleigh=[1]), "two numbers"),
        (toml(**TABLE, rayleigh="ab"), "two numbers"),
        (toml(**TABLE, dt=0.1), "continuous time"),
        (toml(A=K) + toml("[[plant.delay]]", tau=1, stiffness=K), "not given as a structure"),
        (toml(**TABLE) + toml("[[plant.delay]]", tau=1, stiffness=K, A=K), "mixes two forms"),
        (toml(**TABLE) + toml("[[plant.delay]]", tau=1, stiffness=np.eye(2)), "at tau = 1"),
    ],
)
def test_a_refusal_names_its_cause(write, content, message):
    write("s.mat", FILE), write("first.mat", {"A": K})
    with pytest.raises(InputError, match=message):
        read_problem(write("p.toml" if isinstance(content, str) else "p.mat", content))


def test_a_damping_beside_a_is_no_feedthrough_in_silence(write):
    workspace = {"A": -np.eye(6), "B": np.ones((6, 3)), "C": np.ones((3, 6)), "M": M, "D": D, "K": K}
    assert "if it is their damping" in read(write("p.mat", workspace))[1]
    assert not read(write("p.mat", without(workspace, "D")))[1]


def test_delayed_terms_have_the_signs_of_the_plants(write):
    plant, _ = read(
        write(
            "s.toml", toml(**TABLE) + toml("[[plant.delay]]", tau=0.5, **{k: X / 4 for k, X in TABLE.items()})
        )
    )
    assert transfer(plant) == pytest.approx((1 + np.exp(-0.5 * S) / 4) * response())


@given(st.integers(0, 2**32), st.integers(-9, 9))
def test_matrices_for_freedoms_and_for_states_agree(seed, decade):
    A1, unit = np.random.default_rng(seed).normal(size=(3, 3)), 10.0**decade
    zero, lag = np.zeros((3, 3)), np.exp(-S)

    def delayed(A):
        return transfer(Plant.second_order(unit * M, unit * D, unit * K, unit * B, Cp=CP, delays=Delay(1, A)))

    expected = response(K=K - lag * A1, Cv=0)
    assert delayed(unit * A1) == pytest.approx(expected)
    assert delayed(unit * np.block([[zero, zero], [A1, zero]])) == pytest.approx(expected)
    # q' = v + q(t − 1) makes v = (s − lag) q.
    expected = CP @ np.linalg.solve((S * M + D) * (S - lag) + K, B)
    assert delayed(linalg.block_diag(np.eye(3), zero)) == pytest.approx(expected)


@pytest.mark.parametrize(("C1", "square"), [([[1]], 1 / (2 * 3 * 50)), ([[0, 1]], 1 / (2 * 3 * 8))])
def test_the_h2_norm_of_an_oscillator(write, C1, square):
    path = write("s.toml", toml(mass=8, damping=3, stiffness=50, B1=[[1]], C1=C1))
    plant = Plant.second_order(8, 3, 50, performance=Performance([1], C1))
    assert [evaluate(own, objective="h2").value ** 2 for own in (path, plant)] == pytest.approx([square] * 2)


def test_a_massless_node_is_condensed(write):
    found = spectrum(
        write("s.mat", {"M": np.diag([2.0, 0]), "D": np.diag([1.0, 0]), "K": [[5, -2], [-2, 4]]})
    )
    assert np.sort_complex(found.eigenvalues) == pytest.approx(np.sort_complex(np.roots([2, 1, 4])))


def test_a_free_structure_has_zero_modes(write):
    free = toml(mass=[1, 1], stiffness=[[2, -2], [-2, 2]], rayleigh=[0, 0.1], zero_modes=2)
    assert read(write("s.toml", free))[0].zero_modes == 2


def test_one_gain_damps_several_structures(write):
    tables = [toml("[[plant]]", mass=m, stiffness=4, damping=-0.5, B=1, velocity=1) for m in (1, 2)]
    result = stabilize(write("s.toml", "".join(tables)), starts=1)
    gain = result.controller.D.item()
    assert result.abscissa == pytest.approx(
        max(np.roots([m, -0.5 - gain, 4]).real.max() for m in (1, 2)), abs=1e-5
    )
    assert result.abscissa < -1


def test_the_two_forms_of_outputs_do_not_mix():
    with pytest.raises(InputError, match="or else as position"):
        Plant.second_order(M, D, K, B, Cp=CP, velocity=CV)
