"""Distributed delays, against published roots and against Newton's method on closed forms."""

import json

import numpy as np
import pytest
from scipy import optimize, sparse

import lsopt
from lsopt import Delay, Distributed, InputError, Plant, spectrum
from lsopt.cli.main import main


def window(s, start=0.0, end=1.0):
    """∫ e^(−sh) dh."""
    return (np.exp(-s * start) - np.exp(-s * end)) / s


def assert_root(found, function):
    """The abscissa is that of a root of the function, to within its stated error."""
    root = optimize.newton(function, found.eigenvalues[0] + 1e-6j, tol=1e-14)
    assert found.check != "none" and abs(root.real - found.abscissa) <= found.abscissa_error < 1e-6
    assert found.stable == (root.real < 0)


def test_a_uniform_kernel_has_no_root_at_zero(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text(
        "[plant]\nA = [[0]]\n[[plant.distributed]]\nfrom = 0\nto = 1\nA = [[-2]]\n"
    )
    assert main(["spectrum", str(path), "--count", "4", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    roots = np.array(answer["eigenvalues"]) @ [1, 1j]
    assert answer["stable"] and answer["complete"] and roots.size == 4
    assert roots[0] == pytest.approx(-0.70842208 + 2.24299956j, abs=1e-8)
    assert np.abs(roots + 2 * window(roots)).max() < 1e-9
    inside = spectrum(path, rectangle=(roots[-1].real - 0.1, 1, -30, 30))
    np.testing.assert_allclose(inside.eigenvalues, roots, atol=1e-9)


def test_a_function_as_the_kernel():
    """NLEVP's distributed_delay1."""
    A1 = [[2.5, 2.8, -0.5], [1.8, 0.3, 0.3], [-2.3, -1.4, 3.5]]
    A2 = [[1.7, 0.7, -0.3], [-2.4, -2.1, -0.2], [2.0, 0.7, 0.4]]
    A3 = [[1.4, -1.3, 0.4], [1.4, 0.7, 1.0], [0.6, 1.6, 1.7]]
    term = Distributed(0, 1, A3, kernel=lambda h: np.exp((0.5 - h) ** 2) - np.exp(0.25))
    found = spectrum(Plant(A1, delays=[Delay(1, A2)], distributed=[term]), count=4)
    expected = [4.49393706, 2.72614625, -0.40023639 + 0.97063310j, -0.40023639 - 0.97063310j]
    np.testing.assert_allclose(found.eigenvalues, expected, atol=1e-8)
    assert found.complete


@pytest.mark.parametrize("kernel", [[[0, 2], [0.3, 2], [0.3, -1], [1, -1]], lambda h: 2 if h < 0.3 else -1])
def test_a_kernel_that_jumps_and_changes_its_sign(kernel):
    found = spectrum(Plant([[-0.2]], distributed=[Distributed(0, 1, [[-3]], kernel=kernel)]), count=1)
    assert_root(found, lambda s: s + 0.2 + 3 * (2 * window(s, 0, 0.3) - window(s, 0.3, 1)))


@pytest.mark.parametrize("gain", [-40, 40])
def test_a_fast_resonance_gets_a_finer_rule(gain):
    plant = Plant([[0, 1], [-400, -0.01]], distributed=[Distributed(0, 1, [[0, 0], [gain, 0]])])
    assert_root(spectrum(plant, count=1), lambda s: s**2 + 0.01 * s + 400 - gain * window(s))


def test_a_resonance_beyond_every_rule_has_no_verdict():
    plant = Plant([[0, 1], [-1e6, -1e-4]], distributed=[Distributed(0, 1, [[0, 0], [1e3, 0]])])
    found = spectrum(plant, count=1)
    assert (found.stable, found.check) == (None, "none")


def test_a_large_plant():
    n = 400
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    first = -4 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
    found = spectrum(Plant(A, distributed=[Distributed(0, 0.2, 30 * sparse.eye_array(n))]), count=1)
    assert_root(found, lambda s: s - first - 30 * window(s, 0, 0.2))


def test_a_design_is_stored_as_data(tmp_path):
    plant = Plant([[0.5]], C=[[1]], distributed=[Distributed(0, 1, B=[[1]], kernel=lambda h: np.exp(-h))])
    assert lsopt.stabilize(plant, starts=1, max_evaluations=5, out=tmp_path / "run").status == "budget"
    result = lsopt.resume(tmp_path / "run")
    k, s = result.controller.D.item(), result.eigenvalues[0]
    assert result.stable and abs(s - 0.5 - k * window(s + 1)) < 1e-8
    # The best gain makes a double root, where this function of s is least.
    best = optimize.minimize_scalar(lambda s: (s - 0.5) / window(s + 1), bounds=(-5, -1.01)).x
    assert result.value == result.abscissa == pytest.approx(best, abs=0.1)


def test_the_delay_margin_beside_a_distributed_delay():
    plant = Plant([[0]], [[1]], [[1]], distributed=[Distributed(0, 1, [[-0.5]])])
    edge = lsopt.delay_margin(plant, controller=[[-1]], up_to=3).edges[0]
    s = 1j * edge.frequency
    assert abs(s + 0.5 * window(s) + np.exp(-s * edge.delay)) < 1e-9


def test_a_structure_with_actuators_keeps_the_term():
    plant = Plant.second_order(
        [[1]], [[1]], [[2]], [[1]], Cp=[[1]], distributed=[Distributed(0, 1, [[-1]], [[1]])]
    )
    found = spectrum(lsopt.Actuators(0.1).driving(plant), controller=[[-0.3]], count=1)
    assert_root(found, lambda s: s**2 + s + 2 + window(s) + 0.3 * (1 + window(s)) / (1 + 0.1 * s))


@pytest.mark.parametrize(
    ("arguments", "kernel", "message"),
    [
        ((1, 1, [[1]]), None, "from < to"),
        ((0, 1), None, "needs A or B"),
        ((0, 2, [[1]]), [[0, 1], [1, 1]], "must cover"),
        ((0, 1, [[1]]), [[1, 1], [0, 1]], "rising order"),
        ((0, 1, [[1]]), 3, "rows"),
        ((0, 1, [[1]]), lambda h: np.inf, "finite real"),
        ((0, 1, np.eye(2)), None, "to fit the plant"),
    ],
)
def test_bad_input(arguments, kernel, message):
    with pytest.raises(InputError, match=message):
        Plant([[0]], distributed=[Distributed(*arguments, kernel=kernel)])


def test_an_integral_equation_is_refused():
    plant = Plant([[-1, 1], [0, -1]], E=[[1, 0], [0, 0]], distributed=[Distributed(0, 1, [[0, 0], [0, -3]])])
    with pytest.raises(InputError, match="algebraic"):
        spectrum(plant, count=1)
