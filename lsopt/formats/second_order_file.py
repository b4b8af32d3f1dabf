"""Find a structure,  M q'' + D q' + K q = B u,  among a file's variables, and make a plant of its parts."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lsopt.formats import inference
from lsopt.formats.numbering import Entries, Numbering
from lsopt.formats.reading import Reading
from lsopt.formats.variables import SYMBOLS, Stored, Variables, is_scalar, nearest, read, scope_of
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix, as_matrix, shape_of
from lsopt.model.mechanics import side_by_side
from lsopt.model.naming import listing
from lsopt.model.plant import Plant

KEYS = (*SYMBOLS, "rayleigh")
"""Those of a TOML file that only a structure has."""

_SETS = "(aa|dd|ff|gg|hh|xx)x?"
"""Nastran names its matrices by their sets of degrees of freedom, as in KGG, MAAX and BHH."""

_NAMES = {
    "stiffness": rf"(k|stiff(ness)?)(mat(rix)?)?|k{_SETS}",
    "mass": rf"(m|mass)(mat(rix)?)?|m{_SETS}",
    "damping": rf"(d|damp(ing)?)(mat(rix)?)?|b{_SETS}",
    "rayleigh": r"rayleigh",
    "B": r"b2?",
    "position": r"cp|cpos|position",
    "velocity": r"cv|cvel|velocity",
} | {name: name.lower() for name in ("C", "E", "B1", "C1", "D11", "D12", "D21", "D22")}
"""For each part, the names of its variable as `inference.word_of` spells them."""

_DAMPING_FACTOR = re.compile(r"alpha|beta|zeta|xi|eta|lossfactor|.*(damp|rayleigh).*")


def holds_state_matrix(variables: Variables) -> bool:
    """Whether the file has an A. An empty one is none, nor is a number a beside a stiffness matrix."""
    scope = scope_of(variables, ["A", "a"])
    if (name := next((name for name in "Aa" if name in scope), None)) is None:
        return False
    if not _variables_for("stiffness", scope):
        return True
    if name == "a" and is_scalar(scope[name]):
        return all(is_scalar(scope[own]) for own in _variables_for("stiffness", scope))
    return 0 not in read(scope, name, "A").shape


def holds_structure(variables: Variables) -> bool:
    """Whether the file has a mass and a stiffness, and no A."""
    if holds_state_matrix(variables):
        return False
    scope = _scope(variables, ())
    return all(_variables_for(part, scope) for part in ("mass", "stiffness"))


def structure_parts(
    variables: Variables,
    reading: Reading,
    numbering: Numbering,
    given: dict[str, Any],
    keys: Collection[str],
    named: Collection[str],
) -> dict[str, Any]:
    """The file's parts, and those `given` by a TOML table that has `keys` and uses the variables `named`."""
    scope, parts, used = _scope(variables, given), dict(given), {}
    K = given.get("stiffness")
    n = 0 if K is None else (K if isinstance(K, Entries) else as_matrix("stiffness", K)).shape[0]
    for part in _NAMES:
        if (name := _choose(part, scope, n, is_wanted=part not in given)) is not None:
            used[part] = name
            if part not in given and 0 not in (matrix := read(scope, name, part)).shape:
                parts[part] = matrix
                n = n or matrix.shape[0]
    parts = numbering.placed(parts)
    n = (
        n
        if numbering.labels is None and not isinstance(K, Entries)
        else numbering.order - len(numbering.held)
    )
    letters = {
        part: (used.pop(part), as_matrix(part, parts.pop(part)))
        for part in "EC"
        if part in parts and part not in given
    }
    letters = {part: found for part, found in letters.items() if found[0] not in named}
    if "D22" in parts:
        parts.setdefault("D", parts.pop("D22"))
    if "E" in letters:
        _settle_e(parts, used, *letters["E"], n, reading, given)
    if "C" in letters:
        _settle_c(parts, used, *letters["C"], n, reading)
    others = inference.candidates(variables, scope, {*used.values(), *named})
    by_node = [own for own in others if own.variable.entries and own.word.startswith(("k", "m", "b", "d"))]
    inference.warn_of(by_node, "damping, or a part of its stiffness", "damping or stiffness", reading)
    inference.warn_of_matrices(
        [own for own in others if own not in by_node],
        n,
        "damping, or a part of its stiffness",
        "damping or stiffness",
        reading,
    )
    inference.warn_of_delays(others, keys, reading)
    if not parts.keys() & {"damping", "rayleigh"}:
        factors = [own for own in others if _DAMPING_FACTOR.fullmatch(own.word) and is_scalar(own.variable)]
        inference.warn_of(factors, "damping", "rayleigh", reading)
    return parts


def warn_of_damping(variables: Variables, reading: Reading, named: Collection[str]) -> None:
    """For the file from which a TOML file takes the stiffness of an undamped structure."""
    with suppress(InputError):
        scope = _scope(variables, ())
        others = inference.candidates(variables, scope, named) if len(scope) > 1 else []
        damping = [own for own in others if re.fullmatch(_NAMES["damping"], own.word)]
        inference.warn_of(damping, "damping", "damping", reading)


def require_one_form(table: Collection[str], matrices: dict[str, Any]) -> None:
    """Of a TOML `table` that is a structure by its keys or by its file."""
    if mixed := [key for key in "AEC" if key in table]:
        advice = "position and velocity" if mixed == ["C"] else "mass, damping and stiffness"
        raise InputError(f"[plant] mixes two forms: a structure has no {listing(mixed)}, but {advice}")
    if absent := [key for key in ("mass", "stiffness") if key not in matrices]:
        raise InputError(f"a structure in [plant] needs its {listing(absent)}, or a file that holds M and K")
    if "D" in table and "damping" not in table:
        D, K = (as_matrix(key, matrices[key]) for key in ("D", "stiffness"))
        if D.shape == K.shape:
            raise InputError(
                "D in [plant] is the feedthrough, but has the shape of a damping matrix: call that damping,"
                " or else give damping too, if only as 0"
            )


def structure(parts: dict[str, Any], **more: Any) -> Plant:
    """Of `parts` by their keys in a TOML file."""
    if more.get("dt") is not None:
        raise InputError("a structure is in continuous time, so it has no dt")
    M, D, K, B, Cp, Cv = map(parts.get, ("mass", "damping", "stiffness", "B", "position", "velocity"))
    plant = Plant.second_order(M, D, K, B, Cp=Cp, Cv=Cv, rayleigh=parts.get("rayleigh"), **more)
    return replace(plant, D=parts["D"]) if "D" in parts else plant


def delayed_terms(parts: dict[str, Any]) -> dict[str, Any]:
    """Those of a Delay. A delayed mass, damping and stiffness stand on the left side, as the plant's do."""
    terms = {key: part for key, part in parts.items() if key not in SYMBOLS}
    for term, sign, halves in (
        ("A", -1, ("stiffness", "damping")),
        ("H", 1, ("", "mass")),
        ("C", 1, ("position", "velocity")),
    ):
        if (joined := side_by_side({key: parts.get(key) for key in halves})) is not None:
            if term in terms:
                keys = listing([key for key in halves if key in parts])
                raise InputError(f"[[plant.delay]] mixes two forms: give {term} or else {keys}")
            terms[term] = sign * joined
    return terms


def _scope(variables: Variables, given: Collection[str]) -> Variables:
    """The top level, or else the one struct that has what is wanted most."""
    wanted = [part for part in _NAMES if part not in given]
    wanted = wanted[:1] if wanted[0] in ("stiffness", "mass") else wanted

    def has(scope: Variables, *, matrices: bool) -> bool:
        names = [name for part in wanted for name in _variables_for(part, scope)]
        return any(not (matrices and is_scalar(scope[name])) for name in names)

    # A workspace's counter k does not hide a struct's K.
    scope = nearest(variables, lambda scope: has(scope, matrices=True), wanted[0])
    if has(scope, matrices=True):
        return scope
    return nearest(variables, lambda scope: has(scope, matrices=False), wanted[0])


def _variables_for(part: str, scope: Variables) -> list[str]:
    return [
        name
        for name, variable in scope.items()
        if re.fullmatch(_NAMES[part], inference.word_of(name))
        and (isinstance(variable, Stored) or name == SYMBOLS.get(part, part))
    ]


def _choose(part: str, scope: Variables, n: int, *, is_wanted: bool) -> str | None:
    """A matrix goes before a number, and then the part's own symbol before its other names.

    `n` counts the degrees of freedom, or is 0 while that is open.
    """
    symbol, names = SYMBOLS.get(part, part), _variables_for(part, scope)
    matrices = [name for name in names if not is_scalar(scope[name])]
    if matrices or (n > 1 and part[0] != "D"):  # Beside matrices, a number d or E is something else.
        names = matrices or [name for name in names if name == symbol and part not in ("C", "E")]
    if symbol in names:
        return symbol
    if len(names) > 1 and is_wanted:
        raise InputError(
            f'{listing(names)} could each be {symbol}, so name one in a TOML file: {part} = "FILE:{names[0]}"'
        )
    return names[0] if len(names) == 1 else None


def _settle_e(
    parts: dict[str, Any],
    used: dict[str, str],
    name: str,
    E: Matrix,
    n: int,
    reading: Reading,
    given: Collection[str],
) -> None:
    """Model reduction writes  M q'' + E q' + K q,  and keeps D for the feedthrough."""
    if E.shape != (n, n) or (n == 1 and "damping" not in parts) or "damping" in given:
        return
    if "damping" in parts:
        if parts["damping"].shape == E.shape:
            return
        parts.setdefault("D", parts["damping"])
    parts["damping"], used["E"] = E, name
    reading.warn(f"the file's {name} is taken for the damping, as in M q'' + E q' + K q")


def _settle_c(
    parts: dict[str, Any], used: dict[str, str], name: str, C: Matrix, n: int, reading: Reading
) -> None:
    """Mechanics writes  M q'' + C q' + K q,  and control  y = C q."""
    has_outputs = bool(parts.keys() & {"position", "velocity"})
    if C.shape == (n, n) and "damping" not in parts:
        if "B" in parts and not has_outputs:
            raise InputError(
                f"{name} could be the damping or the outputs: call it D, Cp or Cv, or name it in a TOML file"
            )
        parts["damping"] = C
        reading.warn(f"the file's {name} is taken for the damping, as in M q'' + C q' + K q")
    elif has_outputs or "B" not in parts:
        return
    elif C.shape[1] == 2 * n:
        parts["position"], parts["velocity"] = C[:, :n], C[:, n:]
    elif C.shape[1] == n:
        parts["position"] = C
        reading.warn(
            f"the file's {name} is taken to measure positions; if it measures velocities, call it Cv"
        )
    else:
        raise InputError(f"{name} is {shape_of(C)}, but must have {n} columns for q, or {2 * n} for (q, q')")
    used["C"] = name
