"""The projection of a plant with performance channels and delays on a subspace.

Where the subspace holds the states of the loop and of its transpose at a point s, the projection has the same
singular values there, with the same derivatives in s and in the gains (Aliyev, Benner, Mengi, Schwerdtner
and Voigt). It keeps the delays exact.
"""

from dataclasses import replace

import numpy as np

from lsopt.eigen.group import Group
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Delay, Performance, Plant
from lsopt.norms.channels import channels_of

_CHUNK = 16


def projected(plant: Plant, V: Array, group: Group) -> Plant:
    """(VᵀEV, VᵀAV, VᵀB, CV) with the plant's own w and z, given this rank's rows of an orthonormal V."""
    assert plant.performance is not None
    n, rows = plant.states, group.rows(plant.states)

    def square(M: Matrix | None) -> Array | None:
        if M is None:
            return None
        mine = M if group.size == 1 else M[rows]
        chunks = (V[:, j : j + _CHUNK] for j in range(0, V.shape[1], _CHUNK))
        whole = (np.column_stack([group.gather(column, n) for column in chunk.T]) for chunk in chunks)
        return np.hstack([group.inner(V, mine @ chunk) for chunk in whole])

    def thin(part: Plant | Delay) -> tuple[Array | None, ...]:
        B = None if part.B is None else group.inner(V, part.B[rows])
        return square(part.A), B, None if part.C is None else group.inner(part.C.T[rows], V), part.D

    B1, C1 = plant.performance.B1, plant.performance.C1
    if group.size > 1:
        B1, C1 = B1[rows], C1[:, rows]
    return Plant(
        *thin(plant),
        E=square(plant.E),
        delays=[Delay(delay.tau, *thin(delay)) for delay in plant.delays],
        input_delay=plant.input_delay,
        output_delay=plant.output_delay,
        dt=plant.dt,
        performance=replace(plant.performance, B1=group.sum(B1.T @ V).T, C1=group.sum(C1 @ V)),
    )


def with_fewer_channels(small: Plant) -> Plant:
    """The same singular values, from w and z rotated so that no more entries remain than matter."""
    k, (B1, C1, D11, D12, D21) = small.states, channels_of(small)
    # The columns of `into` and the rows of `out_of` are the channels.
    into, out_of = np.vstack([dense(B1), dense(D21)]), np.hstack([dense(C1), dense(D12)])
    if small.performance is not None and small.performance.D11 is None:
        into, out_of, direct = _narrowed(into.T).T, _narrowed(out_of), None
    else:
        direct = dense(D11)
        out_of, direct = np.hsplit(_narrowed(np.hstack([out_of, direct])), [out_of.shape[1]])
        into, direct = np.vsplit(_narrowed(np.vstack([into, direct]).T).T, [len(into)])
    return replace(small, performance=Performance(into[:k], out_of[:, :k], direct, out_of[:, k:], into[k:]))


def _narrowed(M: Array) -> Array:
    """A matrix with the same MᵀM and no more rows than columns."""
    return Group().triangle(M) if len(M) > M.shape[1] else M
