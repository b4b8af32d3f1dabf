"""Couplings from the modal form, against those from SciPy's eigenvectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support import abscissa, random_plant

from lsopt import Plant, Structure
from lsopt.eigen.modal_form import ModalForm
from lsopt.model.gains import Gains
from lsopt.objectives.abscissa import DenseAbscissa

pytestmark = pytest.mark.filterwarnings("error")


def assert_exact(A, B, C, K, discrete=False):
    closed = A + B @ K @ C
    values, inputs, outputs = ModalForm.of(A, B, C).modes(closed, K, 12, discrete)
    spectrum, U, V = linalg.eig(closed, left=True)
    lead = np.abs if discrete else np.real
    assert lead(values) == pytest.approx(np.sort(lead(spectrum[spectrum.imag >= 0]))[::-1][:12])
    chosen = np.abs(values[:, None] - spectrum).argmin(axis=1)
    left, right = U.T[chosen].conj(), V.T[chosen]
    expected = np.einsum("ki,kj,k->kij", left @ B, right @ C.T, 1 / (left * right).sum(axis=1))
    found = inputs[:, :, None] * outputs[:, None, :]
    assert np.abs(found - expected).max() <= 1e-6 * np.abs(expected).max()


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.integers(-6, 2))
def test_random_loops(seed, m, p, discrete, power):
    plant, K = random_plant(seed, 44, m, p), np.random.default_rng([seed, 1]).standard_normal((m, p))
    assert_exact(plant.A, plant.B, plant.C, 10.0**power * K, discrete)


@pytest.mark.parametrize("gain", [0.0, 1.0, 300.0])
def test_a_structure_with_modes_that_feedback_cannot_move(gain):
    random, rates = np.random.default_rng(0), 40 * np.arange(1.0, 26) ** 2
    A = np.block([[np.zeros((25, 25)), np.eye(25)], [-np.diag(rates**2), -np.diag(0.002 * rates)]])
    B, C = np.zeros((50, 2)), np.zeros((2, 50))
    B[25:], C[:, 25:] = random.standard_normal((25, 2)), random.standard_normal((2, 25))
    B[26], C[:, 27] = 0, 0
    assert_exact(A, B, C, gain * random.standard_normal((2, 2)))


def test_a_defective_open_loop_has_none():
    assert ModalForm.of(np.eye(50, k=1), np.ones((50, 1)), np.ones((1, 50))) is None


def test_a_defective_closed_loop_is_left_to_lapack():
    A, B, C = np.diag(-np.arange(1.0, 51)), np.eye(50, 6), np.eye(6, 50)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    K = turn @ (np.eye(6, k=1) - np.eye(6)) @ turn.T - A[:6, :6]
    assert ModalForm.of(A, B, C).modes(A + B @ K @ C, K, 12, False) is None


def test_gradients_with_a_feedthrough_and_a_dynamic_controller():
    random, base = np.random.default_rng(1), random_plant(1, 48, 2, 2)
    plant = Plant(base.A, base.B, base.C, random.standard_normal((2, 2)) / 4)
    gains = Gains(Structure(2), 2, 2)
    x, step = random.standard_normal(gains.size) / 4, 1e-6 * random.standard_normal(gains.size)
    ahead, behind = (abscissa(plant, gains.controller(x + side * step)) for side in (1, -1))
    slope = DenseAbscissa(plant, gains).evaluate(x).gradients[0] @ step
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-5)
