"""Open a matrix file of any format. Its first bytes decide, since names like A.dat and A.mat do not."""

import re
from pathlib import Path

from lsopt.formats.harwell_boeing import BOEING_HEADER, BOEING_SUFFIXES, HEADER_CHARACTERS, parse_boeing
from lsopt.formats.limits import require_file
from lsopt.formats.matrix_market import parse_matrix_market
from lsopt.formats.nastran_op4 import OP4_MAGIC, OP4_SUFFIXES, open_op4
from lsopt.formats.nastran_punch import PUNCH_SUFFIXES, open_punch
from lsopt.formats.numpy_file import open_npy, open_npz
from lsopt.formats.petsc_file import PETSC_MAGIC, OnDisk, open_petsc
from lsopt.formats.text import GZIP_MAGIC, OBJECT_GROWTH, TABLE_GROWTH, decode, ending, read_bytes, read_head
from lsopt.formats.text_matrix import parse_text_matrix
from lsopt.formats.triplets import open_abaqus, with_triplets
from lsopt.formats.variables import UNNAMED, Stored, Variables
from lsopt.model.errors import InputError

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", ".tab", ".prn", ".coo", ".ijv")
HEAD_BYTES = 1024

_SEQUENTIAL = (".mtx", ".petsc", *TEXT_SUFFIXES, *BOEING_SUFFIXES, *OP4_SUFFIXES, *PUNCH_SUFFIXES)
"""The formats that are read from start to end, and so may be gzipped."""

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MATLAB_PREFIX_BYTES = 512
"""MATLAB's own header comes before the HDF5 data of a -v7.3 file."""

_BY_MAGIC = {
    b"\x93NUMPY": ".npy",
    b"MATLAB 5.0 MAT-file": ".mat",
    b"%%MatrixMarket": ".mtx",
    b"# Created by Octave": ".txt",
}
_BY_MAGIC |= dict.fromkeys(PETSC_MAGIC, ".petsc")

_PLAIN_NUMBERS = re.compile(rb"[-+.0-9eEdD \t\r]*\n[-+.0-9eEdD\s]*")
"""As MATLAB's `save -ascii A.mat` and Fortran's fort.10 begin, whose names do not say that they are text."""

_OTHER_PROGRAMS = {
    (".xlsx", ".xls", ".ods"): "save each matrix from the spreadsheet as a .csv file",
    (".m", ".mlx", ".slx"): "in MATLAB, save the matrices with: save plant.mat A B C D",
}


def open_matrix_file(path: Path) -> Variables:
    """List the variables of a file. Call it, and read them, inside `blame(path)`."""
    head = read_head(path, HEAD_BYTES)
    if head.startswith(b"Octave-1-"):
        raise InputError("this is Octave's own binary format, so save it with save -v7")
    kind = _kind(head, ending(path))
    if head.startswith(PETSC_MAGIC):
        return open_petsc(OnDisk(path))
    if head.startswith(GZIP_MAGIC) or kind in _SEQUENTIAL:
        return _open_sequential(read_bytes(path, TABLE_GROWTH), kind)
    # The libraries of these two take long to import.
    if kind == ".mat":
        from lsopt.formats.mat_file import open_mat

        return open_mat(path)
    if kind in (".h5", ".hdf5"):
        from lsopt.formats.hdf5_file import open_hdf5

        return open_hdf5(path)
    if kind in (".npy", ".npz"):
        return open_npy(path) if kind == ".npy" else open_npz(path)
    advice = "".join(f"; {text}" for suffixes, text in _OTHER_PROGRAMS.items() if kind in suffixes)
    raise InputError(
        "lsopt does not know this kind of file; it reads .mat, .npz, .npy, .h5, .mtx, .rb, .op4, .pch, PETSc "
        "binary, .txt, .csv, .tsv and .dat, and also .toml and .dat-s as problems and .json as "
        f"controllers{advice}"
    )


def _kind(head: bytes, suffix: str) -> str:
    """The suffix that a file with these first bytes should have."""
    if head.startswith(_HDF5_MAGIC) or head.startswith(_HDF5_MAGIC, _MATLAB_PREFIX_BYTES):
        return ".h5"
    if BOEING_HEADER.match(head[:HEADER_CHARACTERS].decode("latin-1").replace("\r", "")):
        return ".rb"
    if suffix not in (".mtx", *BOEING_SUFFIXES) and _PLAIN_NUMBERS.fullmatch(head[:HEAD_BYTES]):
        return ".txt"
    return next((kind for magic, kind in _BY_MAGIC.items() if head.startswith(magic)), suffix)


def _open_sequential(data: bytes, suffix: str) -> Variables:
    kind = _kind(data, suffix)
    if data.startswith(PETSC_MAGIC):
        return open_petsc(data)
    if kind == ".petsc":
        raise InputError("it does not begin like a matrix or a vector in PETSc's binary format")
    if kind not in _SEQUENTIAL:
        raise InputError("of the binary formats, only PETSc and op4 are read gzipped, so unpack it first")
    if kind in OP4_SUFFIXES and data.startswith(OP4_MAGIC):
        return open_op4(data)
    if kind not in (".mtx", *TEXT_SUFFIXES):
        require_file(len(data), OBJECT_GROWTH)
    text = decode(data)
    del data
    if kind in OP4_SUFFIXES:
        return open_op4(text)
    if kind in PUNCH_SUFFIXES:
        return open_punch(text)
    if "%matrixmarket" in text[:HEAD_BYTES].lower():
        matrix = parse_matrix_market(text)
    elif kind in BOEING_SUFFIXES or BOEING_HEADER.match(text, 0, HEADER_CHARACTERS):
        matrix = parse_boeing(text)
    else:
        return open_abaqus(text) if kind == ".mtx" else with_triplets(parse_text_matrix(text))
    return {UNNAMED: Stored(lambda: matrix)}
