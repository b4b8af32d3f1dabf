"""Distributed delays in a run: choose their quadrature, and give verdicts that hold for the integrals.

Above some frequency the loop's gain through the delays is small, for the integral and for its rule alike. If
the two agree below it, they have as many roots right of the line (Rouché).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.delay.accuracy import unchecked
from lsopt.delay.characteristic import Characteristic
from lsopt.delay.count import Counter
from lsopt.delay.difference import strong_chain
from lsopt.delay.direct import is_small
from lsopt.delay.network import channel_count
from lsopt.delay.quadrature import MAX_NODES, Lumped, bounding, is_affordable, lumped
from lsopt.delay.roots import PHASE_SAMPLES
from lsopt.delay.system import DelaySystem
from lsopt.eigen.backend import Backend
from lsopt.eigen.group import Group
from lsopt.eigen.modes import EPS, Modes, Wanted
from lsopt.eigen.rightmost import Spread, in_turn
from lsopt.eigen.scipy_backend import ScipyBackend
from lsopt.eigen.system import SMALL
from lsopt.eigen.verdict import MARGINAL, SAFETY
from lsopt.model.closing import delayed_by
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.problem import Problem
from lsopt.parallel.team import Team
from lsopt.run.zero_modes import confirmed
from lsopt.tasks.listing import loop_facts
from lsopt.tasks.solvers import system_of

FIRST_RADIUS = 5.0
"""Over the longest distributed delay: the modulus up to which a first rule is exact."""

MAX_RULES = 6

TOO_FAST = f"the loop is too fast beside its distributed delay for a quadrature with {MAX_NODES} nodes"
ALGEBRAIC = (
    "a distributed delay may not close a loop through algebraic equations alone, since its quadrature would"
    " have neutral chains that the integral has not"
)


def has_distributed(plants: Sequence[Plant]) -> bool:
    return any(plant.distributed for plant in plants)


def for_search(problem: Any, K: Array | None, ranks: Team) -> Any:
    """The problem with point delays that resolve the loop under K, or else the open loop. Collective."""
    if not (isinstance(problem, Problem) and has_distributed(problem.plants)):
        return problem
    gain = np.zeros(problem.plant.D.shape[::-1]) if K is None else K

    def plants() -> tuple[Plant, ...]:
        backend = ScipyBackend(Group())
        return tuple(
            resolved(own, gain, Wanted(2), backend)[1].plant if own.distributed else own
            for own in problem.plants
        )

    return replace(problem, plants=ranks.decide(plants))


def within(plant: Plant, radius: float) -> Plant:
    """The plant with point delays that are exact up to that modulus."""
    if not (own := lumped(plant, radius)).serves(radius, 0.0):
        raise InputError(f"a distributed delay's {MAX_NODES} nodes do not reach the modulus {radius:.4g}")
    return own.plant


def on_the_axis(plant: Plant, K: Array) -> Plant:
    """The plant with point delays that are exact wherever a root can cross the axis, for any other delays."""
    if not plant.distributed:
        return plant
    reach = _reach(plant, K, 0.0, ScipyBackend(Group()))
    if reach == math.inf or not (own := lumped(plant, max(reach, _first_radius(plant)))).serves(0.0, reach):
        raise InputError(TOO_FAST)
    return own.plant


def resolved(
    plant: Plant, K: Array, wanted: Wanted, backend: Backend | None, spread: Spread = in_turn
) -> tuple[Modes, Lumped]:
    """The wanted roots without any zero modes, from ever finer rules until one is shown to be enough."""
    radius, reach, backend = _first_radius(plant), 0.0, backend or ScipyBackend(Group())
    own = lumped(plant, radius)
    for _ in range(MAX_RULES):
        # The sparse search gains nothing where the histories outnumber the states.
        is_dense = plant.states <= min(SMALL, channel_count(own.plant)) and is_small(bounding(plant, 0.0))
        system = system_of(confirmed(own.plant, "the plant", False), None if is_dense else backend)
        modes = system.modes(K, wanted, spread)
        listed = modes.values[(modes.values.real > wanted.right_of) | (np.arange(modes.values.size) == 0)]
        listed = np.append(listed, modes.leading(wanted.count))
        # The roots that are not asked for need not be known.
        line = min(wanted.right_of, float(listed.real.min(initial=modes.abscissa)))
        line = max(line - 0.01 / max(term.end for term in plant.distributed), min(modes.line, line))
        needed = float(np.abs(listed).max(initial=0)), _reach(plant, K, line, backend)
        if own.serves(*needed):
            return _widened(replace(modes, line=max(line, modes.line)), own), own
        if not is_affordable(plant, _reach(plant, K, max(modes.abscissa, 0.0), backend)):
            wanted = Wanted()
            break
        # A coarse rule has roots of its own far out, so do not follow them all the way.
        radius = max(radius, min(1.1 * needed[0], 4 * radius))
        reach = max(reach, min(1.1 * needed[1], 8 * max(reach, radius)))
        if len((finer := lumped(plant, radius, reach)).plant.delays) == len(own.plant.delays):
            break
        own = finer
    if wanted != Wanted():
        return resolved(plant, K, Wanted(), backend, spread)
    return replace(unchecked(_widened(modes, own)), stable=None), own


def verified(
    found: dict[str, Any],
    given: Sequence[Plant],
    searched: Problem,
    controller: Controller,
    objective: str,
    backend: Backend | None,
) -> dict[str, Any]:
    """The fields of an answer to the `searched` problem, with the verdict on the plants as `given`."""
    if not has_distributed(given):
        return found
    each, K, bounds = [], controller.gain, searched.structure.delay
    for plant, other in zip(given, searched.plants, strict=True):
        plant = plant if plant.distributed else other
        # The plants of a design have the longest delay that the controller may take.
        plant = plant if bounds is None else delayed_by(plant, controller.delay - bounds[1])
        each.append(
            resolved(plant, K, Wanted(2), backend)[0]
            if plant.distributed
            else system_of(plant, backend).modes(K, Wanted(2))
        )
    facts = loop_facts(each, max(min(Modes.merged(each).complete_count(), 2), 1))
    remarks = [TOO_FAST] * (facts["check"] == "none")
    if margins := found.get("margins"):  # The quadrature is exact only as far as the leading roots.
        facts["margins"] = replace(margins, check="none") if facts["stable"] else None
    if objective != "abscissa":
        nodes = max(
            len(other.delays) - len(plant.delays) for plant, other in zip(given, searched.plants, strict=True)
        )
        remarks.append(f"the value is that of a quadrature of the distributed delays, with {nodes} nodes")
        facts |= {"value_check": "none"} if found.get("value_check") else {}
    elif None not in (found.get("value"), found.get("abscissa"), facts["abscissa"]):
        facts["value"] = found["value"] - found["abscissa"] + facts["abscissa"]
    return found | facts | {"warnings": (*found.get("warnings", ()), *remarks)}


def _first_radius(plant: Plant) -> float:
    return FIRST_RADIUS / max(term.end for term in plant.distributed)


def _reach(plant: Plant, K: Array, line: float, backend: Backend) -> float:
    """The frequency above which the loop's gain through its delays is small on the line."""
    bound = bounding(plant, line)
    system = DelaySystem(bound, None if is_small(bound) else backend)
    chain = system.chain(K)
    is_spread = np.isin(system.network.channels.taus, [own.tau for own in bound.delays[len(plant.delays) :]])
    if chain and (chain[0].left * chain[0].right)[is_spread].any():
        raise InputError(ALGEBRAIC)
    if chain and chain[0].abscissa >= line:
        return 0.0  # The chain is what leads, and it is not that of the distributed terms.
    if system.backend is not None:
        bandwidth, live = system.bandwidth, system.network.live_channels(K)
        closed = bandwidth.of_loop(K, live, line, line) if K.any() or live.any() else 0.0
        return max(abs(bandwidth.box_of_open_loop(line)), closed)
    loop = Characteristic.closing(system.network, K).essential()
    if not loop.channels.size:
        return 0.0
    counter = Counter(loop, strong_chain(loop.blocks[3], loop.channels, PHASE_SAMPLES))
    return float(max((stretch[-1] for stretch in counter.coarse_stretches(line)), default=0.0))


def _widened(modes: Modes, own: Lumped) -> Modes:
    """The errors are for a relative change of the entries by ε, and the rules' error is such a change."""
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(modes.errors * own.error(modes.values) / EPS, nan=np.inf, posinf=np.inf)
        growth = np.nan_to_num(moves / modes.errors, posinf=np.inf)
    widened = replace(modes, errors=modes.errors + moves)
    if modes.error is None or not modes.values.size:
        return widened
    # In a cluster the first order overshoots, and the check's own estimate is the smaller.
    reaches = modes.values.real - modes.abscissa + np.fmin(SAFETY * moves, growth * modes.error)
    move = float(reaches[modes.values.real >= min(modes.line, modes.abscissa)].max(initial=0))
    is_clear = modes.error + move < abs(modes.abscissa)
    is_marginal = modes.stable is False and move < MARGINAL * _first_radius(own.given)
    return replace(
        widened, error=modes.error + move, stable=modes.stable if is_clear or is_marginal else None
    )
