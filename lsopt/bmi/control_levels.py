"""The lowest level that a control BMI allows under a gain: the problem that is left once P is eliminated."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # It loads `optimize` on first use, which spares other runs 20 MB.
from scipy import linalg

from lsopt.bmi.control import Inequality
from lsopt.bmi.lyapunov import DecayEquation, hamiltonian, riccati
from lsopt.eigen.modes import EPS
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces

CAUTIONS = 8.0 ** np.arange(8)
"""The multiples of the expected rounding error for which room is left, in turn."""

SLACKS = 4.0 ** np.arange(-10, 2)
"""By how much of itself the level of a Riccati equation is raised, in turn."""

FINE, ROUGH, FEW_STATES = 1e-7, 1e-3, 150
"""Relative tolerances of a peak. A search on more than a few states saves Hamiltonians by the rough one."""

MAX_LEVEL_SETS = 30
NEAR_AXIS = 1e-5
"""An eigenvalue this near the axis, relative to its size, may be on it. A false one costs only a probe."""


class DecayLevel:
    """The α that `DecayEquation` proves with δI ⪯ P ⪯ I. For δ = 0, rounding alone limits P.

    The room for rounding follows the loop's size, which is taken at `origin` so that α is smooth.
    """

    def __init__(self, inequality: Inequality, gains: Gains, delta: float, origin: Array) -> None:
        self.inequality, self.gains, self.delta = inequality, gains, delta
        self.limit, self.sigma = self._allowance(inequality.dynamics(0, gains.matrix(origin)), 1.0)

    def evaluate(self, x: Array) -> Surfaces:
        bmi = self.inequality
        equation = DecayEquation(bmi.dynamics(0, self.gains.matrix(x)))
        alpha = equation.level(self.limit, self.sigma)
        gradient = bmi.B.T @ equation.gradient(alpha, self.sigma) @ bmi.C.T
        if not np.isfinite(gradient).all():
            return Surfaces.undefined(x.size)
        return Surfaces(np.array([alpha]), self.gains.gradient(gradient)[None])

    def solutions(self, K: Array) -> Iterator[tuple[float, Array]]:
        """Unverified pairs (level, P), each with more room for rounding than the last."""
        M = self.inequality.dynamics(0, K)
        equation = DecayEquation(M)
        for caution in CAUTIONS:
            limit, sigma = self._allowance(M, caution)
            alpha = equation.level(limit, sigma)
            yield alpha, equation.lyapunov(alpha, sigma) / limit

    def _allowance(self, M: Array, caution: float) -> tuple[float, float]:
        """The largest norm of P ⪰ I, and the margin σ that covers the rounding errors of P M."""
        n, size = len(M), float(np.linalg.norm(linalg.matrix_balance(M, permute=False)[0])) or 1.0
        limit = max(1 / (self.delta + 4 * caution * n * EPS), 1 + EPS)
        return limit, 16 * caution * math.sqrt(n) * EPS * size * limit


class _Peak(NamedTuple):
    """The level that one frequency demands. It changes by Re(left · dK · right)."""

    level: float
    left: Array
    right: Array


_Probe = Callable[[float, float], _Peak | None]
"""(frequency, floor) ↦ the peak there; it may be None if that is below the floor."""


class RiccatiLevel:
    """The H∞ norm or the pseudospectral abscissa, which is the highest level that any frequency demands.

    The frequencies that demand more than a level lie between imaginary eigenvalues of its Hamiltonian. Their
    midpoints give the next level, as in the methods of Boyd and Balakrishnan, and Burke, Lewis and Overton.
    Unlike `norms.level_set`, it takes the Hamiltonian of the inequality itself, whose Riccati equation must
    have a solution just above the level, and it makes no sweep, which is dear for channels as wide as these.
    """

    def __init__(self, inequality: Inequality, gains: Gains) -> None:
        self.inequality, self.gains = inequality, gains
        self.epsilon = float(inequality.F0[0, 0])

    def evaluate(self, x: Array) -> Surfaces:
        peaks = self._peaks(self.gains.matrix(x), FINE if self.inequality.states <= FEW_STATES else ROUGH)
        if not peaks:
            return Surfaces.undefined(x.size)
        levels, left, right = map(np.array, zip(*peaks, strict=True))
        return Surfaces(levels, self.gains.gradients(left, right))

    def solutions(self, K: Array) -> Iterator[tuple[float, Array]]:
        """Unverified pairs (level, P), each with more room for rounding than the last."""
        for peak in self._peaks(K)[:1]:
            for slack in SLACKS:
                yield from self._at_level(K, peak.level + slack * self._unit(peak.level), CAUTIONS)

    def interior(self, K: Array) -> tuple[float, Array] | None:
        """The Riccati start: a pair far from the boundary, where the largest eigenvalue would be multiple."""
        for peak in self._peaks(K)[:1]:
            pairs = self._at_level(K, peak.level + self._unit(peak.level), 64.0 ** np.arange(8))
            return next(iter(deque(pairs, maxlen=1)), None)  # The last has the widest margin.
        return None

    def _at_level(self, K: Array, level: float, cautions: Array) -> Iterator[tuple[float, Array]]:
        """Solutions with ever wider margins, for as long as there are any."""
        bmi, n = self.inequality, self.inequality.states
        with suppress(np.linalg.LinAlgError):
            size = np.linalg.norm(bmi.dynamics(level, K)[:, :n]) * np.linalg.norm(riccati(bmi, level, K, 0.0))
            for caution in cautions:
                yield level, riccati(bmi, level, K, 4 * caution * n * EPS * (size + self._unit(level)))

    def _unit(self, level: float) -> float:
        return max(abs(level), self.epsilon) or 1.0

    def _peaks(self, K: Array, tolerance: float = FINE) -> list[_Peak]:
        """The highest peak, and after it those of the first frequencies tried. Empty if the level is +∞."""
        bmi = self.inequality
        W = bmi.dynamics(0, K)
        poles = linalg.eigvals(W[:, : bmi.states])
        rightmost = poles[poles.real.argmax()]
        if bmi.shift:
            probe: _Probe = partial(_reach, bmi, W[:, : bmi.states], self.epsilon)
            floor, frequencies = rightmost.real, [abs(rightmost.imag)]
        elif rightmost.real < 0:
            probe = partial(_gain, bmi, W, bmi.supply(0, K))
            resonant = poles[(abs(poles.imag / poles.real) / abs(poles)).argmax()]
            floor, frequencies = 0.0, [0.0, abs(resonant), math.inf]
        else:
            return []
        peaks = _highest_first([probe(frequency, floor) for frequency in frequencies])
        for _ in range(MAX_LEVEL_SETS if peaks else 0):
            floor = peaks[0].level + tolerance * self._unit(peaks[0].level)
            roots = linalg.eigvals(hamiltonian(bmi, floor, K))
            crossings = np.unique(roots.imag[abs(roots.real) <= NEAR_AXIS * abs(roots)])
            middles = (crossings[1:] + crossings[:-1]) / 2
            found = _highest_first([probe(frequency, floor) for frequency in middles[middles >= 0]])
            if not found or found[0].level <= floor:
                break
            peaks = [*found, *peaks[-len(frequencies) :]]
        return _highest_first(peaks)


def _highest_first(peaks: list[_Peak | None] | list[_Peak]) -> list[_Peak]:
    return sorted(filter(None, peaks), key=lambda peak: -peak.level)


def _gain(bmi: Inequality, W: Array, G: Array, frequency: float, floor: float) -> _Peak:
    """The largest singular value of the closed loop's transfer matrix."""
    n, end = bmi.states, bmi.states + bmi.disturbances
    T, driven, seen = G[end:, n:end], bmi.D[end:], bmi.C[:, n:end]
    if frequency < math.inf:
        pencil = (1j * frequency or 0.0) * np.eye(n) - W[:, :n]
        by_disturbance, by_control = np.hsplit(
            np.linalg.solve(pencil, np.hstack([W[:, n:end], bmi.B])), [end - n]
        )
        T, driven = T + G[end:, :n] @ by_disturbance, driven + G[end:, :n] @ by_control
        seen = seen + bmi.C[:, :n] @ by_disturbance
    v = linalg.eigh(T.conj().T @ T, subset_by_index=(end - n - 1, end - n - 1))[1][:, 0]
    image = T @ v
    level = float(np.linalg.norm(image))
    return _Peak(level, image.conj() @ driven / (level or 1.0), seen @ v)


def _reach(bmi: Inequality, M: Array, epsilon: float, frequency: float, floor: float) -> _Peak | None:
    """Where the pseudospectrum ends, going right from floor + i · frequency."""

    def pencil(x: float) -> Array:
        return (x + (1j * frequency or 0.0)) * np.eye(len(M)) - M

    def excess(x: float) -> float:
        return float(linalg.svdvals(pencil(x))[-1] - epsilon)

    if excess(floor) >= 0:
        return None
    # The smallest singular value has a slope of at most 1, and passes ε before x reaches ‖M‖ + ε.
    steps = epsilon * 4.0 ** np.arange(math.log(2 * np.linalg.norm(M) / epsilon + 2, 4) + 1)
    step = next(step for step in steps if excess(floor + step) > 0)
    x = scipy.optimize.brentq(excess, floor, floor + step, xtol=1e-3 * FINE * epsilon, disp=False)
    U, _, Vh = linalg.svd(pencil(x))
    u, v = U[:, -1].conj(), Vh[-1].conj()
    return _Peak(x, u @ bmi.B / max((u @ v).real, EPS), bmi.C[:, : len(M)] @ v)
