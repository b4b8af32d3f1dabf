"""The steps of an eigensolve under way, in a checkpoint's group `steps`.

Nothing else depends on them. If they cannot be read, the eigensolve begins again.
"""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsopt.eigen.group import Group
from lsopt.eigen.memo import Step
from lsopt.model.matrices import Array
from lsopt.model.records import flatten, rebuild
from lsopt.parallel.team import Team
from lsopt.store.datasets import DAMAGE, Arrays, load, store
from lsopt.store.parts import Location, load_vectors, store_vectors


def write(file: Any, steps: Sequence[Step], blocks: Iterator[Array | Location]) -> None:
    """`blocks` yields the vectors of those steps that have any, or where they are."""
    arrays: dict[str, Any] = {}
    folder = file.create_group("steps")
    bare = [(replace(step, vectors=None), step.vectors is not None) for step in steps]
    store(folder, "document", np.frombuffer(json.dumps(flatten(bare, arrays, "step")).encode(), np.uint8))
    for name, array in arrays.items():
        store(folder, name, array)
    for number, step in enumerate(steps):
        if step.vectors is not None:
            store_vectors(folder, f"vectors.{number}", next(blocks))


def read(path: Path, team: Team) -> list[Step]:
    """With this rank's rows. Collective, since the ranks of a group must agree on what they have."""
    try:
        steps, is_damaged = _read(path, team.group), False
    except DAMAGE:
        steps, is_damaged = [], True
    if team.everyone.sum(int(is_damaged)):
        warnings.warn(f"the eigensolve in {path} is damaged, and begins again", stacklevel=2)
        return []
    return steps


def _read(path: Path, group: Group) -> list[Step]:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        if "steps" not in file:
            return []
        folder = file["steps"]
        bare = rebuild(json.loads(load(folder["document"]).tobytes()), Arrays(folder))
        return [
            replace(step, vectors=load_vectors(path.parent, folder[f"vectors.{number}"], group))
            if has_vectors
            else step
            for number, (step, has_vectors) in enumerate(bare)
        ]
