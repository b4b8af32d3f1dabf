"""Modes that no feedback can move, where eigenvalues are repeated or defective."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse
from support import rod

from lsopt import Delay, Plant, stabilize
from lsopt.tasks.hautus import lost_ranks


def jordan(sizes, value):
    return linalg.block_diag(*(value * np.eye(size) + np.eye(size, k=1) for size in sizes))


def disguised(plant, seed):
    """In another orthogonal basis, and in units from 10⁻⁴ to 10⁴."""
    random = np.random.default_rng(seed)
    Q = np.linalg.qr(random.standard_normal(plant.A.shape))[0]
    units = 10 ** random.uniform(-4, 4, plant.states)
    into, back = units[:, None] * Q, Q.T / units
    return Plant(into @ plant.A @ back, into @ plant.B, plant.C @ back)


def beside_a_rod(plant, n):
    base = rod(n)
    A = sparse.block_diag([base.A, plant.A], format="csr")
    return Plant(
        A, np.vstack([np.ones((n, plant.inputs)), plant.B]), np.hstack([np.ones((plant.outputs, n)), plant.C])
    )


def reach(plant):
    obstacle = stabilize(plant, starts=1).obstacle
    return obstacle.controllable, obstacle.observable


TWIN_MASSES = Plant(jordan([2, 2], 0.0), [0, 0, 0, 1], np.eye(4)[::2])


def test_twin_masses_with_one_force_are_uncontrollable():
    assert reach(TWIN_MASSES) == (False, True)
    assert reach(Plant(TWIN_MASSES.A.T, TWIN_MASSES.C.T, TWIN_MASSES.B.T)) == (True, False)


def test_twin_masses_with_a_force_each_only_need_a_better_controller():
    assert reach(replace(TWIN_MASSES, B=np.eye(4)[:, 1::2], D=np.zeros((2, 2)))) == (True, True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sizes", [(1, 1), (2, 2), (3, 1), (4, 2, 1), (5,)])
def test_each_jordan_block_needs_a_channel(sizes, seed):
    random, n = np.random.default_rng(seed), sum(sizes) + 1
    A = linalg.block_diag(jordan(sizes, 0.5), -1.0)
    B, C = random.standard_normal((n, max(len(sizes) - 1, 1))), random.standard_normal((len(sizes), n))
    if len(sizes) == 1:
        B[-2] = 0  # The input reaches the chain, but not its end.
    plant = disguised(Plant(A, B, C), seed)
    values = np.linalg.eigvals(plant.A)
    unreached, unseen = lost_ranks(plant, values[values.real.argmax()], 1.5)
    assert unreached == pytest.approx(0.5, abs=1e-2) and unseen is None


@pytest.mark.parametrize("sizes", [(1, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("delayed", [False, True])
def test_jordan_blocks_in_a_large_plant(sizes, inputs, delayed):
    random, n = np.random.default_rng(0), sum(sizes)
    small = Plant(jordan(sizes, 0.5), random.standard_normal((n, inputs)), random.standard_normal((2, n)))
    plant = beside_a_rod(small, 400)
    if delayed:  # The root stays at 0.5.
        unit = sparse.eye_array(plant.states)
        plant = replace(plant, A=plant.A + np.exp(-0.5) * unit, delays=[Delay(1.0, A=-unit)])
    unreached, unseen = lost_ranks(plant, 0.5 + 0j, 10.0)
    assert (unreached is None, unseen is None) == (inputs == 2, True)


@pytest.mark.parametrize(
    "plant",
    [
        disguised(TWIN_MASSES, 0),
        replace(TWIN_MASSES, A=jordan([2, 2], 1.0), dt=0.1),
        replace(TWIN_MASSES, A=jordan([2, 2], 0.2), input_delay=0.1),
        replace(TWIN_MASSES, delays=[Delay(0.5, A=0.3 * np.eye(4))]),
        beside_a_rod(replace(TWIN_MASSES, A=jordan([2, 2], 0.5)), 600),
    ],
    ids=["disguised", "discrete", "delayed input", "delayed state", "large"],
)
def test_twins_of_every_kind(plant):
    assert reach(plant) == (False, True)


def test_a_real_mode_that_only_a_large_gain_takes_across_the_origin():
    """G(s) = (s − 0.01) / ((s − 0.011)(s + 1)) has G(0) = 1 / 1.1, and a zero that holds the mode."""
    plant = Plant([[0, 1], [0.011, 0.011 - 1]], [0, 1], [-0.01, 1])
    obstacle = stabilize(plant, max_gain=0.5, starts=1).obstacle
    assert obstacle.eigenvalue == pytest.approx(0.011) and "at least 1.1," in obstacle.advice
