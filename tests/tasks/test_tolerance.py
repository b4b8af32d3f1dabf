"""Designs that survive errors in their gains, against dense solves at every corner of the box."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from scipy.io import savemat
from support import lsopt as command

import lsopt
from lsopt.norms.tolerance import GainBox, bound_proves, log_peaks
from lsopt.search import retreat

# The two sensors nearly repeat each other, so a fast loop needs large gains that nearly cancel.
A, B, C = np.array([[0, 1], [0, 0.2]]), np.array([[0.0], [1]]), np.array([[1, 1], [1, 1.1]])
CHANNELS = lsopt.Performance(np.eye(2), np.eye(3, 2), D12=[[0], [0], [1e-3]])
TWINS = lsopt.Plant(A, B, C, performance=CHANNELS)
R, FAST = 0.05, np.array([[-300.0, 270]])


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    """As on a projection, since a whole multistart for each case would take a minute."""
    monkeypatch.setattr(retreat, "_is_cheap", lambda surrogate: False)


def design(problem=TWINS, **options):
    return lsopt.stabilize(problem, **{"tolerance": R, "starts": 1, "start": FAST} | options)


def corners(K, R):
    return [K * (1 + R * np.reshape(signs, K.shape)) for signs in itertools.product((-1, 1), repeat=K.size)]


def lead(plant, K):
    """The abscissa, or the radius less one, under K = [[D, C], [B, A]]."""
    k = len(K) - plant.inputs
    A, B, C = (linalg.block_diag(M, own * np.eye(k)) for M, own in ((plant.A, 0), (plant.B, 1), (plant.C, 1)))
    values = np.linalg.eigvals(A + B @ np.linalg.solve(np.eye(len(K)) - K @ np.pad(plant.D, (0, k)), K) @ C)
    return values.real.max() if plant.dt is None else np.abs(values).max() - 1


def worst(plant, K, R):
    return max(lead(plant, own) for own in corners(K, R))


def random_loop(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 6), rng.integers(1, 3), rng.integers(1, 4)
    A, B, C, D, K = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m), (m, p)))
    plant = lsopt.Plant(A, B, C, 0.2 * D * (seed % 2))
    closed = A + B @ np.linalg.solve(np.eye(m) - K @ plant.D, K) @ C
    if seed % 3:
        return replace(plant, A=A - (np.linalg.eigvals(closed).real.max() + 0.3) * np.eye(n)), K
    shrink = 0.8 / np.abs(np.linalg.eigvals(closed)).max()
    return replace(plant, A=shrink * A, B=shrink * B, dt=0.1), K


@pytest.mark.parametrize("seed", range(12))
def test_proofs_never_reach_an_unstable_corner_and_come_near_it(seed):
    plant, K = random_loop(seed)
    box, shares = GainBox(plant), 0.9 * 0.8 ** np.arange(30)[::-1]
    first = next((R for R in shares if worst(plant, K, R) >= 0), None)
    if first is not None:
        assert not bound_proves(box.loop(K), K, first) and not box.corners_prove(K, first)
    assert box.corners_prove(K, (first or 0.9) / 2)
    assert bound_proves(box.loop(K), K, 0.9 / np.exp(log_peaks(box.loop(K), K).value))


def test_a_narrow_resonance_does_not_escape_the_bound():
    # The damping 2e-6 − K crosses zero when the gain 1.9e-6 grows by 5.3%.
    plant, K = lsopt.Plant([[0, 1], [-7, -2e-6]], [[0], [1]], [[0, 1]]), np.array([[1.9e-6]])
    loop = GainBox(plant).loop(K)
    assert bound_proves(loop, K, 0.052) and not bound_proves(loop, K, 0.053)


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_of_the_bound(seed):
    plant, K = random_loop(seed)
    box, dK = GainBox(plant), 1e-6 * np.random.default_rng(0).standard_normal(K.shape)
    below, here, above = (log_peaks(box.loop(Q), Q) for Q in (K - dK, K, K + dK))
    assert (above.value - below.value) / 2 == pytest.approx(here.gradients[0] @ dK.ravel(), rel=0.03)


def test_a_pure_optimum_that_passes_is_the_result():
    plant = lsopt.Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
    pure, result = lsopt.stabilize(plant, tolerance=0), lsopt.stabilize(plant)
    assert pure.tolerance is None and np.array_equal(result.x, pure.x)
    assert (result.tolerance.change, result.tolerance.met, result.tolerance.check) == (0.001, True, "bound")
    assert result.tolerance.pure_value is None and not result.tolerance.on_model and not result.warnings


def test_a_fragile_optimum_gives_way_by_little_more_than_it_must(monkeypatch):
    monkeypatch.undo()
    pure, result = design(tolerance=0), design()
    assert worst(TWINS, pure.controller.D, R) > 0 > worst(TWINS, result.controller.D, R)
    assert result.tolerance.pure_value == pure.value and np.array_equal(result.tolerance.pure_x, pure.x)
    # The polynomial is s² + (a − 1.1 b − 0.2) s + a − b for K = [−a, b], so one corner decides.
    a, b = np.meshgrid(np.linspace(1, 150, 1500), np.linspace(1, 150, 1500))
    damping, stiffness = a - 1.1 * b - 0.2, a - b
    abscissas = (np.sqrt(damping**2 / 4 - stiffness + 0j) - damping / 2).real
    least = abscissas[a * (1 - R) - 1.1 * b * (1 + R) > 0.2].min()
    assert result.abscissa == pytest.approx(least, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1, "start": lsopt.Controller(FAST)},
        {"margin": 0.3},
        {"objective": "hinf"},
        {"objective": "hinf", "method": "bmi"},
        {"objective": "robust", "delta": 1e-4, "max_gain": 300},
        {"pid_filter": 0.01, "start": np.array([[-300, 270, -30, 27, 0, 0]])},
    ],
    ids=["dynamic", "margin", "hinf", "bmi", "robust", "pid"],
)
def test_each_kind_of_design_gives_way(options):
    result = design(**options)
    assert result.stable and result.tolerance.met and result.tolerance.pure_value is not None
    if result.pid is None:
        assert worst(TWINS, result.controller.gain, R) < 0
    else:
        each = (lsopt.Pid(*np.hsplit(own, 3), 0.01) for own in corners(result.x[None], R))
        assert max(lead(TWINS, pid.controller.gain) for pid in each) < 0


def test_several_plants_in_discrete_time():
    held = linalg.expm(0.01 * np.block([[A, B], [np.zeros((1, 3))]]))
    plants = [lsopt.Plant(held[:2, :2], factor * held[:2, 2:], C, dt=0.01) for factor in (1, 1.2)]
    result = design(plants)
    assert result.tolerance.pure_value < result.radius < 1
    assert max(worst(plant, result.controller.D, R) for plant in plants) < 0


def test_fixed_gains_change_too():
    # The loop needs a > 1.1 b + 0.2, which a = 61 survives only if b = 50 is exact.
    structure = lsopt.Structure(free=[[1, 0]], start=[[-61, 50]], max_gain=61)
    result = design(lsopt.Problem(TWINS, structure), start=None, tolerance=0.07)
    assert result.stable and result.tolerance.met is False


def test_a_delayed_loop_is_said_to_rest_on_its_model():
    plant = lsopt.Plant(A, B, C, input_delay=0.02)
    result = design(plant)
    assert result.tolerance.met and result.tolerance.on_model and result.tolerance.pure_value < result.value
    assert all(lsopt.spectrum(plant, controller=K).stable for K in corners(result.controller.D, R))


def test_a_designed_delay_is_examined_at_its_own_length():
    result = design(controller_delay=(0.02, 0.5))
    plant = lsopt.Plant(A, B, C, input_delay=result.controller_delay)
    assert result.tolerance.met and result.tolerance.pure_value < result.value
    assert all(lsopt.spectrum(plant, controller=K).stable for K in corners(result.controller.D, R))


@pytest.mark.parametrize("sensors", [[[1, 0]], [[1, 0], [1.1, 0]]])
def test_an_ideal_pid(sensors):
    # The polynomial is s³ − (0.2 + kd) s² − kp s − ki, where each k sums the gains times the sensors.
    weights, start = np.array(sensors)[:, 0], -np.ones((1, 3 * len(sensors)))
    result = design(lsopt.Plant(A, B, sensors), pid_filter=0, start=start, max_gain=30, tolerance=0.6)
    sums = (own.reshape(3, -1) @ weights for own in corners(result.x, 0.6))
    assert result.tolerance.met and result.tolerance.pure_value is not None
    assert all(np.roots([1, -0.2 - kd, -kp, -ki]).real.max() < 0 for kp, ki, kd in sums)


def test_a_large_plant_takes_one_more_solve():
    result = lsopt.stabilize("heat2d:grid=24", tolerance=0.2, starts=1)
    pure = lsopt.stabilize("heat2d:grid=24", tolerance=0, starts=1)
    assert result.tolerance.on_model and result.tolerance.pure_value == pure.value
    assert result.stable and result.full_solves == pure.full_solves + 1


def test_a_target_is_kept_even_by_a_fragile_design():
    modest, ambitious = design(target=-1), design(target=-8)
    assert (modest.status, ambitious.status) == ("target-reached", "target-reached")
    assert modest.tolerance.met and modest.value <= -1 and worst(TWINS, modest.controller.D, R) < 0
    assert ambitious.tolerance.met is False and ambitious.value <= -8
    assert "meets the target" in ambitious.warnings[0]


def test_a_specification_is_kept_even_by_a_fragile_design():
    specs = [
        lsopt.Spec("decay", "abscissa", -8, 0, hard=True),
        lsopt.Spec("peak", "hinf", 1, 2, objective=True),
    ]
    result = lsopt.solve(lsopt.Problem(TWINS, specs=specs), tolerance=R, starts=1, start=FAST)
    assert result.specs[0].met and result.tolerance.met is False and "fragile" in result.warnings[0]


def test_the_only_stable_design_is_returned_with_a_warning(tmp_path):
    savemat(tmp_path / "plant.mat", {"A": 1.0, "B": 1.0, "C": 1.0})
    done = command("stabilize", "plant.mat", "--max-gain", 1.02, "--tolerance", R, cwd=tmp_path)
    assert done.returncode == 0 and "a change of 5% in the gains can make" in " ".join(done.stdout.split())


def test_a_stop_in_the_last_stage_resumes_to_the_unbroken_result(tmp_path):
    pure, unbroken = design(tolerance=0), design()
    stopped = design(out=tmp_path / "run", max_evaluations=pure.evaluations + 5)
    assert stopped.status == "budget" and np.array_equal(stopped.x, pure.x) and stopped.tolerance.met is False
    for resumed in (lsopt.resume(tmp_path / "run"), lsopt.resume(tmp_path / "run")):
        assert np.array_equal(resumed.x, unbroken.x) and resumed.tolerance.pure_value == pure.value
    assert "Pure optimum" in lsopt.report(tmp_path / "run").read_text()


@pytest.mark.parametrize("share", [-0.1, 1, np.nan, "1%"])
def test_a_bad_tolerance_is_refused(share):
    with pytest.raises(lsopt.InputError, match="tolerance must be"):
        design(tolerance=share)
