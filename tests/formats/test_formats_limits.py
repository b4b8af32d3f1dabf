"""Files that declare too much are refused before anything is allocated."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pytest
from format_support import SYSTEM, assert_refused, mat_element
from scipy import sparse

from lsopt import spectrum
from lsopt.formats import limits
from lsopt.formats.controller_file import read_controller
from lsopt.formats.problem_file import read_problem
from lsopt.model.errors import InputError

A, B, C, D, E = SYSTEM.values()


BANNER = "%%MatrixMarket matrix "


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return header.getvalue()


def npz_of(**members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name, data in members.items():
            file.writestr(f"{name}.npy", data)
    return archive.getvalue()


def mat_of(n, declared):
    """A compressed n×n matrix that claims to have so many bytes."""
    head = mat_element(6, struct.pack("<II", 6, 0)) + mat_element(5, struct.pack("<ii", n, n))
    packed = zlib.compress(struct.pack("<II", 14, declared) + head + mat_element(1, b"A"))
    return b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed


def assert_refused_cheaply(read, path, message):
    with suppress(InputError):  # Imports are not what is measured.
        read(path)
    tracemalloc.start()
    try:
        assert_refused(read, path, message)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**28)


@pytest.mark.parametrize(("n", "message"), [(10**9, "limit"), (10**5, "limit"), (10**4, "memory")])
def test_dense_headers(write, small_machine, n, message):
    with h5py.File(hdf5 := write("p.h5", {}), "r+") as file:
        file.create_dataset("A", (n, n), float, chunks=(64, 64), compression="gzip")
    for path in (
        hdf5,
        write("p.mat", mat_of(n, 64)),
        write("p.npy", npy_header((n, n))),
        write("p.npz", npz_of(A=npy_header((n, n)))),
        write("s.npz", npz_of(format=npy_header(()), shape=npy_header((2,)), data=npy_header((n * n,)))),
        write("p.mtx", f"{BANNER}array real general\n{n} {n}\n1\n"),
        write("p.petsc", struct.pack(">4i", 1211216, n, n, -1)),
    ):
        assert_refused_cheaply(read_problem, path, message)


@pytest.mark.parametrize(("n", "message"), [(2 * 10**9, "limit"), (10**8, "memory")])
def test_sparse_headers(write, small_machine, n, message):
    parts = {"data": [1.0], "row": [0], "col": [0], "shape": [n, n], "format": "coo"}
    for path in (
        write("p.h5", {"A": parts}),
        write("p.npz", parts),
        write("p.mat", {"A": sparse.csc_array((n, 1))}),
        write("p.mtx", f"{BANNER}coordinate real general\n{n} {n} 1\n1 1 1\n"),
        write("q.mtx", f"{BANNER}coordinate real general\n9 9 {n}\n1 1 1\n"),
        write("p.petsc", struct.pack(">4i", 1211216, n, n, 1)),
    ):
        assert_refused_cheaply(read_problem, path, message)


def test_compressed_data_are_counted_before_they_are_kept(write, small_machine):
    path = write("p.mtx.gz", "")
    path.write_bytes(gzip.compress(b" " * 2**20) * 2000)
    assert_refused_cheaply(read_problem, path, "memory")
    assert_refused_cheaply(read_problem, write("p.mat", mat_of(2, 2**31)), "memory")


def test_sdpa_blocks(write, small_machine):
    assert_refused_cheaply(read_problem, write("p.dat-s", "9\n1\n9000000\n"), "memory")


def test_sparse_matrices_that_would_be_stored_in_full(write, small_machine):
    eye = sparse.identity(20_000, format="csc")
    path = write("p.mat", {"A": eye, "B": eye, "K": eye})
    assert_refused_cheaply(read_problem, path, "B is 20,000×20,000 and stored in full")
    assert_refused_cheaply(read_controller, path, "stored in full")
    assert_refused_cheaply(read_problem, write("p.toml", '[plant]\nA = 1\nC = "p.mat:A"'), "stored in full")
    path = write("p.mat", {"A": 1, "B": np.ones((1, 20_000)), "C": np.ones((20_000, 1))})
    assert_refused_cheaply(read_problem, path, "D is 20,000×20,000")


def test_what_users_bring_fits_an_8_gib_machine(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**33)
    limits.require_sparse("A", (10**7, 10**7), 10**8)
    limits.require_dense("A", (15_000, 15_000))


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_memory_of_a_job_counts(write, tmp_path, monkeypatch, membership, file):
    (tmp_path / file).parent.mkdir(parents=True)
    write(file, "1000000\n")
    write("memory.max", "max\n")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_CGROUP_MEMBERSHIP", write("cgroup", f"1:cpu:/\n{membership}\n"))
    assert limits.memory.__wrapped__() == 10**6


def test_many_small_chunks_count_against_the_memory(tmp_path, small_machine):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file.create_dataset("A", (600, 600), "f8", chunks=(2, 2))
    assert_refused_cheaply(read_problem, tmp_path / "p.h5", "90,000 chunks")


@pytest.mark.parametrize("n", [2, 400])
def test_entries_that_overflow_are_not_called_nan(write, n):
    A = sparse.diags_array([1e308, -1e308, 1e308], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    with pytest.raises(InputError, match=r"entries reach 1e\+308, and arithmetic on them overflows"):
        spectrum(write("huge.mat", {"A": A}))
