"""Windows of stability, against closed forms and against spectra on a grid of delays."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, sparse

import lsopt
from lsopt import Delay, InputError, Plant, delay_margin
from lsopt.cli.main import main

WINDOW = Plant([[0, 1], [-2, 0.1]], delays=[Delay(1, A=[[0, 0], [1, 0]])])


def assert_windows(found, expected, rtol=1e-8):
    assert found.check == "swept", found.warnings
    np.testing.assert_allclose(np.reshape(found.windows, (-1, 2)), np.reshape(expected, (-1, 2)), rtol=rtol)


def scalar_margin(a, b):
    """Of x' = −a x − b x(t − τ), for b > |a|."""
    return math.acos(-a / b) / math.sqrt(b**2 - a**2)


def test_the_classic_delay_margin():
    found = delay_margin(Plant([[-2, 0], [0, -0.9]], delays=[Delay(1, A=[[-1, 0], [-1, -1]])]))
    assert_windows(found, [0, 6.1725813712])
    assert found.stable and found.margin == pytest.approx(5.1725813712) and found.up_to == math.inf
    assert found.edges[0].frequency == pytest.approx(math.sqrt(0.19))
    assert [sample.stable for sample in found.samples] == [True, False]


def test_a_window_that_only_a_delay_opens():
    assert_windows(delay_margin(WINDOW), [0.1001682685, 1.7178581783])
    assert_windows(delay_margin(WINDOW, up_to=1.5), [0.1001682685, 1.5])
    assert delay_margin(WINDOW, up_to=0.05).stable is None


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_every_window_of_an_undamped_oscillator(unit):
    """x'' + x = k x(t − τ) is stable between 2πj / √(1 − k) and (2j + 1)π / √(1 + k)."""
    k, j = 0.1, np.arange(20)
    ends = np.column_stack([2 * np.pi * j / math.sqrt(1 - k), (2 * j + 1) * np.pi / math.sqrt(1 + k)])
    plant = Plant(np.array([[0, 1], [-1, 0]]) / unit, [[0], [1 / unit]], [[1, 0]])
    assert_windows(delay_margin(plant, controller=[[k]]), unit * ends[ends[:, 0] < ends[:, 1]])


@pytest.mark.parametrize(("a", "b", "windows"), [(2, 1, [0, math.inf]), (1, 1, [0, math.inf]), (-2, 1, [])])
def test_stability_that_no_delay_changes(a, b, windows):
    assert_windows(delay_margin(Plant([[-a]], delays=[Delay(1, A=[[-b]])])), windows)


def test_neutral_and_algebraic_loops():
    """For x' + h x'(t − τ) = −x(t − τ), a root crosses at ω = 1 / √(1 − h²)."""
    omega = 1 / math.sqrt(1 - 0.25)
    edge = np.angle(-(0.5 + 1 / (1j * omega))) / omega
    assert_windows(delay_margin(Plant([[0]], delays=[Delay(1, A=[[-1]], H=[[0.5]])])), [0, edge])
    algebraic = Plant([[0, 1], [0, -1]], E=[[1, 0], [0, 0]], delays=[Delay(1, A=[[0, 0], [-1, -0.5]])])
    assert_windows(delay_margin(algebraic), [0, edge])
    fragile = Plant([[-1]], delays=[Delay(1, H=[[0.6]]), Delay(2, H=[[0.6]])])
    assert_windows(delay_margin(fragile), [])


def test_one_of_several_delays_and_all_together():
    """With x' = −x(t − τ₁) − x(t − τ₂), roots cross at ω (τ₁ + τ₂) = π and ω = 2 cos(ω (τ₂ − τ₁) / 2)."""
    plant = Plant([[0]], delays=[Delay(0.28, A=[[-1]]), Delay(0.7, A=[[-1]])])
    together = math.pi / 1.4 / (2 * math.cos(math.pi * 0.3 / 1.4))
    assert_windows(delay_margin(plant), [0, together])
    edge = optimize.brentq(
        lambda t: math.pi / (t + 0.7) - 2 * math.cos(math.pi / 2 * (t - 0.7) / (t + 0.7)), 0.7, 3
    )
    assert_windows(delay_margin(plant, delay=1, up_to=3), [0, edge])


def test_zero_modes():
    """Consensus loses its stability by an oscillation, and x' = 2 (x − x(t − τ)) by a real root."""
    laplacian = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    consensus = Plant(0 * laplacian, delays=[Delay(0.1, A=-laplacian)], zero_modes=1)
    assert_windows(delay_margin(consensus), [0, math.pi / 6])
    assert_windows(delay_margin(Plant([[2]], delays=[Delay(0.2, A=[[-2]])], zero_modes=1)), [0, 0.5])


def test_the_margins_of_a_loop_give_the_same_delay():
    plant = Plant([[0.2, 1], [-1, -0.5]], np.eye(2), np.eye(2), input_delay=0.1)
    K = [[-1.5, 0.3], [0.2, -0.8]]
    extra = lsopt.evaluate(plant, controller=K).margins.delay
    assert delay_margin(plant, controller=K).margin == pytest.approx(extra, rel=1e-5)


def test_a_platoon_and_several_plants():
    late = sparse.diags_array([2.0, -2.0], offsets=[-1, 0], shape=(40, 40))
    assert_windows(delay_margin(Plant(-np.eye(40), delays=[Delay(1, A=late)])), [0, scalar_margin(1, 2)])
    plants = [Plant([[-a]], [[1]], [[1]], input_delay=0.1) for a in (1, 0.5)]
    assert_windows(delay_margin(plants, controller=[[-2]]), [0, scalar_margin(0.5, 2)])


def random_loop(seed):
    random = np.random.default_rng(seed)
    frequencies, n = random.uniform(0.5, 3, 2), 4
    A = np.kron(np.diag(frequencies), [[-0.04, 1], [-1, -0.04]]) + 0.03 * random.standard_normal((n, n))
    taus = random.uniform(0.3, 2, 1 + seed % 2)
    H = 0.1 * random.standard_normal((n, n)) if seed % 3 == 2 else None
    return A, [(tau, 0.15 * random.standard_normal((n, n)), H) for tau in taus]


@pytest.mark.parametrize("seed", range(4))
def test_windows_agree_with_spectra(seed):
    A, terms = random_loop(seed)
    longest = max(tau for tau, _, _ in terms)

    def at(value):
        return Plant(A, delays=[Delay(tau * value / longest, M, H=H) for tau, M, H in terms])

    found = delay_margin(at(longest), up_to=8)
    assert found.check == "swept"
    near = [edge.delay * factor for edge in found.edges for factor in (1 - 1e-5, 1 + 1e-5)]
    for value in [*near, *np.linspace(0.1, 7.9, 6)]:
        assert lsopt.spectrum(at(value), count=1).stable == any(a < value < b for a, b in found.windows)


def test_a_large_plant_against_its_dense_frequency_response():
    given = lsopt.problems.load("heat2d:grid=20")
    given = getattr(given, "plant", given)
    A, B, C = given.A - 30 * sparse.eye_array(given.states), given.B[:, :1], given.C[:1]
    values, V = np.linalg.eig(A.toarray())
    residues = (C @ V).ravel() * np.linalg.solve(V, B).ravel()
    k = -3 / (residues / -values).sum().real

    def loop(omega):
        return k * (residues / (1j * omega - values)).sum()

    omega = optimize.brentq(lambda w: abs(loop(w)) - 1, 1, 1e4)
    found = delay_margin(Plant(A, B, C), controller=[[k]])
    assert_windows(found, [0, np.angle(loop(omega)) % (2 * np.pi) / omega], 1e-6)
    assert found.samples[0].check == "covered"


def test_a_delay_on_the_whole_of_a_large_state_is_sampled():
    n = 320
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    edge = scalar_margin(4 * (n + 1) ** 2 * math.sin(math.pi / (2 * n + 2)) ** 2, 20)
    found = delay_margin(Plant(A, delays=[Delay(0.05, A=-20 * sparse.eye_array(n))]), up_to=0.15)
    assert found.check == "sampled" and "may be missed" in found.warnings[0]
    np.testing.assert_allclose(found.windows, [[0, edge]], rtol=1e-7)


def test_the_command_and_its_plot(tmp_path, capsys):
    problem, picture = tmp_path / "window.toml", tmp_path / "window.svg"
    problem.write_text("[plant]\nA = [[0, 1], [-2, 0.1]]\n[[plant.delay]]\ntau = 1\nA = [[0, 0], [1, 0]]\n")
    assert (
        main(["delay-margin", str(problem), "--delay", "1", "--up-to", "3", "--json", "--plot", str(picture)])
        == 0
    )
    answer = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(answer["windows"], [[0.1001682685, 1.7178581783]])
    assert all(own["stable"] == (0.1001 < own["delay"] < 1.7178) for own in answer["samples"])
    assert 1 in [own["delay"] for own in answer["samples"]]
    assert "Abscissa against the delay" in picture.read_text()
    assert main(["delay-margin", str(problem)]) == 0
    assert "1.71785818" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (WINDOW, {"delay": 0}, "1 is the delay of term 1"),
        (WINDOW, {"up_to": -1}, "up_to"),
        (WINDOW, {"plot": "plot.txt"}, "ends in"),
        (Plant([[0]], [[1]], [[1]], input_delay=1), {}, "controller"),
        (Plant([[0]], [[1]], [[1]], dt=1), {"controller": [[0.5]]}, "discrete"),
    ],
)
def test_bad_input(plant, options, message):
    with pytest.raises(InputError, match=message):
        delay_margin(plant, **options)
