"""Cut and damaged files raise InputError, and nothing else."""

import json
from contextlib import suppress
from dataclasses import fields

import numpy as np
import pytest
from format_support import SYSTEM, assert_refused, write_file
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from lsopt.cli.main import main
from lsopt.formats.petsc_file import open_petsc
from lsopt.formats.problem_file import read_problem
from lsopt.formats.sdpa import parse_sdpa
from lsopt.formats.text_matrix import parse_text_matrix
from lsopt.model.actuators import Actuators
from lsopt.model.command import Command
from lsopt.model.controller import Structure
from lsopt.model.errors import InputError
from lsopt.model.spec import KINDS, Spec

A, B, C, D, E = SYSTEM.values()


SPARSE = sparse.csc_array(A)
FILES = {
    "p.mat": {"sys": {"A": SPARSE, "E": E}},
    "p7.mat": {"A": SPARSE},
    "p4.mat": {"A": SPARSE},
    "p73.mat": {"A": SPARSE},
    "p.h5": {"A": A},
    "p.npz": {"A": A},
    "p.npy": A,
    "p.petsc": SPARSE,
    "p.mtx": "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1.5000e+00\n2 1 2.5000e-11",
    "p.mtx.gz": SPARSE,
    "p.csv": "1.0000e+00,2.0000e+00\n3.0000e+00,4.0000e-11",
    "p.dat-s": "1\n1\n1\n1\n0 1 1 1 1.0000e+00\n1 1 1 1 2.5000e-11",
}

TABLES = {
    "[plant]": {"A": "[[0, 1], [-1, 0]]", "B": "[0, 1]", "C": "[[1, 0]]", "D": "0", "input_delay": "0"},
    "[[plant.delay]]": {"tau": "1", "A": "[[0, 1], [0, 0]]"},
    "[plant.actuators]": {"time_constant": "0.1"},
    "[controller]": {"order": "0", "max_gain": "10"},
    "[[spec]]": {"kind": '"abscissa"', "good": "-1", "bad": "0"},
    "[[command]]": {"name": '"step"', "control": "[1]"},
    "[family]": {"constant": "[[0, 1], [1, 0]]"},
    "[[family.term]]": {"variables": "[1]", "matrix": "[[1, 0], [0, 1]]"},
}
MORE_KEYS = {
    "[plant]": ["file", "E", "B1", "C1", "dt", "output_delay"],
    "[[plant.delay]]": [*"BCDH"],
    "[family]": ["objective", "cost", "start", "max_gain", "lower", "upper"],
} | {
    table: [field.name for field in fields(kind)]
    for table, kind in zip(list(TABLES)[2:6], (Actuators, Structure, Spec, Command), strict=True)
}
ATOMS = [
    "0",
    "1",
    "-1",
    "0.5",
    "1e308",
    "nan",
    "-inf",
    "9" * 30,
    "9" * 400,
    "true",
    "2020-01-01",
    "{}",
    "{a = 1}",
]
WORDS = ["", "x", ".", ":", "p.toml", "a.mat:b", "x" * 300, *KINDS]
VALUES = st.recursive(
    st.sampled_from(ATOMS) | st.sampled_from(WORDS).map(json.dumps),
    lambda inner: st.lists(inner, max_size=2).map(lambda items: f"[{', '.join(items)}]"),
    max_leaves=4,
)


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_exits_2(write, name, capsys):
    path = write(name, FILES[name])
    whole = path.read_bytes()
    read_problem(path)
    for length in range(len(whole) - 1, -1, -1 - len(whole) // 150):
        path.write_bytes(whole[:length])
        if name == "p.csv" and b"," not in whole[:length].rstrip(b","):  # One number is a matrix too.
            continue
        assert_refused(read_problem, path, None)
    path.write_bytes(whole[:-1])
    assert main(["spectrum", str(path)]) == 2
    assert name in capsys.readouterr().err


@pytest.mark.parametrize("name", [name for name in FILES if name not in ("p73.mat", "p.h5")])
@settings(max_examples=40)
@given(where=st.integers(0, 10**4), noise=st.binary(max_size=2))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, where, noise):
    path = write_file(tmp_path_factory.getbasetemp(), name, FILES[name])
    whole = path.read_bytes()
    where %= len(whole)
    path.write_bytes(whole[:where] + noise + whole[where + 1 :])
    with suppress(InputError):
        read_problem(path)


@settings(max_examples=300)
@given(st.text('0129 \t\n\n,;.-+eD"#%x[\xa0٣\x0b\x85\u2028', max_size=20))
def test_any_text_is_a_matrix_or_refused(text):
    with suppress(InputError):
        assert parse_text_matrix(text).read().size


@pytest.mark.parametrize("unit", [" ", "\n", " \n", "1", ",", '"', "a ", " #", "1 ", "#"])
@pytest.mark.parametrize("parse", [parse_text_matrix, parse_sdpa])
@pytest.mark.timeout(10)
def test_long_runs_take_linear_time(parse, unit):
    for text in (unit * 50_000 + "x", "1" + unit * 50_000 + "x"):
        with suppress(InputError):
            parse(text)


@settings(max_examples=200)
@given(st.sampled_from([1211216, 1211214]), st.lists(st.integers(-2, 3) | st.just(2**31 - 1), max_size=14))
def test_any_petsc_header_is_read_or_refused(class_number, integers):
    with suppress(InputError):
        for variable in open_petsc(np.array([class_number, *integers], ">i4").tobytes()).values():
            variable.read()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("table", TABLES)
@settings(max_examples=60)
@given(data=st.data())
def test_any_value_in_a_problem_file_is_read_or_refused(tmp_path_factory, table, data):
    names = ["[family]", "[[family.term]]"] if "family" in table else ["[plant]", table]
    keys = st.sampled_from([*TABLES[table], *MORE_KEYS.get(table, [])])
    tables = {name: TABLES[name] for name in names}
    tables[table] = TABLES[table] | data.draw(st.dictionaries(keys, VALUES, min_size=1, max_size=2))
    lines = [line for name, entries in tables.items() for line in (name, *map(" = ".join, entries.items()))]
    with suppress(InputError):
        read_problem(write_file(tmp_path_factory.getbasetemp(), "p.toml", "\n".join(lines)))
