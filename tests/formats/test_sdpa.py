"""SDPA files: what is read, what is refused, and SDPLIB's published optima."""

import json
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsopt
from lsopt.cli.main import main
from lsopt.formats.sdpa import parse_sdpa
from lsopt.model.matrices import dense

# Minimize x + y such that [[x, 2000], [2000, y]] ⪰ 0 and y ≥ 4000. The minimum is 5000, at x = 1000.
PROGRAM = """" an example
2 = mDIM
2 = nBLOCK
{2, -1}
1.0 +1.0
0 1 1 2 -2.0e3
0 2 1 1 4.0D+03
1 1 1 1 1
2 1 2 2 1.
2 2 1 1 1
"""


def matrices_of(family):
    return np.array([dense(family.constant), *(dense(term.matrix) for term in family.terms)])


def test_the_command_solves_a_file_whose_variables_exceed_1000(tmp_path, capsys):
    (tmp_path / "p.dat-s").write_text(PROGRAM, encoding="utf-16")
    assert main(["solve", str(tmp_path / "p.dat-s"), "--json", "--out", str(tmp_path / "run")]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["value"] == pytest.approx(5000, rel=1e-7)
    assert result["x"] == pytest.approx([1000, 4000], rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 = mDIM", "999999999999", "line 2: the number of variables"),
        ("2 = mDIM", "2.5", "line 2: expected a whole number"),
        ("2 = nBLOCK", "-2", "line 3: the number of blocks"),
        ("{2, -1}", "{2, 0}", "line 4: block 2 has the size 0"),
        ("{2, -1}", "2 -99999999999", "line 4: the sum of the block sizes"),
        ("1.0 +1.0", "1,5 1", "line 5: expected 2 for the costs"),
        ("1.0 +1.0", "1.0", "line 6: expected 2 for the costs"),
        ("-2.0e3", "nan", "line 6: expected a finite number"),
        ("-2.0e3", "1e999", "line 6: expected a finite number"),
        ("-2.0e3", "-2,5", "line 6: an entry has five numbers"),
        ("1 1 1 1 1", "3 1 1 1 1", "line 8: the matrix number"),
        ("1 1 1 1 1", "1 3 1 1 1", "line 8: the block number"),
        ("1 1 1 1 1", "1 1 0 1 1", "line 8: a row of block 1"),
        ("1 1 1 1 1", "1 1 1 3 1", "line 8: a column of block 1"),
        ("{2, -1}", "-2 -1", "line 6: block 1 is diagonal"),
        ("1 1 1 1 1", "0 1 2 1 5", "line 8: line 6 has this entry"),
        ("2 2 1 1 1", "*INTEGER", "line 10: lsopt does not support"),
    ],
)
def test_a_malformed_file_is_refused_with_its_line(old, new, message):
    with pytest.raises(lsopt.InputError, match=re.escape(message)):
        parse_sdpa(PROGRAM.replace(old, new))


def test_a_file_cut_before_its_last_matrix_is_refused():
    for length in range(PROGRAM.index("2 1 2 2 1.") + len("2 1 2 2 ") + 1):
        with pytest.raises(lsopt.InputError):
            parse_sdpa(PROGRAM[:length])


@given(st.integers(0, 2**32))
def test_a_written_program_is_read_back(seed):
    random = np.random.default_rng(seed)
    sizes, cost = random.choice([-3, -1, 1, 2, 4], random.integers(1, 4)), random.normal(size=3)
    ends, lines = np.abs(sizes).cumsum(), []
    F = np.zeros((4, ends[-1], ends[-1]))
    for block, size in enumerate(sizes):
        first = ends[block] - abs(size)
        for k, i, j in np.ndindex(4, abs(size), abs(size)):
            if i == j or (size > 0 and i < j and random.random() < 0.5):
                F[k, first + i, first + j] = F[k, first + j, first + i] = value = float(random.normal())
                row, column = random.permutation([i + 1, j + 1])
                lines.append(f"{k} {block + 1} {row} {column} {value!r}")
    header = ["3", str(sizes.size), " ".join(map(str, sizes)), ",".join(map(repr, cost.tolist()))]
    family = parse_sdpa("\n".join([*header, *random.permutation(lines)]))
    assert np.array_equal(matrices_of(family), [F[0], *-F[1:]])
    assert np.array_equal(family.cost, cost)


@settings(max_examples=200)
@given(st.integers(0, len(PROGRAM)), st.integers(0, 4), st.text('0129 -+.eD,{}"*=\n\t\xa0٣x', max_size=5))
def test_a_damaged_file_is_read_or_refused(place, removed, inserted):
    with suppress(lsopt.InputError):
        parse_sdpa(PROGRAM[:place] + inserted + PROGRAM[place + removed :])


@pytest.mark.parametrize(
    ("name", "status", "optimum"),
    [
        ("control1", "converged", 17.78463),
        ("hinf1", "converged", 2.0326),
        ("truss3", "converged", -9.109996),
        ("mcp100", "converged", 226.1574),
        ("infp1", "infeasible", None),
        ("infd1", "unbounded", None),
    ],
)
def test_sdplib(data, name, status, optimum):
    result = lsopt.solve(data / "sdplib" / f"{name}.dat-s")
    assert result.status == status
    assert optimum is None or result.value == pytest.approx(optimum, rel=1e-4)
