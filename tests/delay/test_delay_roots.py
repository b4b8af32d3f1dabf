"""Roots of delay systems against Lambert's W, published values, and the exact characteristic function."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import lambertw, wrightomega
from support import characteristic, laplacian, laplacian_eigenvalues, rod, winding_count

from lsopt import Controller, Delay, InputError, Plant, problems, spectrum
from lsopt.delay.chebyshev import OVERSHOOT, Disc, History
from lsopt.delay.system import DelaySystem
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.modes import Wanted


def lambert_roots(poles, c, tau, branches=40):
    """Of x' = A x − c x(t − τ), rightmost first. Wright's ω(z) = W(eᶻ) avoids the overflow of e^(−μτ)."""
    roots = []
    for mu in np.asarray(poles, complex):
        k = round(mu.imag * tau / (2 * np.pi)) + np.arange(-branches, branches)
        near_origin = np.arange(-branches, branches)
        for turn in np.union1d(k, near_origin):
            roots.append(mu + wrightomega(np.log(-c * tau + 0j) - mu * tau + 2j * np.pi * turn) / tau)
    return np.array(sorted(roots, key=lambda s: -s.real))


def assert_same_roots(found, expected, tolerance=1e-8):
    """The real parts agree in order, and each root found is one of those expected."""
    scale = np.maximum(np.abs(found), 1)
    assert (np.abs(found.real - expected.real[: found.size]) <= tolerance * scale).all()
    assert (np.abs(found[:, None] - expected).min(axis=1) <= tolerance * scale).all()


@pytest.mark.parametrize("radius", [0.01, 1, 7, 40, 150])
def test_collocation_is_as_accurate_as_its_disc_says(radius):
    disc = Disc(-0.5 + 0j, radius)
    history = History(2.0, disc)

    def error_and_size(omega):
        s = disc.centre + 1j * omega
        value = history.tap(2.0)[1:] @ np.linalg.solve(s * np.eye(history.degree) - history.F, history.g)
        return abs(value - np.exp(-2 * s)) / np.e, abs(value) / np.e

    assert error_and_size(radius)[0] < 1e-11  # Rounding alone reaches 2e-13 on the largest disc.
    assert error_and_size(disc.reach(2.0))[0] < 1e-5
    assert max(error_and_size(omega)[1] for omega in np.geomspace(0.1, history.degree**2, 150)) < OVERSHOOT


@given(
    st.floats(-3, 3), st.floats(-6, 6), st.floats(-3, 2), st.sampled_from([-1, 1]), st.sampled_from([-1, 1])
)
@settings(max_examples=60)
def test_scalar_equations_agree_with_lambert(pole, gain, delay, pole_sign, gain_sign):
    tau, c = 10**delay, gain_sign * 10**gain
    a = pole_sign * min(10**pole, 100 / tau) * 1.01
    found = spectrum(Plant([[a]], delays=[Delay(tau, [[-c]])]), count=5)
    assert found.check == "counted" and found.eigenvalues.size >= 5
    assert_same_roots(found.eigenvalues, lambert_roots([a], c, tau))
    assert found.stable == (found.abscissa < 0)


@given(st.floats(0, 5), st.floats(-2, 1), st.floats(-1, 1))
def test_fast_oscillations_agree_with_lambert(frequency, gain, delay):
    omega, c, tau = 10**frequency, 10**gain, 10**delay
    plant = Plant([[-0.1, omega], [-omega, -0.1]], delays=[Delay(tau, -c * np.eye(2))])
    found = spectrum(plant, count=6)
    assert found.check == "counted"
    assert_same_roots(found.eigenvalues, lambert_roots([-0.1 + 1j * omega, -0.1 - 1j * omega], c, tau))


def test_delays_that_differ_by_four_decades():
    delays = [Delay(1e-3, np.diag([-400.0, 0])), Delay(10, np.diag([0, -0.1]))]
    found = spectrum(Plant(np.zeros((2, 2)), delays=delays), count=2)
    assert found.check == "counted"
    assert_same_roots(found.eigenvalues, lambert_roots([0], 0.1, 10))


def test_a_count_that_cannot_finish_does_not_hide_an_unstable_mode():
    A = np.array([[-1e4, 0, 0], [0, 0.05, 300], [0, -300, 0.05]])
    found = spectrum(Plant(A, delays=[Delay(1, np.diag([100.0, 0, 0]), H=np.diag([0.5, 0, 0]))]), count=1)
    assert found.abscissa == pytest.approx(0.05) and found.stable is False


def test_multiple_roots_keep_their_multiplicity():
    twins = spectrum(Plant(-np.eye(3), delays=[Delay(1, -2 * np.eye(3))]), right_of=-1)
    assert_same_roots(twins.eigenvalues, lambert_roots([-1] * 3, 2, 1))
    assert twins.eigenvalues.size == 6
    branch_point = spectrum(Plant([[0]], delays=[Delay(1, [[-1 / np.e]])]), right_of=-2)
    np.testing.assert_allclose(branch_point.eigenvalues, [-1, -1], atol=1e-6)
    assert branch_point.stable is True


def test_a_loop_on_the_edge_is_not_called_stable():
    assert spectrum(Plant([[0]], delays=[Delay(1, [[-np.pi / 2]])])).stable is False
    assert spectrum(Plant([[-0.3]], delays=[Delay(2.2, [[0.3]])])).stable is False


def test_published_roots():
    A0 = [[-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, -10, -4], [0, 0, 4, -10]]
    A1 = [[3, 3, 3, 3], [0, -1.5, 0, 0], [0, 0, 3, -5], [0, 5, 5, 5]]
    found = spectrum(Plant(A0, delays=[Delay(1, A1)]), count=5).eigenvalues
    np.testing.assert_allclose(
        found[[0, 1, 3]], [0.61764247, 0.27277483 + 0.88038097j, -0.45271682 + 6.88116459j], atol=1e-8
    )
    found = spectrum(Plant([[-5, 1], [2, -6]], delays=[Delay(1, [[-2, 1], [4, -1]])]), count=4).eigenvalues
    np.testing.assert_allclose(found[::2], [-0.63547459 + 2.71752199j, -1.05804451 + 8.44995491j], atol=1e-8)
    assert spectrum("third-order").abscissa == pytest.approx(0.1080593, abs=1e-7)
    assert spectrum("third-order-minus").abscissa == pytest.approx(0.0217654, abs=1e-7)
    gain = [[-0.4838, -2.3657, -3.8564, -4.9999, 0.2037]]
    assert spectrum("heat-exchanger", controller=gain).abscissa == pytest.approx(-0.0607027, abs=1e-7)


@pytest.mark.parametrize(("line", "count"), [(-1.0, 24), (-1.02, 26)])
def test_every_root_of_the_third_order_example_appears_once(line, count):
    plant, controller = problems.load("third-order").plant, Controller([[0.472, 0.505, 0.603]])
    roots = spectrum(plant, controller=controller, right_of=line).eigenvalues
    assert roots[0] == pytest.approx(-0.114884 + 0.033403j, abs=1e-6)
    assert roots.size == count == winding_count(plant, controller, line, 40)
    assert np.diff(np.sort(roots.imag)).min() > 1e-3
    assert np.linalg.svd(characteristic(plant, controller, roots), compute_uv=False)[:, -1].max() < 1e-12


@pytest.mark.parametrize(("seed", "order"), [(seed, seed % 3) for seed in range(12)])
def test_delays_everywhere_agree_with_the_characteristic_function(seed, order):
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.standard_normal(shape) / 2

    delays = [
        Delay(0.7, normal(3, 3), normal(3, 2)),
        Delay(0.3, C=normal(2, 3), D=normal(2, 2) / 9, H=normal(3, 3) / 5),
    ]
    delays.append(Delay(0, A=normal(3, 3)))
    E = np.eye(3) + normal(3, 3) / 3
    plant = Plant(
        normal(3, 3),
        normal(3, 2),
        normal(2, 3),
        normal(2, 2) / 9,
        E=E,
        delays=delays,
        input_delay=[0, 0.2],
        output_delay=0.1,
    )
    controller = Controller.from_gain(normal(2 + order, 2 + order), order)
    found = spectrum(plant, controller=controller, right_of=-0.5)
    assert found.check == "counted" and found.complete
    assert found.eigenvalues.size == winding_count(plant, controller, -0.5, 60)
    assert (
        np.linalg.svd(characteristic(plant, controller, found.eigenvalues), compute_uv=False)[:, -1:].max(
            initial=0
        )
        < 1e-10
    )


def test_a_delay_outside_every_loop_leaves_finitely_many_roots():
    found = spectrum(Plant(np.diag([-1, -2]), delays=[Delay(3, [[0, 5], [0, 0]])]), count=9)
    np.testing.assert_allclose(found.eigenvalues, [-1, -2])


def test_the_strong_abscissa_of_a_delay_algebraic_system():
    delays = [Delay(1, np.diag([0, -0.75])), Delay(2, np.diag([0, 0.5]))]
    found = spectrum(Plant([[0, -1 / 8], [-1, 1]], E=np.diag([1, 0]), delays=delays))
    assert found.abscissa == found.chain_abscissa == pytest.approx(-np.log(np.roots([0.5, 0.75, -1]).max()))
    assert found.abscissa == pytest.approx(0.1616005, abs=1e-7)
    assert found.stable is False and found.eigenvalues.real.max() < 0


@pytest.mark.parametrize("seed", range(3))
def test_the_strong_abscissa_of_matrices_agrees_with_a_sweep_of_the_phase(seed):
    H1, H2 = np.random.default_rng(seed).standard_normal((2, 2, 2)) / 2
    r = spectrum(Plant(-np.eye(2), delays=[Delay(1, H=H1), Delay(1.7, H=H2)]), count=1).chain_abscissa
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 4001))[:, None, None]
    assert np.abs(np.linalg.eigvals(H1 * np.exp(-r) + H2 * np.exp(-1.7 * r) * turns)).max() == pytest.approx(
        1, abs=1e-5
    )


@pytest.mark.parametrize(("gain", "stable"), [(-3.0, True), (-4.1, False)])
def test_a_delayed_feedthrough_makes_a_neutral_loop(gain, stable):
    found = spectrum("neutral", controller=[[gain]])
    assert found.chain_abscissa == pytest.approx(2 * np.log(-gain / 4))
    assert found.stable is stable and found.abscissa >= found.chain_abscissa


def test_advanced_systems_are_refused():
    for plant in (
        Plant([[1]], E=[[0]], delays=[Delay(1, H=[[1]])]),
        Plant(np.eye(2), E=[[0, 1], [0, 0]], delays=[Delay(1, [[0, 0], [1, 0]])]),
        Plant([[0, 1], [0, 0]], E=np.diag([1, 0]), delays=[Delay(1, [[0, 0], [1, 0]])]),
    ):
        with pytest.raises(InputError, match="advanced"):
            spectrum(plant)


@pytest.mark.parametrize("name", ["heat-exchanger", "neutral", "delayed-heat1d:grid=40"])
def test_too_many_roots_are_refused_with_a_line_that_works(name):
    with pytest.raises(InputError, match="too many") as refusal:
        spectrum(name, right_of=-30, backend="scipy")
    line = float(re.search(r"--right-of (\S+)", str(refusal.value))[1])
    if "grid" not in name:
        assert spectrum(name, right_of=line).complete


@pytest.mark.parametrize("mass", [False, True])
def test_a_large_heat_equation_agrees_with_lambert(mass, backend):
    n = 300
    E = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n)) if mass else None
    plant = Plant(laplacian(n) / 10, E=E, delays=[Delay(1, -2 * (E if mass else sparse.eye_array(n)))])
    poles = laplacian_eigenvalues(n)[:8] / 10
    poles /= 1 + mass * 10 * poles / (6 * (n + 1) ** 2)
    found = spectrum(plant, count=6, backend=backend)
    assert (found.check, found.stable, found.backend) == ("covered", True, backend)
    assert_same_roots(found.eigenvalues, lambert_roots(poles, 2, 1, 4))
    assert found.abscissa == pytest.approx((poles[0] + lambertw(-2 * np.exp(-poles[0]))).real, abs=1e-10)


def late_rod(n, state_delays):
    base = rod(n, growth=11)
    ramp = sparse.diags_array(np.linspace(-4, 1, n))
    delays = [Delay(0.3, ramp), Delay(0.11, sparse.eye_array(n, k=1))] if state_delays else []
    return Plant(base.A, base.B, base.C, delays=[*delays, Delay(0.05, D=[[0.002], [0]])], input_delay=0.04)


@pytest.mark.parametrize(("state_delays", "order"), [(False, 0), (True, 1)])
def test_the_sparse_search_agrees_with_the_exact_characteristic_matrix(state_delays, order, backend):
    plant = late_rod(160, state_delays)
    controller = Controller.from_gain(
        np.array([[-60, -20, 4.0], [3, 1, -9]])[: 1 + order, : 2 + order], order
    )
    found = spectrum(plant, controller=controller, count=3, backend=backend)
    assert (found.check, found.complete) == ("covered", True)
    delta = characteristic(plant, controller, found.eigenvalues)
    newton_steps = 1e-6 * np.array(
        [
            1 / np.trace(np.linalg.solve(d, e - d))
            for d, e in zip(delta, characteristic(plant, controller, found.eigenvalues + 1e-6), strict=True)
        ]
    )
    assert np.abs(newton_steps).max() < 1e-8


def test_the_sparse_and_the_dense_search_agree():
    plant, K = late_rod(16, True), np.array([[-60.0, -20]])
    dense, large = (
        DelaySystem(plant, b).solve(K, Wanted(4)).modes for b in (None, open_backend("scipy", Group()))
    )
    assert (dense.check, large.check) == ("counted", "covered")
    np.testing.assert_allclose(large.leading(4), dense.leading(4), rtol=1e-9)
    np.testing.assert_allclose(
        large.inputs[0, 0] * large.outputs[0], dense.inputs[0, 0] * dense.outputs[0], rtol=1e-6
    )


@pytest.mark.parametrize("tau", [0.1, 0.1 + np.pi / 900])
def test_a_fast_resonance_that_only_the_exact_delay_excites_is_found(tau, backend):
    """Half a period more delay turns the feedback on the resonance from damping into driving, or back."""
    n = 300
    A = sparse.block_diag([laplacian(n), [[-0.5, 900], [-900, -0.5]]])
    channel = np.append(np.full(n, 1e-9), [0, 1])  # Not zero, or the loop would fall into small parts.
    found = spectrum(
        Plant(A, channel, channel, input_delay=tau), controller=[[6.0]], count=1, backend=backend
    )
    small = spectrum(Plant(A.tocsr()[n:, n:], [0, 1], [0, 1], input_delay=tau), controller=[[6.0]], count=1)
    assert found.check == "covered"
    assert found.eigenvalues[0] == pytest.approx(small.eigenvalues[0], rel=1e-9)
    assert found.stable == small.stable == (np.cos(900 * tau) < 0)
