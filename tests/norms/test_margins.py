"""The margins of given loops."""

import math
from dataclasses import replace

import numpy as np
import pytest
from margin_support import swept_margin
from scipy import linalg, optimize, sparse

import lsopt
from lsopt import Controller, Delay, Plant
from lsopt.model.controller import Structure
from lsopt.model.gains import Gains
from lsopt.norms.disk import at_inputs, resolving_grid, swept, verified, with_ports_only
from lsopt.norms.disk_figure import DiskFigure


def random_loop(seed):
    """A stable loop with one to four inputs. Its plant may be unstable, and every third has a feedthrough."""
    random, m = np.random.default_rng(seed), 1 + seed % 4
    n, p = m + random.integers(1, 5), random.integers(1, 5)
    closed, B, C, K, D = (random.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (m, p), (p, m)))
    closed -= (np.linalg.eigvals(closed).real.max() + random.uniform(0.1, 1)) * np.eye(n)
    D *= 0.1 * (seed % 3 == 0)
    return Plant(closed - B @ np.linalg.solve(np.eye(m) - K @ D, K) @ C, B, C, D), K


def margins_of(plant, controller):
    return lsopt.evaluate(plant, controller=controller, backend="scipy").margins


@pytest.mark.parametrize("seed", range(50))
def test_the_disk_margin_is_that_of_python_control_in_any_units(seed):
    control = pytest.importorskip("control")
    pytest.importorskip("slycot")
    plant, K = random_loop(seed)
    own = margins_of(plant, K)
    frequencies = np.unique([0, 1e7, min(own.frequency, 1e7), *np.geomspace(0.03, 100, 50)])
    disk, decibels, degrees = control.disk_margins(-K * plant.to_control(), frequencies, skew=0)
    assert 0.999 * disk <= own.disk <= disk and own.check == "hamiltonian"
    assert (20 * math.log10(own.gain[1]), own.phase) == pytest.approx(
        (decibels, degrees), rel=1e-2
    ) or disk > 1.9
    units = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, plant.inputs)
    other = margins_of(replace(plant, B=plant.B * units, D=plant.D * units), K / units[:, None])
    assert (other.disk, other.delay) == pytest.approx((own.disk, own.delay), rel=1e-5)


@pytest.mark.parametrize("seed", [1, 2, 5, 10, 19])
def test_the_delay_margin_is_where_the_roots_cross(seed):
    plant, K = random_loop(seed)
    delay = margins_of(plant, K).delay
    verdicts = [
        lsopt.spectrum(replace(plant, input_delay=f * delay), controller=K).stable
        for f in (0.5, 0.999, 1.001)
    ]
    assert verdicts == [True, True, False]


@pytest.mark.parametrize(("a", "k", "tau"), [(0, 2, 0), (1, 3, 0), (-1, 2, 0), (1, 3, 0.2), (1e6, 3e6, 0)])
def test_the_delay_margin_of_a_lag(a, k, tau):
    expected = math.acos(-a / k) / math.sqrt(k**2 - a**2) - tau
    assert margins_of(Plant([[-a]], [[1]], [[1]], input_delay=tau), [[-k]]).delay == pytest.approx(
        expected, rel=1e-8
    )


def test_the_delay_margin_of_equal_loops_and_of_a_state_delay():
    twice = Plant(np.zeros((2, 2)), np.eye(2), np.eye(2))
    assert margins_of(twice, -2 * np.eye(2)).delay == pytest.approx(math.pi / 4)
    plant = Plant([[0]], [[1]], [[1]], delays=[Delay(1, A=[[-0.5]])])
    crossing = optimize.brentq(lambda w: abs(1j * w + 0.5 * np.exp(-1j * w)) - 3, 1, 5)
    angle = np.angle(-3 / (1j * crossing + 0.5 * np.exp(-1j * crossing)))
    assert margins_of(plant, [[-3]]).delay == pytest.approx(angle / crossing)


def test_a_small_loop_gain_bears_any_delay_and_a_large_feedthrough_none():
    assert margins_of(Plant([[-1]], [[1]], [[1]]), [[-0.9]]).delay == math.inf
    assert margins_of(Plant([[-1]], [[1]], [[1]], [[1.5]]), [[-1]]).delay == 0
    assert margins_of(Plant([[0.1]], [[0.1]], [[1]], [[2]], dt=0.3), [[-1]]).delay == 0.3


def test_a_locus_that_barely_leaves_the_circle_is_found():
    """|L| = k / |1 − ω² + 2iζω| peaks at k / 2ζ√(1 − ζ²)."""
    zeta = 0.2
    plant, k = Plant([[0, 1], [-1, -2 * zeta]], [[0], [1]], [[1, 0]]), 2 * zeta * math.sqrt(1 - zeta**2)
    w = math.sqrt(1 - 2 * zeta**2)
    assert margins_of(plant, [[-k * (1 - 1e-7)]]).delay == math.inf
    expected = np.angle(-1 / (1 - w**2 + 2j * zeta * w)) / w
    assert margins_of(plant, [[-k * (1 + 1e-7)]]).delay == pytest.approx(expected, rel=1e-3)


def test_a_discrete_integrator():
    """L = −k / (z − 1), so S − 1/2 peaks at z = −1, and |L| = 1 where sin θ/2 = k/2."""
    k, dt = 0.5, 0.1
    own, angle = margins_of(Plant([[1]], [[1]], [[1]], dt=dt), [[-k]]), 2 * math.asin(k / 2)
    assert own.disk == pytest.approx(1 / (2 / (2 - k) - 0.5), rel=2e-4)
    assert (own.frequency, own.delay) == pytest.approx((math.pi / dt, dt * (math.pi - angle) / 2 / angle))


def with_resonance(plant, frequency, damping, strength):
    A = sparse.block_diag([plant.A, frequency * np.array([[-damping, 1], [-1, -damping]])], format="csr")
    B, C = np.zeros((2, plant.inputs)), np.zeros((plant.outputs, 2))
    B[0, 0], C[0, 0] = strength * damping * frequency, 1
    return Plant(A, np.vstack([plant.B, B]), np.hstack([plant.C, C]))


def test_a_sharp_peak_is_found_by_the_sweep_and_by_the_hamiltonian_test():
    plant, K = with_resonance(Plant(-np.eye(3), np.eye(3), np.eye(3) + 0.2), 777, 1e-7, -1.8), -np.eye(3)
    expected = swept_margin(plant, Controller(K), 777 * (1 + np.linspace(-2e-8, 2e-8, 201)))
    assert expected < 0.12 and 0.999 * expected <= margins_of(plant, K).disk <= expected
    loop = at_inputs(with_ports_only(plant, 0).closed(K), K, 3)
    coarse = swept(loop, np.array([0, 0.1, 1, 10, math.inf]))
    assert coarse.value < 1 and verified(loop, coarse).value == pytest.approx(1 / expected, rel=0.02)


def test_a_large_plant_with_a_resonance_far_from_its_leading_poles():
    n, random = 200, np.random.default_rng(0)
    rod = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 1e3
    plant = with_resonance(Plant(rod, random.random((n, 2)), random.random((2, n)) / n), 3000, 5e-3, -1.6)
    own, dense = (
        lsopt.evaluate(plant, controller=-np.eye(2), backend=name).margins for name in ("scipy", "auto")
    )
    expected = swept_margin(plant, Controller(-np.eye(2)), np.linspace(2999, 3001, 11))
    assert (own.check, dense.check) == ("projection", "sweep")
    assert 0.997 * expected <= own.disk <= dense.disk <= expected < 0.3
    assert own.delay == pytest.approx(dense.delay, rel=1e-3)


@pytest.mark.parametrize("is_structure", [True, False])
def test_a_large_structure_and_a_large_singular_mass_agree_with_their_dense_forms(is_structure):
    n, random = 170 // (1 + is_structure), np.random.default_rng(1)
    K, B = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n)), np.eye(n)[:, [3, 40]]
    plant = Plant(-K, B, B.T + 0.01 * random.random((2, n)), E=sparse.diags_array(np.arange(n) % 5 * 1.0))
    if is_structure:
        plant = Plant.second_order(np.ones(n), 0.2 * K + 0.05 * sparse.eye_array(n), K, B, Cp=B.T)
    gain = [[-0.3, 0.1], [-0.2, -0.4]] if is_structure else [[-3, 8], [-8, -2]]
    own, dense = (lsopt.evaluate(plant, controller=gain, backend=name).margins for name in ("scipy", "auto"))
    assert (own.check, dense.check) == ("projection", "sweep")
    assert 0.997 * dense.disk <= own.disk <= dense.disk and own.delay == pytest.approx(dense.delay, rel=1e-2)


@pytest.mark.parametrize("delays", [{}, {"input_delay": 0.01, "output_delay": 0.005}])
def test_the_margins_of_a_large_design_come_from_its_model(delays):
    plant = replace(lsopt.problems.load("heat2d:grid=13").plant, **delays)
    result = lsopt.stabilize(plant, backend="scipy", starts=1, target=-1)
    own, dense = result.margins, lsopt.evaluate(plant, controller=result, objective="abscissa").margins
    assert own.check == "peak" and (own.disk, own.delay) == pytest.approx((dense.disk, dense.delay), rel=3e-3)


def test_only_a_stable_closed_loop_has_margins():
    plant = Plant([[-1]], [[1]], [[1]])
    assert margins_of(plant, [[2]]) is None and lsopt.evaluate(plant).margins is None
    assert margins_of(plant, [[0]]).gain == (0, math.inf)


@pytest.mark.parametrize(("order", "delay", "dt"), [(0, None, None), (2, 0.05, None), (1, None, 0.05)])
def test_the_search_sees_the_peak_and_its_gradient_away_from_its_reference(order, delay, dt):
    plant, K = random_loop(2)
    plant = replace(plant, input_delay=delay and 0.01)
    if dt:
        plant = Plant(np.eye(plant.states) + 0.01 * plant.A, 0.01 * plant.B, plant.C, dt=dt)
    K = linalg.block_diag(K, (0.5 if dt else -1) * np.eye(order))
    gains, random = Gains(Structure(order), plant.inputs, plant.outputs), np.random.default_rng(0)
    x, step = K.ravel() + 0.01 * random.standard_normal(K.size), 1e-4 * random.standard_normal(K.size)
    loop = at_inputs(with_ports_only(plant, order).closed(gains.matrix(x)), gains.matrix(x), plant.inputs)
    figure = DiskFigure(plant, gains, K.ravel(), np.empty(0))
    here = figure.evaluate(x)
    assert here.value == pytest.approx(swept(loop, resolving_grid(loop, np.empty(0))).value, rel=5e-3)
    difference = (figure.evaluate(x + step).value - figure.evaluate(x - step).value) / 2
    assert here.gradients[0] @ step == pytest.approx(difference, rel=1e-2)
