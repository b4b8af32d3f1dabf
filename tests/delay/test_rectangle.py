"""Roots in a rectangle and transmission zeros, against Lambert's W, closed forms and dense solves."""

import json

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, special

from lsopt import Controller, Delay, InputError, Plant, spectrum
from lsopt.cli.main import main


def inside(values, re0, re1, im0, im1):
    values = np.asarray(values, complex)
    return values[(re0 <= values.real) & (values.real <= re1) & (im0 <= values.imag) & (values.imag <= im1)]


def assert_same(found, expected, atol=1e-9):
    assert found.complete and found.eigenvalues.size == len(expected)
    distances = np.abs(found.eigenvalues[:, None] - expected)
    assert distances[optimize.linear_sum_assignment(distances)].max(initial=0) < atol


def rod(n):
    """The heat equation, and its eigenvalues."""
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    return A.tocsr(), -4 * (n + 1) ** 2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def test_a_rectangle_across_a_neutral_chain():
    plant = Plant([[0.25]], delays=[Delay(1, A=[[-1 / 3]], H=[[-0.75]]), Delay(2.05, H=[[0.5]])])
    found = spectrum(plant, rectangle=(0, 1, 0, 100))
    assert (found.eigenvalues.size, found.check, found.stable, found.abscissa) == (11, "counted", False, None)
    assert found.eigenvalues[0] == pytest.approx(0.15948447 + 62.83224784j, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_rectangles_against_lamberts_w(seed):
    random = np.random.default_rng(seed)
    a, b, tau = random.normal(size=3), random.normal(size=3), 10 ** random.uniform(-2, 2)
    a[2], b[2] = a[1], b[1]  # Double roots.
    T = random.normal(size=(3, 3))
    A, late = (T @ np.diag(own / tau) @ np.linalg.inv(T) for own in (a, b))
    exact = (a + special.lambertw(b * np.exp(-a), np.arange(-30, 30)[:, None])).ravel() / tau
    rectangle = np.array([-4, 3, random.choice([-30, 0, 5]), 40]) / tau
    found = spectrum(Plant(A, delays=[Delay(tau, late)]), rectangle=rectangle)
    assert_same(found, inside(exact, *rectangle), 1e-8 / tau)


def test_a_defective_root_and_a_controller():
    """s² + 1 = (2 / e) e^(−s) has a triple root at −1."""
    plant = Plant([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], input_delay=0.4, output_delay=0.6)
    found = spectrum(plant, controller=[[2 / np.e]], rectangle=(-2, 1, -1, 1))
    assert_same(found, [-1, -1, -1], 1e-4)
    assert (np.abs(found.eigenvalues + 1) <= found.eigenvalue_errors).all() and found.stable is None
    dynamic = Controller([[0.3]], A=[[-2]], B=[[1]], C=[[0.5]])
    expected = spectrum(plant, controller=dynamic, right_of=-6).eigenvalues
    assert_same(
        spectrum(plant, controller=dynamic, rectangle=(-6, 2, -20, 0)), inside(expected, -6, 2, -20, 0)
    )


@pytest.mark.parametrize(("n", "rectangle"), [(40, (-900, -50, 0, 1)), (2000, (-300, -20, -1, 1))])
def test_rectangles_without_delays(n, rectangle):
    A, exact = rod(n)
    assert_same(spectrum(Plant(A), rectangle=rectangle), inside(exact, *rectangle), 1e-6)


def test_a_rectangle_deep_inside_a_large_spectrum():
    A, exact = rod(1600)
    rectangle = (exact[801] - 3000, exact[799] + 3000, -2000, 2000)
    assert_same(spectrum(Plant(A), rectangle=rectangle), exact[799:802], 1e-5)


def test_the_zeros_of_a_delay_system():
    late = Delay(1, A=[[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    plant = Plant([[1, 0, 1], [0, 0, 0], [0, 1, 0]], [[0], [1], [0]], [[1, 0, 0]], delays=[late])
    found = spectrum(plant, zeros=True, rectangle=(-4, 4, -50, 50))
    assert_same(found, -special.lambertw(1, np.arange(-8, 9)))
    assert (found.kind, found.stable) == ("zeros", None)
    with pytest.raises(InputError, match="give a rectangle"):
        spectrum(plant, zeros=True)


def test_the_rightmost_zeros_of_a_delay_system():
    """y = x₁ leaves x₂' = −x₂(t − 1)."""
    plant = Plant(
        [[0, 1], [1, 0]], [[1], [0]], [[1, 0]], delays=[Delay(1, A=[[0, 0], [0, -1]])], input_delay=3
    )
    assert_same(spectrum(plant, zeros=True, count=4), special.lambertw(-1, np.arange(-2, 2)))


@pytest.mark.parametrize("seed", range(4))
def test_zeros_without_delays(seed):
    random = np.random.default_rng(seed)
    A, B, C = (random.normal(size=shape) for shape in ((9, 9), (9, 2), (2, 9)))
    D = random.normal(size=(2, 2)) * (seed % 2)
    exact = linalg.eigvals(np.block([[A, B], [C, D]]), np.diag([1] * 9 + [0, 0]))
    exact = exact[np.abs(exact) < 1e6]
    assert_same(spectrum(Plant(A, B, C, D), zeros=True), exact, 1e-7)
    # A further output or input that is a mixture of the others changes nothing, and a new one removes them.
    tall, wide = random.normal(size=(3, 2)), random.normal(size=(2, 3))
    assert_same(spectrum(Plant(A, B @ wide, tall @ C, tall @ D @ wide), zeros=True), exact, 1e-7)
    assert_same(spectrum(Plant(A, B, np.vstack([C, random.normal(size=9)])), zeros=True), [])


def test_zeros_that_outputs_share():
    """(s + 2) / d(s) and (s + 2)(s − 1) / d(s), and then 1 / d(s)."""
    A, B = [[0, 1, 0], [0, 0, 1], [-1, -3, -4]], [[0], [0], [1]]
    assert_same(spectrum(Plant(A, B, [[2, 1, 0], [-2, 1, 1]]), zeros=True), [-2])
    assert_same(spectrum(Plant(A, B, [[1, 0, 0]]), zeros=True), [])


def test_the_zeros_of_a_large_plant():
    """Holding the first node of a rod at zero leaves a rod that is one node shorter."""
    n, first = 2000, np.eye(1, 2000)
    plant, exact = Plant(rod(n)[0], first.T, first), rod(n - 1)[1] * ((n + 1) / n) ** 2
    assert_same(spectrum(plant, zeros=True, count=3), exact[:3], 1e-6)
    assert_same(spectrum(plant, zeros=True, rectangle=(-200, -20, -1, 1)), exact[1:4], 1e-6)


def test_the_command(tmp_path, capsys):
    (problem := tmp_path / "lag.toml").write_text(
        "[plant]\nA = [[0]]\n[[plant.delay]]\ntau = 1\nA = [[-1]]\n"
    )
    assert main(["spectrum", str(problem), "--rectangle=-1,0,-2,0", "--json"]) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["eigenvalues"], [[-0.3181315052, -1.3372357014]]
    )
    assert main(["spectrum", str(problem), "--rectangle", "-1,0,-2,0"]) == 0
    assert " - 1.337235701i" in capsys.readouterr().out
    for wrong in ("1,0,0,1", "0,1,0", "a,b", "0,1,0,nan", "-1e4,0,0,1"):
        assert main(["spectrum", str(problem), f"--rectangle={wrong}"]) == 2
    assert main(["spectrum", str(problem), "--zeros"]) == 2
