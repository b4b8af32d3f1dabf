"""Going on with a design after the designer has changed some good or bad values."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.problem import Problem
from lsopt.model.spec import Change, Spec
from lsopt.search.state import Search, current_point
from lsopt.specs.support import require_specifiable, variables_of
from lsopt.store.checkpoint import Checkpoint

Values = Mapping[str, Any]
"""New values, by the names of their specifications."""


def revised(run: Checkpoint, good: Values, bad: Values, filed: Sequence[Spec] | None = None) -> Checkpoint:
    """The run with these values, and with those that were changed in its file, which now has `filed`.

    If anything changes, a new search begins at the current design.
    """
    problem = run.problem
    if not (isinstance(problem, Problem) and problem.specs):
        if good or bad:
            raise InputError("this run has no specifications, so it has no good or bad values to change")
        return run
    wanted = _edits(run.filed, filed) if filed is not None else {"good": {}, "bad": {}}
    wanted = {"good": {**wanted["good"], **good}, "bad": {**wanted["bad"], **bad}}
    names = [spec.name for spec in problem.specs]
    if unknown := [name for values in wanted.values() for name in values if name not in names]:
        raise InputError(
            f"this run has no specification {unknown[0]!r}; it has {', '.join(map(repr, names))}"
        )
    specs = [
        replace(spec, **{key: values[spec.name] for key, values in wanted.items() if spec.name in values})
        for spec in problem.specs
    ]
    changes = [
        Change(new.name, key, getattr(old, key), getattr(new, key), run.search.evaluations)
        for old, new in zip(problem.specs, specs, strict=True)
        for key in wanted
        if not np.array_equal(getattr(old, key), getattr(new, key))
    ]
    # An edit counts once, even if it changes nothing now. Otherwise it would undo a later change.
    run = run if filed is None else replace(run, filed=tuple(filed))
    if not changes:
        return run
    run = replace(run, problem=replace(problem, specs=tuple(specs)), changes=(*run.changes, *changes))
    require_specifiable(run.problem, run.settings.subspace)
    return _restarted(run)


def _edits(before: Sequence[Spec], after: Sequence[Spec]) -> dict[str, dict[str, Any]]:
    def differs(old: Spec, new: Spec, key: str) -> bool:
        return not np.array_equal(getattr(old, key), getattr(new, key))

    others = [field.name for field in fields(Spec) if field.name not in ("good", "bad")]
    pairs = list(zip(before, after, strict=False))
    if len(before) != len(after) or any(differs(*pair, key) for pair in pairs for key in others):
        raise InputError(
            "the specifications in the problem file have changed in more than their good and bad values:"
            " start a new run from this one with --start"
        )
    return {
        key: {new.name: getattr(new, key) for old, new in pairs if differs(old, new, key)}
        for key in ("good", "bad")
    }


def _restarted(run: Checkpoint) -> Checkpoint:
    """What the models have learnt is cheap to learn again, and part of it goes when a search ends."""
    search, problem = run.search, run.problem
    if search.view is None or not search.view.guarded or search.best is None:
        return run  # No specification has counted yet.
    x, variables = current_point(search), variables_of(problem)
    structure = replace(problem.structure, start=variables.gains.parameters(x[: variables.gains.size]))
    return replace(
        run,
        problem=replace(problem, structure=structure, commands=variables.tuned(x)),
        settings=replace(run.settings, starts=1),
        search=Search(evaluations=search.evaluations, full_solves=search.full_solves, seconds=search.seconds),
    )
