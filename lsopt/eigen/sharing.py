"""Plants of which each rank of a group keeps only its rows.

Whatever asks such a plant for A, B, C or E gathers it, and so all ranks of the group must ask together.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.eigen.bordered import FULL
from lsopt.eigen.group import Group
from lsopt.eigen.rows import levels_of, transpose
from lsopt.model.deferred import Deferred, on_ranks
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant, share_of
from lsopt.model.share import Rows, Share

log = logging.getLogger("lsopt")

FAST = 0.1
"""A state that is coupled to none must decay at this share of the rate below which a tenth of the others lie.
Slower ones could lead the spectrum, with a multiplicity that only the parts of a whole plant resolve."""


class UnsuitedError(Exception):
    """The plant's eigenvalues need a view of its whole graph. The message says why."""


def shared(rows: Rows, checksum: int, like: Plant, group: Group) -> Plant:
    """The plant with these rows on this rank. Collective, and raises UnsuitedError on all ranks or none."""
    return plant_of(Share(rows, _levels(rows, like.dt, group), checksum, group.comm), like.D, like.dt)


def plant_of(share: Share, D: Array, dt: float | None) -> Plant:
    n = share.rows.A.shape[1]
    first = Group(share.comm).rows(n).start
    A, E, B, Ct = (None if M is None else on_ranks(share.comm, M, first, (n, M.shape[1])) for M in share.rows)
    assert A is not None and Ct is not None

    def announced(rows: slice, columns: slice) -> Any:
        log.info("each rank now gathers the whole plant, which this step needs")
        return A.block(rows, columns)

    plant = Plant(Deferred(A.shape, announced, True), B, Ct.transposed(), D, E=E, dt=dt)
    vars(plant)["_share"] = share
    return plant


def own_share(plant: Plant, group: Group) -> Share | None:
    """This rank's rows, if it is this group that shares the plant."""
    share = share_of(plant)
    return share if share is not None and share.comm is group.comm else None


def gathered(plant: Plant) -> Plant:
    """The same plant, which now holds its whole matrices. Collective, unless it did before."""
    plant.A  # noqa: B018
    return plant


def stand_in(plant: Plant) -> Any:
    """What tells a shared plant from any other, and is the same on every rank; any other plant itself."""
    share = share_of(plant)
    return plant if share is None else (share.checksum, plant.states, share.rows.E is None, plant.D, plant.dt)


def without_channels(plant: Plant) -> Plant:
    if (share := share_of(plant)) is None:
        return Plant(plant.A, E=plant.E, dt=plant.dt)
    rows = share.rows._replace(B=share.rows.B[:, :0], Ct=share.rows.Ct[:, :0])
    return plant_of(replace(share, rows=rows), plant.D[:0, :0], plant.dt)


def _levels(rows: Rows, dt: float | None, group: Group) -> Array:
    size, n = rows.A.shape
    first = group.rows(n).start
    E = sparse.eye_array(size, n, k=first, format="csr") if rows.E is None else rows.E
    masses, entries = E.diagonal(first), np.diff(rows.A.indptr)
    if not group.all(masses != 0):
        raise UnsuitedError("E has zeros on its diagonal")
    if 10 * group.sum(np.count_nonzero((entries == 1) & (rows.A.diagonal(first) == 0))) >= n:
        raise UnsuitedError("it is a structure")
    pattern = sparse.csr_array((abs(rows.A) + abs(E)).astype(bool), dtype=np.int8)
    mirror = transpose(group, pattern)
    couplings = np.maximum(np.diff(pattern.indptr), np.diff(mirror.indptr))
    if not group.all(couplings <= FULL * np.sqrt(n)):
        raise UnsuitedError("it has a full row or column")
    is_alone, rates = couplings == 1, rows.A.diagonal(first) / masses
    root = -group.max(-(first + np.flatnonzero(~is_alone)))
    levels = levels_of(group, sparse.csr_array(pattern.multiply(mirror)), int(min(root, n)))
    if levels is None or root >= n or not group.all((levels >= 0) | is_alone):
        raise UnsuitedError("its states are not all coupled both ways")
    if not group.all(~is_alone):
        sizes = (abs(rows.A).sum(axis=1) / np.abs(masses))[~is_alone]
        if dt is not None or not group.all(rates[is_alone] < -FAST * group.quantile(sizes, 0.1)):
            raise UnsuitedError("it has slow states that are coupled to no other")
    return levels
