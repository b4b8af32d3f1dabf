"""The delays for which a given loop is stable."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lsopt.delay.parameter import Parameter
from lsopt.delay.windows import Findings, Loops, sample_of, stable_windows
from lsopt.formats.writing import write_whole
from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.problem import Problem
from lsopt.model.results import DelayMargin
from lsopt.parallel.layout import Layout
from lsopt.parallel.team import Team
from lsopt.run.distributed import has_distributed, on_the_axis
from lsopt.run.zero_modes import leaving_out

PICTURES = ".png", ".svg", ".pdf"

CURVE_POINTS = 80, 12
"""Of the plot, for a small plant and for a large one, where each costs a sparse eigensolve."""


def prepared(parameter: Parameter, K: Array, ranks: Team) -> Parameter:
    """Without zero modes, and with distributed delays as point delays that stay fixed. Collective."""
    problem = Problem([own.at(parameter.nominal or 1.0) for own in parameter.plants])
    if has_distributed(problem.plants):
        problem = Problem(ranks.decide(lambda: tuple(on_the_axis(plant, K) for plant in problem.plants)))
    problem = leaving_out(problem, None, ranks)
    pairs = zip(parameter.plants, problem.plants, strict=True)
    return replace(parameter, plants=tuple(replace(own, plant=plant) for own, plant in pairs))


def margin_facts(
    parameter: Parameter, K: Array, up_to: float | None, curve: bool, layout: Layout
) -> dict[str, Any]:
    """The fields of a DelayMargin. With `curve`, the abscissa is sampled densely enough for a plot."""
    loops = Loops(parameter, K, layout.backend, layout.team.spread)
    found, nominal = stable_windows(loops, up_to), parameter.nominal
    if curve:
        values = _curve(found, nominal, CURVE_POINTS[layout.backend is not None])
        found.samples += [sample_of(value, loops.modes(value, 0.0)) for value in values]
    own = next(((a, b) for a, b in found.windows if a < nominal <= b or a == nominal == 0), None)
    is_known = found.check != "none" and nominal <= found.up_to
    return {
        "parameter": parameter.name,
        "nominal": nominal,
        "up_to": found.up_to,
        "windows": tuple((float(a), float(b)) for a, b in found.windows),
        "stable": own is not None if is_known else None,
        "margin": float(own[1] - nominal) if own and is_known else None,
        "check": found.check,
        "edges": tuple(found.edges),
        "samples": tuple(sorted(found.samples, key=lambda sample: sample.delay)),
        "warnings": tuple(found.warnings),
    }


def _curve(found: Findings, nominal: float, points: int) -> list[float]:
    end = found.up_to
    if end == math.inf:
        end = 1.5 * max(nominal, *(own.delay for own in found.samples))
    values = np.linspace(0, end, points + 1).clip(0.05 * end / points)
    if 0 < nominal < end:  # A tuned loop has a sharp minimum there.
        values[1 + np.abs(values[1:-1] - nominal).argmin()] = nominal
    return values.tolist()


def require_picture(file: str | os.PathLike[str]) -> Path:
    path = Path(file)
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: the name of a plot ends in {', '.join(PICTURES[:-1])} or {PICTURES[-1]}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    return path


def write_picture(margin: DelayMargin, path: Path) -> None:
    from lsopt.reporting.plot_delay import delay_picture  # Matplotlib is slow to load.

    write_whole(path, delay_picture(margin, path.suffix.lower()[1:]))
