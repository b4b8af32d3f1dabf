"""Every objective that a user can name. Nothing here loads NumPy, so that `--help` answers at once."""

from typing import NamedTuple

from lsopt.model.options import GENERAL_METHODS


class Entry(NamedTuple):
    label: str
    task: str
    """The key of its task in `tasks/assembly.py`."""
    methods: tuple[str, ...]
    takes: set[str]
    """A `plant` or a `family`; and which plants: `discrete`, `delayed`, or with a `singular` E."""
    needs: tuple[str, ...] = ()
    """`delta` or `epsilon`; a plant's performance `channels`; a `strictly-proper` loop from w to z."""
    allows: tuple[str, ...] = ()
    """The parameters that may be given or left out."""


_GENERAL, _WITH_BMI = GENERAL_METHODS, (*GENERAL_METHODS, "bmi")
_SYMMETRIC = ("auto", "bmi", "overton", "slp", "bfgs", "gradient-sampling")
_ANY_PLANT = {"plant", "discrete", "delayed", "singular"}
_CONTINUOUS = _ANY_PLANT - {"discrete"}

OBJECTIVES = {
    "abscissa": Entry("abscissa", "spectrum", _WITH_BMI, _CONTINUOUS | {"family"}, allows=("delta",)),
    "radius": Entry("spectral radius", "spectrum", _GENERAL, _ANY_PLANT | {"family"}),
    "robust": Entry("robust abscissa", "robust", ("auto", "barrier", "bmi"), {"plant", "family"}, ("delta",)),
    "pseudospectral": Entry("ε-abscissa", "norm", _WITH_BMI, {"plant", "delayed"}, ("epsilon",)),
    "hinf": Entry("H∞ norm", "norm", _WITH_BMI, _ANY_PLANT, ("channels",)),
    "h2": Entry("H2 norm", "norm", _GENERAL, _ANY_PLANT, ("channels", "strictly-proper")),
    "max-eigenvalue": Entry("largest eigenvalue", "symmetric", _SYMMETRIC, {"family"}),
    "max-abs-eigenvalue": Entry("largest |eigenvalue|", "symmetric", _SYMMETRIC, {"family"}),
    "max-singular-value": Entry("largest singular value", "symmetric", _SYMMETRIC, {"family"}),
    "cost": Entry("cost", "symmetric", ("auto", "bmi"), {"family"}),
    "specs": Entry("worst normalized value", "specs", _GENERAL, _ANY_PLANT),
}


def objectives_of(*tasks: str) -> tuple[str, ...]:
    return tuple(name for name, entry in OBJECTIVES.items() if entry.task in tasks)


def objectives_taking(what: str) -> tuple[str, ...]:
    """Those that can be asked for by name. Specifications come with their problem."""
    return tuple(name for name, entry in OBJECTIVES.items() if what in entry.takes and name != "specs")


PLANT_OBJECTIVES, FAMILY_OBJECTIVES = objectives_taking("plant"), objectives_taking("family")
SYMMETRIC_OBJECTIVES = objectives_of("symmetric")
EVALUATED_OBJECTIVES = objectives_of("spectrum", "norm", "specs")
