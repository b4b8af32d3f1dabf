"""Read matrices from an HDF5 file, which is also what MATLAB's `save -v7.3` writes.

Nothing outside the file is ever opened: only hard links are followed, and datasets whose numbers lie
elsewhere are refused.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from lsopt.formats.inference import may_name_a_time
from lsopt.formats.limits import require_dense, require_memory, require_order, require_sparse, require_vector
from lsopt.formats.messages import blame, parsing
from lsopt.formats.sparse_parts import block_of, compressed
from lsopt.formats.variables import UNNAMED, Group, Other, Stored, Variables, matlab_object
from lsopt.model.deferred import Deferred
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix

MAX_MEMBERS = 10**5
BYTES_PER_CHUNK = 5000
"""What HDF5 keeps for each chunk during a read, however small the chunk is."""

_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{8 << k}" for u in ("", "u") for k in range(4)}
_SHAPE_KEYS = ("shape", "h5sparse_shape")
_LAYOUT_KEYS = ("format", "h5sparse_format", "encoding-type")


def open_hdf5(path: Path, place: str = "/") -> Variables:
    """The variables of the group at `place`."""
    with _opened(path, place) as group:
        if _is_sparse(group):
            return {UNNAMED: Stored(partial(_read, path, place), deferred=partial(_deferred, path, place))}
        if len(group) > MAX_MEMBERS:
            raise InputError(f"the group {place} has more members than the limit of {MAX_MEMBERS:,}")
        # MATLAB keeps the contents of cells and objects in #refs# and #subsystem#.
        # A name in a legacy code page comes as bytes, and is none that lsopt looks for.
        names = [name for name in group if isinstance(name, str) and not name.startswith("#")]
        variables = {name: _variable(path, group, name) for name in names}
        for name in variables.keys() & {"A", "a"}:
            if isinstance(variables[name], Stored):
                variables = _times_in(group[name].attrs) | _times_in(group.attrs) | variables
        return variables


def _times_in(attributes: Any) -> dict[str, Stored | Group | Other]:
    """A sampling time is often an attribute of A, or of its group."""
    found: dict[str, Stored | Group | Other] = {}
    for name in attributes:
        if isinstance(name, str) and may_name_a_time(name):
            stored = attributes.get_id(name)
            if stored.dtype.kind in "biuf" and stored.shape in ((), (1,), (1, 1)):
                found[name] = Stored(partial(np.array, attributes[name]))
    return found


@contextmanager
def _opened(path: Path, place: str) -> Iterator[Any]:
    # Through a Python file, HDF5 takes no lock, which some cluster file systems would refuse.
    with path.open("rb") as file, parsing("HDF5 or MATLAB -v7.3"), h5py.File(file, "r") as root:
        yield root[place]


def _variable(path: Path, group: Any, name: str) -> Stored | Group | Other:
    if not _is_hard_link(group, name):
        return Other("a link", "name the dataset that it points to")
    node, place = group[name], f"{group.name.rstrip('/')}/{name}"
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return Other("in Octave's own HDF5 layout", "save it with save -v7")
    matlab_class = _word(node.attrs.get("MATLAB_class", ""))
    if matlab_class and matlab_class not in (*_MATLAB_NUMBERS, "struct"):
        return matlab_object(name, matlab_class)
    if isinstance(node, h5py.Group) and not _is_sparse(node):
        return Group("a MATLAB struct" if matlab_class else "a group", partial(open_hdf5, path, place))
    shape = node.shape if isinstance(node, h5py.Dataset) else None
    declared = None if shape is None else lambda: shape
    return Stored(partial(_read, path, place), shape=declared, deferred=partial(_deferred, path, place))


def _is_hard_link(group: Any, name: str) -> bool:
    """A soft link does not count either, since its path may lead through an external one."""
    return group.id.links.exists(name.encode()) and isinstance(group.get(name, getlink=True), h5py.HardLink)


def _is_sparse(group: Any) -> bool:
    layouts = (("data", "indices", "indptr"), ("data", "row", "col"))
    return "MATLAB_sparse" in group.attrs or any(all(_is_hard_link(group, k) for k in ks) for ks in layouts)


def _read(path: Path, place: str) -> Matrix:
    name = place.lstrip("/") or "the matrix"
    with _opened(path, place) as node:
        if "MATLAB_sparse" in node.attrs:
            return _matlab_sparse(name, node)
        if isinstance(node, h5py.Group):
            return _scipy_sparse(name, node)
        if node.attrs.get("MATLAB_empty", 0):  # The dataset then holds the shape.
            return np.zeros((0, 0))
        require_dense(name, node.shape or (), node.dtype.itemsize)
        # MATLAB stores columns where HDF5 expects rows.
        return _numbers(name, node).T if "MATLAB_class" in node.attrs else _numbers(name, node)


def _deferred(path: Path, place: str) -> Deferred | None:
    """None for a matrix that can only be read whole."""
    name = place.lstrip("/") or "the matrix"
    with _opened(path, place) as node:
        if isinstance(node, h5py.Dataset):
            if node.ndim != 2 or node.attrs.get("MATLAB_empty", 0):
                return None
            keys, shape, by_columns = None, node.shape, "MATLAB_class" in node.attrs
        else:
            is_matlab = "MATLAB_sparse" in node.attrs
            keys = ("data", "ir", "jc") if is_matlab else ("data", "indices", "indptr")
            if not all(_is_hard_link(node, key) and node[key].ndim == 1 for key in keys):
                return None
            count = node[keys[2]].size - 1
            if is_matlab:
                by_columns, shape = True, (count, int(np.ravel(node.attrs["MATLAB_sparse"])[0]))
            else:
                sizes = _shape(name, node)
                by_columns = _layout(name, node, sizes, count + 1) == "csc"
                shape = sizes[::-1] if by_columns else sizes
            if count != shape[0]:
                return None
    require_order(name, shape)
    stored = Deferred(shape, partial(_block, path, place, keys, shape[1]))
    return stored.transposed() if by_columns else stored


def _block(
    path: Path, place: str, keys: tuple[str, ...] | None, length: int, lines: slice, across: slice
) -> Matrix:
    name = place.lstrip("/") or "the matrix"
    with blame(path), _opened(path, place) as node:
        if keys is None:
            require_dense(name, (lines.stop - lines.start, across.stop - across.start), node.dtype.itemsize)
            return _numbers(name, node, (lines, across))
        values, indices, ends = (node[key] for key in keys)

        def stored(own: slice) -> tuple[Array, Array, Array]:
            starts = _numbers(name, ends, slice(own.start, own.stop + 1))
            if starts.dtype.kind not in "iu" or starts.min() < 0 or (own.start == 0 and starts[0]):
                raise InputError(f"the indices of {name} are damaged, or do not count from 0")
            starts = starts.astype(np.int64)
            entries = slice(int(starts[0]), int(starts.max()))
            require_vector(name, entries.stop - entries.start, values.dtype.itemsize)
            return _numbers(name, values, entries), _numbers(name, indices, entries), starts - starts[0]

        return block_of(name, length, stored, lines, across)


def _matlab_sparse(name: str, group: Any) -> Matrix:
    starts = _part(group, "jc")
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), starts.size - 1
    if not starts.any():  # A zero matrix has neither of the other parts.
        return compressed(name, "csc", shape, np.zeros(0), np.zeros(0, int), starts)
    return compressed(name, "csc", shape, _part(group, "data"), _part(group, "ir"), starts)


def _scipy_sparse(name: str, group: Any) -> Matrix:
    """A group with SciPy's names for the arrays, as h5sparse, AnnData and users' own scripts write it."""
    shape = _shape(name, group)
    require_sparse(name, shape, 0)
    values = _part(group, "data")
    if not _is_hard_link(group, "indptr"):
        places = _part(group, "row"), _part(group, "col")
        if any(indices.dtype.kind not in "iu" for indices in places):
            raise InputError(f"the indices of {name} must be whole numbers")
        return sparse.coo_array((values + np.zeros(values.size), places), shape=shape)
    starts = _part(group, "indptr")
    return compressed(
        name, _layout(name, group, shape, starts.size), shape, values, _part(group, "indices"), starts
    )


def _shape(name: str, group: Any) -> tuple[int, int]:
    sizes = np.ravel(_setting(group, _SHAPE_KEYS))
    if sizes.size != 2 or sizes.dtype.kind not in "iu":
        raise InputError(f"the sparse matrix {name} needs the attribute shape, with two whole numbers")
    return int(sizes[0]), int(sizes[1])


def _layout(name: str, group: Any, shape: tuple[int, int], starts: int) -> str:
    layout = _word(_setting(group, _LAYOUT_KEYS)).lower()[:3]
    if not layout and shape[0] != shape[1]:
        layout = "csr" if starts == shape[0] + 1 else "csc"
    if layout not in ("csr", "csc"):
        raise InputError(
            f'{name} may be stored by rows or by columns, so give it the attribute format, "csr" or "csc"'
        )
    return layout


def _setting(group: Any, keys: tuple[str, ...]) -> Any:
    """An attribute, or a small dataset, under one of its customary names."""
    for key in keys:
        if key in group.attrs:
            return group.attrs[key]
        if _is_hard_link(group, key) and group[key].size <= 2:
            return _contents(key, group[key])
    return ""


def _part(group: Any, key: str) -> Array:
    name = f"{group.name}/{key}".lstrip("/")
    if not _is_hard_link(group, key):
        raise InputError(f"{name} is missing, or is a link")
    require_vector(name, group[key].size, group[key].dtype.itemsize)
    return _numbers(name, group[key]).ravel()


def _numbers(name: str, dataset: Any, which: Any = ()) -> Array:
    if dataset.dtype.names == ("real", "imag"):
        pairs = _contents(name, dataset, which)
        return pairs["real"] + 1j * pairs["imag"]
    if dataset.dtype.kind not in "biufc" or dataset.shape is None:
        raise InputError(f"{name} must hold numbers only")
    return _contents(name, dataset, which)


def _contents(name: str, dataset: Any, which: Any = ()) -> Array:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{name} keeps its numbers in other files, which lsopt never opens")
    if dataset.chunks:
        _require_chunks(name, dataset, which == ())
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{name} is compressed by the HDF5 plug-in {code}, so save it with gzip instead")
    return np.asarray(dataset[which])


def _require_chunks(name: str, dataset: Any, is_whole: bool) -> None:
    # A chunk is unpacked whole, and may be larger than its dataset.
    require_vector(f"a chunk of {name}", math.prod(dataset.chunks), dataset.dtype.itemsize)
    count = math.prod(-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True))
    require_memory(
        f"{name} is stored in {count:,} chunks", is_whole * dataset.nbytes + BYTES_PER_CHUNK * count
    )


def _word(value: Any) -> str:
    """A string, in whichever of HDF5's forms it was stored."""
    word = np.ravel(value)[0]
    return word.decode("ascii", "replace") if isinstance(word, bytes) else str(word)
