"""Arrays in an HDF5 file, each with a CRC-32."""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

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


def store_columns(folder: Any, name: str, block: Array) -> None:
    """Long vectors, one to a row."""
    dataset, checksum = folder.create_dataset(name, block.shape[::-1], block.dtype), 0
    for i, vector in enumerate(map(np.ascontiguousarray, block.T)):
        dataset[i], checksum = vector, zlib.crc32(vector.data, checksum)
    dataset.attrs["crc32"] = checksum


def load_rows(dataset: Any, rows: slice) -> Array:
    """Some rows of those vectors. All are verified."""
    block, checksum = np.empty((rows.stop - rows.start, len(dataset)), dataset.dtype.type, order="F"), 0
    for i in range(len(dataset)):
        vector = dataset[i]
        block[:, i], checksum = vector[rows], zlib.crc32(vector, checksum)
    if checksum != dataset.attrs["crc32"]:
        raise ValueError("the subspace fails its checksum")
    return block


@contextmanager
def created(path: Path) -> Iterator[Any]:
    """A new HDF5 file, which is on the disk once the block has ended."""
    with _PatientFile(path, "w+") as stream:
        with h5py.File(stream, "w", libver=("v110", "v110")) as file:
            yield file
        stream.commit()


class Arrays(dict[str, Array]):
    """Loads each array by its name, because HDF5 1.14 can crash in listing a damaged group."""

    def __init__(self, folder: Any) -> None:
        self.folder = folder

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, load(self.folder[name]))


class _PatientFile(io.FileIO):
    """Holds back a failed write until HDF5 has closed the file, which it cannot do safely after an error."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def commit(self) -> None:
        if self.failure is not None:
            raise self.failure
        os.fsync(self.fileno())
