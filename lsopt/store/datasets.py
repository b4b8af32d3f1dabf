"""Arrays in an HDF5 file, each with a CRC-32."""

import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lsopt.eigen.group import Group
from lsopt.model.matrices import Array

DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)
"""What the reading of a damaged file may raise."""


def store(folder: Any, name: str, array: Array) -> None:
    by_columns = bool(np.isfortran(array))  # The layout decides the order of sums, and so the last bits.
    data: Any = np.ascontiguousarray(array)
    folder.create_dataset(name, data=data).attrs["crc32"] = [zlib.crc32(data), by_columns]


def load(dataset: Any) -> Array:
    array, (checksum, by_columns) = dataset[()], dataset.attrs["crc32"]
    if zlib.crc32(array) != checksum:
        raise ValueError(f"{dataset.name} fails its checksum")
    return np.asfortranarray(array) if by_columns else array


def whole_vectors(
    blocks: Sequence[Array], shapes: Sequence[tuple[int, int]], group: Group
) -> Iterator[Array]:
    """The columns of distributed blocks, gathered one at a time."""
    for block, (_, n) in zip(blocks, shapes, strict=True):
        yield from (np.ascontiguousarray(group.gather(column, n)) for column in block.T)


def store_columns(
    folder: Any, name: str, vectors: Iterator[Array], shape: tuple[int, int], dtype: Any = float
) -> None:
    """The next few of the `vectors`, one to a row."""
    dataset, checksum = folder.create_dataset(name, shape, dtype), 0
    for i, vector in enumerate(islice(vectors, shape[0])):
        dataset[i], checksum = vector, zlib.crc32(vector.data, checksum)
    dataset.attrs["crc32"] = checksum


def load_columns(dataset: Any, group: Group | None) -> Array:
    """This rank's rows of those vectors. Without a group they are only verified."""
    count, n = dataset.shape
    rows = slice(0, 0) if group is None else group.rows(n)
    block, checksum = np.empty((rows.stop - rows.start, count), dataset.dtype.type, order="F"), 0
    for i in range(count):
        vector = dataset[i]
        block[:, i], checksum = vector[rows], zlib.crc32(vector, checksum)
    if checksum != dataset.attrs["crc32"]:
        raise ValueError("the subspace fails its checksum")
    return block


class Arrays(dict[str, Array]):
    """Loads each array by its name, because HDF5 1.14 can crash in listing a damaged group."""

    def __init__(self, folder: Any) -> None:
        self.folder = folder

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, load(self.folder[name]))
