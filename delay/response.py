"""The transfer function of a large plant all along a vertical line, from a few Krylov expansions.

With T = (σE − A)⁻¹E and b = (σE − A)⁻¹B, the state's response is (I + (s − σ) T)⁻¹ b. Arnoldi's process from
b approximates it with a residual that is known in closed form, so each frequency takes the expansion that is
accurate there, and a new one is made where none is. A resonance cannot hide: its pole leaves a residual.
"""

import math
from dataclasses import dataclass

import numpy as np

from lsopt.eigen.cover import next_shifts
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.eigen.probe import arnoldi
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array

STEPS = 50
LOG_TOLERANCE = math.log(1e-8)
"""The relative residual at which an expansion serves a point: about half the digits of a direct solve."""

FEW_SHIFTS, MAX_SHIFTS = 8, 80
"""The first is for a plant whose every pole can be had for the price of some more."""


@dataclass(frozen=True, eq=False)
class _Expansion:
    """One column of B at one shift: the response is V y with (I + (s − σ) H) y = ‖b‖ e₁."""

    shift: complex
    H: Array
    CV: Array
    length: float
    ritz: Array

    def log_residual(self, s: Array) -> Array:
        t = (s - self.shift)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = np.log(np.abs(t) * np.abs(self.H.diagonal(-1)) / np.abs(1 + t * self.ritz))
        return np.nan_to_num(terms.sum(axis=1), nan=np.inf) if self.ritz.size else np.full(s.size, -np.inf)

    def coordinates(self, s: Array) -> Array:
        identity = np.eye(self.ritz.size)
        matrices = identity + (s - self.shift)[:, None, None] * self.H[:-1]
        return np.linalg.solve(matrices, self.length * identity[None, :, :1]).reshape(s.size, self.ritz.size)


class Response:
    """Of the pencil's plant, or of its transpose. Expansions are kept, since the line moves little."""

    def __init__(self, pencil: Pencil, transposed: bool, shifts: int = MAX_SHIFTS) -> None:
        self.budget = shifts
        self.pencil, self.transposed, self.side = pencil, transposed, pencil.sides[transposed]
        self._made: dict[complex, list[_Expansion]] = {}
        self._used: dict[complex, list[_Expansion]] = {}

    def begin(self, shift: complex) -> None:
        """Use no expansion but that at `shift`, so that what follows does not depend on what went before."""
        self._used = {}
        self._use(shift)

    @property
    def shifts(self) -> list[complex]:
        return list(self._used)

    def poles(self) -> Array:
        """Estimates of the poles that the expansions see."""
        return np.concatenate(
            [e.shift - 1 / e.ritz[np.abs(e.ritz) > 0] for columns in self._used.values() for e in columns]
        )

    def __call__(self, s: Array, line: float) -> tuple[Array, Array]:
        """C (sE − A)⁻¹B at points on Re s = line, and the length of each column of (sE − A)⁻¹B."""
        known: list[list[Array]] = []
        for _ in range(self.budget):
            known += [
                [e.log_residual(s) for e in columns] for columns in [*self._used.values()][len(known) :]
            ]
            residuals: Array = np.array(known)
            open_points = s[(residuals.min(axis=0) > LOG_TOLERANCE).any(axis=0)]
            if open_points.size == 0 or len(self._used) >= self.budget:
                break
            for shift in next_shifts(open_points + 0.1 * np.abs(open_points - line), list(self._used), line):
                # Round shifts are likely to have been used before.
                rounded = (
                    2 ** (round(4 * math.log2(shift.real)) / 4) if shift.imag == 0 < shift.real else shift
                )
                self._use(shift if rounded in self._used else complex(rounded))
        if open_points.size:
            raise SolverError("the transfer function has too many resonances to follow")
        G = np.zeros((s.size, self.side.Ct.shape[1], self.side.B.shape[1]), complex)
        lengths = np.zeros((s.size, self.side.B.shape[1]))
        for i, columns in enumerate(self._used.values()):
            for j, expansion in enumerate(columns):
                if (mine := residuals[:, j].argmin(axis=0) == i).any():
                    y = expansion.coordinates(s[mine])
                    G[mine, :, j], lengths[mine, j] = y @ expansion.CV.T, np.linalg.norm(y, axis=1)
        return G, lengths

    def _use(self, shift: complex) -> None:
        try:
            if shift not in self._made:
                self._made[shift] = self._expand(shift)
            self._used[shift] = self._made[shift]
        except SingularShiftError:
            pass

    def _expand(self, shift: complex) -> list[_Expansion]:
        pencil, side, shifted = self.pencil, self.side, self.pencil.shifted(shift)

        def operator(x: Array) -> Array:
            return shifted.solve(pencil.times(side.E, x), self.transposed)

        expansions = []
        for b in shifted.response(self.transposed).T:
            V, H, length = arnoldi(operator, np.empty((b.size, 0)), b, STEPS, pencil.group)
            expansions.append(
                _Expansion(shift, H, pencil.group.inner(side.Ct, V), length, np.linalg.eigvals(H[:-1]))
            )
        return expansions
