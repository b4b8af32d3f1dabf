"""The round's decision, as a table."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from lsopt.model.objective import Space
from lsopt.search.decision import LAST_ROUND, MAX_ROUNDS, MAX_STALLS, Action, Round, decide
from lsopt.search.state import Design, Surrogate

ONE = np.ones(1)
PROJECTION = Surrogate(Space(-ONE, ONE, 0 * ONE, ONE), "projection", None)


def design(value, **fields):
    return replace(Design(ONE, value, True, value < 0, None), **fields)


def a_round(found, best=None, predicted=-1.0, on=None, **fields):
    """The surrogate has predicted one value, and the full problem has `found` another."""
    found = found if isinstance(found, Design) else design(found)
    best = found if best is None else design(best)
    return Round(replace(PROJECTION, **on or {}), predicted, found, best, **fields)


TABLE = [
    ("target-reached", "meets the target", a_round(-0.2, meets_target=True, cut_short=True)),
    ("converged", "single round", a_round(5, on={"quota": 100})),
    ("converged", "found the start", a_round(-0.1, on={"prelude": True, "goal": -1.0})),
    ("restart", "misled", a_round(0.1, on={"prelude": True, "goal": -1.0})),
    ("restart", "misled", a_round(-0.1, on={"prelude": True})),
    # Agreement is to 0.1% at first, twice as loose in each later round, and never looser than 2%.
    ("converged", "confirms", a_round(-0.9991)),
    ("refine", "differs", a_round(-0.9989)),
    ("refine", "differs", a_round(-1.0011)),
    ("converged", "confirms", a_round(-0.9981, number=2)),
    ("converged", "confirms", a_round(-0.981, number=20)),
    ("refine", "differs", a_round(-0.979, number=20)),
    ("refine", "differs", a_round(-0.9991, on={"agreement": 1e-5})),
    ("converged", "confirms", a_round(design(-0.9, resolution=0.2))),
    ("converged", "confirms", a_round(-0.991, pace=0.01)),
    ("refine", "differs", a_round(-0.979, pace=0.5)),
    ("converged", "confirms", a_round(3, best=-0.9995)),
    ("converged", "confirms", a_round(-0.1, on={"kind": "exact"})),
    # What keeps a search going in spite of agreement.
    ("refine", "rounding", a_round(-1, perturbation=1e-7)),
    ("restart", "met the target", a_round(-1, cut_short=True)),
    ("widen", "edge", a_round(-1, on_boundary=True, previous=-0.9)),
    ("converged", "confirms", a_round(-1, on_boundary=True, previous=-0.99)),
    ("refine", "differs", a_round(-0.9, on_boundary=True, previous=-0.5)),
    # A surrogate misleads if it promises over twice as much as there is.
    ("refine", "differs", a_round(-0.51)),
    ("restart", "misled", a_round(-0.49)),
    ("restart", "misled", a_round(2, best=-0.2)),
    ("restart", "misled", a_round(-0.49, number=2)),
    ("shrink", "again", a_round(2, best=-0.2, number=2)),
    ("shrink", "again", a_round(2, best=-0.2, number=2, cut_short=True)),
    # An unstable design is given up only in a later round, and on a check.
    ("refine", "differs", a_round(1.2, predicted=1)),
    ("converged", "not even", a_round(1.2, predicted=1, number=2)),
    ("converged", "not even", a_round(9, predicted=1, number=2)),
    ("refine", "differs", a_round(design(1.2, checked=False), predicted=1, number=2)),
    ("shrink", "again", a_round(9, best=3, predicted=1, number=2)),
    # The budget of rounds.
    ("refine", "differs", a_round(-0.7, best=-0.8, number=9, stalls=MAX_STALLS - 1)),
    ("unproject", "stopped gaining", a_round(-0.7, best=-0.8, number=9, stalls=MAX_STALLS)),
    ("converged", "stopped gaining", a_round(-0.7, best=-0.91, number=9, stalls=MAX_STALLS)),
    ("converged", "stopped gaining", a_round(-0.7, best=-0.8, stalls=MAX_STALLS, on={"kind": "glance"})),
    ("unproject", "spent", a_round(-0.7, number=MAX_ROUNDS)),
    ("converged", "spent", a_round(-0.7, number=LAST_ROUND)),
]


@pytest.mark.parametrize(("action", "words", "this"), TABLE)
def test_the_decision_and_its_reason(action, words, this):
    decided, reason = decide(this)
    assert decided == action and words in reason


def test_the_table_has_every_action():
    assert {action for action, _, _ in TABLE} == set(get_args(Action))
