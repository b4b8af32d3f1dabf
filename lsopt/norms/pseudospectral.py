"""The ε-pseudospectral abscissa: the largest real part that a perturbation of norm ε gives an eigenvalue.

It is the line on which the resolvent's norm peaks at 1/ε. As in the criss-cross method of Burke, Lewis and
Overton, a horizontal search for the boundary alternates with a vertical one for the highest peak.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.norms.hinf import first_look, singular_triples
from lsopt.norms.level_set import highest_peak
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.quantity import Reading
from lsopt.norms.sweep import Sweep, grid_for, sweep

MAX_CROSSINGS, MAX_NEWTON = 30, 100
TOLERANCE = 1e-12
"""Criss-cross ends on a smaller relative gain. It converges quadratically, so these digits are cheap."""


@dataclass(frozen=True)
class Pseudospectral:
    epsilon: float
    has_peaks = True

    def first_line(self, abscissa: float) -> float:
        return abscissa + self.epsilon

    def surfaces(self, loop: ClosedLoop, gains: Gains, watched: Array) -> Surfaces:
        """Each peak on the last line stands for the rightmost point of its own part of the pseudospectrum."""
        line, found = self._criss_cross(loop, lambda x, _: sweep(loop, grid_for(loop, x, watched), x))
        values, gradients = [], []
        for frequency in found.frequencies[: gains.size + 2]:
            s = complex(line, frequency)
            heights, left, right = singular_triples(loop, loop.response(np.array([s])))
            slopes = _slopes(loop, s, heights.size)[1]
            falling = (slopes < 0) & (np.arange(heights.size) < 3)
            # Newton's step on 1/σ, which is nearly linear in the real part.
            values.append(line + (heights * (1 - self.epsilon * heights) / slopes)[falling])
            gradients.append((gains.gradients(left, right) / -slopes[:, None])[falling])
        if values[0].size == 0:
            raise np.linalg.LinAlgError("rounding hides the boundary of the pseudospectrum")
        values[0][0] = line
        return Surfaces.joined(
            [Surfaces(np.minimum(v, line), g) for v, g in zip(values, gradients, strict=True)]
        )

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        def vertical(line: float, frequency: float) -> Sweep:
            found = first_look(loop, np.append(hints, frequency), line)
            # The dear test can wait until the known peaks have nothing more to give.
            return found if found.heights[0] * self.epsilon > 1 + 1e-9 else highest_peak(loop, found, line)

        line, found = self._criss_cross(loop, vertical)
        return Reading(line, "hamiltonian", found.frequencies, line)

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        return gap * np.maximum((1 / self.epsilon - gains) / 10, 1e-8 / self.epsilon)

    def level(self, reading: Reading, frequency: float) -> float:
        return 1 / self.epsilon

    def _criss_cross(
        self, loop: ClosedLoop, vertical: Callable[[float, float], Sweep]
    ) -> tuple[float, Sweep]:
        leader = loop.poles[loop.poles.real.argmax()]
        frequency, floor = abs(leader.imag), leader.real
        noise = 1e-15 * float(np.abs(loop.poles).max())
        line = self._boundary(loop, frequency, floor, floor + max(self.epsilon, noise), noise)
        for _ in range(MAX_CROSSINGS):
            found = vertical(line, frequency)
            frequency, before = found.frequencies[0], line
            if found.heights[0] * self.epsilon > 1 + TOLERANCE:
                line = self._boundary(loop, frequency, line, line, noise)
            if line - before <= TOLERANCE * (line - floor) + noise:
                break
        return line, found

    def _boundary(self, loop: ClosedLoop, frequency: float, inside: float, x: float, noise: float) -> float:
        """A point of the boundary at this frequency, right of `inside`, by Newton's method with bisection."""
        first, outside = inside, np.inf
        for _ in range(MAX_NEWTON):
            (height,), (slope,) = _slopes(loop, complex(x, frequency), 1)
            inside, outside = (x, outside) if height * self.epsilon >= 1 else (inside, x)
            # On the logarithm at first, since beside a defective eigenvalue σ follows a high power.
            trial = x - height * np.log(self.epsilon * height) / slope if slope < 0 else np.nan
            if abs(trial - x) <= 1e-8 * (x - first) + noise or outside - inside <= noise:
                return float(trial if inside <= trial <= outside else x)
            if not inside < trial < outside:
                trial = (inside + outside) / 2 if outside < np.inf else x + 2 * (x - first) + self.epsilon
            x = trial
        return x


def _slopes(loop: ClosedLoop, s: complex, count: int) -> tuple[Array, Array]:
    """The largest singular values of the transfer function, and their derivatives in the real part of s."""
    resolvent = np.linalg.inv(s * np.eye(len(loop.A)) - loop.A)
    driven, C = resolvent @ loop.B[:, loop.w], loop.C[loop.z]
    U, values, Vh = np.linalg.svd(C @ driven, full_matrices=False)
    left, right = U[:, :count].conj().T @ C @ resolvent, Vh[:count].conj() @ driven.T
    return values[:count], -(left * right).sum(axis=1).real
