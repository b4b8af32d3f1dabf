"""Each kind of specification, against python-control, closed forms and finite differences."""

from dataclasses import replace

import control
import numpy as np
import pytest
from norm_support import closed_loop, slicot_norm, small_controller, stable_plant
from scipy import integrate, linalg, special
from support import closed_loop_eigenvalues, full

from lsopt import (
    Actuators,
    Command,
    Controller,
    Delay,
    Performance,
    Plant,
    Problem,
    Spec,
    Structure,
    evaluate,
    problems,
)
from lsopt.eigen.rightmost import in_turn
from lsopt.model.actuators import without_actuators
from lsopt.model.settings import Settings
from lsopt.tasks.spec_task import SpecTask

# θ'' = −θ' + 2u + w, with θ and θ' measured.
AXIS = Plant([[0, 1], [0, -1]], [0, 2], np.eye(2), performance=Performance([[0], [1]], [[1, 0]]))
GAIN = [[-2.0, -0.7]]
FOLLOWING = Command(
    "pitch", 1, output=1, rate_output=2, frequency=3.0, damping=0.8, feedforward=(0, 0.5, 0.5)
)
"""Its feedforward inverts AXIS, so the response is the model's."""

s = control.tf("s")
MODEL = 9 / (s**2 + 4.8 * s + 9)


def standing(plant, spec, controller=GAIN, commands=(FOLLOWING,)):
    return evaluate(Problem(plant, specs=[spec], commands=commands), controller=controller).specs[0]


def commanded(frequency, delay=0.0, lag=0.0):
    """The response of AXIS to FOLLOWING, from the block diagram."""
    s = 1j * frequency
    plant, feedback = 2 * np.exp(-s * delay) / (s * (s + 1) * (1 + lag * s)), 2 + 0.7 * s
    return MODEL(s) * (0.5 * s * (s + 1) + feedback) * plant / (1 + plant * feedback)


@pytest.mark.parametrize("seed", range(3))
def test_the_kinds_of_poles_norms_and_gains(seed):
    plant, controller = stable_plant(seed, direct="D12"), small_controller(seed, 1)
    specs = [Spec(kind, kind, 1, 2) for kind in ("abscissa", "hinf", "h2", "gain")]
    specs += [Spec("damping", "damping", 1, 0), Spec("part", "hinf", 1, 2, input=2, output=["z1", 3])]
    specs += [Spec("length", "gain", 1, 2, norm="frobenius")]
    found = {
        own.name: own.value for own in evaluate(Problem(plant, specs=specs), controller=controller).specs
    }
    _, A, B, C, D = closed_loop(plant, controller)
    _, dampings, poles = control.damp(control.ss(A, B, C, D), doprint=False)
    part = control.ss(A, B[:, [1]], C[[0, 2]], 0)
    expected = {
        "abscissa": poles.real.max(),
        "damping": dampings.min(),
        "hinf": slicot_norm(plant, controller),
        "h2": control.norm(control.ss(A, B, C, D), 2),
        "part": control.linfnorm(part)[0],
        "gain": np.abs(controller.gain).max(),
        "length": np.linalg.norm(controller.gain),
    }
    assert found == pytest.approx(expected, rel=1e-7)


def test_radius_and_damping_in_discrete_time():
    plant = Plant(linalg.expm(0.1 * np.array([[0, 1], [-4, -1.2]])), [0, 1], [[1, 0]], dt=0.1)
    problem = Problem(plant, specs=[Spec("r", "radius", 0.5, 1), Spec("d", "damping", 0.5, 0)])
    assert [own.value for own in evaluate(problem).specs] == pytest.approx([np.exp(-0.06), 0.3])


@pytest.mark.parametrize("frequency", [None, 1.0, 12.0])
def test_the_damping_of_a_delay_system_follows_lambert_s_function(frequency):
    roots = special.lambertw(-1.0, np.arange(200))
    found = standing(
        Plant([[0]], [[1]], [[1]], input_delay=1), Spec("d", "damping", 1, 0, frequency=frequency), [[-1]], ()
    )
    assert found.check == "counted"
    assert found.value == pytest.approx((-roots.real / np.minimum(np.abs(roots), frequency or 3)).min())


def test_the_bandwidth_of_a_second_order_response():
    found = standing(AXIS, Spec("b", "bandwidth", 2, 1, output=1))
    assert found.value == pytest.approx(3 * (0.8 + np.sqrt(1 + 0.8**2)), rel=1e-9)
    assert found.details["phase_delay"] == 0
    integrated = standing(AXIS, Spec("b", "bandwidth", 2, 1, output="y2", integrate=True))
    assert integrated.value == pytest.approx(found.value)


def test_a_command_s_phase_may_lead_at_first_but_not_be_reversed():
    # s/(s + 1)² leads by 90° − 2 arctan ω.
    plant = Plant([[0, 1], [-1, -2]], [0, 1], [[0, 1]], input_delay=0.5)
    spec, command = (
        Spec("b", "bandwidth", 2, 1),
        Command("r", 1, frequency=3.0, damping=0.8, feedforward=(1, 0, 0)),
    )
    found = standing(plant, spec, [[0]], [command]).value
    assert np.angle(MODEL(1j * found)) + np.pi / 2 - 2 * np.arctan(found) - 0.5 * found == pytest.approx(
        -0.75 * np.pi
    )
    reversed_lag = Plant([[-100]], [[-100]], [[1]], input_delay=0.5)
    assert standing(reversed_lag, spec, [[0]], [command]).value < 1


def test_bandwidth_and_phase_delay_with_an_exact_delay():
    grid = np.linspace(1e-3, 40, 400_001)
    phase = np.unwrap(np.angle(commanded(grid, 0.15, 0.025)))
    bandwidth, half_turn = np.interp(
        [0.75 * np.pi, np.pi], -phase[: (phase < -4).argmax()], grid[: (phase < -4).argmax()]
    )
    delay = -(np.interp(2 * half_turn, grid, phase) + np.pi) / (2 * half_turn)
    plant = Actuators(0.025).driving(replace(AXIS, input_delay=0.15))
    found = standing(plant, Spec("b", "bandwidth", 0, -1, output=1, curve=[[0, 1], [0.05, 2]]))
    assert found.details == pytest.approx({"bandwidth": bandwidth, "phase_delay": delay}, rel=1e-7)
    assert found.value == pytest.approx(bandwidth - 1 - 20 * delay, rel=1e-6)


def test_a_magnitude_between_curves():
    good, bad = (
        [[0.1, 0.9 / f, 1.05 * f], [2, 0.5 / f, 1.05 * f], [2, -np.inf, f], [50, -np.inf, 0.01 * f]]
        for f in (1, 1.5)
    )
    found = standing(replace(AXIS, input_delay=0.2), Spec("m", "magnitude", good, bad, output=1))
    low, high = np.geomspace(0.1, 2, 100_000), np.geomspace(2, 50, 100_000)
    floor, ceiling = (
        0.9 * (low / 0.1) ** (np.log(0.5 / 0.9) / np.log(20)),
        (high / 2) ** (np.log(0.01) / np.log(25)),
    )
    slow, fast = np.abs(commanded(low, 0.2)), np.abs(commanded(high, 0.2))
    worst = max(
        (2 * (slow / 1.05 - 1)).max(), (3 * (1 - slow / floor)).max(), (2 * (fast / ceiling - 1)).max()
    )
    assert found.normalized == pytest.approx(worst, rel=1e-7)


def test_linear_step_and_gust_responses():
    t = np.linspace(0, 5, 50_001)
    quickness = standing(AXIS, Spec("q", "quickness", 1, 0, output=2, amplitude=-0.3))
    assert quickness.value == pytest.approx(control.step_response(s * MODEL, t).outputs.max(), rel=1e-6)
    overshoot = standing(AXIS, Spec("o", "envelope", 1, 1.1, output="z1"))
    assert overshoot.value == pytest.approx(1 + np.exp(-np.pi * 0.8 / 0.6), rel=1e-8)
    assert overshoot.details["time"] == pytest.approx(np.pi / 1.8, rel=1e-4)
    gust = standing(AXIS, Spec("g", "coupling", 0, 1, input="w1", output=1, amplitude=2))
    assert gust.value == pytest.approx(
        control.step_response(1 / (s**2 + 2.4 * s + 4), t).outputs.max(), rel=1e-6
    )
    band = [[0, -1, 1], [2.2, -1, 1], [2.2, -0.01, 0.01], [5, -0.01, 0.01]]
    tail = standing(
        AXIS, Spec("t", "envelope", band, np.multiply(band, [1, 2, 2]), input="w1", output=1, gust=0.5)
    )
    response = control.forced_response(1 / (s**2 + 2.4 * s + 4), t, 2 * t * np.exp(-2 * t)).outputs
    assert tail.value == pytest.approx(np.abs(response[22_000:]).max(), rel=1e-6)


def saturated_response(amplitude, delay, times):
    """θ, θ' and the actuator under FOLLOWING, by the method of steps."""

    def command(state):
        theta, rate, _, m, dm = state
        return -2 * (theta - m) - 0.7 * (rate - dm) + 0.5 * dm + 0.5 * (9 * (amplitude - m) - 4.8 * dm)

    pieces, state, length = [], np.zeros(5), delay or times[-1]

    def rates(t, state):
        seen = command(state) if not delay else command(pieces[-1](t - delay)) if pieces else 0.0
        moving = np.clip((np.clip(seen, -1.0, 1.5) - state[2]) / 0.05, -4, 4)
        return [
            state[1],
            2 * state[2] - state[1],
            moving,
            state[4],
            9 * (amplitude - state[3]) - 4.8 * state[4],
        ]

    for start in np.arange(0, times[-1] + 1e-9, length):
        solution = integrate.solve_ivp(
            rates, (start, start + length), state, dense_output=True, rtol=1e-9, atol=1e-11
        )
        pieces.append(solution.sol)
        state = solution.y[:, -1]
    return np.array([pieces[int(t / length)](t) for t in times]).T


@pytest.mark.parametrize("delay", [0.0, 0.13])
def test_large_steps_meet_the_actuators_limits(delay):
    plant = Actuators(0.05, lower=-1, upper=1.5, rate=4).driving(replace(AXIS, input_delay=delay))
    theta, rate, position, *_ = saturated_response(1.2, delay, np.linspace(0, 5, 5001))
    specs = [Spec("q", "quickness", 1, 0, output=2, amplitude=1.2)]
    specs += [Spec(name, "envelope", 1, 2, output=name, amplitude=1.2) for name in ("y1", "u1")]
    found = evaluate(Problem(plant, specs=specs, commands=[FOLLOWING]), controller=GAIN).specs
    assert [own.value for own in found] == pytest.approx(
        [rate.max() / 1.2, theta.max(), position.max()], rel=1e-4
    )
    assert found[0].value < 0.95 * standing(plant, replace(specs[0], amplitude=0.01)).value


def test_a_simulation_with_unrelated_delays():
    # x' = −x(t − 1) + w gives x = t − (t − 1)²/2 on [1, 2], whose peak 3/2 an output delay only postpones.
    plant = Plant([[0]], [[1]], [[1]], delays=[Delay(1, A=[[-1]])], output_delay=np.sqrt(0.1))
    found = standing(plant, Spec("e", "envelope", 1, 2, input="u1"), [[0]], ())
    assert (found.value, found.details["time"]) == pytest.approx((1.5, 2 + np.sqrt(0.1)), rel=1e-3)
    assert found.value == pytest.approx(1.5, rel=2e-5)


def test_actuators_add_their_poles_and_come_off_again():
    plant = replace(stable_plant(0), D=np.eye(2), E=np.diag([1.0, 2, 3, 4, 5]))
    driven, K = Actuators([0.1, 0.2]).driving(plant), np.array([[0.1, 0.2], [0.3, -0.1]])
    lags = Controller(np.zeros((2, 2)), A=np.diag([-10, -5]), B=np.diag([10, 5]) @ K, C=np.eye(2))
    assert closed_loop_eigenvalues(driven, Controller(K)) == pytest.approx(
        closed_loop_eigenvalues(plant, lags)
    )
    assert slicot_norm(driven, Controller(K)) == pytest.approx(slicot_norm(plant, lags))
    bare = without_actuators(driven)
    assert all((full(getattr(bare, name)) == getattr(plant, name)).all() for name in "ABCDE")


def hump(rate, **keys):
    """The step response of rate · s / (s + rate)² peaks at 1/e, after the time 1 / rate."""
    return Plant(rate * np.array([[0, 1], [-1, -2]]), [0, rate], [[0, 1]], **keys)


@pytest.mark.parametrize(
    ("plant", "keys", "peak"),
    [
        (hump(1e-3), {"duration": 5000}, 1 / np.e),
        (hump(1e5), {}, 1 / np.e),
        (hump(1e3, input_delay=0.05), {}, 1 / np.e),
        (Plant([[-1e5]], [[1e5]], [[1]]), {"amplitude": -1}, 1),
        (Plant([[-1]], [[1]], [[0]], [[1]]), {"gust": 1e-4}, 1 / np.e),
    ],
)
def test_no_transient_slips_between_the_instants(plant, keys, peak):
    found = standing(plant, Spec("e", "envelope", 0.1, 1, **keys), [[0]], ())
    assert (abs(found.value), found.check) == (pytest.approx(peak, rel=2e-4), "simulation")


def test_a_jump_has_no_overshoot():
    plant = Plant([[-1]], [[1]], [[1]], input_delay=0.2, performance=Performance([[1]], [[0]], D12=[[1]]))
    spec = Spec("q", "quickness", 1.02, 1, input="u1", output="z1")
    assert standing(plant, spec, [[0]], ()).value == pytest.approx(1)


def test_what_no_simulation_can_show_is_not_met():
    found = standing(hump(1e6, input_delay=0.2), Spec("e", "envelope", 0.1, 1), [[0]], ())
    assert (found.check, found.met) == ("none", False)
    runaway = Actuators(0.002, lower=-1, upper=1).driving(Plant([[100]], [[1]], [[1]]))
    spec = Spec("q", "quickness", 1, 0.5, amplitude=10, duration=3)
    found = standing(runaway, spec, [[-300]], [Command("r", 1, output=1)])
    assert (found.good, found.normalized, found.met) == (1, np.inf, False)


def test_a_bandwidth_far_below_the_command_s_range():
    spec, command = Spec("b", "bandwidth", 2, 1), Command("r", 1, feedforward=(1, 0, 0))
    slow = Plant(1e-3 * np.array([[0, 1, 0], [0, 0, 1], [-1, -3, -3]]), [0, 0, 1e-3], [[1, 0, 0]])
    for plant, phase in (
        (slow, lambda w: 3 * np.arctan(1e3 * w)),
        (Plant([[-1]], [[1]], [[1]], input_delay=25), lambda w: np.arctan(w) + 25 * w),
    ):
        found = standing(plant, spec, [[0]], [command]).value
        assert phase(found) + 2 * np.arctan(found) == pytest.approx(0.75 * np.pi)
    assert standing(AXIS, Spec("b", "bandwidth", 8, 7, output=1, frequency=10)).value == 0


def gradient_cases():
    rate = replace(FOLLOWING, type="rate", output=None, feedforward=(0, 0.4, 0.6))
    specs = [
        Spec("damping", "damping", 1, 0),
        Spec("bandwidth", "bandwidth", 1, 0, output=1, curve=[[0, 1], [0.05, 2]]),
        Spec("injected", "bandwidth", 1, 0, input="u1", output=1),
        Spec(
            "magnitude", "magnitude", [[0.1, 0.9, 1], [9, 0.01, 1]], [[0.1, 0.5, 2], [9, 0.001, 2]], output=1
        ),
        Spec("quickness", "quickness", 1, 0, output=2, amplitude=1.2),
        Spec("effort", "coupling", 0, 1, output="u1", amplitude=0.1),
        Spec("gust", "envelope", 0, 1, input="w1", output=2, integrate=True, gust=0.5),
        Spec(
            "function", "function", 0, 1, function=lambda design: design.commands[0].frequency * design.x[:2]
        ),
        Spec("gain", "gain", 0, 1, norm="frobenius"),
    ]
    limited = Actuators(0.05, lower=-1, upper=1.5, rate=4).driving(replace(AXIS, input_delay=0.1))
    dynamic = Structure(1, start=[[-2, -0.7, 0.3], [0.2, 0.1, -3]])
    return {
        "limited": Problem(limited, Structure(start=GAIN), specs=specs, commands=[FOLLOWING]),
        "dynamic": Problem(limited, dynamic, specs=specs, commands=[FOLLOWING]),
        "rate": Problem(replace(AXIS, output_delay=[0.07, 0.1]), dynamic, specs=specs, commands=[rate]),
        "rotorcraft": problems.load("rotorcraft"),
    }


@pytest.mark.parametrize("name", gradient_cases())
def test_gradients_agree_with_finite_differences(name):
    task = SpecTask(gradient_cases()[name], Settings("specs"), None)
    surrogate = task.first_surrogate(in_turn)
    x, figures = surrogate.space.start, task._figures(surrogate)
    direction = np.random.default_rng(0).standard_normal(x.size)
    here, up, down = ([figure.evaluate(x + h * direction) for figure in figures] for h in (0, 1e-6, -1e-6))
    for criterion, own, above, below in zip(task.criteria, here, up, down, strict=True):
        difference = (above.value - below.value) / 2e-6
        assert own.gradients[0] @ direction == pytest.approx(difference, rel=2e-3, abs=1e-5), (
            criterion.spec.name
        )
