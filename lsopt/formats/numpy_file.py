"""Read NumPy's .npy and .npz files, and the .npz file of one SciPy sparse matrix."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy
from scipy import sparse

from lsopt.formats.limits import require_dense, require_vector
from lsopt.formats.messages import parsing
from lsopt.formats.sparse_parts import checked
from lsopt.formats.variables import UNNAMED, Stored, Variables
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix


def open_npy(path: Path) -> Variables:
    def read() -> Array:
        with parsing("NumPy .npy"), path.open("rb") as file:
            return _read_array("the matrix", file)

    return {UNNAMED: Stored(read)}


def open_npz(path: Path) -> Variables:
    with parsing("NumPy .npz"), zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    # Python unpacks the other methods without any bound on the output.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members.values()):
        raise InputError("it is compressed by a method that NumPy does not write")
    if {"format", "shape", "data"} <= members.keys():
        return {UNNAMED: Stored(partial(_read_sparse, path))}
    return {
        name: Stored(partial(_read_member, path, name, member), shape=partial(_shape_of, path, name, member))
        for name, member in members.items()
    }


def _shape_of(path: Path, name: str, member: zipfile.ZipInfo) -> tuple[int, ...]:
    with parsing("NumPy .npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return _declared(name, file)[0]


def _read_member(path: Path, name: str, member: zipfile.ZipInfo) -> Array:
    with parsing("NumPy .npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return _read_array(name, file)


def _read_sparse(path: Path) -> Matrix:
    with parsing("SciPy sparse .npz"), zipfile.ZipFile(path) as archive, path.open("rb") as whole:
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, itemsize = _declared(member, file)
            require_vector(member, math.prod(shape), itemsize)
        return checked("the matrix", sparse.load_npz(whole))


def _read_array(name: str, file: IO[bytes]) -> Array:
    require_dense(name, *_declared(name, file))
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if file.read(1):  # Reaching the end also has a zip member's checksum compared.
        raise InputError(f"more data follow {name}; save several arrays with numpy.savez")
    return array


def _declared(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """The shape of an array and the bytes of one entry, from its header alone."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} is a pickled object, which lsopt never loads; save sparse matrices with scipy.io.savemat"
        )
    return shape, dtype.itemsize
