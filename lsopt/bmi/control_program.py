"""The program  min level  subject to a control BMI: its two forms for the methods, and its proofs."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from lsopt.bmi.certificate import is_proof
from lsopt.bmi.control import Frame, Inequality
from lsopt.bmi.control_levels import DecayLevel, RiccatiLevel
from lsopt.bmi.control_operator import ControlOperator, joined, split
from lsopt.eigen.backend import Backend
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Space

FLOOR = 1e-3
"""ϑ in ϑI ⪯ P ⪯ I for ε-enlarged descent on the decay rate, unless δ is given."""

RAISES = (0.0, 1e-10, 1e-7)
"""By how much of itself a level from descent is raised, in turn, to leave room for rounding."""


class ControlProgram:
    """Computes in the frame that balances the loop at the gains `origin`, and proves in the user's own.

    A bound 1 / δ on the condition number of P, like a pseudospectrum, depends on the units of the states, so
    there they are kept.
    """

    def __init__(self, given: Inequality, gains: Gains, delta: float, origin: Array, rate: float) -> None:
        """`rate` is the size of the leading eigenvalues."""
        self.given, self.gains, self.delta, self.origin, self.rate = given, gains, delta, origin, rate
        self.is_balanced = not (delta or (given.shift and given.disturbances))
        self.frame = Frame(given, gains.matrix(origin) if self.is_balanced else None)

    def reduced(self) -> DecayLevel | RiccatiLevel:
        """The level as a function of the gains alone."""
        return self._reduced(self.frame)

    def operator(self, backend: Backend | None) -> ControlOperator:
        """The whole BMI."""
        floor = 0.0 if self.given.disturbances else self.delta or FLOOR
        return ControlOperator(self.frame.inequality, self.gains, floor, self.rate, backend)

    def space(self, box: Space) -> Space | None:
        """That of the whole BMI, given that of the gains. Its start is feasible; None if there is none."""
        bmi, K = self.frame.inequality, self.gains.matrix(self.origin)
        if bmi.disturbances:
            start = RiccatiLevel(bmi, self.gains).interior(K)
            if start is None:
                return None
            (level, P), unit = start, max(abs(start[0]), bmi.shift * self.rate)
        else:
            M, unit = bmi.dynamics(0, K), self.rate
            level = linalg.eigvalsh(M + M.T)[-1] / 2 + self.rate
            P = (1 + self.delta) / 2 * np.eye(len(M))
        ones = np.ones(len(P) * (len(P) + 1) // 2)
        return Space(
            np.concatenate([[-np.inf], box.lower, -np.inf * ones]),
            np.concatenate([[np.inf], box.upper, np.inf * ones]),
            joined(level, self.origin, P),
            np.concatenate([[unit], box.scale, 2 * linalg.eigvalsh(P)[-1] * ones]),
        )

    def proof_at(self, x: Array) -> tuple[float, Array] | None:
        """The level and P of a point of the whole BMI, if they stand verification."""
        level, gains, P = split(x, self.gains)
        P = self.frame.restored(P)
        return self._first_proof(gains, ((level + share * max(abs(level), self.rate), P) for share in RAISES))

    def proof(self) -> tuple[float, Array] | None:
        """The level and P that an equation gives at the origin, verified; None if there are none."""
        return self._first_proof(self.origin, self._solutions())

    def _first_proof(self, gains: Array, pairs: Iterator[tuple[float, Array]]) -> tuple[float, Array] | None:
        K = self.gains.matrix(gains)
        return next(
            ((float(level), P) for level, P in pairs if is_proof(self.given, level, K, P, self.delta)), None
        )

    def _solutions(self) -> Iterator[tuple[float, Array]]:
        """Balancing lowers the level, but may grade P so steeply that a plain check cannot see its sign."""
        for frame in [self.frame, Frame(self.given, None)] if self.is_balanced else [self.frame]:
            for level, P in self._reduced(frame).solutions(self.gains.matrix(self.origin)):
                yield level, frame.restored(P)

    def _reduced(self, frame: Frame) -> DecayLevel | RiccatiLevel:
        if self.given.disturbances:
            return RiccatiLevel(frame.inequality, self.gains)
        return DecayLevel(frame.inequality, self.gains, self.delta, self.origin)
