"""The strong H∞ norm, the H2 norm and the pseudospectral abscissa of loops with delays."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize, sparse, special

from lsopt import Delay, Performance, Plant, Structure, evaluate, stabilize
from lsopt.model.gains import Gains
from lsopt.model.settings import Settings
from lsopt.norms.h2 import H2
from lsopt.norms.loop import OpenLoop
from lsopt.tasks.criterion import NormCriterion

KINDS = [(0, "retarded"), (1, "neutral"), (2, "feedthrough")]
UNIT = Performance([[1]], [[1]])
INTEGRATOR = Plant([[0]], [[1]], [[1]], input_delay=1, performance=UNIT)


def h2_square(a):
    return (1 + math.sin(a)) / (2 * a * math.cos(a))


def random_plant(seed, kind):
    random = np.random.default_rng(seed)

    def draw(*shape):
        return random.standard_normal(shape)

    delays = [Delay(0.7, A=0.3 * draw(3, 3))] + [Delay(1.1, H=0.15 * draw(3, 3))] * (kind == "neutral")
    return Plant(
        0.5 * draw(3, 3) - 2 * np.eye(3),
        draw(3, 2),
        draw(2, 3),
        draw(2, 2) * (kind == "feedthrough"),
        delays=delays,
        input_delay=0.4,
        performance=Performance(draw(3, 2), draw(2, 3), D12=draw(2, 2)),
    )


def responses(plant, K, s):
    """The closed loop's resolvent and its transfer function from w to z, from their definitions."""
    s, own = s[:, None, None], plant.performance
    late = np.exp(-s * plant.input_delay[0]) * K
    law = np.linalg.solve(np.eye(len(K)) - late @ plant.D, late) @ plant.C
    delta = s * np.eye(plant.states) - plant.A - plant.B @ law
    for delay in plant.delays:
        delta = delta + np.exp(-s * delay.tau) * (-delay.A if delay.H is None else s * delay.H)
    resolvent = np.linalg.inv(delta)
    return resolvent, (own.C1 + own.D12 @ law) @ resolvent @ own.B1


def test_the_strong_norm_exceeds_the_plain_one():
    plant = Plant(
        [[-0.1, -1], [1, -1]],
        E=[[1, 0], [0, 0]],
        delays=[Delay(1, A=[[0, 0], [0, 0.25]]), Delay(2, A=[[0, 0], [0, -0.5]])],
        performance=Performance([[0], [1]], [[-2, 1]]),
    )
    found = evaluate(plant)
    assert found.value == pytest.approx(4, rel=1e-8) and found.value_check != "none"
    assert evaluate(plant, objective="h2").value == math.inf


@pytest.mark.parametrize("seed", range(4))
def test_the_worst_phases_of_two_delays_against_a_grid(seed):
    random = np.random.default_rng(seed)
    first, second, B, C = random.standard_normal((4, 2, 2))
    first, second = (0.45 * M / np.linalg.norm(M, 2) for M in (first, second))
    delays = [Delay(1, A=first), Delay(2, A=second)]
    plant = Plant(-np.eye(2), E=np.zeros((2, 2)), delays=delays, performance=Performance(B, C))
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 120))[:, None, None]
    T = C @ np.linalg.inv(np.eye(2) - turns * first - turns[:, None] * second) @ B
    highest = np.linalg.norm(T, 2, axis=(2, 3)).max()
    assert highest * (1 - 1e-9) <= evaluate(plant).value <= highest * 1.005


def test_a_strong_norm_is_designed():
    """The delay and D make the loop neutral."""
    channels = Performance([[1]], [[1]], D12=[[0.3]], D21=[[0.2]])
    plant = Plant([[-1]], [[1]], [[1]], [[0.5]], input_delay=1, performance=channels)
    s = 1j * np.linspace(0, 200, 40_001)

    def norm(k):
        g, late = 1 / (s + 1), k * np.exp(-s)
        return np.abs(g + (g + 0.3) * late / (1 - (g + 0.5) * late) * (g + 0.2)).max()

    result = stabilize(plant, objective="hinf", starts=1)
    best = optimize.minimize_scalar(norm, bounds=(-1, 0), method="bounded", options={"xatol": 1e-8})
    assert result.stable and result.value == pytest.approx(best.fun, rel=1e-3)
    assert result.value == pytest.approx(norm(result.controller.D.item()), rel=1e-5)


def test_the_h2_norm_of_a_delayed_integrator_and_its_least():
    for a in (0.01, 1.0, 1.57):
        found = evaluate(INTEGRATOR, controller=[[-a]], objective="h2")
        assert found.value**2 == pytest.approx(h2_square(a), rel=1e-9) and found.value_check == "quadrature"
    result = stabilize(INTEGRATOR, objective="h2", starts=1)
    assert result.value == pytest.approx(1.2377072362, rel=1e-8)
    assert result.controller.D.item() == pytest.approx(-0.7390851332, rel=1e-3)


@pytest.mark.parametrize(("a", "h"), [(2, 0.5), (0.1, -0.9), (1e5, 0.3)])
def test_the_h2_norm_of_a_neutral_loop_with_a_long_echo(a, h):
    """T = 1/((s + a)(1 + h e⁻ˢ)), whose impulse response is a geometric train of exponentials."""
    plant = Plant([[-a]], [[0]], [[0]], delays=[Delay(1, A=[[-a * h]], H=[[h]])], performance=UNIT)
    reading, q = H2().read(OpenLoop(plant).closed(np.zeros((1, 1))), np.empty(0)), -h * math.exp(-a)
    assert reading.value**2 == pytest.approx((1 + q) / (1 - q) / (1 - h * h) / (2 * a), rel=1e-7)
    assert reading.check == "quadrature"


@pytest.mark.parametrize(("epsilon", "abscissa"), [(0.1, -0.2499254931), (0.4297378205, 0)])
def test_the_pseudospectral_abscissa_of_a_scalar_equation(epsilon, abscissa):
    found = evaluate(Plant([[0]], delays=[Delay(1, A=[[-1]])]), objective="pseudospectral", epsilon=epsilon)
    assert found.value == pytest.approx(abscissa, abs=1e-9) and found.value_check == "hamiltonian"


def test_a_pseudospectral_abscissa_is_designed():
    d = 0.1 * np.exp(1j * np.linspace(0, 2 * np.pi, 4001))

    def abscissa(k):
        return max((d + special.lambertw(k * np.exp(-d), branch)).real.max() for branch in (-1, 0, 1))

    result = stabilize(INTEGRATOR, objective="pseudospectral", epsilon=0.1, starts=1)
    best = optimize.minimize_scalar(abscissa, bounds=(-1, -0.1), method="bounded", options={"xatol": 1e-8})
    assert result.value == pytest.approx(abscissa(result.controller.D.item()), abs=1e-6)
    assert result.value == pytest.approx(best.fun, abs=1e-3)


def test_a_chain_bounds_the_pseudospectral_abscissa():
    """The chain lies at −log 2."""
    plant = Plant([[-2]], delays=[Delay(1, A=[[-1.1]], H=[[0.5]])])
    found = evaluate(plant, objective="pseudospectral", epsilon=1e-3)
    assert found.abscissa <= found.value <= found.abscissa + 2e-3


@pytest.mark.parametrize(("seed", "kind"), KINDS)
def test_values_against_dense_sweeps(seed, kind):
    plant, K = random_plant(seed, kind), np.array([[0.1, -0.2], [0.05, 0.1]])
    # With lags in steps of 0.1 the ripple has the period 20π, so two ends give the tail by extrapolation.
    frequencies = np.linspace(0, 800 * np.pi, 50_001)
    T = responses(plant, K, 1j * frequencies)[1]
    squares = (np.abs(T) ** 2).sum(axis=(1, 2)) / np.pi
    near, far = (integrate.trapezoid(squares[:end], frequencies[:end]) for end in (25_001, None))
    assert evaluate(plant, controller=K, objective="h2").value ** 2 == pytest.approx(2 * far - near, rel=1e-6)
    low = 1j * np.linspace(0, 20, 4001)
    peak = np.linalg.norm(responses(plant, K, low)[1], 2, axis=(1, 2)).max()
    assert evaluate(plant, controller=K).value == pytest.approx(peak, rel=1e-5)
    line = evaluate(plant, controller=K, objective="pseudospectral", epsilon=0.3).value
    peak = np.linalg.norm(responses(plant, K, line + low)[0], 2, axis=(1, 2)).max()
    assert peak == pytest.approx(1 / 0.3, rel=1e-4)


@pytest.mark.parametrize("objective", ["hinf", "h2", "pseudospectral"])
@pytest.mark.parametrize(("seed", "kind"), KINDS)
def test_gradients_agree_with_finite_differences(objective, seed, kind):
    plant = random_plant(seed, kind)
    if objective == "hinf" and kind == "feedthrough":  # The gain at ∞ decides.
        direct = replace(plant.performance, B1=plant.performance.B1 / 100, D21=np.eye(2), D11=np.eye(2))
        plant = replace(plant, B=plant.B / 100, performance=direct)
    settings = Settings(objective, epsilon=0.3 if objective == "pseudospectral" else None)
    criterion = NormCriterion(plant, Gains(Structure(), 2, 2), settings, None)
    figure, x = criterion.objective(criterion.initial(None)), np.array([0.1, -0.2, 0.05, 0.1])
    slopes = [(figure.evaluate(x + h).value - figure.evaluate(x - h).value) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert figure.evaluate(x).gradients[0] == pytest.approx(slopes, abs=1e-4 * np.abs(slopes).max())


@pytest.mark.parametrize("objective", ["hinf", "h2", "pseudospectral"])
def test_a_large_plant_has_the_figures_of_the_part_that_matters(objective):
    """A neutral loop around one state, beside fast ones, in coordinates that mix them all."""
    n, epsilon = 700, 0.05 if objective == "pseudospectral" else None
    small = Plant([[-1]], [[1]], [[1]], [[0.2]], input_delay=1, performance=UNIT)
    turn = sparse.kron(sparse.eye_array(n // 2), np.array([[0.6, 0.8], [-0.8, 0.6]]), format="csr")
    Q = turn @ sparse.block_diag([np.eye(1), turn[2:, 2:], np.eye(1)], format="csr")
    b = Q[:, [0]].toarray()
    A = Q @ sparse.diags_array(-np.append(1, np.linspace(5, 500, n - 1))) @ Q.T
    large = Plant(A, b, b.T, [[0.2]], input_delay=1, performance=Performance(b, b.T))
    expected, found = (
        evaluate(plant, controller=[[-0.8]], objective=objective, epsilon=epsilon) for plant in (small, large)
    )
    assert found.value == pytest.approx(expected.value, rel=1e-7) and found.value_check == "projection"
