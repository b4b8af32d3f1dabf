"""Checkpoints: the whole search in one HDF5 file, written so that no kill can leave it half done.

The file has the attributes `format` and `format_version`, the dataset `document` with the records as JSON,
the group `arrays` with the arrays that they name, and the group `bases` with one row for each vector of each
subspace. An eigensolve under way adds the group `steps`. Every dataset carries a CRC-32, and HDF5
checksums its own metadata.
"""

import io
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsopt.eigen.group import Group
from lsopt.eigen.memo import Step
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.records import flatten, rebuild, record
from lsopt.model.settings import Settings
from lsopt.model.spec import Change, Spec
from lsopt.search.state import Search
from lsopt.store import steps as stored_steps
from lsopt.store.datasets import DAMAGE, Arrays, load, load_columns, store, store_columns

FORMAT, FORMAT_VERSION = "lsopt checkpoint", 1


class DamagedError(InputError):
    """The file is not a whole checkpoint."""


@record("checkpoint")
@dataclass(frozen=True, eq=False)
class Checkpoint:
    problem: Any
    settings: Settings
    search: Search
    source: str | None = None
    """The file or gallery name that the problem came from."""
    fingerprint: str | None = None
    """Of the problem as that source gave it."""
    filed: tuple[Spec, ...] = ()
    """The specifications as that source last gave them."""
    changes: tuple[Change, ...] = ()
    warnings: tuple[str, ...] = ()
    """What the reading of that source has assumed, or passed over."""
    given: tuple[Plant, ...] = ()
    """The plants as they were, if zero modes have been taken out of those of the `problem`."""


def write(
    path: Path,
    checkpoint: Checkpoint,
    vectors: Iterator[Array],
    shapes: Sequence[tuple[int, int]],
    steps: Sequence[Step] = (),
) -> None:
    """Write and sync one file. `vectors` yields those of the subspaces and then of the steps, one by one."""
    arrays: dict[str, Any] = {}
    surrogate = checkpoint.search.view
    if surrogate is not None:
        checkpoint = replace(checkpoint, search=replace(checkpoint.search, view=replace(surrogate, bases=())))
    document = json.dumps(flatten(checkpoint, arrays, "run")).encode()
    with _PatientFile(path, "w+") as stream:
        with h5py.File(stream, "w", libver=("v110", "v110")) as file:
            file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
            store(file, "document", np.frombuffer(document, np.uint8))
            folder = file.create_group("arrays")
            for name, array in arrays.items():
                store(folder, name, array)
            count = len(shapes) - sum(step.vectors is not None for step in steps)
            for number, shape in enumerate(shapes[:count]):
                store_columns(file, f"bases/{number}", vectors, shape)
            if steps:
                stored_steps.write(file, steps, vectors, shapes[count:])
        stream.commit()


def read(path: Path, group: Group | None = None) -> Checkpoint:
    """Read and verify one file. The subspace is kept only for a `group`, and then only this rank's rows."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, but this lsopt reads only up to {FORMAT_VERSION}:"
                    " upgrade lsopt"
                )
            checkpoint = rebuild(json.loads(load(file["document"]).tobytes()), Arrays(file["arrays"]))
            if "bases" not in file:
                return checkpoint
            bases = tuple(
                load_columns(file[f"bases/{number}"], group) for number in range(len(file["bases"]))
            )
            search = checkpoint.search
            return replace(checkpoint, search=replace(search, view=replace(search.view, bases=bases)))
    except InputError:
        raise
    except DAMAGE as error:
        raise DamagedError(f"{path} is damaged ({error})") from None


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
