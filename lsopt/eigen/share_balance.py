"""The balancing of a plant that a group shares, in which each rank sees only its rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lsopt.eigen.balance import EVENED, LARGEST_LOG, scalings, tilting
from lsopt.eigen.group import Group
from lsopt.eigen.rows import Halo, RowMatrix, transpose
from lsopt.eigen.sharing import plant_of
from lsopt.model.matrices import Array, Matrix, NotFiniteError
from lsopt.model.plant import Plant, share_of
from lsopt.model.share import Rows


def balanced_share(plant: Plant) -> Plant:
    """As `balanced`. Collective."""
    share = share_of(plant)
    assert share is not None
    group, rows = Group(share.comm), share.rows
    A, E = (None if M is None else RowMatrix(group, M) for M in (rows.A, rows.E))
    rows = _rescaled(group, rows, *scalings(A, E, group))
    slow = rows.A if plant.dt is None or rows.E is None else rows.A - rows.E
    scale = tilting(_symmetrizing_logs(group, abs(slow), share.levels), rows.B, rows.Ct, group)
    rows = rows if scale is None else _rescaled(group, rows, 1 / scale, scale)
    return plant_of(replace(share, rows=rows), plant.D, plant.dt)


def _rescaled(group: Group, rows: Rows, left: Array, right: Array) -> Rows:
    if group.all((left == 1) & (right == 1)):
        return rows
    with np.errstate(over="ignore", invalid="ignore"):
        A, E = (None if M is None else _scaled(group, M, left, right) for M in (rows.A, rows.E))
        rows = Rows(A, E, left[:, None] * rows.B, right[:, None] * rows.Ct)
    if not group.all(np.array([np.isfinite(M.sum()) for M in rows if M is not None])):
        raise NotFiniteError(
            "balancing overflows double precision: choose units that bring the entries nearer to 1"
        )
    return rows


def _scaled(group: Group, M: Matrix, left: Array, right: Array) -> Matrix:
    entries = np.repeat(left, np.diff(M.indptr)) * M.data * Halo(group, M.shape[1], M.indices)(right)
    return sparse.csr_array((entries, M.indices.copy(), M.indptr.copy()), shape=M.shape)


def _symmetrizing_logs(group: Group, A: Matrix, levels: Array) -> Array:
    """As `symmetrizing_logs` for A ≥ 0, along a tree in which each state's parent is one level up."""
    (size, n), mirror = A.shape, transpose(group, A)
    own, logs, skew = group.rows(n), np.zeros(size), group.norm((A - mirror).data)
    if skew <= 1e-14 * group.quantile(A.data, 0.5):
        return logs
    both = sparse.coo_array(A.multiply(mirror))
    is_parent = Halo(group, n, both.col)(levels) == levels[both.row] - 1
    children, first = np.unique(both.row[is_parent], return_index=True)
    above = np.arange(own.start, own.stop)
    if children.size:
        above[children] = parents = both.col[is_parent][first]
        logs[children] = np.log(A[children, parents] / mirror[children, parents]) / 2
    for _ in range(int(group.max(levels)).bit_length()):  # Sum along the paths, by doubling.
        at_parents = Halo(group, n, above)
        logs, above = logs + at_parents(logs), at_parents(above)
    logs = np.clip(logs - (group.max(logs) - group.max(-logs)) / 2, -LARGEST_LOG, LARGEST_LOG)
    with np.errstate(over="ignore", invalid="ignore"):
        down, up = np.exp(-logs), np.exp(logs)
        left = group.norm((_scaled(group, A, down, up) - _scaled(group, mirror, up, down)).data)
    return logs if left < EVENED * skew else np.zeros(size)
