"""Which plants a group shares by rows, and the handing out of those rows."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.sharing import UnsuitedError, gathered, shared
from lsopt.model import deferred
from lsopt.model.errors import InputError
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.plant import Plant, is_deferred, sources_of
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.settings import Settings
from lsopt.parallel.team import Team

log = logging.getLogger("lsopt")

DIFFERENT = "the ranks hold different copies of the plant: give every rank the same files and arguments"


def is_shareable(problem: AnyProblem, settings: Settings | None) -> bool:
    """Whether all that is asked are eigenvalues of large plants."""
    is_spectral = settings is None or (
        OBJECTIVES[settings.objective].task == "spectrum"
        and settings.method != "bmi"
        and settings.margin is None
    )
    return is_spectral and isinstance(problem, Problem) and all(map(_is_plain, problem.plants))


def may_share(problem: Any, settings: Settings | None, ranks: Team) -> bool:
    """Whether there are several ranks, and all have such plants. Collective."""
    if ranks.ranks == 1:
        return False
    plants = problem.plants if is_shareable(problem, settings) else ()
    sizes = tuple((plant.states, *plant.D.shape) for plant in plants)
    # Ranks that disagree go on to compare their whole problems, and say how they differ.
    return ranks.everyone.all(np.array(ranks.decide(lambda: sizes) == sizes)) and bool(sizes)


def in_shares(problem: Any, team: Team) -> Any:
    """A problem that `may_share`, with this rank's rows of each plant that suits, and the others whole."""
    return replace(problem, plants=tuple(_in_shares(plant, team) for plant in problem.plants))


def _in_shares(plant: Plant, team: Team) -> Plant:
    group, sources = team.group, sources_of(plant)
    if group.size == 1:
        return team.agree(lambda: gathered(plant))
    slices = group.slices(plant.states)
    rows = team.agree(lambda: sources.rows(slices[group.rank]))
    halves = np.array(divmod(rows.checksum(slices[group.rank].start), 2**32))
    checksums = [(int(high) << 32) + int(low) for high, low in zip(*map(group.each, halves), strict=True)]
    if not (is_deferred(plant) and all(M is None or M.is_distributed for M in sources)):
        # Rows from different copies would make a plant that nobody has given, so check a neighbour's.
        other = (group.rank + 1) % group.size
        theirs = team.agree(lambda: sources.rows(slices[other]).checksum(slices[other].start))
        if not team.everyone.all(np.array(theirs == checksums[other])):
            raise InputError(DIFFERENT)
    checksum = sum(checksums) % 2**64
    if len(set(team.share(checksum))) > 1:
        raise InputError(DIFFERENT)
    try:
        return shared(rows, checksum, plant, group)
    except UnsuitedError as reason:
        log.info("each rank keeps the whole plant, since %s", reason)
        return team.agree(lambda: gathered(plant))


def _is_plain(plant: Plant) -> bool:
    return plant.states > deferred.LARGE and not (plant.is_delayed or plant.zero_modes or plant.actuators)
