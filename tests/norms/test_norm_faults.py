"""Norms of plants that are far from normal, or stiff, against closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, sparse

from lsopt import Performance, Plant, evaluate
from lsopt.eigen.sylvester import lyapunov
from lsopt.norms import stiff, support
from lsopt.tasks import criterion


def band(n, below, middle, above):
    return sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n), dtype=float)


@pytest.fixture
def projecting(monkeypatch):
    """Small plants count as large, and no dense check comes to the rescue."""
    monkeypatch.setattr(support, "NORM_CHEAPER", 100)
    monkeypatch.setattr(criterion, "NORM_POSSIBLE", 100)


def amplifier(frequency=1e6, stages=4, peak=0.25, points=200):
    """A heated rod, whose norm is 0.08, beside a cascade of tuned stages that each gain 100."""
    a = frequency / 1000
    cascade = sparse.kron(sparse.eye_array(stages), [[-a, frequency], [-frequency, -a]])
    cascade = cascade + 100 * a * sparse.eye_array(2 * stages, k=-2)
    ends = math.sqrt(2 * a * peak / 100 ** (stages - 1)) * np.eye(2 * stages)
    channels = Performance(np.r_[np.ones(points), ends[0]], np.r_[np.ones(points) / points, ends[-2]][None])
    return Plant(sparse.block_diag([points**2 * band(points, 1, -2, 1), cascade]), performance=channels)


@pytest.mark.parametrize(("frequency", "stages"), [(1e6, 4), (3e7, 3), (2e5, 5)])
def test_the_peak_of_a_tuned_cascade(projecting, backend, frequency, stages):
    found = evaluate(amplifier(frequency, stages), backend=backend)
    assert (found.value, found.value_check) == (pytest.approx(0.25, rel=1e-4), "projection")
    assert found.peak_frequency == pytest.approx(frequency, rel=1e-4)


def test_a_tuned_cascade_in_discrete_time(projecting):
    # Tustin's map, z = (1 + sh)/(1 − sh), multiplies the transfer function by (1 − sh)/2, here about 1/√2.
    plant, h = amplifier(), 1e-6
    unit, own = sparse.eye_array(plant.states), plant.performance
    channels = Performance(h * own.B1, own.C1)
    stepped = Plant(unit + h * plant.A, E=unit - h * plant.A, dt=2 * h, performance=channels)
    assert evaluate(stepped, backend="scipy").value == pytest.approx(0.25 / math.sqrt(2), rel=1e-3)


def test_a_tuned_cascade_beside_a_delay(projecting):
    plant = amplifier()
    heater = np.eye(plant.states, 1, -50)
    plant = Plant(plant.A, heater, heater.T, input_delay=1e-6, performance=plant.performance)
    found = evaluate(plant, controller=[[-1.0]], backend="scipy")
    assert found.value == pytest.approx(0.25, rel=1e-4)


def cantilever(elements):
    """A beam with 1% damping in its first mode, from tip force to tip velocity."""
    h = 1 / elements
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    k = 175 / h**3 * scale * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = 0.785 * h / 420 * scale
    m = m * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    at = 2 * np.arange(elements)[:, None] + np.arange(4)
    places = np.repeat(at, 4, 1).ravel(), np.tile(at, 4).ravel()
    K, M = (sparse.csr_array((np.tile(x.ravel(), elements), places))[2:, 2:] for x in (k, m))
    unit, tip = sparse.eye_array(2 * elements), np.eye(1, 4 * elements, 4 * elements - 2)
    A = sparse.block_array([[None, unit], [-K, -0.02 / 52.4971 * K]])
    return Plant(A, E=sparse.block_diag([unit, M]), performance=Performance(tip.T, tip))


def test_the_h2_norm_of_a_stiff_beam():
    # The sum over the continuous beam's modes, each with the tip's residue 4/ρ and the damping c = βω².
    roots = np.append([1.87510407, 4.69409113, 7.85475744, 10.99554073], (np.arange(4, 400) + 0.5) * np.pi)
    k = roots**4 * 175 / 0.785
    c = 0.02 / 52.4971 * k
    cross = np.outer(k, c) + np.outer(c, k)
    expected = 4 / 0.785 * math.sqrt((cross / ((k[:, None] - k) ** 2 + (c[:, None] + c) * cross)).sum())
    found = evaluate(cantilever(140), objective="h2")
    assert found.value == pytest.approx(expected, rel=3e-6) and found.value_check != "none"


def test_slow_modes_beside_a_fast_one_make_no_singular_equation():
    T = np.array([[-1e20, 1, 1], [0, -1e-3, 1e4], [0, -1e-4, -1e-3]])
    X = lyapunov(T, -np.diag([0.0, 1, 1]), strict=True)
    assert X[1:, 1:] == pytest.approx(linalg.solve_continuous_lyapunov(T[1:, 1:].T, -np.eye(2)), rel=1e-6)


@pytest.mark.parametrize("objective", ["hinf", "h2"])
@pytest.mark.parametrize(("penalty", "mass"), [(1e16, 1.0), (1e30, 1.0), (1.0, 1e-30)])
def test_ends_held_by_a_penalty_or_a_tiny_mass(objective, penalty, mass):
    # Both channels are the first sine mode of the interior, so that T(s) = gain / (s + rate).
    n = 22
    A, E = band(n, 1, -2, 1).toarray(), np.eye(n)
    if mass < 1:
        A[[0, -1]] = 0
    A[0, 0] = A[-1, -1] = -penalty
    E[0, 0] = E[-1, -1] = mass
    shape, rate = np.sin(np.arange(n) * np.pi / (n - 1)), 2 - 2 * math.cos(np.pi / (n - 1))
    shape[-1], gain = 0, (n - 1) / 2
    found = evaluate(Plant(A, E=E, performance=Performance(shape, shape[None])), objective=objective)
    expected = gain / rate if objective == "hinf" else gain / math.sqrt(2 * rate)
    assert found.value == pytest.approx(expected, rel=1e-6) and found.value_check != "none"


@pytest.mark.parametrize(
    ("dt", "expected"), [(None, 1 / math.sqrt(2 * 0.7)), (1.0, 1 / math.sqrt(1 - 0.7**2))]
)
def test_quadrature_of_a_closed_loop(dt, expected):
    plant = Plant([[0.0]], [[1]], [[1]], dt=dt, performance=Performance([[1]], [[1]]))
    found = stiff.integrated(stiff.Response(plant, np.array([[-0.7]])), np.array([-1 + 0j]), 10.0)
    assert (found.value, found.check) == (pytest.approx(expected, rel=1e-6), "quadrature")
