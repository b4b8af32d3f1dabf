"""The parts of the covered check: what a probe rules out, and what the tiling leaves."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsopt.eigen.cover import gaps, gaps_outside_circle
from lsopt.eigen.group import Group
from lsopt.eigen.probe import arnoldi, probe

seeds = st.integers(0, 2**32 - 1)


def look(A, shift, steps, seed):
    T = A if shift == math.inf else np.linalg.inv((shift if shift.imag else shift.real) * np.eye(len(A)) - A)
    g = np.random.default_rng(seed).standard_normal(len(A))
    return probe(lambda x: T @ x, complex(shift), np.empty((len(A), 0)), g, steps, Group())


@given(seeds, st.sampled_from([math.inf, 0.3, 2 + 5j]), st.integers(3, 30))
def test_no_eigenvalue_of_a_far_from_normal_matrix_is_ruled_out(seed, shift, steps):
    random = np.random.default_rng(seed)
    values = -(10 ** random.uniform(-1, 2, 80))
    A = np.diag(values) + np.triu(random.standard_normal((80, 80)), 1) / 3
    assert (look(A, complex(shift), steps, seed + 1).margin(values.astype(complex)) < 0).all()


@given(seeds, st.sampled_from([math.inf, 0.3, 2 + 5j]))
def test_the_margin_of_a_disc_bounds_that_of_its_points(seed, shift):
    random = np.random.default_rng(seed)
    result = look(random.standard_normal((30, 30)), complex(shift), 10, seed + 1)
    centres = 8 * (random.standard_normal(200) + 1j * random.standard_normal(200))
    radii = 10 ** random.uniform(-2, 1, 200)
    points = centres + radii * random.uniform(0, 1, 200) ** 0.1 * np.exp(7j * random.uniform(0, 1, 200))
    assert (result.margin(centres, radii) <= result.margin(points) + 1e-9).all()


def test_the_basis_stays_orthonormal_on_a_narrow_spectrum():
    d = np.linspace(1, 3, 300)
    V, H, _ = arnoldi(lambda x: d * x, np.empty((300, 0)), np.ones(300), 60, Group())
    np.testing.assert_allclose(V.T @ V, np.eye(60), atol=1e-13)
    np.testing.assert_allclose(V.T @ (d[:, None] * V), H[:-1], atol=1e-13)


def test_gaps_remain_exactly_where_an_eigenvalue_is():
    A = np.diag(-np.linspace(1, 100, 200))
    assert gaps([look(A, 0j, 50, 0), outer := look(A, complex(math.inf), 50, 1)], 0, outer.radius).size == 0
    A[:2, :2] = [[3, 40], [-40, 3]]
    left = gaps([look(A, 0j, 50, 0), outer := look(A, complex(math.inf), 50, 1)], 0, outer.radius)
    assert np.abs(left - (3 + 40j)).min() < 1
    assert outer.radius > 100


@pytest.mark.parametrize("error", [1e-10, 1e-7, 1e-4])
def test_two_probes_that_round_an_eigenvalue_differently_do_not_rule_it_out(error):
    first, second = (np.diag([5 * (1 + own), *-np.arange(1.0, 200)]) for own in (0, error))
    probes = [look(first, 4 + 0j, 50, 0), look(second, 7 + 0j, 50, 1)]
    assert np.abs(gaps(probes, 0, 20) - 5).min(initial=1) < 0.1
    probes = [look(np.exp(A / 10) * np.eye(200), z, 50, 0) for A, z in ((first, 1.5 + 0j), (second, 2 + 0j))]
    assert np.abs(gaps_outside_circle(probes, 0, 3) - 0.5).min(initial=1) < 0.01
