"""Hand a design to other programs, and to people."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lsopt.api.design import FileName
from lsopt.formats.controller_export import write_controller
from lsopt.formats.source import as_controller, is_for_discrete_time, verdict_of
from lsopt.model.errors import InputError
from lsopt.model.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def export(controller: Any, file: FileName, *, overwrite: bool = False) -> None:
    """Save a controller as A, B, C and D, at full precision, and a static one as K = D too.

    The feedback is positive: u = C z + D y, so in MATLAB the loop is `feedback(plant, ss(A, B, C, D), +1)`.
    An ideal PID adds `Kd`, and a designed delay `delay`. The sampling time is `Ts` in a `.mat` file and `dt`
    in a `.npz` file, and 0 in continuous time. A design that is not shown to be stable draws a warning.

    Args:
        controller: A Controller, a Result, or a run's folder.
        file: Its name ends in `.mat` or `.npz`.
        overwrite: Whether to replace that file if it exists.
    """
    design, verdict = as_controller(controller), verdict_of(controller)
    write_controller(design, is_for_discrete_time(verdict), file, overwrite)
    if verdict.get("stable", True) is not True:
        warnings.warn("this controller is not shown to stabilize its plant", stacklevel=2)


def report(run: FileName | Result) -> Path:
    """Write `report.html` into a run's folder, and return its path. A running search is not disturbed.

    Args:
        run: The run's folder, or the Result of a search that was given `out`.
    """
    from lsopt.reporting.page import write_report  # Matplotlib is slow to load.
    from lsopt.reporting.snapshot import snapshot

    return write_report(snapshot(_folder_of(run)))


def plots(run: FileName | Result) -> "dict[str, Figure]":
    """The figures of a run's report, by name. Any that cannot be made is left out, with a warning.

    Args:
        run: The run's folder, or the Result of a search that was given `out`.
    """
    from lsopt.reporting.sections import all_plots
    from lsopt.reporting.snapshot import snapshot

    found = all_plots(snapshot(_folder_of(run)))
    for name, figure, reason in found:
        if figure is None:
            warnings.warn(f"the plot {name!r} is left out: {reason}", stacklevel=2)
    return {name: figure for name, figure, _ in found if figure is not None}


def _folder_of(run: FileName | Result) -> FileName:
    folder = run.run if isinstance(run, Result) else run
    if not isinstance(folder, str | os.PathLike):
        raise InputError("a report needs a run's folder, or the Result of a search that was given `out`")
    return folder
