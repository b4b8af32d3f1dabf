"""The ε-pseudospectral abscissa: the largest real part that a perturbation of norm ε gives an eigenvalue.

It is the line on which the resolvent's norm peaks at 1/ε. As in the criss-cross method of Burke, Lewis and
Overton, a horizontal search for the boundary alternates with a vertical one for the highest peak.
With delays, it is the undelayed A that is perturbed. No such change moves the chains of a neutral loop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.norms.hinf import SEARCH_REACH, first_look, singular_triples, swept, with_delays
from lsopt.norms.level_set import highest_peak
from lsopt.norms.loop import ClosedLoop
from lsopt.norms.loop_roots import Wall, counted_leader, estimated_leader, wall_of
from lsopt.norms.quantity import Reading
from lsopt.norms.sweep import grid_for, sweep

MAX_CROSSINGS, MAX_NEWTON = 30, 100
TOLERANCE = 1e-12
"""Criss-cross ends on a smaller relative gain. It converges quadratically, so these digits are cheap."""

Peaks = tuple[Array, Array]
"""The frequencies and the heights of the peaks on a line, the highest first."""


@dataclass(frozen=True)
class Pseudospectral:
    epsilon: float
    has_peaks = True

    def first_line(self, abscissa: float) -> float:
        return abscissa + self.epsilon

    def surfaces(self, loop: ClosedLoop, gains: Gains, watched: Array) -> Surfaces:
        """Each peak on the last line stands for the rightmost point of its own part of the pseudospectrum."""

        def vertical(line: float, frequency: float) -> Peaks:
            if loop.channels.size:
                return swept(loop.shifted(line), np.append(watched, frequency), SEARCH_REACH)[:2]
            return sweep(loop, grid_for(loop, line, watched), line)[:2]

        leader = estimated_leader(loop, watched) if loop.channels.size else _leading_pole(loop)
        wall, parts = wall_of(loop, False), []
        line, frequencies = self._criss_cross(loop, vertical, leader, wall)
        for frequency in frequencies[: gains.size + 2]:
            s = np.array([complex(line, frequency)])
            heights, left, right, _ = singular_triples(loop, loop.response(s))
            slopes = loop.slopes(s[0], heights.size)[1]
            falling = (slopes < 0) & (np.arange(heights.size) < 3)
            # Newton's step on 1/σ, which is nearly linear in the real part.
            values = np.minimum(line + heights * (1 - self.epsilon * heights) / slopes, line)
            gradients = gains.gradients(left, right, s) / -slopes[:, None]
            parts.append(Surfaces(values[falling], gradients[falling]))
        if wall is None or line > wall.line:
            if parts[0].values.size == 0:
                raise np.linalg.LinAlgError("rounding hides the boundary of the pseudospectrum")
            parts[0].values[0] = line
        if wall is not None:
            gradient = gains.gradients(wall.left[None], wall.right[None], np.array([wall.chain]))
            parts.append(Surfaces(np.array([wall.line]), gradient))
        return Surfaces.joined(parts)

    def read(self, loop: ClosedLoop, hints: Array) -> Reading:
        check, wall = "hamiltonian", wall_of(loop, True)

        def vertical(line: float, frequency: float) -> Peaks:
            nonlocal check
            near, shifted = np.append(hints, frequency), loop.shifted(line)
            found = swept(shifted, near, SEARCH_REACH) if loop.channels.size else first_look(loop, near, line)
            # The dear test can wait until the known peaks have nothing more to give.
            if found.heights[0] * self.epsilon > 1 + 1e-9:
                return found[:2]
            if not loop.channels.size:
                return highest_peak(loop, found, line)[:2]
            check = (reading := with_delays(shifted, near)).check
            return reading.frequencies, np.array([reading.value])

        leader, is_counted = counted_leader(loop) if loop.channels.size else (_leading_pole(loop), True)
        line, frequencies = self._criss_cross(loop, vertical, leader, wall)
        return Reading(line, check if is_counted else "none", frequencies, line)

    def tolerance(self, reading: Reading, frequencies: Array, gains: Array, gap: float) -> Array:
        return gap * np.maximum((1 / self.epsilon - gains) / 10, 1e-8 / self.epsilon)

    def level(self, reading: Reading, frequency: float) -> float:
        return 1 / self.epsilon

    def _criss_cross(
        self,
        loop: ClosedLoop,
        vertical: Callable[[float, float], Peaks],
        leader: complex | None,
        wall: Wall | None,
    ) -> tuple[float, Array]:
        """The abscissa and the frequencies of the peaks there, given the rightmost root."""
        least = -math.inf if wall is None else wall.line
        frequency, floor = (0.0, least) if leader is None else (abs(leader.imag), max(leader.real, least))
        if floor == -math.inf:
            raise np.linalg.LinAlgError("the loop's rightmost root is not known")
        noise = 1e-15 * max(float(np.abs(loop.poles).max()), abs(floor))
        line = floor
        if floor > least:
            line = self._boundary(loop, frequency, floor, floor + max(self.epsilon, noise), noise)
        for _ in range(MAX_CROSSINGS):
            frequencies, heights = vertical(line, frequency)
            frequency, before = frequencies[0], line
            if heights[0] * self.epsilon > 1 + TOLERANCE:
                line = self._boundary(loop, frequency, line, line, noise)
            if line - before <= TOLERANCE * (line - floor) + noise:
                break
        return line, frequencies

    def _boundary(self, loop: ClosedLoop, frequency: float, inside: float, x: float, noise: float) -> float:
        """A point of the boundary at this frequency, right of `inside`, by Newton's method with bisection."""
        first, outside = inside, np.inf
        for _ in range(MAX_NEWTON):
            (height,), (slope,) = loop.slopes(complex(x, frequency), 1)
            inside, outside = (x, outside) if height * self.epsilon >= 1 else (inside, x)
            # On the logarithm at first, since beside a defective eigenvalue σ follows a high power.
            trial = x - height * np.log(self.epsilon * height) / slope if slope < 0 else np.nan
            if abs(trial - x) <= 1e-8 * (x - first) + noise or outside - inside <= noise:
                return float(trial if inside <= trial <= outside else x)
            if not inside < trial < outside:
                trial = (inside + outside) / 2 if outside < np.inf else x + 2 * (x - first) + self.epsilon
            x = trial
        return x


def _leading_pole(loop: ClosedLoop) -> complex:
    return complex(loop.poles[loop.poles.real.argmax()])
