"""The roots of a large loop with few channels, from a model that has the core's transfer function on a line.

Collocation needs a degree for the whole bandwidth, which is out of reach for a stiff plant with a long delay.
The count of a small system needs none. It holds for the large one too if the two cores have the same poles
right of the line, and the same transfer function on it.
"""

import math
from dataclasses import replace

import numpy as np

from lsopt.delay.bandwidth import HORIZON, Bandwidth
from lsopt.delay.direct import dense_roots
from lsopt.delay.network import Network
from lsopt.delay.sweep import frequencies
from lsopt.eigen.group import real_parts
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.pencil import Pencil, Shifted
from lsopt.eigen.probe import arnoldi
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import System
from lsopt.eigen.verdict import SAFETY
from lsopt.model.dense_limits import DELAY_CHEAPER
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant

STEPS = 12, 25, 50
"""Of each Krylov expansion in the model, tried in turn."""

MATCH = 1e-7
"""The model's transfer function may differ by this share of each entry's peak: ten times what `Response`
is good for."""

STRIP = 1e-3
"""How far left of the last wanted root the two are compared, over the longest delay."""


def projected_roots(
    bandwidth: Bandwidth, K: Array, wanted: Wanted, guess: float, spread: Spread
) -> Modes | None:
    """For a core with a regular E and no state delay; None if no model fits. `guess` is near the line."""
    network, pencil, response = bandwidth.network, bandwidth.pencil, bandwidth.responses[0]
    unit = 1 / network.longest
    try:
        found = System(network.core, pencil, 0).solve(
            np.zeros(network.core.D.shape[::-1]), Wanted(right_of=guess - unit), (bandwidth.home,), spread
        )
        poles = found.modes
        if poles.check == "none" or poles.line > guess - unit:
            return None
        response.begin(bandwidth.home)
        response(_samples(poles.values, guess, pencil), guess)
        for steps in STEPS:
            if (core := _model(pencil, found.span, response.shifts, steps)) is None:
                return None
            own = np.linalg.eigvals(core.A)
            line, modes = guess, None
            if _mismatch(bandwidth, core, own, line) < MATCH:
                modes = dense_roots(Network(core, network.channels), None, K, wanted, -math.inf)
                line = max(modes.line, wanted.line(modes.with_conjugates().real) - STRIP * unit)
            if modes is None or modes.check == "none" or line < poles.line:
                continue
            is_alike = (own.real > line).sum() == (poles.with_conjugates().real > line).sum()
            if is_alike and _mismatch(bandwidth, core, own, line) < MATCH:
                return _judged(replace(modes, line=line), bandwidth, core, K)
    except (SolverError, np.linalg.LinAlgError):
        pass
    return None


def _samples(poles: Array, line: float, pencil: Pencil) -> Array:
    return line + 1j * frequencies(poles, line, HORIZON * pencil.rate)


def _model(pencil: Pencil, span: Array, shifts: list[complex], steps: int) -> Plant | None:
    """Galerkin's projection on `span` and on Krylov spaces of B; None if it is too large."""
    group, side = pencil.group, pencil.sides[0]
    V = group.complement(span[:, :0], group.normalized(span), 1e-12)
    for shift in shifts:
        shifted = pencil.shifted(shift)

        def operator(x: Array, shifted: Shifted = shifted) -> Array:
            return shifted.solve(pencil.times(side.E, x), False)

        for b in shifted.response(False).T:
            krylov = arnoldi(operator, span[:, :0], b, steps, group)[0]
            V = np.hstack([V, group.complement(V, real_parts(krylov), 1e-11)])
            if V.shape[1] > DELAY_CHEAPER:
                return None
    E, A = (group.inner(V, pencil.times(M, V)) for M in (side.E, side.A))
    A, B = (np.linalg.solve(E, M) for M in (A, group.inner(V, side.B)))
    return Plant(A, B, group.inner(side.Ct, V), pencil.plant.D)


def _transfer(core: Plant, s: Array) -> Array:
    identity = np.eye(core.states)
    return np.array([core.C @ np.linalg.solve(point * identity - core.A, core.B) for point in s])


def _mismatch(bandwidth: Bandwidth, core: Plant, poles: Array, line: float) -> float:
    response = bandwidth.responses[0]
    s = _samples(np.append(poles, response.poles()), line, bandwidth.pencil)
    G = response(s, line)[0]
    return float((np.abs(G - _transfer(core, s)) / np.abs(G).max(axis=0).clip(1e-300)).max())


def _judged(modes: Modes, bandwidth: Bandwidth, core: Plant, K: Array) -> Modes | None:
    """Add to the errors how far the core's own transfer function moves each root, by a Newton step."""
    network, s = bandwidth.network, modes.values[modes.values.real >= modes.line]
    # A little beside each root, which may be a pole too.
    offset = 1e-4 * STRIP * (1 / network.longest + np.abs(s))
    G = bandwidth.responses[0](s + offset, modes.line)[0]
    gain, identity = bandwidth.gain(K, s + offset, np.full(network.channels.size, True)), np.eye(core.inputs)
    true, own = (np.linalg.det(identity - gain @ (X + core.D)) for X in (G, _transfer(core, s + offset)))
    moves = offset * np.abs(true / own - 1)
    assert modes.error is not None
    error = modes.error + float((s.real - modes.abscissa + SAFETY * moves).max(initial=0))
    if not error < min(abs(modes.abscissa), STRIP / network.longest):
        return None
    errors = modes.errors + np.pad(moves, (0, modes.errors.size - moves.size))
    return replace(modes, errors=errors, error=error, check="covered")
