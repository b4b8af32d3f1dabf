"""How a change of a problem is noticed, or a difference between the ranks' copies of it."""

import hashlib
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lsopt.eigen.sharing import stand_in
from lsopt.model.errors import InputError
from lsopt.model.family import SmoothFamily
from lsopt.model.naming import MAX_LISTED, listing
from lsopt.model.plant import Plant, share_of, sources_of
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.records import flatten
from lsopt.parallel.team import Team

BY_ROWS = "rows:"
BLOCK, MOST_BLOCKS = 2**15, 64


def fingerprint(problem: AnyProblem) -> str:
    """A hash of the numbers of the plants or the family, which saving them again does not change."""
    arrays: dict[str, Any] = {}
    parts = problem.plants if isinstance(problem, Problem) else problem
    # Empty and absent parts do not count, so that a field of a later release changes no fingerprint.
    numbers = re.findall(r'"(?!zero_modes": 0)\w+": [-\[]?\d[^"}]*', json.dumps(flatten(parts, arrays)))
    return _digest("".join(number.rstrip(", ") for number in numbers), arrays)


def fingerprint_by_rows(plants: Sequence[Plant]) -> str:
    """One that needs no whole plant, and covers what a shared plant has. Others are read in blocks."""
    facts = []
    for plant in plants:
        if share := share_of(plant):
            checksum, has_mass = share.checksum, share.rows.E is not None
        else:
            sources, n = sources_of(plant), plant.states
            step = max(BLOCK, n // MOST_BLOCKS)
            checksum = sum(sources.rows(slice(i, min(i + step, n))).checksum(i) for i in range(0, n, step))
            has_mass = sources.E is not None
        is_plain = not (plant.is_delayed or plant.zero_modes)
        facts.append((checksum % 2**64, plant.states, has_mass, is_plain, plant.dt, plant.D.tolist()))
    return BY_ROWS + _digest(json.dumps(facts), {})


def has_fingerprint(problem: AnyProblem, stored: str | None) -> bool:
    if stored and stored.startswith(BY_ROWS):
        return isinstance(problem, Problem) and fingerprint_by_rows(problem.plants) == stored
    return fingerprint(problem) == stored


def require_same(ranks: Team, **inputs: Any) -> None:
    """Raise on every rank unless all hold the same `inputs`, each of which a record may hold. Collective."""
    if ranks.ranks == 1:
        return
    for name, value in inputs.items():
        arrays: dict[str, Any] = {}
        at_start = value.matrix(value.start) if isinstance(value, SmoothFamily) and value.function else None
        digest = _digest(json.dumps(flatten((value, at_start), arrays)), arrays)
        holders: dict[int, list[int]] = {}
        for rank, own in enumerate(ranks.everyone.gather(np.array([int(digest[:15], 16)]), ranks.ranks)):
            holders.setdefault(own, []).append(rank)
        if len(holders) > 1:
            first, *others = (_ranks(group) for group in holders.values())
            raise InputError(
                f"the ranks hold different copies of the {name}: that of {first} differs from that of"
                f" {', and of '.join(others[:MAX_LISTED])}; give every rank the same files and arguments"
            )


def require_same_problem(ranks: Team, problem: AnyProblem) -> None:
    if isinstance(problem, Problem):
        rest = problem.structure, problem.specs, problem.commands
        require_same(
            ranks, plant=tuple(map(stand_in, problem.plants)), start=problem.structure.start, problem=rest
        )
    else:
        require_same(ranks, family=problem)


def _ranks(numbers: list[int]) -> str:
    return f"rank{'s' * (len(numbers) > 1)} {listing([str(number) for number in numbers])}"


def _digest(text: str, arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        if array.size:
            digest.update(json.dumps([name, array.shape]).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()
