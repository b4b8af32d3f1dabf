"""No digit is shown that its error does not support, and noise is shown nowhere."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from lsopt import (
    Family,
    InputError,
    Plant,
    Problem,
    Spec,
    evaluate,
    report,
    solve,
    spectrum,
    stabilize,
    status,
)
from lsopt.eigen.system import System
from lsopt.formats.result_file import as_json
from lsopt.reporting.digits import supported
from lsopt.reporting.summary import summarize_evaluation, summarize_result, summarize_spectrum

WILD = 7.654321e17
WILD_DIGITS = re.compile(r"(7\.[67]\d*|8)e\+17")
SOUND = Plant([[-0.123456789012]], [[1]], [[1]])


def wild(dt=None):
    """Its first mode is out of every controller's reach."""
    return Plant(np.diag([WILD, -0.5]), [[0], [1]], [[0, 1]], dt=dt)


@pytest.fixture
def judged(monkeypatch):
    """Have the check give this verdict on the loops whose leading value is above a size."""
    solve, modes = System.solve, System.modes

    def judge(above=0.0, **verdict):
        def altered(found):
            return replace(found, **verdict) if abs(found.figure) > above else found

        def solved(*arguments, **options):
            found = solve(*arguments, **options)
            return replace(found, modes=altered(found.modes))

        monkeypatch.setattr(System, "solve", solved)
        monkeypatch.setattr(System, "modes", lambda *arguments: altered(modes(*arguments)))

    return judge


@pytest.fixture
def noisy(judged):
    judged(1e17, error=np.inf, stable=None)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-19.7418104, 3e-4, "-19.742"),
        (-19.7418104, 0.0, "-19.74181"),
        (-19.7418104, None, "-19.7418"),
        (-0.99999991, 2e-5, "-1"),
        (0.042, 0.03, "0.04"),
        (3e-17, 1e-15, "0"),
        (-np.inf, 1e-15, "-inf"),
    ],
)
def test_the_last_digit_is_worth_the_error(value, error, text):
    assert supported(value, error, 8) == text


def test_the_summary_gives_the_error_and_the_horizon(judged):
    judged(error=2e-5, horizon=3e12)
    text = summarize_spectrum(spectrum(SOUND))
    assert "-0.1235  (error 2e-05)" in text and "modulus 3e+12" in text and "0.12345" not in text


def test_an_unchecked_abscissa_is_a_lower_bound(judged):
    judged(check="none", stable=None)
    text = summarize_spectrum(spectrum(SOUND))
    assert "-0.123  (only a lower bound)" in text and "0.1234" not in text


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_scattered_eigenvalue_lies_within_its_error(size):
    J = np.diag([-1.0, *[-3.0] * size]) + np.diag([0.0, *[1.0] * (size - 1)], 1)
    Q = np.linalg.qr(np.random.default_rng(size).normal(size=J.shape))[0]
    found = spectrum(Q @ J @ Q.T, count=size + 1)
    assert (abs(found.eigenvalues - np.diag(J)) <= found.eigenvalue_errors + 1e-14).all()
    assert found.eigenvalue_errors[1:].max() < 100 * 1e-16 ** (1 / size)


def test_an_exact_jordan_block_is_not_noise():
    found = spectrum(np.diag([-1.0, -3, -3]) + np.diag([0.0, 1], 1))
    np.testing.assert_allclose(found.eigenvalues, [-1, -3, -3])


@pytest.mark.parametrize("dt", [None, 0.1])
def test_noise_is_null_in_a_spectrum_and_an_evaluation(noisy, dt):
    name, plants = "radius" if dt else "abscissa", [replace(SOUND, dt=dt), wild(dt)]
    listed, valued = spectrum(plants), evaluate(plants, objective=name)
    assert as_json(listed)["eigenvalues"][0] is None and np.isfinite(listed.eigenvalues[1:]).all()
    assert valued.value is None and valued.plant_values[1] is None
    assert abs(valued.plant_values[0]) == pytest.approx(0.123456789012)
    for found, text in ((listed, summarize_spectrum(listed)), (valued, summarize_evaluation(valued))):
        assert (found.abscissa, found.radius, found.discrete) == (None, None, bool(dt))
        assert re.search(f"{name} +lost in rounding", text)
        assert not WILD_DIGITS.search(text + json.dumps(as_json(found), allow_nan=False))


@pytest.mark.parametrize(
    ("verb", "problem", "options"),
    [
        (stabilize, wild(0.1), {"order": 1}),
        (stabilize, [SOUND, wild()], {}),
        (solve, Family.affine(np.diag([WILD, 0]), [np.diag([0, 1])]), {}),
        (solve, Problem(wild(), specs=[Spec("decay", "abscissa", good=-3, bad=-2)]), {}),
    ],
)
def test_noise_is_null_throughout_a_run(noisy, tmp_path, capsys, verb, problem, options):
    result = verb(problem, starts=1, max_evaluations=300, out=tmp_path, progress=True, **options)
    assert result.x is not None and (result.value, result.sensitivity, status(tmp_path).value) == (None,) * 3
    text, page = summarize_result(result), report(tmp_path).read_text()
    assert "lost in rounding" in text and "<b>lost in rounding</b>" in page and "No verdict" not in page
    files = [(tmp_path / name).read_text() for name in ("result.json", "progress.json")]
    for shown in (text, page, capsys.readouterr().err, *files):
        assert not WILD_DIGITS.search(shown)
    if result.controller and result.controller.order:
        assert "z⁺ = A z" in text
        with pytest.raises(InputError, match="for discrete time"):
            spectrum(SOUND, controller=tmp_path)


def test_several_plants_share_the_largest_reach(judged):
    judged(0.2, error=0.5)
    fixed = [Plant(np.diag([pole, -9]), [[0], [1]], [[0, 1]], E=np.eye(2)) for pole in (-0.1, -0.3)]
    result = stabilize(fixed, starts=1, max_gain=1)
    assert (result.abscissa, result.abscissa_error, result.open_loop_error) == pytest.approx((-0.1, 0.3, 0.3))


def test_a_family_and_a_certified_design_have_an_error():
    family = solve(Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]]), starts=1, target=-0.5)
    assert family.abscissa == pytest.approx(
        np.roots([1, family.x[0], 1]).real.max(), abs=family.abscissa_error + 1e-14
    )
    certified = stabilize(Plant([[1]], [[1]], [[1]]), method="bmi", max_gain=3, starts=1)
    assert certified.bmi is not None and certified.abscissa_error < 1e-10
