"""An illustrative helicopter in hover, with the specifications of Levine and Barlow's report.

The report does not print its UH-60 matrices. This model is lsopt's own: its derivatives are of a plausible
size for a medium helicopter, and describe no real one. Units are feet, seconds, radians, and inches of stick.
"""

import math

import numpy as np

from lsopt.model.actuators import Actuators
from lsopt.model.command import Command
from lsopt.model.controller import Structure
from lsopt.model.plant import Performance, Plant
from lsopt.model.problem import Problem
from lsopt.model.spec import Spec

GRAVITY, FLAP_TIME = 32.2, 0.08
STATES = ("u", "v", "w", "p", "q", "r", "roll", "pitch", "yaw", "a", "b")
"""Velocities, angular rates, attitudes, and the rotor's longitudinal and lateral flapping."""

CONTROLS = ("longitudinal", "lateral", "pedal", "collective")
OUTPUTS = ("pitch", "roll", "yaw", "q", "p", "r", "w")
AXES = OUTPUTS[:3]

RATES = {
    "u": {"u": -0.02, "pitch": -GRAVITY, "a": -GRAVITY, "collective": 0.4},
    "v": {"v": -0.05, "roll": GRAVITY, "b": GRAVITY, "pedal": -0.9},
    "w": {"w": -0.28, "collective": -7.9},
    "p": {"b": 45.0, "r": 0.05, "pedal": -0.12},
    "q": {"a": 12.0, "w": 0.001, "collective": 0.01},
    "r": {"v": 0.004, "r": -0.3, "p": -0.1, "pedal": 0.7, "collective": 0.06},
    "roll": {"p": 1.0},
    "pitch": {"q": 1.0},
    "yaw": {"r": 1.0},
}
FLAPPING = {
    "a": {"a": -1.0, "b": -0.1, "q": -FLAP_TIME, "u": 3e-4, "longitudinal": 0.0275, "lateral": 0.004},
    "b": {"b": -1.0, "a": 0.15, "p": -FLAP_TIME, "v": -4e-4, "lateral": 0.029, "longitudinal": -0.005},
}
"""Each is FLAP_TIME times the rate."""

ACTUATORS = Actuators(
    0.025, lower=[-5.2, -4.5, -3.54, -5.0], upper=[4.8, 5.5, 1.84, 5.0], rate=[10, 10, 5.38, 10]
)
"""The report's, but for the first two rates, which are not legible."""

PHASE_DELAYS = (0.125, 0.15, 0.175, 0.2, 0.225, 0.25, 0.275, 0.3, 0.325, 0.375, 0.4)
BANDWIDTHS = (2.005, 2.105, 2.235, 2.405, 2.685, 3.005, 3.275, 3.505, 3.905, 4.155, 4.455)
"""The report's Level 1 curve."""

STEPS = {"pitch": (5.0, 17.5, 30.0), "roll": (10.0, 35.0, 60.0), "yaw": (10.0, 35.0, 60.0)}
"""In degrees. The report's, but for the last in pitch and in roll."""

QUICKNESS = {"small": (0.70, 0.63), "medium": (0.40, 0.36), "large": (0.25, 0.22)}
"""The report's good and bad values in pitch, which serve for roll and yaw too."""


def plant() -> Plant:
    names = (*STATES, *CONTROLS)
    rows = [
        [
            RATES[state].get(name, 0.0) if state in RATES else FLAPPING[state].get(name, 0.0) / FLAP_TIME
            for name in names
        ]
        for state in STATES
    ]
    A, B = np.hsplit(np.array(rows), [len(STATES)])
    C = np.eye(len(STATES))[[STATES.index(name) for name in OUTPUTS]]
    gusts = Performance(B1=C[3:6].T, C1=C[:3])
    return ACTUATORS.driving(Plant(A, B, C, input_delay=0.2, performance=gusts))


def rotorcraft() -> Problem:
    """Attitude and rate feedback on each axis, and between pitch and roll, from a timid start."""
    start, free = np.zeros((2, len(CONTROLS), len(OUTPUTS)))
    start[[0, 1, 2], [0, 1, 2]], start[[0, 1, 2], [3, 4, 5]] = (-3, -2, -1), (-2.5, -0.3, -1.5)
    free[start != 0] = free[:2, [0, 1, 3, 4]] = 1
    # Each feedforward inverts a first-order model of its axis.
    inverses = {"pitch": (0, 3.0, 3.0), "roll": (0, 2.8, 0.8), "yaw": (0, 0.4, 1.4)}
    commands = [
        Command(
            axis,
            i,
            output=i,
            rate_output=i + 3,
            frequency=1.2,
            frequency_range=(0.5, 8),
            feedforward=inverses[axis],
        )
        for i, axis in enumerate(AXES, 1)
    ]
    commands.append(Command("collective", 4, type="direct"))
    return Problem(plant(), Structure(max_gain=50, free=free, start=start), specs=_specs(), commands=commands)


def _specs() -> list[Spec]:
    curve = list(zip(PHASE_DELAYS, BANDWIDTHS, strict=True))
    specs = [Spec("damping", "damping", 0.35, 0.30)]
    for i, axis in enumerate(AXES, 1):
        specs.append(Spec(f"{axis}-bandwidth", "bandwidth", 0.0, -0.2, input=axis, output=i, curve=curve))
        specs += [
            Spec(
                f"{axis}-quickness-{size}",
                "quickness",
                *values,
                input=axis,
                output=i + 3,
                amplitude=math.radians(step),
            )
            for (size, values), step in zip(QUICKNESS.items(), STEPS[axis], strict=True)
        ]
        good, bad = _gust_band(0.065), _gust_band(0.075)
        specs.append(
            Spec(f"{axis}-gust", "envelope", good, bad, input=f"w{i}", output=i, amplitude=0.44, gust=1.0)
        )
    for output, axis in ((1, "roll"), (2, "pitch")):
        name, step = f"{AXES[output - 1]}-from-{axis}", math.radians(STEPS[axis][-1])
        specs.append(Spec(name, "coupling", 0.25, 0.30, input=axis, output=output, amplitude=step))
    return [
        *specs,
        Spec("yaw-from-collective", "coupling", 0.03, 0.036, input="collective", output=6, amplitude=5.0),
    ]


def _gust_band(peak: float) -> list[tuple[float, float, float]]:
    """After ten seconds, a tenth of the peak."""
    return [(t, -size, size) for t, size in ((0, peak), (10, peak), (10, peak / 10), (15, peak / 10))]
