"""The finished steps of an eigensolve under way, kept so that it can stop between solves and go on later.

A step is a harvest, a probe or the like at one shift, or one dear solve within it. Its key is a digest of all
that it depends on. So an eigensolve that is run again finds its own steps, in whatever order and on whatever
ranks, and nothing else ever does. Without an active `Memo`, all of this does nothing.
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from lsopt import __version__
from lsopt.eigen.group import Group
from lsopt.model.matrices import Array
from lsopt.model.records import flatten, record

T = TypeVar("T")

KEPT_BYTES = 2 * 2**30
"""Memory for the steps' vectors, on each rank. Further steps are repeated after a stop."""

DEAR = 1 / 20e6
"""Seconds for each byte of its solution, beyond which a solve is slower to repeat than to store and read."""

PAUSE_SECONDS = 0.1
"""The least time from one pause to the next, since a pause may ask the file system."""


@record("step")
@dataclass(frozen=True, eq=False)
class Step:
    key: str
    result: Any
    """What is the same on every rank."""
    vectors: Array | None = None
    """This rank's rows of its long vectors, which have as many rows as the plant has states."""


class Subject(Protocol):
    """A pencil, as far as a step needs it."""

    group: Group

    @property
    def digest(self) -> str: ...


class Memo:
    """The steps of one group. `on_pause` is called by all its ranks between solves, and may raise."""

    def __init__(self, group: Group, steps: Iterable[Step], share: float) -> None:
        """It may take this `share` of `KEPT_BYTES`."""
        self.group, self.budget = group, share * KEPT_BYTES * group.size
        self.steps: dict[str, Step] = {}
        self.on_pause: Callable[[], None] = lambda: None
        self._sizes: dict[str, int] = {}
        self._solves: list[str] = []
        """The kept solves of this attempt, in order."""
        self._awaited: set[str] = set()
        """Those of earlier attempts that have not come up again."""
        self._due = 0.0
        for step in steps:
            self.keep(step)

    @contextmanager
    def active(self, on_pause: Callable[[], None]) -> Iterator[None]:
        self.on_pause, token = on_pause, _active.set(self)
        self._solves, self._awaited = [], {key for key in self.steps if key.startswith(_SOLVE)}
        try:
            yield
        finally:
            _active.reset(token)
            self.on_pause = lambda: None  # A cycle would leave factorizations to the garbage collector.

    def clear(self) -> None:
        self.steps, self._sizes, self._solves, self._awaited = {}, {}, [], set()

    def keep(self, step: Step) -> None:
        size = 0 if step.vectors is None else int(self.group.sum(step.vectors.nbytes))
        if not size or sum(self._sizes.values()) + size <= self.budget:
            self.steps[step.key], self._sizes[step.key] = step, size

    def step(self, key: str, compute: Callable[[], tuple[Any, Array | None]]) -> Step:
        """A finished step takes the place of its solves."""
        if key in self.steps:
            return self.steps[key]
        first = len(self._solves)
        result, vectors = compute()
        for solve in self._solves[first:]:
            self.steps.pop(solve, None)
            self._sizes.pop(solve, None)
        del self._solves[first:]
        self.keep(step := Step(key, result, vectors))
        return step

    def solve(self, key: Callable[[], str], compute: Callable[[], Array], rows: int) -> Array:
        """A right-hand side is digested only where a solve is awaited or kept."""
        name = key() if self._awaited else ""
        if name in self.steps:
            self._awaited.discard(name)
            self._solves.append(name)
            return np.array(self.steps[name].vectors).ravel("F")
        self.pause()
        began = time.monotonic()
        x = compute()
        if self.group.sum(int(time.monotonic() - began > DEAR * x.nbytes * self.group.size)):
            self._solves.append(name or key())
            self.keep(Step(self._solves[-1], None, x.reshape(rows, -1, order="F").copy("F")))
        return x

    def pause(self) -> None:
        if self.group.sum(int(time.monotonic() >= self._due)):
            token = _active.set(None)
            try:
                self.on_pause()
            finally:
                _active.reset(token)
            self._due = time.monotonic() + PAUSE_SECONDS


_SOLVE = "solve "
_active: ContextVar[Memo | None] = ContextVar("memo", default=None)


def pause(group: Group | None = None) -> None:
    """Here the work of a group, by default the run's own, may be stopped or saved. Collective."""
    if memo := _active.get() if group is None else _memo_of(group):
        memo.pause()


def remembered(pencil: Subject, inputs: tuple[Any, ...], compute: Callable[[], T]) -> T:
    """compute(), which depends on the pencil and `inputs` alone, and gives the same on every rank."""
    return remembered_vectors(pencil, inputs, lambda: (compute(), None))[0]


def remembered_vectors(
    pencil: Subject, inputs: tuple[Any, ...], compute: Callable[[], tuple[T, Array | None]]
) -> tuple[T, Any]:
    """Likewise, where it also gives this rank's rows of long vectors. They come back stored by columns."""

    def by_columns() -> tuple[T, Array | None]:
        result, vectors = compute()
        return result, None if vectors is None else np.asfortranarray(vectors)

    if (memo := _memo_of(pencil.group)) is None:
        return by_columns()
    step = memo.step(digest_of(__version__, pencil.digest, inputs), by_columns)
    return step.result, step.vectors


def solved(group: Group, rows: int, matrix: tuple[Any, ...], b: Array, compute: Callable[[], Array]) -> Array:
    """compute(), which solves for b with the `matrix` so named. This rank has so many `rows` of the plant."""
    if (memo := _memo_of(group)) is None:
        return compute()

    def key() -> str:
        own = np.frombuffer(bytes.fromhex(digest_of(matrix, b, group.rank)), np.uint32)
        return _SOLVE + digest_of(group.sum(own.astype(np.int64)))

    return memo.solve(key, compute, rows)


def digest_of(*values: Any) -> str:
    """Of anything that a record may hold."""
    arrays: dict[str, Any] = {}
    digest = hashlib.sha256(json.dumps(flatten(values, arrays)).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _memo_of(group: Group) -> Memo | None:
    """A rank that solves on its own, beside its group, cannot pause with it."""
    memo = _active.get()
    return memo if memo is not None and memo.group.size == group.size else None
