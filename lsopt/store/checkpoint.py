"""Checkpoints: the whole search in one HDF5 file, written so that no kill can leave it half done.

The file has the attributes `format` and `format_version`, the dataset `document` with the records as JSON,
the group `arrays` with the arrays that they name, and the group `bases` with one row for each vector of each
subspace. An eigensolve under way adds the group `steps`. Every dataset carries a CRC-32, and HDF5
checksums its own metadata.

Version 2 is that of a group. Its long vectors, and the plants that it shares, are in the files of `parts`,
whose batches the dataset `batches` lists. All else is as in version 1, which is written where there are none.
"""

import json
from collections.abc import Sequence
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
from lsopt.store.datasets import DAMAGE, Arrays, created, load, store
from lsopt.store.parts import Location, load_vectors, outline, plant_in, store_vectors

FORMAT, FORMAT_VERSION = "lsopt checkpoint", 2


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
    parts: tuple[Location | None, ...] = ()
    """Where each plant of the `problem` is, if a group has stored any of them."""


def write(
    path: Path, checkpoint: Checkpoint, blocks: Sequence[Array | Location] = (), steps: Sequence[Step] = ()
) -> None:
    """Write and sync one file. `blocks` are the subspaces and then the steps' vectors, or where they are."""
    arrays: dict[str, Any] = {}
    surrogate = checkpoint.search.view
    if surrogate is not None:
        checkpoint = replace(checkpoint, search=replace(checkpoint.search, view=replace(surrogate, bases=())))
    if checkpoint.parts:
        pairs = zip(checkpoint.problem.plants, checkpoint.parts, strict=True)
        plants = [own if place is None else outline(own) for own, place in pairs]
        checkpoint = replace(checkpoint, problem=replace(checkpoint.problem, plants=plants))
    document = json.dumps(flatten(checkpoint, arrays, "run")).encode()
    batches = sorted({own.batch for own in (*checkpoint.parts, *blocks) if isinstance(own, Location)})
    with created(path) as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION if batches else 1)
        store(file, "document", np.frombuffer(document, np.uint8))
        if batches:
            store(file, "batches", np.frombuffer(" ".join(batches).encode(), np.uint8))
        folder = file.create_group("arrays")
        for name, array in arrays.items():
            store(folder, name, array)
        count = len(blocks) - sum(step.vectors is not None for step in steps)
        for number, block in enumerate(blocks[:count]):
            store_vectors(file, f"bases/{number}", block)
        if steps:
            stored_steps.write(file, steps, iter(blocks[count:]))


def batches_of(path: Path) -> set[str]:
    """Those whose parts a checkpoint needs. It raises one of DAMAGE if the file cannot be read."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        return set(load(file["batches"]).tobytes().decode().split()) if "batches" in file else set()


def read(path: Path, group: Group | None = None) -> Checkpoint:
    """Read and verify one file. The subspace is kept only for a `group`, and then only this rank's rows.

    Plants in parts are read when they are used. Without a group, they are verified at once.
    """
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, but this lsopt reads only up to {FORMAT_VERSION}:"
                    " upgrade lsopt"
                )
            checkpoint = rebuild(json.loads(load(file["document"]).tobytes()), Arrays(file["arrays"]))
            if checkpoint.parts:
                plants = [
                    own if place is None else plant_in(path.parent, place, own, group is None)
                    for own, place in zip(checkpoint.problem.plants, checkpoint.parts, strict=True)
                ]
                checkpoint = replace(checkpoint, problem=replace(checkpoint.problem, plants=plants))
            if "bases" not in file:
                return checkpoint
            bases = tuple(
                load_vectors(path.parent, file[f"bases/{number}"], group)
                for number in range(len(file["bases"]))
            )
            search = checkpoint.search
            return replace(checkpoint, search=replace(search, view=replace(search.view, bases=bases)))
    except InputError:
        raise
    except DAMAGE as error:
        raise DamagedError(f"{path} is damaged ({error})") from None
