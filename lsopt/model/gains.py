"""The map between design variables and the gain matrix that closes the loop."""

import numpy as np

from lsopt.model.controller import Controller, Structure
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, require_shape
from lsopt.model.objective import Space

MAX_VARIABLES = 10_000
"""The methods keep dense matrices of this order."""


class Gains:
    """x holds the free entries of K = [[D, C], [B, A]], row by row."""

    def __init__(self, structure: Structure, inputs: int, outputs: int) -> None:
        self.order, self.max_gain = structure.order, structure.max_gain
        self.shape = (inputs + self.order, outputs + self.order)
        if inputs == 0 or outputs == 0:
            raise InputError(f"the plant has no {'B' if inputs == 0 else 'C'}, which feedback needs")
        size = self.shape[0] * self.shape[1] if structure.free is None else int(structure.free.sum())
        if not 0 < size <= MAX_VARIABLES:
            raise InputError(f"the controller has {size:,} free gains, but must have 1 to {MAX_VARIABLES:,}")
        free = np.ones(self.shape) if structure.free is None else structure.free
        self.start = np.zeros(self.shape) if structure.start is None else structure.start
        reason = f"for {inputs} inputs, {outputs} outputs and order {self.order}"
        require_shape("free", free, self.shape, reason)
        require_shape("start", self.start, self.shape, reason)
        if np.abs(self.start).max() > self.max_gain:
            raise InputError(f"start has an entry above max_gain = {self.max_gain:g}")
        self.rows, self.columns = np.nonzero(free)

    @property
    def size(self) -> int:
        return self.rows.size

    def matrix(self, x: Array) -> Array:
        K = self.start.copy()
        K[self.rows, self.columns] = x
        return K

    def controller(self, x: Array) -> Controller:
        return Controller.from_gain(self.matrix(x), self.order)

    def gradients(self, left: Array, right: Array) -> Array:
        """Gradients in x of real functions whose differentials are Re(left[i] · dK · right[i])."""
        return (left[:, self.rows] * right[:, self.columns]).real

    def space(self, scale: Array) -> Space:
        """The box of the free gains, given the natural size of each entry of K."""
        bound = np.full(self.size, self.max_gain)
        free = self.rows, self.columns
        return Space(-bound, bound, self.start[free], np.minimum(scale[free], bound))
