"""The map between design variables and the gain matrix that closes the loop."""

from copy import copy
from dataclasses import replace

import numpy as np

from lsopt.model.controller import Controller, Pid, Structure
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, as_limits, require_shape
from lsopt.model.objective import Space, box
from lsopt.model.options import MAX_VARIABLES
from lsopt.model.problem import Problem

SHORTEST = 1e-4
"""The least designed delay, as a share of the most: the models need a history of some length."""


class Gains:
    """K = [[D, C], [B, A]] as an affine function of the variables x.

    The *parameters* are K itself, or [Kp Ki Kd] for a PID controller, and x holds the free ones row by row.
    A designed delay follows them. For an ideal PID, the plant's outputs are (y, y'): see `closing`.
    """

    def __init__(self, structure: Structure, inputs: int, outputs: int) -> None:
        if inputs == 0 or outputs == 0:
            raise InputError(f"the plant has no {'B' if inputs == 0 else 'C'}, which feedback needs")
        is_pid, is_ideal = structure.pid_filter is not None, structure.pid_filter == 0
        measured, outputs = outputs, outputs // 2 if is_ideal else outputs
        self.inputs, self.outputs, self.filter = inputs, outputs, structure.pid_filter
        self.order = (1 if is_ideal else 2) * min(inputs, outputs) if is_pid else structure.order
        self.shape = inputs + self.order, measured + self.order
        shape = (inputs, 3 * outputs) if is_pid else self.shape
        size = shape[0] * shape[1] if structure.free is None else int(structure.free.sum())
        if not 0 < size <= MAX_VARIABLES:
            raise InputError(f"the controller has {size:,} free gains, but must have 1 to {MAX_VARIABLES:,}")
        kind = "[Kp Ki Kd]" if is_pid else f"order {self.order}"
        reason = f"for {inputs} inputs, {outputs} outputs and {kind}"
        free = np.ones(shape) if structure.free is None else structure.free
        require_shape("free", free, shape, reason)
        self._given, self._added = self._first_parameters(structure.start, shape)
        require_shape("start", self._given, shape, reason)
        if np.abs(self._given).max() > structure.max_gain:
            raise InputError(f"start has an entry above max_gain = {structure.max_gain:g}")
        self._free = np.nonzero(free)
        lower, upper = (as_limits(name, getattr(structure, name), shape) for name in ("lower", "upper"))
        lower, upper = (None if M is None else M[self._free] for M in (lower, upper))
        self._box = box(lower, upper, structure.max_gain, size)
        self.delays = structure.delay
        self._first_delay = structure.start.delay if isinstance(structure.start, Controller) else 0.0
        if self._first_delay and self.delays is None:
            raise InputError("the start has a delay, so give the bounds of the controller's delay")
        self._delayed: Array | None = None

        # The entries of K that x moves, and by how much: K[rows, columns] changes by mix · dx.
        self.rows, self.columns = self._free
        self.mix: Array | None = None
        if is_pid:
            moves = np.array([self.matrix(unit) - self.matrix(0 * unit) for unit in np.eye(size)])
            self.rows, self.columns = np.nonzero(moves.any(axis=0))
            self.mix = moves[:, self.rows, self.columns].T

    @classmethod
    def of(cls, problem: Problem) -> "Gains":
        return cls(problem.structure, problem.plant.inputs, problem.plant.outputs)

    @property
    def size(self) -> int:
        return self._free[0].size + (self.delays is not None)

    def matrix(self, x: Array) -> Array:
        return self.matrix_of(self.parameters(x))

    def matrix_of(self, parameters: Array) -> Array:
        return parameters if self.filter is None else self._pid(parameters, self.filter).controller.gain

    def controller(self, x: Array) -> Controller:
        pid = self.pid(x)
        controller = Controller.from_gain(self.matrix(x), self.order) if pid is None else pid.controller
        return replace(controller, delay=self.delay(x))

    def delay(self, x: Array) -> float:
        """A method may probe beyond the bounds, where the delay must stay positive."""
        return 0.0 if self.delays is None else max(float(x[self.size - 1]), SHORTEST * self.delays[1] / 2)

    def at(self, x: Array) -> "Gains":
        """With gradients in the delay too, which at the point s changes the rows of K for u by −s K dτ."""
        gains = copy(self)
        gains._delayed = self.matrix(x) * (np.arange(self.shape[0]) < self.inputs)[:, None]
        return gains

    def pid(self, x: Array) -> Pid | None:
        return None if self.filter is None else self._pid(self.parameters(x), self.filter)

    @staticmethod
    def _pid(parameters: Array, time: float) -> Pid:
        Kp, Ki, Kd = np.hsplit(parameters, 3)
        return Pid(Kp, Ki, Kd, time)

    def variables(self, parameters: Array) -> Array:
        return parameters[self._free]

    def gradients(self, left: Array, right: Array, s: Array | None = None) -> Array:
        """Gradients in x of real functions whose differentials are Re(left[i] · dK · right[i]), at s[i]."""
        entries = (left[:, self.rows] * right[:, self.columns]).real
        entries = entries if self.mix is None else entries @ self.mix
        if self.delays is None:
            return entries
        if self._delayed is None or s is None:
            return np.pad(entries, ((0, 0), (0, 1)))
        return np.column_stack([entries, -(s * (left @ self._delayed * right).sum(axis=1)).real])

    def gradient(self, by_entries: Array, by_rates: Array | None = None) -> Array:
        """The gradient in x of a function whose gradient in K is given, and for a delay that in s K."""
        entries = by_entries[self.rows, self.columns]
        entries = entries if self.mix is None else entries @ self.mix
        if self.delays is None:
            return entries
        return np.append(entries, 0 if self._delayed is None else -(by_rates * self._delayed).sum())

    def space(self, scale: Array) -> Space:
        """The box of the variables, given the natural size of each entry of K."""
        (lower, upper), start, m, p = self._box, self._given.copy(), self.inputs, self.outputs
        rate = scale[-1, -1]
        if self.filter is not None:
            scale = np.hstack([scale[:m, :p] * factor for factor in (1, rate, 1 / rate)])
        for i in range(self._added):
            # A new state is fast and drives nothing, so the loop is as it was; but it listens, so that
            # its output gains have a gradient.
            start[-1 - i, :p], start[-1 - i, -1 - i] = scale[-1 - i, :p], -1e4 * rate * (1 + i)
        reach = np.maximum(np.abs(lower), np.abs(upper))
        start, scale = start[self._free], np.minimum(scale[self._free], reach)
        if self.delays is not None:
            least, most = max(self.delays[0], SHORTEST * self.delays[1]), self.delays[1]
            lower, upper, scale = (
                np.append(lower, least),
                np.append(upper, most),
                np.append(scale, most - least),
            )
            start = np.append(start, self._first_delay or (least + most) / 2)
        return Space(lower, upper, start.clip(lower, upper), scale)

    def parameters(self, x: Array) -> Array:
        parameters = self._given.copy()
        parameters[self._free] = x[: self._free[0].size]
        return parameters

    def _first_parameters(
        self, start: Array | Controller | None, shape: tuple[int, int]
    ) -> tuple[Array, int]:
        """The start, and how many states it lacks."""
        if not isinstance(start, Controller):
            return np.zeros(shape) if start is None else start, 0
        require_shape("the start's D", start.D, (self.inputs, self.outputs), "to fit the plant")
        if start.Kd is not None:
            raise InputError("an ideal PID can be a start only as the matrix [Kp Ki Kd], with pid_filter")
        if self.filter is not None and start.order:
            raise InputError("a PID design starts from [Kp Ki Kd] or from a static controller")
        if start.order > self.order:
            raise InputError(
                f"the start has order {start.order}, above the order {self.order} that is asked for"
            )
        padding = [(0, wanted - have) for wanted, have in zip(shape, start.gain.shape, strict=True)]
        return np.pad(start.gain, padding), 0 if self.filter is not None else self.order - start.order
