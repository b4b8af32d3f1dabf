"""A loop's modes as a result lists them: each with its error, and none that is noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsopt.eigen.modes import EPS, Modes
from lsopt.eigen.verdict import RESOLVED, SAFETY
from lsopt.model.matrices import Array
from lsopt.model.results import Obstacle
from lsopt.search.state import Design

NOISE = complex(math.nan, math.nan)


def loop_facts(parts: Sequence[Modes], count: int) -> dict[str, Any]:
    """The verdict on one loop or several, and their first `count` eigenvalues, with conjugates."""
    modes = Modes.merged(parts)
    values = np.concatenate([part.values for part in parts])
    errors = np.concatenate([errors_of(part) for part in parts])
    if len(parts) > 1:
        errors = errors[np.argsort(-modes.leads(values), kind="stable")]
    listed = modes.leading(count)
    errors = np.repeat(errors, 1 + (modes.values.imag > 0))[: listed.size]
    return modes.figures() | {
        "discrete": modes.discrete,
        "eigenvalues": np.where(errors == np.inf, NOISE, listed),
        "eigenvalue_errors": errors,
    }


def open_loop_facts(modes: Modes) -> dict[str, Any]:
    known = modes.figures() if modes.check != "none" else {}
    facts = {f"open_loop_{name}": known.get(name) for name in ("abscissa", "radius")}
    return facts | {"open_loop_error": known.get("abscissa_error"), "discrete": modes.discrete}


def errors_of(modes: Modes) -> Array:
    """How far rounding may have moved each eigenvalue: infinite for noise, NaN where nothing is known.

    Like the abscissa, an eigenvalue is noise if its error exceeds both itself and a share of the leading
    time scale.
    """
    values, sizes = modes.values, np.abs(modes.values - modes.discrete)
    errors = SAFETY * np.where(modes.errors < np.finfo(float).max / SAFETY, modes.errors, np.nan)
    for i in np.flatnonzero(errors > math.sqrt(EPS) * sizes):
        errors[i] = _in_cluster(modes, i, errors[i])
    scale = next(iter(sizes[errors < RESOLVED * sizes]), 0.0)
    leads = modes.leads(values) >= modes.abscissa
    if modes.is_noise:
        return np.where(leads | ~(errors < RESOLVED * np.maximum(sizes, scale)), np.inf, errors)
    if modes.error is None:
        return errors
    # The check has measured the leading one's real part, whatever the first order says.
    is_noise = errors > np.maximum(sizes, max(RESOLVED * scale, modes.error))
    errors = np.where(is_noise & ~leads, np.inf, errors)
    return np.where(leads & (is_noise | np.isnan(errors) | (values.imag == 0)), modes.error, errors)


def is_noise(design: Design) -> bool:
    """Whether its value is an abscissa or a radius of which rounding has left nothing."""
    if isinstance(design.evidence, tuple):
        return any(isinstance(part, Design) and is_noise(part) for part in design.evidence)
    return isinstance(design.evidence, Modes) and design.evidence.is_noise


def without_noise(obstacle: Obstacle | None, loops: Sequence[Modes]) -> Obstacle | None:
    """Its eigenvalue is a mode of one of the `loops`."""
    if obstacle and any(np.inf in errors_of(own)[own.values == obstacle.eigenvalue] for own in loops):
        return replace(obstacle, eigenvalue=None)
    return obstacle


def _in_cluster(modes: Modes, i: int, estimate: float) -> float:
    """A first-order estimate e overshoots where it reaches the neighbours, at the distances d₁ ≤ d₂ ≤ ….

    The change of the characteristic polynomial that it stands for moves a root with k close neighbours by
    (e d₁ ⋯ d_k)^(1 / (k + 1)). Equal eigenvalues may be semisimple, so it stays above √ε of their size.
    """
    size = abs(modes.values[i]) or float(np.abs(modes.values).max()) or estimate
    distances = np.sort(np.abs(modes.with_conjugates() - modes.values[i]))[1:].clip(EPS * size)
    logs = np.cumsum(np.log(np.append(estimate, distances[distances < estimate])))
    return max(math.exp((logs / np.arange(1, logs.size + 1)).min()), min(estimate, math.sqrt(EPS) * size))
