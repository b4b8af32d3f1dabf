"""Read matrices from a MATLAB file of version 4 to 7."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy import io

from lsopt.formats import mat_layout as layout
from lsopt.formats.limits import require_dense
from lsopt.formats.messages import parsing
from lsopt.formats.sparse_parts import checked
from lsopt.formats.variables import Group, Other, Stored, Variables, matlab_object
from lsopt.model.matrices import Matrix


def open_mat(path: Path) -> Variables:
    def load(start: int) -> memoryview:
        with path.open("rb") as file:
            return layout.array_at(file, _order(header), start)

    size = path.stat().st_size
    variables: dict[str, Stored | Group | Other] = {}
    with path.open("rb") as file, parsing("MATLAB"):
        header = file.read(layout.HEADER_BYTES)
        if 0 in header[:4]:  # Later versions begin with a text.
            layout.require_whole_version_4(file, size)
            return {name: _version_4(path, name, shape, kind) for name, shape, kind in io.whosmat(path)}
        order = _order(header)
        for start in layout.positions(file, order, size):
            head = layout.head_of(layout.array_at(file, order, start, head_only=True), order)
            if head.name and not head.name.startswith("__"):  # The unnamed one holds the data of objects.
                variables.setdefault(head.name, _variable(head.name, head, header, partial(load, start)))
    return variables


def _order(header: bytes) -> str:
    return {b"IM": "<", b"MI": ">"}[header[-2:]]


def _variable(
    name: str, head: layout.Head, header: bytes, load: Callable[[], memoryview]
) -> Stored | Group | Other:
    order = _order(header)

    def read() -> Matrix:
        with parsing("MATLAB"):
            layout.require_size(name, head)
            return checked(name, io.loadmat(BytesIO(header + layout.lone_matrix(name, load(), order)))["x"])

    def field(key: str, array: memoryview) -> Stored | Group | Other:
        if not array:
            return Stored(lambda: np.zeros((0, 0)))
        return _variable(f"{name}.{key}", layout.head_of(array, order), header, lambda: array)

    def members() -> Variables:
        with parsing("MATLAB"):
            return {key: field(key, array) for key, array in layout.fields_of(load(), order).items()}

    if head.array_class in layout.MATRIX_CLASSES:
        return Stored(read, shape=lambda: head.shape)
    if head.array_class == layout.STRUCT_CLASS and head.shape == (1, 1):
        return Group("a MATLAB struct", members)
    return matlab_object(name, head.class_name)


def _version_4(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Stored | Other:
    def read() -> Matrix:
        if kind != "sparse":
            require_dense(name, shape)
        with parsing("MATLAB"):
            return checked(name, io.loadmat(path, variable_names=[name])[name])

    return matlab_object(name, kind) if kind == "char" else Stored(read, shape=lambda: shape)
