"""The frequency response from one input to one output of a closed loop, with its exact delays."""

import numpy as np

from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.spec import Spec
from lsopt.norms.loop import points
from lsopt.specs.signals import input_of, open_loop_of, output_of
from lsopt.specs.variables import STEP, Variables, drive_of


class Channel:
    """The signals that a specification names, in a plant that any variables may close."""

    def __init__(self, spec: Spec, plant: Plant, variables: Variables) -> None:
        self.variables, self.integrate = variables, bool(spec.integrate)
        self.input, self.output = input_of(spec, plant, variables.commands), output_of(spec, plant)
        self.open = open_loop_of(plant, variables.gains.order)


class Response:
    def __init__(self, channel: Channel, x: Array) -> None:
        self.channel, variables = channel, channel.variables
        self.loop = loop = channel.open.closed(variables.gain(x))
        self.row = channel.output.number + loop.p * (channel.output.family == "z")
        self.column = channel.input.number + loop.m * (channel.input.family == "w")
        self.command = None
        if channel.input.family == "r":
            K, parameters = variables.stepped(x)
            number = channel.input.number
            self.command = drive_of(variables.commands[number], K, parameters[:, number])

    def __call__(self, frequencies: Array) -> Array:
        H, s = self.loop.response(points(frequencies)), 1j * frequencies
        if self.command is None:
            return H[:, self.row, self.column] / s**self.channel.integrate
        acceleration, added = (M[0].real for M in self.command)
        drive = _model_states(acceleration, s) @ added.T
        return (H[:, self.row, : self.loop.m] * drive).sum(axis=1) / s**self.channel.integrate

    def log_gradients(self, frequencies: Array) -> Array:
        """The gradients of log G, whose real part is the magnitude's and whose imaginary part the phase's."""
        loop, s = self.loop, 1j * frequencies
        H = loop.response(points(frequencies))
        left, slopes = H[:, self.row, : loop.m], self.channel.variables.slopes
        if self.command is None:
            change = np.einsum("fa,xay,fy->fx", left, slopes, H[:, : loop.p, self.column])
            return change / H[:, self.row, [self.column]]
        (acceleration, added), (d_acceleration, d_added) = (
            [M[0].real for M in self.command],
            [M.imag / STEP for M in self.command],
        )
        states = _model_states(acceleration, s)
        drive = states @ added.T
        measured = np.einsum("fya,fa->fy", H[:, : loop.p, : loop.m], drive)
        d_response = states @ d_acceleration.T / _denominator(acceleration, s)[:, None]
        change = np.einsum("fa,xay,fy->fx", left, slopes, measured) + np.einsum(
            "fa,xak,fk->fx", left, d_added, states
        )
        change += (left * (added[:, 0] + s[:, None] * added[:, 1])).sum(axis=1)[:, None] * d_response
        return change / (left * drive).sum(axis=1)[:, None]


def _denominator(acceleration: Array, s: Array) -> Array:
    return s**2 - acceleration[1] * s - acceleration[0]


def _model_states(acceleration: Array, s: Array) -> Array:
    """(m, m', r) for r = 1."""
    m = acceleration[2] / _denominator(acceleration, s)
    return np.column_stack([m, s * m, np.ones(s.size)])
