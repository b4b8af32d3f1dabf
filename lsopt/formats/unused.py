"""Warn of variables that seem to belong to a file's plant, but are not used.

In a saved workspace they may be something else. If they are the plant's, though, the verdict is on another
plant than the user's, so they are neither used nor passed over.
"""

import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress

from lsopt.formats.variables import Group, Variables, read
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix, as_matrix

_TIMES = {"Ts": "dt", "dt": "dt", "InputDelay": "input_delay", "OutputDelay": "output_delay"}
_LOOKALIKES = {"E": "E", "e": "E", "M": "E", "d": "D"}


def warn_of_unused(
    top: Variables, scope: Variables, matrices: dict[str, Matrix], given: Collection[str]
) -> None:
    """`scope` holds the `matrices`, and may lie below `top`. The keys `given` are set elsewhere."""
    shapes = _shapes_of_absent(matrices) if len(scope) > 1 else {}  # A lone M has been taken for A.
    for prefix, variables in _neighbours(top, scope):
        for name, key in (_TIMES | _LOOKALIKES).items():
            if name not in variables or key in given or (name in _LOOKALIKES and key not in shapes):
                continue
            with suppress(InputError):
                value = as_matrix(name, read(variables, name, name))
                if (name in _TIMES or value.shape == shapes[key]) and abs(value).sum():
                    advice = f"if it is the plant's, give {key} in a TOML file"
                    warnings.warn(f"the file's {prefix}{name} is ignored; {advice}", stacklevel=2)


def _neighbours(top: Variables, scope: Variables) -> Iterator[tuple[str, Variables]]:
    yield "", scope
    if top is not scope:
        yield "top-level ", top
    if isinstance(aux := scope.get("aux"), Group):  # The SuiteSparse collection keeps E, B and C there.
        with suppress(InputError):
            yield "aux.", aux.open()


def _shapes_of_absent(matrices: dict[str, Matrix]) -> dict[str, tuple[int, ...]]:
    """Those that E and D would have. Not 1×1, since any workspace may have a scalar d or e."""
    A, B, C = (matrices[name].shape if name in matrices else () for name in "ABC")
    outputs, inputs = C[:1] if len(C) == 2 else (1,), B[1:] or (1,)
    shapes = {"E": A, "D": (*outputs, *inputs) if B and C else ()}
    return {
        name: shape for name, shape in shapes.items() if name not in matrices and max(shape, default=0) > 1
    }
