"""Writers of the file formats, which share no code with the readers, and what the format tests assert."""

import gzip
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import dense

SYSTEM = {
    "A": np.array([[0.0, 1.5], [-2.0, 0.25]]),
    "B": np.array([[0.0], [1.0]]),
    "C": np.array([[1.0, 3.0]]),
    "D": np.array([[0.5]]),
    "E": np.array([[2.0, 1.0], [0.0, 0.0]]),
}


def write_file(folder, name, content):
    """Write text, bytes, or a matrix or dictionary of them in the format of the name. Return the path."""
    path = folder / name
    if name.endswith(".gz"):
        path.write_bytes(gzip.compress(write_file(folder, path.stem, content).read_bytes()))
    elif isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif name.endswith("73.mat"):
        with h5py.File(path, "w", userblock_size=512) as file:
            _store_like_matlab(file, content)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    elif name.endswith(".mat"):
        options = {"4.mat": {"format": "4"}, "7.mat": {"do_compression": True}}.get(name[-5:], {})
        scipy.io.savemat(path, content, **options)
    elif name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            _store(file, content)
    elif name.endswith(".npz"):
        np.savez(path, **content)
    elif name.endswith(".npy"):
        np.save(path, content)
    elif name.endswith(".mtx"):
        scipy.io.mmwrite(path, content)
    elif name.endswith(".petsc"):
        path.write_bytes(petsc_bytes(content))
    else:
        np.savetxt(path, content, delimiter={".csv": ",", ".tsv": "\t"}.get(path.suffix, " "))
    return path


def _store(group, content):
    for name, value in content.items():
        if isinstance(value, dict):
            _store(group.create_group(name), value)
        else:
            group[name] = value


def _store_like_matlab(group, content):
    for name, value in content.items():
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            _store_like_matlab(node, value)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([*map(ord, value)], np.uint16)), "char"
        elif sparse.issparse(value):
            node, kind, value = group.create_group(name), "double", sparse.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype(np.uint64), value.data
        elif value.size == 0:
            node, kind = group.create_dataset(name, data=np.array(value.shape, np.uint64)), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            kind = {"float64": "double", "bool": "logical"}.get(value.dtype.name, value.dtype.name)
            stored = value.T.astype(np.uint8) if kind == "logical" else value.T
            node = group.create_dataset(name, data=stored, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)


def petsc_bytes(M, integer=">i4", scalar=">f8"):
    if sparse.issparse(M):
        M = sparse.csr_array(M)
        header, values = [1211216, *M.shape, M.nnz, *np.diff(M.indptr), *M.indices], M.data
    else:
        header, values = [1211214, M.size] if M.ndim == 1 else [1211216, *M.shape, -1], M
    return np.array(header, integer).tobytes() + values.astype(scalar).tobytes()


def mat_element(kind, data):
    """A tag and its padded data, as in a little-endian MATLAB file of version 5."""
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def assert_holds(system, matrices):
    for name, matrix in matrices.items():
        assert_array_equal(dense(getattr(system, name)), matrix, strict=True)


def assert_refused(read, path, message):
    with pytest.raises(InputError, match=message) as caught:
        read(path)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)
