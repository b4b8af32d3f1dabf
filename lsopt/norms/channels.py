"""Rearrangements of a plant with performance channels. Those that keep its size also keep it sparse."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from lsopt.delay.network import Network
from lsopt.delay.proper import ADVANCED, proper_network
from lsopt.eigen.balance import rescaled, scalings
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Delay, Performance, Plant

NARROW = 12
"""With so few disturbances or performance outputs, a frequency response is cheap."""


def channels_of(plant: Plant) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """B1, C1, D11, D12 and D21, with sparse zeros for those that are absent."""
    own = plant.performance
    assert own is not None
    w, z = own.B1.shape[1], own.C1.shape[0]
    D11, D12, D21 = (
        sparse.csr_array(shape) if M is None else M
        for M, shape in ((own.D11, (z, w)), (own.D12, (z, plant.inputs)), (own.D21, (plant.outputs, w)))
    )
    return own.B1, own.C1, D11, D12, D21


def widths(plant: Plant) -> tuple[int, int]:
    """The numbers of disturbances and of performance outputs."""
    B1, C1, *_ = channels_of(plant)
    return B1.shape[1], C1.shape[0]


def augmented(plant: Plant, order: int) -> Plant:
    """With the states of a controller of this order, which is then the static gain [[D, C], [B, A]]."""
    if order == 0:
        return plant
    k, unit = order, np.eye(order)
    performance = None
    if plant.performance is not None:
        B1, C1, D11, D12, D21 = channels_of(plant)
        performance = Performance(
            _grown(B1, k, 0), _grown(C1, 0, k), D11, _grown(D12, 0, k), _grown(D21, k, 0)
        )
    return Plant(
        _grown(plant.A, k, k),
        linalg.block_diag(plant.B, unit),
        linalg.block_diag(plant.C, unit),
        _grown(plant.D, k, k),
        E=None if plant.E is None else sparse.block_diag([plant.E, unit], format="csr"),
        delays=[
            Delay(delay.tau, **{name: _grown(getattr(delay, name), k, k) for name in "ABCDH"})
            for delay in plant.delays
        ],
        input_delay=_longer(plant.input_delay, k),
        output_delay=_longer(plant.output_delay, k),
        dt=plant.dt,
        performance=performance,
    )


def perturbed_everywhere(plant: Plant) -> Plant:
    """With B1 = C1 = I, so that the transfer function from w to z is the resolvent."""
    identity = sparse.eye_array(plant.states, format="csr")
    return replace(plant, performance=Performance(identity, identity))


def equilibrated(plant: Plant) -> Plant:
    """The same transfer functions, from states and equations of like size."""
    return rescaled(plant, *scalings(plant.A, plant.E))


def explicit(plant: Plant) -> Plant:
    """A small plant without delays, with its algebraic variables eliminated and E = I."""
    core, m, p = network_with_channels(plant).core, plant.inputs, plant.outputs
    B, C, D = core.B, core.C, core.D
    performance = Performance(B[:, m:], C[p:], D[p:, m:], D[p:, :m], D[:p, m:])
    return Plant(core.A, B[:, :m], C[:p], D[:p, :m], dt=plant.dt, performance=performance)


def network_with_channels(plant: Plant) -> Network:
    """A small plant as a core with E = I, the inputs (u, w) and the outputs (y, z), and its delays."""
    B1, C1, D11, D12, D21 = map(dense, channels_of(plant))
    z, w = D11.shape
    whole = Plant(
        plant.A,
        np.hstack([plant.B, B1]),
        np.vstack([plant.C, C1]),
        np.block([[plant.D, D21], [D12, D11]]),
        E=plant.E,
        delays=[
            replace(delay, B=_grown(delay.B, 0, w), C=_grown(delay.C, z, 0), D=_grown(delay.D, z, w))
            for delay in plant.delays
        ],
        input_delay=_longer(plant.input_delay, w),
        output_delay=_longer(plant.output_delay, z),
    )
    try:
        return proper_network(whole)
    except InputError as error:
        if str(error) != ADVANCED:
            raise
        raise InputError("the plant is improper: an output holds a derivative of an input") from None


def _grown(M: Matrix | None, rows: int, columns: int) -> Matrix | None:
    if M is None or not sparse.issparse(M):
        return None if M is None else np.pad(M, ((0, rows), (0, columns)))
    M = sparse.csr_array(M, copy=True)
    M.resize(M.shape[0] + rows, M.shape[1] + columns)
    return M


def _longer(delays: Array | None, count: int) -> Array | None:
    return None if delays is None else np.pad(delays, (0, count))
