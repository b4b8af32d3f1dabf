"""Matrix files as mappings from names to variables. A variable is read only when it is asked for."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lsopt.formats.mat_layout import require_sound_layout
from lsopt.formats.matrix_market import read_matrix_market
from lsopt.formats.messages import listing
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix

Variables: TypeAlias = Mapping[str, Callable[[], Matrix]]

UNNAMED = "an unnamed matrix"
"""The name of the one variable in a format that stores no names."""


def open_matrix_file(path: Path) -> Variables:
    """List the variables of a file. Call it, and read them, inside `blame(path)`."""
    with path.open("rb") as file:
        if not file.read(1):
            raise InputError("the file is empty")
    opener = _OPENERS.get(path.suffix.lower())
    if opener is None:
        raise InputError(f"its name does not end like a matrix file that lsopt reads ({', '.join(SUFFIXES)})")
    return opener(path)


def read_system(variables: Variables, wanted: Collection[str]) -> dict[str, Matrix]:
    """Read those of the matrices `wanted`, out of "ABCDE", that are there and not empty.

    A lower-case name stands in for a missing capital. Beside capital A, B and C, though, a `d` or an `e`
    is some other variable of a saved workspace.
    """
    names = {name: name for name in "ABCDE" if name in variables}
    lower = {name: name.lower() for name in "ABCDE" if name not in names and name.lower() in variables}
    if not names or lower.keys() & set("ABC"):
        names |= lower
    names |= {name: name for name in wanted if len(name) > 1 and name in variables}
    matrices = {name: variables[names[name]]() for name in wanted if name in names}
    return {name: matrix for name, matrix in matrices.items() if 0 not in matrix.shape}


def read_variable(variables: Variables, name: str, *, or_only: bool) -> Matrix:
    """Read the variable `name`; with `or_only`, its lower-case form or the file's only variable will do."""
    candidates = [name]
    if or_only:
        candidates += [name.lower(), *variables] if len(variables) == 1 else [name.lower()]
    for candidate in candidates:
        if candidate in variables:
            return variables[candidate]()
    raise InputError(f"there is no matrix {name} in this file, which holds {listing(variables)}")


def _open_mat(path: Path) -> Variables:
    from scipy import io

    def read(name: str, kind: str) -> Matrix:
        if kind in ("char", "cell", "struct", "object", "opaque", "function"):
            raise InputError(f"{name} is a MATLAB {kind}, not a matrix of numbers")
        with _parsing("MATLAB"):
            return _intact(io.loadmat(path, variable_names=[name])[name])

    require_sound_layout(path)
    with _parsing("MATLAB"):
        contents = io.whosmat(path)
    return {name: partial(read, name, kind) for name, _, kind in contents if not name.startswith("__")}


def _open_npz(path: Path) -> Variables:
    def read(name: str) -> Matrix:
        with _parsing("NumPy .npz"), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            try:
                return np.asarray(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                raise InputError(
                    f"{name} is a pickled object, which lsopt never loads; save sparse matrices with "
                    "scipy.io.savemat"
                ) from None

    def read_sparse() -> Matrix:
        with _parsing("SciPy sparse .npz"):
            return _intact(sparse.load_npz(path))

    with _parsing("NumPy .npz"), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        names = archive.files
    if {"format", "shape", "data"} <= set(names):
        return {UNNAMED: read_sparse}
    return {name: partial(read, name) for name in names}


def _open_mtx(path: Path) -> Variables:
    return {UNNAMED: partial(read_matrix_market, path)}


def _intact(matrix: Matrix) -> Matrix:
    """Check a sparse matrix's indices, which SciPy's compiled code follows without looking."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """The libraries' parsers answer damaged files with errors of every type, and some with warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            # Sparse matrices and sparse arrays serve equally well.
            warnings.filterwarnings("ignore", ".*`spmatrix`", DeprecationWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"this is not a {kind} file, or it is truncated or damaged") from error


_OPENERS: dict[str, Callable[[Path], Variables]] = {".mat": _open_mat, ".npz": _open_npz, ".mtx": _open_mtx}
SUFFIXES = tuple(_OPENERS)
