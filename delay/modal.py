"""Loops whose one delayed term is a multiple of the mass matrix: E x' = A x + c E x(t − τ).

Each eigenvalue μ of the undelayed loop gives the roots s = μ + W(cτ e^(−μτ))/τ, one for each branch of
Lambert's W. This asks nothing of E or of the numerical range, so it comes first if no vector is needed.
"""

import math
from dataclasses import replace

import numpy as np
import scipy  # It loads `special` on first use.
from scipy import sparse

from lsopt.delay.roots import LEFTMOST, MAX_ROOTS
from lsopt.eigen.backend import Backend
from lsopt.eigen.modes import EPS, Modes, Wanted
from lsopt.eigen.pairing import SPARE
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.eigen.verdict import verdict
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

LARGEST_EXPONENT = 700.0
"""Beyond it the argument of W overflows, and Wright's ω(z) = W(eᶻ) takes over."""


def modal_roots(plant: Plant, K: Array, wanted: Wanted, backend: Backend, spread: Spread) -> Modes | None:
    """None if the loop has another form, or too many roots are wanted."""
    if len(K) > plant.inputs or (c := _multiple(plant)) is None:
        return None
    tau, system = plant.delays[0].tau, System.of(replace(plant, delays=()), backend)
    poles = system.solve(K, Wanted(wanted.count), (), spread).modes
    line = wanted.line(_roots(poles.values[: wanted.count], c, tau, wanted.count)[0].real)
    line -= 1e-6 * max(abs(line), 1 / tau)
    reach = abs(c) * math.exp(min(-line * tau, LEFTMOST))  # Of a root right of the line, from its pole.
    # Of the circle of that radius around a pole, only the cap right of the line holds roots.
    depth = min(max(line - poles.abscissa, 0.0), reach)
    height = math.sqrt((reach - depth) * (reach + depth))
    if height * tau / math.pi > MAX_ROOTS:
        return None
    if poles.check != "none" and poles.line > line - reach:
        poles = system.solve(K, Wanted(right_of=line - reach), (), spread).modes
    near = poles.values[poles.values.real >= line - reach]
    values, source, W = _roots(near, c, tau, math.ceil(height * tau / (2 * math.pi)))
    values, source, W = (column[values.real >= line] for column in (values, source, W))
    if values.size == 0:
        return None
    # ds = dμ/(1 + W), except at the branch point W = −1, where a root moves like the square root.
    moves = poles.errors[source] + 4 * EPS * (np.abs(near[source]) + np.abs(W) / tau)
    slopes = np.maximum(np.abs(1 + W), np.sqrt(moves * tau).clip(max=1) / 2)
    complete = poles.check != "none" and poles.line <= line - reach
    # The sparse search need not have the left vector of a pole that trails the lead.
    counts = np.isfinite(moves) | (values.real >= values[0].real - SPARE * abs(values[0].real))
    error, stable = verdict(values[counts], (moves / slopes)[counts], lambda _: False, complete=complete)
    check = poles.check if complete and error < math.inf else "none"
    nothing, conditions = np.empty((values.size, 0)), np.full(values.size, np.inf)
    modes = Modes(values, nothing, nothing, conditions, moves / slopes, line, check, stable)
    return replace(modes, error=error, horizon=poles.horizon)


def _multiple(plant: Plant) -> float | None:
    """The c of the delayed term, if that is c E to rounding and nothing else is delayed."""
    if len(plant.delays) != 1 or replace(plant, delays=()).is_delayed:
        return None
    delay = plant.delays[0]
    if delay.tau == 0 or any(M is not None for M in (delay.B, delay.C, delay.D, delay.H)):
        return None
    E = sparse.eye_array(plant.states, format="csr") if plant.E is None else sparse.csr_array(plant.E)
    late = sparse.csr_array(delay.A)
    largest = np.unravel_index(abs(E).argmax(), E.shape)
    c = float(late[largest] / (E[largest] or math.inf))
    excess = abs(late - c * E) - 8 * EPS * abs(c * E)
    return c if c and excess.max() <= 8 * np.finfo(float).smallest_subnormal else None


def _roots(poles: Array, c: float, tau: float, branches: int) -> tuple[Array, Array, Array]:
    """Roots with Im s ≥ 0, rightmost first, the index of each one's pole, and its W."""
    k, mu = np.arange(-branches - 1, branches + 2), poles[:, None]
    with np.errstate(all="ignore"):
        size = math.log(abs(c) * tau) - mu.real * tau
        turn = math.copysign(1, c) * np.exp(-1j * mu.imag * tau) + 0j
        far = scipy.special.wrightomega(size + 1j * (np.angle(turn) + 2 * np.pi * k))
        W = np.where(size < LARGEST_EXPONENT, scipy.special.lambertw(np.exp(size) * turn, k, tol=1e-15), far)
        W[np.isnan(W) & (np.abs(size + 1) < 1e-8)] = -1  # SciPy's iteration fails at the branch point.
        s = mu + W / tau
    s = np.where((mu.imag == 0) & (np.abs(s.imag) <= 4 * EPS * np.abs(s)), s.real, s)
    # A complex pole stands for its conjugate too, whose roots are the mirror images.
    kept = np.isfinite(s) & ((mu.imag > 0) | (s.imag >= 0))
    order, s = np.argsort(-s[kept].real, kind="stable"), s[kept]
    return (s.real + 1j * np.abs(s.imag))[order], np.nonzero(kept)[0][order], W[kept][order]
