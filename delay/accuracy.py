"""What is known of the strong abscissa: the errors of the roots, of their collocation, and of the chains."""

import math
from dataclasses import replace

import numpy as np

from lsopt.delay.chebyshev import Disc, History
from lsopt.delay.difference import Chain
from lsopt.delay.network import Network
from lsopt.eigen.modes import EPS, Modes
from lsopt.eigen.pencil import norm_bound
from lsopt.eigen.verdict import MARGINAL, RESOLVED, SAFETY, verdict
from lsopt.model.matrices import Array

CHAIN_TOLERANCE = 1e-13
"""To which the strong abscissa is solved for, over the longest delay."""


def with_chain(
    modes: Modes, chain: Chain | None, size: Array, unit: float, beyond: float = -math.inf
) -> Modes:
    """Judge the roots together with the chain of a difference equation whose entries have this `size`.

    An error that ends left of `beyond`, where another part has a root, does not make the abscissa noise.
    """
    if chain is None:
        return modes
    rounding = SAFETY * len(size) * EPS * float(np.abs(chain.left) @ size @ np.abs(chain.right))
    r, spread = chain.abscissa, rounding + CHAIN_TOLERANCE * max(unit, abs(chain.abscissa))
    top, error = max(r, modes.abscissa), modes.error
    if error is not None:
        # Between the chain and the line, roots may lie unseen.
        unseen = -math.inf if modes.check == "none" else modes.line
        error = max(r + spread, modes.abscissa + error, unseen) - top
        error = error if error <= max(abs(top), RESOLVED * unit, beyond - top) else math.inf
    stable = modes.stable
    if r + spread >= 0 and stable is not False:
        stable = False if r >= spread or spread <= MARGINAL * unit else None
    check = "none" if error == math.inf else modes.check
    return replace(modes, chain=r, error=error, stable=stable, check=check)


def with_collocation(modes: Modes, network: Network, live: Array, disc: Disc) -> Modes:
    """Widen the errors of a large loop's modes by what the collocation on the disc has moved them."""
    m, p, s = network.inputs, network.outputs, modes.values
    moves = np.zeros(s.size)
    with np.errstate(all="ignore"):
        for i in np.flatnonzero(live):
            tau = network.channels.taus[i]
            moves += np.abs(modes.inputs[:, m + i] * modes.outputs[:, p + i]) * History(tau, disc).error(
                tau, s
            )
        for delay in network.core.delays:
            history = History(max(other.tau for other in network.core.delays), disc)
            moves += modes.conditions * norm_bound(delay.A) * history.error(delay.tau, s)
    moves = np.nan_to_num(moves, nan=np.inf, posinf=np.inf)
    modes = replace(modes, errors=modes.errors + moves)
    if modes.check == "none" or modes.error is None:
        return modes
    # Left of the line the disc need not fit, and the bound on the bandwidth keeps those roots there.
    reaches = (s.real - modes.abscissa + SAFETY * moves)[s.real >= min(modes.line, modes.abscissa)]
    move, stable = float(reaches.max()), modes.stable
    error, unit = modes.error + move, 1 / network.longest
    if error >= abs(modes.abscissa) and (stable or move > MARGINAL * unit):
        stable = None
    if move > max(abs(modes.abscissa), RESOLVED * unit):
        return replace(modes, error=math.inf, stable=stable, check="none")
    return replace(modes, error=error, stable=stable)


def unchecked(modes: Modes) -> Modes:
    """Roots that others may lead. They show instability only if their errors stay clear of the axis."""
    error, stable = verdict(modes.values, modes.errors, lambda _: False, complete=False)
    return replace(modes, check="none", error=error, stable=stable)
