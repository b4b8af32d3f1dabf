"""Text matrices as people save them, and the ones that could be read in two ways."""

import numpy as np
import pytest
from format_support import SYSTEM, assert_holds, assert_refused
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from lsopt.formats.controller_file import read_controller
from lsopt.formats.problem_file import read_problem
from lsopt.formats.text_matrix import parse_text_matrix

A, B, C, D, E = SYSTEM.values()


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5\n-2 .25",
        "  0.0D+00   1.5d0\r\n\r\n -2.D0 \t 2.5D-1 \r\n\x1a",
        "\ufeff0, 1.5\n-2,\t0.25\n",
        "sep=;\n0;1,5\n;\n-2;0,25;\n",
        "0;1.5\n−2;0.25\n",
        "0\t1,5\n-2\t2,5E-01\n",
        "0 1,5\n-2 0,25\n",
        '"0","1,5"\n"-2","0,25"\n',
        "State matrix of run 3, in SI units\n\nx1,x2\n0,1.5\n,\n-2,0.25\n",
        ",,\n,0,1.5,\n,-2,0.25,\n",
        "% 2 2\n0 1.5;  % position\n# 7 7\n-2 0.25; # speed\n",
        "# Created by Octave\n# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 0 1.5\n -2 0.25\n",
        "%%MatrixMarket matrix array real general\n2 2\n0\n-2\n1.5\n.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_spellings_of_one_matrix(write, text, encoding):
    assert_holds(read_problem(write("A.txt", text.encode(encoding))).plant, {"A": A})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3\n", "2 in line 1, but 1 in line 2"),
        ("1,,3\n4,5,6\n", "line 1 has an empty cell in column 2"),
        (",1.5\n2,\n", "empty cell"),
        ("1\t\n\t2\n", "empty cell"),
        (",5\n,25\n", "part of a number"),
        ("\u200b1\n2\n", "may be a title or a row"),
        ("1\t\t3\n4\t5\t\n", "empty cell"),
        ("1 2\nB\n3 4\n", "line 2 has 'B'"),
        ("l 2\n3 4\n", "line 1.*may be a title or a row"),
        ("A = 1 2\n3 4\n", "may be a title or a row"),
        ("[1 2\n3 4]\n", r"line 1 has '\[1'"),
        ("1+2i 3\n4 5\n", "line 1 has '1.2i'"),
        ("–1 –2\n3 4\n", "line 1 has '–1'"),
        ("#N/A,1\n2,3\n", "line 1 has '#N/A'"),
        ("u\nn/a\n2\n", "line 2 has 'n/a'"),
        ('u\n""\n2\n', "line 2 has an empty cell"),
        ("not known,1,x\n2,3,4\n", "may be a title or a row"),
        ("NA NA\n2 3\n", "line 1 has 'NA'"),
        ("1;5 %\n2;6 %\n", "'5 %'"),
        ("1_0 2\n", "'1_0'"),
        ("1.0-100 2\n", "'1.0-100'"),
        ("1\xa0234 5\n", "line 1 has"),
        ("1 234,5;6\n", "line 1 has '1 234"),
        ("1.234,5;6\n", "one kind of decimal mark"),
        ("1.234;5\n", "decimals or thousands"),
        ('"1,234",5\n', "decimals or thousands"),
        ("1,234\t5\n", "decimals or thousands"),
        ("1,05\n2,5\n", "part of a number"),
        ('"1 2\n', "quotation mark"),
        ("x1 1 2\nx2 3 4\n", "without names for its rows"),
        ("nan 1\n", "NaN"),
        ("# type: matrix\n1 2\n# type: matrix\n3 4\n", "Octave"),
        ("1.250000e+00 -3.000000e-1", "truncated"),
    ],
)
def test_what_could_be_misread_is_refused(write, text, message):
    assert_refused(read_controller, write("K.csv", text), message)


@pytest.mark.parametrize(
    ("part", "text", "message"),
    [
        ("B", "0,5\n1,25\n", "one with a decimal comma"),
        ("B", "index,u\n0,0.5\n1,1.25\n", "may number the rows"),
        ("B", "u1,u2,u3\n0.5,1\n2,3\n", "names more columns"),
        ("C", "0,1\n0.5,1.25\n", "may number the columns"),
    ],
)
def test_a_doubt_counts_only_where_no_shape_settles_it(write, part, text, message):
    path = write("m.csv", text)
    assert_refused(read_problem, write("p.toml", f'[plant]\nA = "m.csv"\n{part} = "m.csv"'), message)
    assert_holds(read_problem(path).plant, {"A": np.loadtxt(text.split()[-2:], delimiter=",")})


@settings(max_examples=100)
@given(
    M=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,", " ,"]),
    exponent=st.sampled_from("eEdD"),
    title=st.sampled_from(["", "Gains\n", "# 1 2 3\n\n"]),
    newline=st.sampled_from(["\n", "\n\n", " \n"]),
)
def test_a_written_matrix_is_read_back(M, marks, exponent, title, newline):
    separator, point = marks
    rows = [separator.join(f"{x:.17e}".replace(".", point).replace("e", exponent) for x in row) for row in M]
    assume(M.shape[1] > 1 or point == ".")  # One column with commas looks like two.
    assert_array_equal(parse_text_matrix(title + newline.join(rows)).read(), M)
