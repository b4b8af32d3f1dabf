"""Every objective that a user can name. Nothing here loads NumPy, so that `--help` answers at once."""

from typing import NamedTuple

from lsopt.model.errors import InputError
from lsopt.model.options import GENERAL_METHODS


class Entry(NamedTuple):
    label: str
    task: str
    """The key of its task in `tasks/assembly.py`."""
    methods: tuple[str, ...]
    takes: set[str]
    """A `plant` or a `family`; and which `KINDS` of plants and controllers."""
    needs: tuple[str, ...] = ()
    """`delta` or `epsilon`; a plant's performance `channels`; a `strictly-proper` loop from w to z."""
    allows: tuple[str, ...] = ()
    """The parameters that may be given or left out."""


_GENERAL, _WITH_BMI = GENERAL_METHODS, (*GENERAL_METHODS, "bmi")
_SYMMETRIC = ("auto", "bmi", "overton", "slp", "bfgs", "gradient-sampling")

KINDS = {
    "discrete": "discrete time",
    "delayed": "delays",
    "singular": "a singular E",
    "ideal-pid": "an ideal PID",
    "designed-delay": "a designed delay",
}

_ANY_PLANT = {"plant", *KINDS}
_CONTINUOUS = _ANY_PLANT - {"discrete"}

OBJECTIVES = {
    "abscissa": Entry("abscissa", "spectrum", _WITH_BMI, _CONTINUOUS | {"family"}, allows=("delta",)),
    "radius": Entry("spectral radius", "spectrum", _GENERAL, {"plant", "family", "discrete", "singular"}),
    "robust": Entry("robust abscissa", "robust", ("auto", "barrier", "bmi"), {"plant", "family"}, ("delta",)),
    "pseudospectral": Entry(
        "ε-abscissa", "norm", _WITH_BMI, {"plant", "delayed", "designed-delay"}, ("epsilon",)
    ),
    "hinf": Entry("H∞ norm", "norm", _WITH_BMI, _ANY_PLANT, ("channels",)),
    "h2": Entry("H2 norm", "norm", _GENERAL, _ANY_PLANT, ("channels", "strictly-proper")),
    "max-eigenvalue": Entry("largest eigenvalue", "symmetric", _SYMMETRIC, {"family"}),
    "max-abs-eigenvalue": Entry("largest |eigenvalue|", "symmetric", _SYMMETRIC, {"family"}),
    "max-singular-value": Entry("largest singular value", "symmetric", _SYMMETRIC, {"family"}),
    "cost": Entry("cost", "symmetric", ("auto", "bmi"), {"family"}),
    "specs": Entry("worst normalized value", "specs", _GENERAL, _ANY_PLANT - {"ideal-pid", "designed-delay"}),
}

_CONTINUOUS_ONLY = "it bounds real parts, which do not decide stability there"
_SAMPLED = "it is for discrete time, where a delay or a difference is a further state"
_ONE_MATRIX = "its Lyapunov inequality is that of x' = A x with a finite state"

REASONS = {
    ("abscissa", "discrete"): _CONTINUOUS_ONLY,
    ("robust", "discrete"): _CONTINUOUS_ONLY,
    ("pseudospectral", "discrete"): _CONTINUOUS_ONLY,
    **{("radius", kind): _SAMPLED for kind in ("delayed", "ideal-pid", "designed-delay")},
    **{("robust", kind): _ONE_MATRIX for kind in ("delayed", "singular", "ideal-pid", "designed-delay")},
    (
        "pseudospectral",
        "singular",
    ): "a small change of an algebraic equation can bring in roots from infinity",
    ("pseudospectral", "ideal-pid"): "a change of A would change the measured y' too",
    ("specs", "ideal-pid"): "a step in a command or in y would give an impulse in u",
    ("specs", "designed-delay"): "simulations and responses are laid out for fixed delays",
}
"""Why an objective for plants does not take a kind."""


def require_taken(objective: str, kind: str) -> None:
    if kind not in OBJECTIVES[objective].takes:
        raise InputError(
            f"the objective {objective} does not support {KINDS[kind]}: {REASONS[objective, kind]}"
        )


def objectives_of(*tasks: str) -> tuple[str, ...]:
    return tuple(name for name, entry in OBJECTIVES.items() if entry.task in tasks)


def objectives_taking(what: str) -> tuple[str, ...]:
    """Those that can be asked for by name. Specifications come with their problem."""
    return tuple(name for name, entry in OBJECTIVES.items() if what in entry.takes and name != "specs")


PLANT_OBJECTIVES, FAMILY_OBJECTIVES = objectives_taking("plant"), objectives_taking("family")
SYMMETRIC_OBJECTIVES = objectives_of("symmetric")
EVALUATED_OBJECTIVES = objectives_of("spectrum", "norm", "specs")
