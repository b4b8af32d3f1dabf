"""The variables of a design: the free gains, and after them those of each command."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsopt.model.command import Command
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Space
from lsopt.model.spec import Candidate

STEP = 1e-30
"""Of the complex-step derivative, f'(x) = Im f(x + ih) / h, which has no cancellation and so is exact."""


class Variables:
    def __init__(self, gains: Gains, commands: Sequence[Command], max_gain: float) -> None:
        self.gains, self.commands, self.max_gain = gains, tuple(commands), max_gain
        # One row for each command: its frequency and its three gains.
        self._given = np.array([[c.frequency, *c.feedforward] for c in commands]).reshape(-1, 4)
        tuned = np.array([not c.fixed and c.type != "direct" for c in commands], bool)
        self._free = np.nonzero(self._given * tuned[:, None])
        self.size = gains.size + self._free[0].size
        zero = gains.matrix(np.zeros(gains.size))
        self.slopes = np.zeros((self.size, *zero.shape))
        """∂K/∂xᵢ, along the first axis."""
        self.slopes[: gains.size] = [gains.matrix(unit) - zero for unit in np.eye(gains.size)]

    def gain(self, x: Array) -> Array:
        return self.gains.matrix(x[: self.gains.size])

    def space(self, of_gains: Space) -> Space:
        lower, upper = np.full((2, *self._given.shape), self.max_gain) * np.array([-1, 1])[:, None, None]
        for i, command in enumerate(self.commands):
            lower[i, 0], upper[i, 0] = command.frequency_range
        start = self._given[self._free]
        own = (
            np.minimum(lower[self._free], start),
            np.maximum(upper[self._free], start),
            start,
            np.abs(start) / 4,
        )
        theirs = of_gains.lower, of_gains.upper, of_gains.start, of_gains.scale
        return Space(*(np.concatenate(pair) for pair in zip(theirs, own, strict=True)))

    def tuned(self, x: Array) -> tuple[Command, ...]:
        rows = self._parameters(x[None])[0]
        spans = (command.frequency_range for command in self.commands)
        return tuple(
            replace(
                command,
                frequency=row[0],
                feedforward=row[1:],
                frequency_range=(min(low, row[0]), max(high, row[0])),
            )
            for command, row, (low, high) in zip(self.commands, rows, spans, strict=True)
        )

    def candidate(self, x: Array) -> Candidate:
        return Candidate(x.copy(), self.gains.controller(x[: self.gains.size]), self.tuned(x))

    def stepped(self, x: Array) -> tuple[Array, Array]:
        """Stacks of K and of the commands' parameters, with each variable in turn moved by a complex step."""
        return self.gain(x) + 1j * STEP * self.slopes, self._parameters(x + 1j * STEP * np.eye(self.size))

    def _parameters(self, points: Array) -> Array:
        rows = np.tile(self._given.astype(points.dtype), (len(points), 1, 1))
        rows[:, *self._free] = points[:, self.gains.size :]
        return rows


def drive_of(command: Command, K: Array, parameters: Array) -> tuple[Array, Array]:
    """Rows on (m, m', r): that of m'', and those that the command adds to the controller's output K y.

    K and the command's four `parameters` are stacks.
    """
    frequency, zero = parameters[:, 0], 0 * parameters[:, 0]
    if command.type == "rate":
        acceleration = np.stack([zero, -frequency, frequency], axis=1)
    else:
        acceleration = np.stack([-(frequency**2), -2 * command.damping * frequency, frequency**2], axis=1)
    added = np.zeros((*K.shape[:2], 3), K.dtype)
    if command.type == "direct":
        added[:, command.control - 1, 2] = 1
        return acceleration, added
    added[:, command.control - 1] = parameters[:, 3:] * acceleration
    added[:, command.control - 1, :2] += parameters[:, 1:3]
    for column, output in enumerate((command.output, command.rate_output)):
        if output is not None:
            added[:, :, column] -= K[:, :, output - 1]
    return acceleration, added
