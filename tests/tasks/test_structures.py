"""Controller structures, several plants, discrete time and sensitivity, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import (
    abscissa,
    laplacian,
    laplacian_eigenvalues,
    lsopt_json,
    random_plant,
    rod,
)

from lsopt import InputError, Pid, Plant, Problem, Structure, resume, spectrum, stabilize
from lsopt.model.gains import Gains
from lsopt.objectives.abscissa import DenseAbscissa

DOUBLE_INTEGRATOR = Plant([[0, 1], [0, 0]], [0, 1], np.eye(2))


def test_each_entry_keeps_to_its_own_bounds():
    """s² − k₂ s − k₁ with k₁ ≥ −4 is best at the double root −2."""
    structure = Structure(lower=[[-4, -np.inf]], upper=-1)
    result = stabilize(Problem(DOUBLE_INTEGRATOR, structure), starts=3)
    np.testing.assert_allclose(result.controller.D, [[-4, -4]], rtol=1e-4)
    assert result.on_bound and result.abscissa == pytest.approx(-2, rel=1e-3)
    with pytest.raises(InputError, match="no room"):
        stabilize(Problem(DOUBLE_INTEGRATOR, Structure(lower=1, upper=0)))


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 2)])
def test_a_pid_controller_has_its_transfer_function_and_gradients(shape):
    random = np.random.default_rng(0)
    pid, s = Pid(*random.standard_normal((3, *shape)), 0.2), 0.3 + 2j
    c = pid.controller
    assert c.order == 2 * min(shape)
    response = c.D + c.C @ np.linalg.solve(s * np.eye(c.order) - c.A, c.B)
    np.testing.assert_allclose(response, pid.Kp + pid.Ki / s + pid.Kd * s / (1 + 0.2 * s))
    objective = DenseAbscissa(random_plant(0, 4, *shape), Gains(Structure(pid_filter=0.2), *shape))
    x, d = random.standard_normal((2, 3 * shape[0] * shape[1]))
    change = objective.evaluate(x + 1e-6 * d).value - objective.evaluate(x - 1e-6 * d).value
    assert objective.evaluate(x).gradients[0] @ d == pytest.approx(change / 2e-6, rel=1e-5)


def test_a_pid_design_for_a_double_integrator():
    """The four poles add up to −1/T whatever the gains, so the best has them all at −1/(4T)."""
    plant = Plant([[0, 1], [0, 0]], [0, 1], [1, 0])
    result = stabilize(plant, pid_filter=0.125, starts=4)
    assert result.abscissa == pytest.approx(-2, rel=1e-3) == abscissa(plant, result.pid.controller)
    assert result.pid.Ki[0, 0] < 0 and result.controller.order == 2


def test_a_start_of_lower_order_is_never_lost(tmp_path):
    plant = random_plant(3, 4, 1, 2)
    static = stabilize(plant, starts=3, out=tmp_path)
    for start in (static, tmp_path):
        at_start = stabilize(plant, order=2, start=start, starts=1, max_evaluations=1)
        assert at_start.controller.order == 2 and at_start.abscissa == pytest.approx(
            static.abscissa, rel=1e-4
        )
    assert stabilize(plant, order=1, start=static, starts=3).abscissa < static.abscissa - 0.01
    with pytest.raises(InputError, match="order"):
        stabilize(plant, order=1, start=at_start)


def test_a_penalty_trades_decay_for_gain():
    """1 + 2k + w k² is least at k = −1/w."""
    result = stabilize(Plant([[1]], [[2]], [[1]]), gain_penalty=0.25)
    assert result.controller.D[0, 0] == pytest.approx(-4, abs=1e-4)
    assert (result.value, result.abscissa) == (pytest.approx(-3), pytest.approx(-7, abs=1e-3))
    assert result.stationarity.measure < 1e-3


def test_one_controller_for_several_plants():
    """max(1 + k, −3 − k) is least at k = −2."""
    plants = [Plant([[1]], [[1]], [[1]]), Plant([[-3]], [[-1]], [[1]])]
    result = stabilize(plants)
    assert result.stable and result.controller.D[0, 0] == pytest.approx(-2)
    np.testing.assert_allclose(result.plant_values, [-1, -1])
    assert result.open_loop_abscissa == 1
    np.testing.assert_allclose(spectrum(plants).eigenvalues, [1, -3])
    with pytest.raises(InputError, match="plant 2"):
        stabilize([plants[0], DOUBLE_INTEGRATOR])


def test_large_small_and_delayed_plants_together(tmp_path):
    small = rod(12, 12)
    plants = [rod(520), rod(200, 17), Plant(small.A, small.B, small.C, input_delay=0.01)]
    stabilize(plants, starts=2, max_evaluations=20, out=tmp_path, backend="scipy")
    result = resume(tmp_path)
    assert result.stable and result.check == "covered"
    each = [abscissa(plant, result.controller) for plant in plants[:2]] + [
        spectrum(plants[2], controller=result).abscissa
    ]
    np.testing.assert_allclose(result.plant_values, each, rtol=1e-5)
    assert result.abscissa == result.value == max(result.plant_values)


@pytest.mark.mpi
def test_ranks_share_out_the_plants_of_a_file(tmp_path):
    text = "".join(f"[[plant]]\nA = [[{a}]]\nB = [[{b}]]\nC = [[1]]\n" for a, b in ((1, 1), (-3, -1), (0, 1)))
    (tmp_path / "three.toml").write_text(text + "[controller]\nlower = -1.5\ngain_penalty = 0.0\n")
    result = lsopt_json("stabilize", "three.toml", "--ranks", 2, cwd=tmp_path)
    np.testing.assert_allclose(result["plant_values"], [-0.5, -1.5, -1.5])


def test_a_deadbeat_controller():
    plant = Plant([[1, 1], [0, 1]], [0.5, 1], np.eye(2), dt=0.1)
    result = stabilize(plant, starts=3)
    assert (result.objective, result.stable, result.abscissa, result.open_loop_radius) == (
        "radius",
        True,
        None,
        1,
    )
    assert result.value == pytest.approx(result.radius, abs=1e-12) and result.radius < 1e-3
    np.testing.assert_allclose(result.controller.D, [[-1, -1.5]], atol=1e-4)
    assert stabilize(Plant(plant.A, plant.B, plant.C), objective="radius", target=0.5).radius <= 0.5
    with pytest.raises(InputError, match="radius"):
        stabilize(plant, objective="abscissa")


def test_the_unit_circle_is_not_stable():
    turn = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]
    assert spectrum(Plant(turn, dt=1)).stable is False
    assert spectrum(Plant([[-1.01]], dt=1)).stable is False
    assert spectrum(Plant([[0, 1], [0, 0]], dt=1)).stable is True
    assert spectrum(Plant(0.999 * np.array(turn), dt=1)).stable is True


@given(st.floats(0, np.pi), st.floats(-4, 1))
@settings(max_examples=10)
def test_a_mode_hidden_outside_the_unit_circle_is_found(angle, excess):
    size, n = 1 + 10**excess, 300
    block = size * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    A = sparse.block_diag([sparse.eye_array(n) + laplacian(n) / (3 * n**2), block])
    found = spectrum(Plant(A, dt=1), count=1, backend="scipy")
    assert (found.check, found.stable) == ("covered", False)
    assert found.radius == pytest.approx(size, rel=1e-9)


def test_an_explicit_step_that_is_too_long_fails_at_minus_one(backend):
    n = 300
    step = 0.5001 / (n + 1) ** 2
    found = spectrum(Plant(sparse.eye_array(n) + step * laplacian(n), dt=step), right_of=1, backend=backend)
    expected = 1 + step * laplacian_eigenvalues(n)[::-1]
    assert (found.check, found.stable, found.complete) == ("covered", False, True)
    np.testing.assert_allclose(found.eigenvalues, expected[expected < -1], rtol=1e-12)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_large_plant_in_discrete_time(implicit, backend):
    base, identity = rod(520), sparse.eye_array(520)
    dt = 1e-3 if implicit else 0.4 / 521**2
    A, E = (identity, identity - dt * base.A) if implicit else (identity + dt * base.A, None)
    plant = Plant(A, dt * base.B, base.C, E=E, dt=dt)
    result = stabilize(plant, starts=3, backend=backend)
    assert (result.stable, result.check) == (True, "covered") and result.full_solves <= 6
    closed = np.linalg.solve(
        (E if implicit else identity).toarray(), A.toarray() + plant.B @ result.controller.D @ plant.C
    )
    assert 1 - result.radius == pytest.approx(1 - np.abs(np.linalg.eigvals(closed)).max(), rel=1e-3)
    assert np.log(result.radius) / dt < -30


def test_a_design_that_rounding_would_ruin_comes_with_a_warning():
    """Only gains between −1.00003 and −1.00001 stabilize both plants."""
    plants = [Plant([[1.00001]], [[1]], [[1]]), Plant([[-1.00003]], [[-1]], [[1]])]
    assert "fragile" in stabilize(plants).warnings[0]
    result = stabilize(plants, tolerance=0)
    assert result.stable and "4 digits" in result.warnings[0]
    assert result.sensitivity.rounded_value == pytest.approx(1e-5)
    assert result.sensitivity.value == pytest.approx(-1e-5 + 1.00002 * result.sensitivity.change)
    assert stabilize(Plant([[1]], [[1]], [[1]])).warnings == ()
