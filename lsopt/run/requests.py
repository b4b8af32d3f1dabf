"""What a caller asks of a given loop: which eigenvalues, and under which controller."""

import warnings
from typing import Any

import numpy as np

from lsopt.eigen.modes import Wanted
from lsopt.formats.source import as_controller, is_for_discrete_time, verdict_of
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.matrices import require_shape
from lsopt.model.options import DEFAULT_COUNT
from lsopt.model.plant import Plant
from lsopt.model.settings import require_number, require_whole


def wanted_of(count: int | None, right_of: float | None, plant: Plant) -> Wanted:
    if right_of is None:
        require_whole("count", count := DEFAULT_COUNT if count is None else count, 1)
        return Wanted(count)
    if count is not None:
        raise InputError("give either count or right_of, not both")
    require_number("right_of", right_of, positive=plant.dt is not None)
    return Wanted(right_of=right_of if plant.dt is None else float(np.log(right_of)))


def controller_for(given: Any, plant: Plant) -> Controller:
    if given is None:
        return Controller(np.zeros((plant.inputs, plant.outputs)))
    controller = as_controller(given)
    require_shape("the controller's D", controller.D, (plant.inputs, plant.outputs), "to fit the plant")
    if controller.order:
        _require_same_time(controller.dt, verdict_of(given), plant)
    return controller


def _require_same_time(dt: float | None, verdict: dict[str, Any], plant: Plant) -> None:
    """A controller's states mean something else in the other kind of time, and so would the verdict."""
    if plant.dt is None and (dt or is_for_discrete_time(verdict)):
        raise InputError("the controller is for discrete time, but the plant has no dt")
    if plant.dt is not None and (dt == 0 or is_for_discrete_time(verdict) is False):
        raise InputError("the controller is for continuous time, but the plant is discrete: sample it first")
    # A sampling time that is left open counts as 1.
    if dt and plant.dt and 1 not in (dt, plant.dt) and not np.isclose(dt, plant.dt, atol=0):
        warnings.warn(f"the controller has dt = {dt:g}, but runs at the plant's {plant.dt:g}", stacklevel=4)
