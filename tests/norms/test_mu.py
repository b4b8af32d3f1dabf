"""The bound on the structured singular value."""

import numpy as np
import pytest

from lsopt.norms.mu import mu_bound, scaled


def stack(seed, count, order):
    return np.random.default_rng(seed).standard_normal((count, order, order, 2)) @ [1, 1j]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 7])
def test_the_bound_is_that_of_slicot_in_any_units(order):
    slycot = pytest.importorskip("slycot")
    M, ones = stack(order, 12, order), np.ones(order, int)
    expected = [slycot.ab13md(own, ones, 2 * ones)[0] for own in M]
    M = scaled(M, 10.0 ** np.random.default_rng(0).uniform(-8, 8, order))
    bound = mu_bound(M)
    assert bound.values == pytest.approx(expected, rel=1e-5)
    assert np.linalg.norm(scaled(M, bound.scalings), 2, axis=(1, 2)) == pytest.approx(bound.values)


@pytest.mark.parametrize("order", [2, 3, 6])
def test_closed_forms(order):
    M = stack(0, 5, order)
    diagonal = np.abs(np.diagonal(M, axis1=1, axis2=2)).max(axis=1)
    assert mu_bound(np.triu(M)).values == pytest.approx(diagonal, rel=1e-5)
    u, v = M[:, 0], M[:, 1]
    assert mu_bound(u[:, :, None] * v[:, None, :]).values == pytest.approx(
        np.abs(u * v).sum(axis=1), rel=1e-5
    )
    assert not mu_bound(0 * M).values.any()


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_the_gradient_agrees_with_differences(order):
    M, change = stack(1, 10, order), 1e-3 * stack(2, 10, order)
    difference = (mu_bound(M + change).values - mu_bound(M - change).values) / 2
    assert (mu_bound(M).gradients * change).sum(axis=(1, 2)).real == pytest.approx(difference, abs=2e-5)
