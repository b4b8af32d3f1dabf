"""The methods, under the names that users give."""

from lsopt.methods.auto import Auto
from lsopt.methods.barrier import Barrier
from lsopt.methods.bfgs import Bfgs
from lsopt.methods.descent import Descent
from lsopt.methods.finishing import FINISHERS
from lsopt.methods.gradient_sampling import GradientSampling
from lsopt.methods.lin_fan import LinFan
from lsopt.methods.method import Method
from lsopt.methods.overton import Overton
from lsopt.methods.slp import Slp
from lsopt.methods.sqp import Sqp

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "slp": Slp(),
    "sqp": Sqp(),
    "bfgs": Bfgs(),
    "gradient-sampling": GradientSampling(),
    "lin-fan": LinFan(),
}
"""Those that serve every objective."""

STRUCTURED: dict[str, Method] = {
    "bmi": Descent(),
    "overton": Overton(),
    "barrier": Barrier(),
    **FINISHERS,
}
"""Those that need the operator behind an objective."""


def method_named(name: str) -> Method:
    return METHODS[name] if name in METHODS else STRUCTURED[name]
