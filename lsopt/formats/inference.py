"""Find a plant's mass matrix and sampling time among a file's other variables.

If one is passed over, the verdict is on another plant than the user's. In a saved workspace, though, they
may be something else. So a variable is used only if its name and place leave no other choice, and whatever
is used, or could have been, is named in a warning.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from scipy import sparse

from lsopt.formats.reading import Reading
from lsopt.formats.variables import MAX_GROUPS, Group, Stored, Variables
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix, as_matrix
from lsopt.model.naming import listing

# Names are compared in lower case, and without anything but letters and digits.
_MASS = re.compile(r"e|emat(rix)?|m|mmat(rix)?|mass(mat|matrix)?")
_STIFFNESS = re.compile(r"k|kmat(rix)?|stiff.*")
_TIME = re.compile(r"ts|dt|tsampl?(e|ing)?|sampl(e|ing)(time|period|interval)")
_PERHAPS_TIME = re.compile(r"[ht]|t[ad]|fs|(ts|dt).*|.*(ts|dt)\d*|.*(sampl|step|period|delta|discrete).*")
_DELAYS = {"inputdelay": "input_delay", "outputdelay": "output_delay"}

UNSPECIFIED = -1
"""MATLAB's sampling time of a discrete-time system that leaves it open."""


class Candidate(NamedTuple):
    place: str
    """Empty beside A; otherwise the words that go before the name."""
    name: str
    variable: Stored

    @property
    def label(self) -> str:
        return self.place + self.name

    @property
    def word(self) -> str:
        return word_of(self.name)


def may_name_a_time(name: str) -> bool:
    return bool(_TIME.fullmatch(word_of(name)) or _PERHAPS_TIME.fullmatch(word_of(name)))


def candidates(top: Variables, scope: Variables, used: Collection[str]) -> list[Candidate]:
    """The unused variables of the `scope` that holds A, of the file's `top` level, and of their structs."""
    taken = [scope[name] for name in used if name in scope]  # A PETSc file has its A under two names.
    return [
        Candidate(place, name, variable)
        for place, variables in _neighbours(top, scope)
        for name, variable in variables.items()
        if isinstance(variable, Stored) and not any(variable is own for own in taken)
    ]


def mass_matrix(others: list[Candidate], n: int, reading: Reading, *, may_use: bool) -> Matrix | None:
    """Any matrix of A's shape could be E. Every workspace has numbers, so for one state its name counts."""
    square = [
        (own, M)
        for own in others
        if (n > 1 or _MASS.fullmatch(own.word)) and (M := _value(own, (n, n))) is not None and abs(M).sum()
    ]
    # The SuiteSparse collection keeps E in aux. Beside a stiffness, A may already be −M⁻¹K.
    named = [
        (own, M)
        for own, M in square
        if own.place in ("", "aux.") and _MASS.fullmatch(own.word) and (n > 1 or len(own.word) > 1)
    ]
    if any(_STIFFNESS.fullmatch(own.word) for own, _ in square):
        named = [(own, M) for own, M in named if own.word.startswith("e")]
    if may_use and reading.mass and named and all(_are_equal(M, named[0][1]) for _, M in named):
        reading.warn(f"the file's {named[0][0].label} is taken for the mass matrix, E in E x' = A x")
        return named[0][1]
    warn_of([own for own, M in square if not is_identity(M)], "mass matrix", "E", reading)
    return None


def sampling_time(others: list[Candidate], reading: Reading, *, may_use: bool) -> float | None:
    """Any number between 0 and 1 could be dt, and with a suggestive name any positive one."""
    numbers = [(own, float(M[0, 0])) for own in others if (M := _value(own, (1, 1))) is not None]
    named = [(own, dt) for own, dt in numbers if not own.place and _TIME.fullmatch(own.word)]
    if len({dt for _, dt in named}) == 1:
        own, dt = named[0]
        if dt == 0:  # As MATLAB and python-control mark continuous time.
            return None
        if may_use and reading.time and (dt > 0 or dt == UNSPECIFIED):
            reading.took_time = True
            reading.warn(
                f"the file's {own.name} = {dt:g} is taken for the sampling time, so the plant is discrete;"
                " if it is not, give dt = 0 in a TOML file"
            )
            return abs(dt)
    possible = [
        own
        for own, dt in numbers
        if ((dt > 0 or dt == UNSPECIFIED) if may_name_a_time(own.name) else 0 < dt < 1 and not own.place)
        and own.word not in _DELAYS
    ]
    warn_of(possible, "sampling time", "dt", reading)
    return None


def stated_time(scope: Variables) -> float | None:
    """A controller's sampling time, where the names beside it leave no doubt; 0 for continuous time."""
    named = [own for own in candidates(scope, scope, ()) if not own.place and _TIME.fullmatch(own.word)]
    times = {float(M[0, 0]) for own in named if (M := _value(own, (1, 1))) is not None}
    if len(times) == 1 and ((dt := times.pop()) >= 0 or dt == UNSPECIFIED):
        return abs(dt)
    return None


def warn_of_delays(others: list[Candidate], given: Collection[str], reading: Reading) -> None:
    for word, key in _DELAYS.items():
        named = [own for own in others if own.word == word and key not in given]
        warn_of([own for own in named if _is_nonzero(own)], key.replace("_", " "), key, reading)


def warn_of_feedthrough(others: list[Candidate], shape: tuple[int, int], reading: Reading) -> None:
    """Not of a number, since any workspace may have a scalar d."""
    named = [own for own in others if own.word == "d" and max(shape) > 1]
    warn_of([own for own in named if _is_nonzero(own, shape)], "feedthrough", "D", reading)


def warn_of_matrices(others: list[Candidate], n: int, part: str, key: str, reading: Reading) -> None:
    """Of those of order n but 0 and I. Every workspace has numbers, so for n = 1 of none."""
    square = [(own, M) for own in others if n > 1 and (M := _value(own, (n, n))) is not None]
    warn_of([own for own, M in square if abs(M).sum() and not is_identity(M)], part, key, reading)


def has_shape_of_damping(others: list[Candidate], D: Matrix) -> bool:
    """Whether a mass and a stiffness of its shape lie beside it."""
    beside = [own.word for own in others if not own.place and _is_nonzero(own, D.shape)]
    return any(map(_MASS.fullmatch, beside)) and any(map(_STIFFNESS.fullmatch, beside))


def is_identity(M: Matrix) -> bool:
    return _are_equal(M, sparse.eye_array(M.shape[0]))


def warn_of(ignored: list[Candidate], part: str, key: str, reading: Reading) -> None:
    if ignored:
        verb, subject = ("is", "it") if len(ignored) == 1 else ("are", "one")
        reading.warn(
            f"the file's {listing([own.label for own in ignored])} {verb} ignored; if {subject} is the"
            f" plant's {part}, the verdict is on another plant: give {key} in a TOML file"
        )


def _neighbours(top: Variables, scope: Variables) -> Iterator[tuple[str, Variables]]:
    """A struct with an A of its own is another plant's, and one with the scope's names is the scope again."""
    for place, variables in [("", scope), *([("top-level ", top)] if top is not scope else [])]:
        yield place, variables
        groups = [(name, member) for name, member in variables.items() if isinstance(member, Group)]
        for name, group in groups[:MAX_GROUPS]:
            with suppress(InputError):
                members = group.open()
                if not members.keys() & {"A", "a"} and members.keys() != scope.keys():
                    yield f"{place}{name}.", members


def _value(own: Candidate, shape: tuple[int, ...] | None = None) -> Matrix | None:
    """None unless it is a real matrix of this shape. One of another declared size is not even read."""
    with suppress(InputError):
        declared = None if own.variable.shape is None else own.variable.shape()
        if shape is None or declared is None or _sides(declared) == _sides(shape):
            value = as_matrix(own.name, own.variable.read())
            return value if shape in (None, value.shape) else None
    return None


def _sides(shape: tuple[int, ...]) -> list[int]:
    return sorted(side for side in shape if side != 1)


def _is_nonzero(own: Candidate, shape: tuple[int, ...] | None = None) -> bool:
    return (value := _value(own, shape)) is not None and bool(abs(value).sum())


def _are_equal(X: Any, Y: Any) -> bool:
    return X is Y or not abs(X - Y).sum()


def word_of(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
