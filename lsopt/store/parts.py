"""The long vectors and the plants of a group, of which each rank writes and reads its own rows.

They lie beside the checkpoints, in `parts/BATCH-RANK.h5`. Such a file is written once, and serves for as long
as a checkpoint names it.
"""

import json
import re
import secrets
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from lsopt.eigen.group import Group
from lsopt.model.deferred import Deferred, overlap
from lsopt.model.errors import InputError, StorageError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant, sources_of
from lsopt.model.records import flatten, rebuild, record
from lsopt.model.share import Rows, Share
from lsopt.parallel.team import Team
from lsopt.store.datasets import DAMAGE, created, load, load_rows, store, store_columns
from lsopt.store.folder import RunFolder

PARTS = "parts"
_NAME = re.compile(r"([0-9a-f]{16})-\d+\.h5")
_CSR = "data", "indices", "indptr"


@record("location")
@dataclass(frozen=True)
class Location:
    """Where a block of vectors, or a plant, is stored."""

    batch: str
    key: str
    ends: tuple[int, ...]
    """Zero, and the end of each file's rows."""

    def paths(self, folder: Path) -> list[Path]:
        names = [f"{self.batch}-{rank}.h5" for rank in range(len(self.ends) - 1)]
        if not all(map(_NAME.fullmatch, names)):
            raise ValueError("it names a file that is not one of its parts")
        return [folder / PARTS / name for name in names]

    def holding(self, folder: Path, rows: slice | None) -> Iterator[tuple[Any, slice]]:
        """Each stored part with some of these rows, and which of its own they are. For None, all and none."""
        for path, held in zip(self.paths(folder), pairwise(self.ends), strict=True):
            own = overlap(rows or slice(0, 0), slice(*held))
            if rows is None or own.stop > own.start:
                with _opened(path) as file:
                    yield file[self.key], own


class Writer:
    """Stores whatever it has not stored before."""

    def __init__(self, folder: RunFolder, team: Team) -> None:
        self.folder, self.team = folder, team
        self._stored: list[tuple[weakref.ref[Any], Location]] = []

    def stored(self, items: Sequence[Array | Share]) -> list[Location]:
        """Where the first group's items are. Collective over all ranks; the other groups give none."""
        group, batch = self.team.group, self.team.decide(partial(secrets.token_hex, 8))
        places, new = [], {}
        for number, item in enumerate(items):
            place = next((place for known, place in self._stored if known() is item), None)
            if group.sum(int(place is None)) or place is None:
                own = new[str(number)] = item.rows if isinstance(item, Share) else item
                sizes = group.each(len(own.B if isinstance(own, Rows) else own))
                place = Location(batch, str(number), (0, *sizes.cumsum().tolist()))
            places.append(place)
        path = self.folder.path / PARTS / f"{batch}-{group.rank}.h5"
        self.team.agree(lambda: _write(path, new) if new else None)
        self._stored = [(weakref.ref(item), place) for item, place in zip(items, places, strict=True)]
        return places


def require_visible(folder: Path, places: Sequence[Location]) -> None:
    for path in {path for place in places for path in place.paths(folder)}:
        if not path.exists():
            raise StorageError(
                f"the first rank cannot see {path}: a group needs a folder that its ranks share"
            )


def remove_others(folder: Path, batches: set[str]) -> None:
    with suppress(OSError):
        for path in list((folder / PARTS).iterdir()):
            if (name := _NAME.fullmatch(path.name)) and name[1] not in batches:
                path.unlink()
        (folder / PARTS).rmdir()  # If it is empty.


def store_vectors(folder: Any, name: str, block: Array | Location) -> None:
    """The vectors themselves, or in a group of that name where they are."""
    if isinstance(block, Location):
        store(
            folder.create_group(name),
            "parts",
            np.frombuffer(json.dumps(flatten(block, {})).encode(), np.uint8),
        )
    else:
        store_columns(folder, name, block)


def load_vectors(folder: Path, node: Any, group: Group | None) -> Array:
    """This rank's rows of them, given the run's folder. Without a group they are only verified."""
    if not isinstance(node, h5py.Group):
        return load_rows(node, slice(0, 0) if group is None else group.rows(node.shape[1]))
    place = rebuild(json.loads(load(node["parts"]).tobytes()), {})
    rows = None if group is None else group.rows(place.ends[-1])
    return np.asfortranarray(np.vstack([load_rows(*part) for part in place.holding(folder, rows)]))


def plant_in(folder: Path, place: Location, like: Plant, verify: bool) -> Plant:
    """Its matrices are read on demand. It has the D, the dt and the kind of E of the one `like` it."""
    n, names = place.ends[-1], Rows._fields if like.E is not None else ("A", "B", "Ct")
    if verify:
        for part, _ in place.holding(folder, None):
            for name in names:
                _matrix(part, name, n)

    def block(name: str, rows: slice, columns: slice) -> Matrix:
        try:
            pieces = [_matrix(part, name, n)[own][:, columns] for part, own in place.holding(folder, rows)]
        except DAMAGE as error:
            raise InputError(f"the plant in {folder / PARTS} is damaged ({error})") from None
        return sparse.vstack(pieces, "csr") if sparse.issparse(pieces[0]) else np.vstack(pieces)

    widths = {"B": like.inputs, "Ct": like.outputs}
    found = {name: Deferred((n, widths.get(name, n)), partial(block, name)) for name in names}
    return Plant(found["A"], found["B"], found["Ct"].transposed(), like.D, E=found.get("E"), dt=like.dt)


def outline(plant: Plant) -> Plant:
    """A plant of one state, which holds all that the parts do not."""
    B, C = np.zeros((1, plant.inputs)), np.zeros((plant.outputs, 1))
    return Plant(0, B, C, plant.D, E=None if sources_of(plant).E is None else 1, dt=plant.dt)


def stored_alone(folder: Path, plant: Plant, count: int) -> Location:
    """Store a plant in so many parts, from one process."""
    batch, sources, ends = (
        secrets.token_hex(8),
        sources_of(plant),
        np.arange(count + 1) * plant.states // count,
    )
    place = Location(batch, "0", tuple(ends.tolist()))
    for path, held in zip(place.paths(folder), pairwise(place.ends), strict=True):
        _write(path, {place.key: sources.rows(slice(*held))})
    return place


def _write(path: Path, items: dict[str, Array | Rows]) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        with created(path) as file:
            for key, item in items.items():
                if isinstance(item, Rows):
                    _store_rows(file.create_group(key), item)
                else:
                    store_columns(file, key, item)
    except OSError as error:
        with suppress(OSError):
            path.unlink()
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
    RunFolder(path.parent).sync()


def _store_rows(folder: Any, rows: Rows) -> None:
    for name, M in rows._asdict().items():
        if sparse.issparse(M):
            for key in _CSR:
                store(folder, f"{name}.{key}", getattr(M, key))
        elif M is not None:
            store(folder, name, M)


def _matrix(part: Any, name: str, n: int) -> Matrix:
    if name in ("B", "Ct"):
        return load(part[name])
    entries, indices, starts = (load(part[f"{name}.{key}"]) for key in _CSR)
    M = sparse.csr_array((entries, indices, starts), shape=(starts.size - 1, n))
    M.check_format()
    return M


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file
