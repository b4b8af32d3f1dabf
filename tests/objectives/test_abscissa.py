"""Gradients against finite differences, and small models against the transfer function."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import abscissa, full, random_plant, rod

from lsopt import Plant, Structure
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.rightmost import in_turn
from lsopt.eigen.system import System
from lsopt.model.gains import Gains
from lsopt.objectives.abscissa import DenseAbscissa, GlancedAbscissa
from lsopt.tasks.stabilization import Stabilization


def assert_exact(objective, plant, gains, x, step):
    direction = np.random.default_rng(0).standard_normal(x.size)
    surfaces = objective.evaluate(x)
    assert surfaces.value == pytest.approx(abscissa(plant, gains.controller(x)), rel=1e-7, abs=1e-9)
    ahead, behind = (objective.evaluate(x + sign * step * direction).values[:2] for sign in (1, -1))
    slopes = surfaces.gradients[:2] @ direction
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), rtol=1e-3, atol=1e-6)


@given(st.integers(0, 2**32 - 1), st.integers(0, 2), st.booleans(), st.sampled_from([None, 5, 4]))
def test_dense_gradients(seed, order, feedthrough, rank):
    random, base = np.random.default_rng([seed, 1]), random_plant(seed, 5, 2, 3)
    E = rank and random.standard_normal((5, rank)) @ random.standard_normal((rank, 5))
    plant = Plant(base.A, base.B, base.C, feedthrough * random.standard_normal((3, 2)) / 4, E=E)
    free = random.integers(0, 2, (2 + order, 3 + order)) | np.eye(2 + order, 3 + order, dtype=int)
    gains = Gains(Structure(order, free=free, start=random.standard_normal(free.shape) / 2), 2, 3)
    assert_exact(DenseAbscissa(plant, gains), plant, gains, random.standard_normal(gains.size) / 2, 1e-7)


@pytest.mark.parametrize("order", [0, 1])
def test_sparse_gradients(order, backend):
    base = rod(170)
    drift = sparse.diags_array([-200.0, 200.0], offsets=[-1, 1], shape=(170, 170))
    plant = Plant(base.A + drift, base.B, base.C, [[0.001], [0.002]])
    gains = Gains(Structure(order), 1, 2)
    objective = GlancedAbscissa(
        partial(System.of(plant, open_backend(backend, Group())).glance, shifts=[1 + 0j]), gains
    )
    assert_exact(objective, plant, gains, 30 * np.random.default_rng(3).standard_normal(gains.size), 1e-3)


@pytest.mark.parametrize("algebraic", [0, 60])
def test_the_small_plant_matches_the_transfer_function(algebraic, backend):
    base = rod(300)
    E = sparse.diags_array(np.append(np.ones(300 - algebraic), np.zeros(algebraic)))
    plant = Plant(base.A, base.B, base.C, E=E)
    system = System.of(plant, open_backend(backend, Group()), dense_limit=0)
    model = Stabilization(system, Gains(Structure(), 1, 2), True).first_surrogate(in_turn).knowledge.model
    assert model.states < 30
    for s in (1j, -10 + 20j, 100j):
        exact = plant.C @ np.linalg.solve(s * full(E) - full(plant.A), plant.B)
        small = model.C @ np.linalg.solve(s * np.eye(model.states) - model.A, model.B) + model.D
        np.testing.assert_allclose(small, exact, atol=1e-5 * np.abs(exact).max())
