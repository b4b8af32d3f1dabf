"""The leading roots of a loop from those of its parts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lsopt.delay.direct import is_small
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.parts import Part

MARGIN = 1e-5
"""How far left of the last wanted root, relatively, the further parts are counted. They may have a copy."""


def merged_roots(
    parts: list[Part], wanted: Wanted, solve: Callable[[Part, Wanted, float], Modes | None]
) -> Modes:
    """Once enough roots are known, a further part is only asked for those that lie right of them.

    `solve` takes a part, what is wanted of it, and the line left of which its roots may be left out.
    """
    found: list[Modes] = []
    leads = np.empty(0)
    queue: list[tuple[Part, Modes | None]] = [(part, None) for part in parts]
    for part, modes in queue:
        is_first_try, floor = (
            modes is None,
            -math.inf if modes is None or modes.chain is None else modes.chain,
        )
        beyond = wanted.line(leads) if leads.size >= (wanted.count if is_first_try else 1) else -math.inf
        if not is_first_try and beyond <= floor and leads.size:
            beyond = leads[0]  # No list passes a chain, but the abscissa may still be had.
        if is_first_try or beyond > floor:
            own = replace(wanted, count=-(-wanted.count // part.copies))
            modes = solve(part, own, beyond - MARGIN * abs(beyond))
        if modes is None:
            continue
        if modes.check == "none" and is_first_try and is_small(part.plant):
            queue.append((part, modes))  # It may have no root right of those that the others have.
            continue
        values, errors = (np.repeat(x, part.copies) for x in (modes.values, modes.errors))
        found.append(replace(modes, values=values, errors=errors))
        leads = -np.sort(-np.append(leads, found[-1].leading(wanted.count).real))[: wanted.count]
    if not found:
        return Modes(
            np.empty(0, complex),
            np.empty((0, 0)),
            np.empty((0, 0)),
            np.empty(0),
            np.empty(0),
            -math.inf,
            "dense",
            True,
            error=0.0,
        )
    merged, values = Modes.merged(found), np.concatenate([modes.values for modes in found])
    order, nothing = np.argsort(-values.real, kind="stable"), np.empty((values.size, 0))
    errors = np.concatenate([modes.errors for modes in found])[order]
    conditions = np.full(values.size, np.inf)
    return replace(
        merged, values=values[order], inputs=nothing, outputs=nothing, conditions=conditions, errors=errors
    )
