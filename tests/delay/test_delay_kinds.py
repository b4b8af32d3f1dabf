"""Kinds of delay systems on which a bound on the loop's gain, taken entry by entry, is far too coarse."""

import numpy as np
import pytest
from delay_systems import Case, faults, random_case, winding_count
from scipy import sparse
from scipy.io import loadmat
from scipy.special import lambertw
from support import laplacian, laplacian_eigenvalues

from lsopt import Controller, Delay, Plant, spectrum
from lsopt.delay import count, system
from lsopt.delay.rank import factors

PI = Controller(A=[[0]], B=[[1]], C=[[-2]], D=[[-2]])


@pytest.mark.parametrize("seed", range(8))
def test_random_systems(seed):
    case = random_case(seed)
    found = spectrum(case.plant)
    assert found.check != "none" and faults(case, found) == ([], True)


@pytest.mark.parametrize("tau", [0.01, 10, 1000])
def test_a_matched_smith_predictor_has_three_roots(tau):
    plant = Plant(-np.eye(2), [0, 1], [[1, 1]], delays=[Delay(tau, B=[1, 0], C=[[0, -1]])])
    found = spectrum(plant, controller=PI)
    assert found.stable and found.complete
    np.testing.assert_allclose(found.eigenvalues, [-1, -1, -2], atol=1e-7)


@pytest.mark.parametrize("seed", [27, 51, 351])
def test_a_predictor_in_rotated_coordinates_has_finitely_many_roots(seed):
    """The rotation leaves the small entries of its delayed term hundreds of roundings from rank one."""
    case = random_case(seed)
    found = spectrum(case.plant)
    assert found.check == "dense" and faults(case, found) == ([], True)


@pytest.mark.parametrize("mismatch", [1e-2, 1e-4])
def test_a_mismatch_of_the_predictor_is_not_taken_for_rounding(mismatch):
    """The loop is (s + 1)² (s + 2 + 2 mismatch e^(−sτ))."""
    plant = Plant(-np.eye(2), [0, 1], [[1, 1]], delays=[Delay(40, B=[1 + mismatch, 0], C=[[0, -1]])])
    found = spectrum(plant, controller=PI, count=2)
    assert found.check == "counted"
    assert found.abscissa == pytest.approx(lambertw(-80 * mismatch * np.exp(80)).real / 40 - 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_term_of_low_rank_is_factored_entry_by_entry_in_any_units(seed):
    random, rank = np.random.default_rng(seed), 1 + seed
    L, R = random.standard_normal((2, 60, rank)) * 10 ** random.uniform(-6, 6, (2, 60, 1))
    L[::3] = 0
    left, right = factors(sparse.csr_array(L @ R.T) if seed % 2 else L @ R.T, 12)
    assert len(right) == rank and (np.abs(left @ right - L @ R.T) <= 1e-11 * np.abs(L) @ np.abs(R.T)).all()
    assert factors(L @ R.T + 1e-9 * np.diag(np.abs(L @ R.T).max(axis=1)), 12) is None


@pytest.mark.parametrize(("modes", "change"), [(200, 1e-5), (400, 0.02)])
def test_chatter_in_modal_coordinates(modes, change):
    """Further modes move the leading root a little. Beyond 600 states, sparse plants are mostly large."""
    omega, shape = 200 * np.pi * np.arange(1, modes + 1), np.cos(np.arange(modes))
    cut = 0.15 * omega[0] ** 2 * np.outer(np.r_[0 * shape, shape], np.r_[shape, 0 * shape])
    A = np.block([[np.zeros((modes, modes)), np.eye(modes)], [-np.diag(omega**2), -np.diag(0.04 * omega)]])
    found = spectrum(Plant(sparse.csc_array(A - cut), delays=[Delay(0.1, sparse.csc_array(cut))]))
    s = found.eigenvalues[:, None]
    compliance = (shape**2 / (s**2 + 0.04 * omega * s + omega**2)).sum(axis=1)
    np.testing.assert_allclose(0.15 * omega[0] ** 2 * compliance * (np.exp(-0.1 * s[:, 0]) - 1), 1, rtol=1e-9)
    assert found.complete and found.eigenvalues[0] == pytest.approx(7.075987 + 674.4745j, abs=change)


def test_many_states_and_one_channel_against_a_winding_count():
    random = np.random.default_rng(0)
    A = random.standard_normal((70, 70)) / 8 - np.eye(70)
    case = Case("retarded", A, {1.5: np.outer(*random.standard_normal((2, 70))) / 30})
    found = spectrum(case.plant)
    assert found.complete and winding_count(case, found.eigenvalues[-1].real - 1e-6) == found.eigenvalues.size


def test_a_list_that_ends_at_a_chain_is_not_complete():
    plant = Plant([[-1e4]], delays=[Delay(1, [[100.0]], H=[[0.5]])])
    found = spectrum(plant)
    assert found.stable and not found.complete


@pytest.mark.parametrize(("work", "is_near"), [(3e5, False), (1e7, True)])
def test_a_count_that_ends_short_of_a_chain_gives_the_verdict_and_its_gap(work, is_near, monkeypatch):
    """The loop is (1 + h e^(−2.4s)) (s − pole − c e^(−3.3s)), whose chain leads."""
    monkeypatch.setattr(count, "MAX_WORK", work)
    A, eye, h, c = np.array([[-3.0, 6], [-6, -3]]), np.eye(2), 0.6, -1.2
    case = Case("neutral", A, {3.3: c * eye, 2.4: h * A, 5.7: h * c * eye}, (2.4, h * eye))
    found = spectrum(case.plant)
    assert found.stable and found.abscissa == pytest.approx(np.log(h) / 2.4) and not found.complete
    assert (found.abscissa_error < 0.03 / 5.7) == is_near


def test_a_chain_that_no_count_approaches_does_not_hide_the_lead_of_another_part(monkeypatch):
    monkeypatch.setattr(count, "MAX_WORK", 3e3)
    A, late = np.diag([-300.0, 2]), np.diag([1.0, 0])
    found = spectrum(Plant(A, delays=[Delay(2, 250 * late), Delay(3, -250 * late, H=0.9 * late)]))
    assert (found.check, found.stable, found.complete) == ("counted", False, False)
    assert found.abscissa == pytest.approx(2) and found.abscissa_error < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_several_delays_of_the_same_states_against_a_winding_count(seed):
    random, n = np.random.default_rng(seed), 1 + seed
    late = {tau: random.standard_normal((n, n)) for tau in random.uniform(0.5, 2, 3)}
    case = Case("retarded", random.standard_normal((n, n)), late)
    assert spectrum(case.plant, right_of=-0.5).eigenvalues.size == winding_count(case, -0.5)


@pytest.mark.parametrize("seed", range(11))
def test_a_plate_with_a_delayed_sink_needs_no_history(seed, monkeypatch):
    monkeypatch.delattr(system, "GeneratorPencil")
    growth, sink, tau = (
        np.random.default_rng(seed).uniform([10, 0.5, 0.1], [25, 6, 2]) if seed else (19, 3, 0.8)
    )
    line, eye = laplacian(30), sparse.eye_array(900)
    found = spectrum(Plant(sparse.kronsum(line, line) + growth * eye, delays=[Delay(tau, -sink * eye)]))
    poles = np.add.outer(*[laplacian_eigenvalues(30)[:3]] * 2).reshape(-1, 1) + growth
    roots = poles + lambertw(-sink * tau * np.exp(-poles * tau), np.arange(-5, 5)) / tau
    assert found.complete
    np.testing.assert_allclose(found.eigenvalues.real[:6], -np.sort(-roots.real, None)[:6], atol=1e-8)


def test_a_late_input_on_the_space_station(data):
    """The delay turns collocated damping into driving, in one of 135 lightly damped modes."""
    given = loadmat(data / "slicot" / "iss.mat")
    A, B, C = (sparse.csc_array(given[name]) for name in "ABC")
    found = spectrum(Plant(A, B, C, input_delay=5), controller=-100 * np.eye(3), count=2)
    s, late = found.eigenvalues[0], -100 * (B @ C).toarray()
    assert np.abs(np.linalg.eigvals(A + late * np.exp(-5 * s)) - s).min() < 1e-9
    assert found.complete and found.abscissa == pytest.approx(0.0276232201, abs=1e-9)


def rod_loop(n, gain, tau, s):
    """1 − gain G(s) e^(−sτ) for a rod that is heated and measured evenly, by its sine modes."""
    k = np.arange(1, n + 1)
    weights = 2 / (n + 1) / n * (k % 2) / np.tan(np.pi * k / (2 * n + 2)) ** 2
    return 1 - gain * (weights / (s[:, None] - laplacian_eigenvalues(n))).sum(axis=1) * np.exp(-s * tau)


@pytest.mark.parametrize("gain", [-10.0, -30.0])
def test_a_large_stiff_plant_with_a_long_input_delay(gain):
    n, tau = 5000, 100.0
    plant = Plant(laplacian(n), np.ones(n), np.ones((1, n)) / n, input_delay=tau)
    found = spectrum(plant, controller=[[gain]])
    assert found.complete and found.stable is (gain > -12)
    assert np.abs(rod_loop(n, gain, tau, found.eigenvalues)).max() < 1e-6
    # The gain falls with the frequency, so the lowest three turns of the delay lead.
    np.testing.assert_allclose(found.eigenvalues[::2].imag * tau / np.pi, [1, 3, 5], rtol=0.01)


def test_a_fast_loop_beside_a_long_state_delay():
    """With B and C along the slowest mode, every other mode keeps the roots that Lambert's W gives."""
    n, poles = 300, laplacian_eigenvalues(300) + 38
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * np.sqrt(2 / (n + 1))
    eye = sparse.eye_array(n)
    plant = Plant(laplacian(n) + 38 * eye, mode, [mode], input_delay=1e-3, delays=[Delay(5, -eye)])
    found = spectrum(plant, controller=[[-500]], count=4)
    assert found.check == "covered" and found.stable and found.complete
    roots = poles[1] + lambertw(-5 * np.exp(-5 * poles[1]), [0, 1]) / 5
    np.testing.assert_allclose(found.eigenvalues[::2], roots, atol=1e-8)


def test_a_fast_loop_that_its_short_delay_makes_unstable_beside_a_long_state_delay():
    """The first look, near the origin, sees only stable roots."""
    n, pole = 300, laplacian_eigenvalues(300)[0] + 9
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * np.sqrt(2 / (n + 1))
    eye = sparse.eye_array(n)
    plant = Plant(laplacian(n) + 9 * eye, mode, [mode], input_delay=1e-3, delays=[Delay(5, -eye)])
    found = spectrum(plant, controller=[[-1700]])
    assert (found.stable, found.check) == (False, "covered")
    assert found.eigenvalues[0] == pytest.approx(pole + 1e3 * lambertw(-1.7 * np.exp(-1e-3 * pole)), abs=1e-6)
