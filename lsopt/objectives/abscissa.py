"""The spectral abscissa as a function of the gains.

The surfaces are the real parts of the leading eigenvalues, one for each conjugate pair. With left and right
eigenvectors scaled to uᴴEv = 1, dλ = (uᴴB) dK (Cv): equation (3) of Kungurtsev, Michiels and Diehl.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lsopt.delay.system import DelaySystem
from lsopt.eigen.dense import DenseLoop, leading_modes
from lsopt.eigen.modal_form import ModalForm
from lsopt.eigen.modes import Modes, leading_parts
from lsopt.model.errors import LsoptError
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Jet, Objective, Surfaces, jet_of
from lsopt.model.plant import Plant

SEARCH_PHASES = 8
"""Samples of each delay's phase during a search. The check of a design takes many more."""


def surfaces_of(values: Array, inputs: Array, outputs: Array, gains: Gains, discrete: bool) -> Surfaces:
    """In discrete time a surface is |λ| − 1, so that it too is a decay rate that is negative if stable."""
    if not discrete:
        return Surfaces(values.real, gains.gradients(inputs, outputs, values))
    moduli, turns = leading_parts(values, discrete)
    return Surfaces(moduli - 1, gains.gradients(turns[:, None] * inputs, outputs))


class DenseAbscissa:
    """Of a small plant, by LAPACK."""

    keeps_all = False
    """Whether `modes` gives every mode, and not the leading ones alone."""

    def __init__(self, plant: Plant, gains: Gains) -> None:
        self.gains, self.loop = gains, DenseLoop(plant, gains.order)
        self.D = plant.D if plant.D.any() else None
        self.count = 2 * gains.size + 4  # Twice the number of variables, as in the paper, and a few to spare.
        self._latest: tuple[bytes, tuple[Array, Array, Array]] | None = None

    def evaluate(self, x: Array) -> Surfaces:
        try:
            values, inputs, outputs = (part[: self.count] for part in self.modes(x))
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        return surfaces_of(values, inputs, outputs, self.gains, self.loop.discrete)

    def modes(self, x: Array) -> tuple[Array, Array, Array]:
        """The `values`, `inputs` and `outputs` of Modes. The last are kept, since figures share them."""
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = x.tobytes(), self.modes_at(self.gains.matrix(x))
        return self._latest[1]

    def modes_at(self, K: Array) -> tuple[Array, Array, Array]:
        if self.D is None:
            return self._modes(K)
        feedback = close_feedthrough(K, self.D)
        if feedback.is_fragile:
            raise np.linalg.LinAlgError("the algebraic loop is too fragile")
        values, inputs, outputs = self._modes(feedback.G)
        return values, inputs @ feedback.before, outputs @ feedback.after.T

    def _modes(self, K: Array) -> tuple[Array, Array, Array]:
        loop, closed = self.loop, self.loop.closed(K)
        count = len(closed) if self.keeps_all else self.count
        if self._modal_form and (modes := self._modal_form.modes(closed, K, count, loop.discrete)):
            return modes
        values, left, right = leading_modes(closed, loop.E, count, loop.discrete)
        return values, left @ loop.B, right @ loop.C.T

    @cached_property
    def _modal_form(self) -> ModalForm | None:
        return ModalForm.of(self.loop.A, self.loop.B, self.loop.C) if self.loop.E is None else None

    def jet(self, x: Array) -> Jet | None:
        if self.loop.E is not None:
            return None
        rows, columns = self.gains.rows, self.gains.columns
        feedback = close_feedthrough(self.gains.matrix(x), np.zeros((0, 0)) if self.D is None else self.D)
        B, C = (self.loop.B @ feedback.before)[:, rows], (feedback.after @ self.loop.C)[columns]
        F, first = self.loop.closed(feedback.G), B.T[:, :, None] * C[:, None, :]
        mix = np.eye(x.size) if self.gains.mix is None else self.gains.mix
        first = np.tensordot(mix.T, first, 1)
        if self.D is None:
            return Jet(F, first, radius=self.loop.discrete)
        D = np.pad(self.D, (0, self.gains.order))
        inner = (D @ feedback.before)[np.ix_(columns, rows)]

        def second(u: Array, v: Array) -> Array:
            half = (u @ B)[:, None] * inner * (C @ v)
            return mix.T @ (half + half.T) @ mix

        return Jet(F, first, second, self.loop.discrete)


class GlancedAbscissa:
    """Of a large plant, as far as `glance(K, count)` shows it. Only a checked solve can confirm it."""

    def __init__(self, glance: Callable[[Array, int], Modes], gains: Gains) -> None:
        self.glance, self.gains = glance, gains

    def evaluate(self, x: Array) -> Surfaces:
        try:
            modes = self.glance(self.gains.matrix(x), min(x.size + 2, 20))
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        return surfaces_of(modes.values, modes.inputs, modes.outputs, self.gains, modes.discrete)


class StrongAbscissa:
    """The abscissa of a neutral loop: that of its roots, or that of its chains plus `margin`."""

    def __init__(self, roots: Objective, system: DelaySystem, gains: Gains, margin: float) -> None:
        self.roots, self.system, self.gains, self.margin = roots, system, gains, margin

    def evaluate(self, x: Array) -> Surfaces:
        surfaces = self.roots.evaluate(x)
        neutral = self.system.chain(self.gains.matrix(x), SEARCH_PHASES) if surfaces.value < np.inf else None
        if neutral is None:
            return surfaces
        chain, left, right = neutral
        r = np.array([chain.abscissa])
        top = Surfaces(r + self.margin, self.gains.gradients(left[None], right[None], r))
        return Surfaces.joined([surfaces, top])

    def jet(self, x: Array) -> Jet | None:
        return jet_of(self.roots, x) if self.evaluate(x).value == self.roots.evaluate(x).value else None
