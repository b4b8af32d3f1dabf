"""How to search, as opposed to what to solve."""

import math
import sys
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from lsopt.model.errors import InputError
from lsopt.model.margins import WIDEST
from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.options import BACKENDS, DEFAULT_CHECKPOINT_SECONDS, METHOD_NAMES, SOLVERS
from lsopt.model.records import record

MAX_STARTS = 100_000


@record("settings")
@dataclass(frozen=True)
class Settings:
    """The options of a run, under the names that the command line and the API give them."""

    objective: str = "abscissa"
    method: str = "auto"
    target: float | None = None
    starts: int | None = None
    seed: int = 0
    time_limit: float | None = None
    max_evaluations: int | None = None
    backend: str = "auto"
    subspace: bool = True
    checkpoint_every: float | None = None
    delta: float | None = None
    """δ in δI ⪯ P ⪯ I, for the robust abscissa and the decay-rate BMI."""
    epsilon: float | None = None
    """The size of the perturbations, for the pseudospectral abscissa."""
    tolerance: float = 0.0
    """The relative change of all gains that the loop must survive. Zero is what a stored run without it had;
    a new design takes `DEFAULT_TOLERANCE`."""
    margin: float | None = None
    """The least disk margin that a design may have."""
    solver: str = "auto"

    def __post_init__(self) -> None:
        require_choice("objective", self.objective, tuple(OBJECTIVES))
        require_choice("method", self.method, METHOD_NAMES)
        require_choice("backend", self.backend, BACKENDS)
        require_choice("solver", self.solver, SOLVERS)
        if (self.backend, self.solver) == ("scipy", "iterative"):
            raise InputError("the iterative solver needs the slepc back end, since SciPy has no multigrid")
        require_whole("seed", self.seed, 0, 2**63 - 1)
        if self.starts is not None:
            require_whole("starts", self.starts, 1, MAX_STARTS)
        if self.max_evaluations is not None:
            require_whole("max_evaluations", self.max_evaluations, 1)
        if self.target is not None:
            require_number("target", self.target)
        if self.epsilon is not None:
            require_number("epsilon", self.epsilon, positive=True)
        if self.margin is not None:
            require_number("margin", self.margin, positive=True)
            if self.margin >= WIDEST:
                raise InputError(
                    f"margin must lie between 0 and {WIDEST:g}, not {self.margin!r}: it is the size of a"
                    " disk, and 0.5 allows 4.4 dB and 28 degrees"
                )
        if self.delta is not None:
            require_number("delta", self.delta, positive=True)
            if self.delta >= 1:
                raise InputError(f"delta must lie between 0 and 1, not {self.delta!r}")
        if not (is_finite_number(self.tolerance) and 0 <= self.tolerance < 1):
            raise InputError(f"tolerance must be at least 0 and below 1 (0.01 is 1%), not {self.tolerance!r}")
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, positive=True)
        if self.checkpoint_every is not None and self.checkpoint_every != 0:
            require_number("checkpoint_every", self.checkpoint_every, positive=True)

    def checkpoint_interval(self, cost: float) -> float:
        """Seconds between checkpoints that take `cost` seconds to write; by default under 1% of the time."""
        if self.checkpoint_every is not None:
            return self.checkpoint_every
        return max(DEFAULT_CHECKPOINT_SECONDS, 100 * cost)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number, {limits}, not {value!r}")


def is_finite_number(value: Any) -> bool:
    """An integer too large for floating point is not."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) <= sys.float_info.max)


def require_number(name: str, value: Any, *, positive: bool = False) -> None:
    if not is_finite_number(value) or (positive and value <= 0):
        raise InputError(f"{name} must be a {'positive, ' if positive else ''}finite number, not {value!r}")
