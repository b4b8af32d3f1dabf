"""The eigenvalues before and after the design."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from lsopt.model.matrices import Array
from lsopt.model.problem import is_discrete
from lsopt.reporting import models
from lsopt.reporting.canvas import BAD_FILL, BLUE, GREY, ORANGE, RED, Drawn, Plot, attempt, new_axes
from lsopt.reporting.snapshot import Snapshot, has_plant, is_symmetric
from lsopt.reporting.spectra import EXTENTS, LEADING, Known, after_design, before_design


def eigenvalue_plots(shot: Snapshot) -> Iterator[Plot]:
    if is_symmetric(shot):
        yield attempt("eigenvalues", _by_rank, shot)
        return
    whole = attempt("eigenvalues", _in_the_plane, shot, None)
    yield whole
    if whole.figure is not None:
        yield attempt("leading eigenvalues", _in_the_plane, shot, LEADING)


def _in_the_plane(shot: Snapshot, count: int | None) -> Drawn:
    before, after = before_design(shot), [] if shot.point is None else after_design(shot)
    first, second = ("open loop", "closed loop") if has_plant(shot) else ("at the start", "at the design")
    second += "" if shot.is_confirmed else " (not checked)"
    axes, discrete = new_axes("real part", "imaginary part"), is_discrete(shot.problem)
    opened, closed = _with_conjugates(before), _with_conjugates(after)
    axes.plot(opened.real, opened.imag, "o", mfc="none", color=ORANGE, label=first)
    if after:
        axes.plot(closed.real, closed.imag, "x", mew=1.5, color=BLUE, label=second)
    near = _close_view(_with_conjugates(after or before, count), opened, discrete) if count else None
    if discrete:
        _frame_circle(axes, np.append(opened, closed) if near is None else near, whole=near is None)
    else:
        _frame_half_plane(axes, np.append(opened, closed) if near is None else near)
    if (chain := shot.facts.get("chain_abscissa")) is not None:
        axes.axvline(chain, color=BLUE, ls=":", lw=1, label="chains of roots")
    axes.legend()
    if count:
        unstable = "outside the unit circle" if discrete else "right of the axis"
        return axes, f"A close view of those that decide stability. The shaded side, {unstable}, is unstable."
    pairs = ((first, before), (second, after))
    return axes, " ".join(f"{name.capitalize()}: {_extent(known)}." for name, known in pairs if known)


def _close_view(leading: Array, opened: Array, discrete: bool) -> Array:
    """The leading ones that are no more than ten times as far from the boundary as the first few."""
    decay = np.abs(np.abs(leading) - 1 if discrete else leading.real)
    near = leading[decay <= 10 * np.sort(decay)[:3].max(initial=0)]
    unstable = opened[np.abs(opened) >= 1 if discrete else opened.real >= 0]
    return np.append(near, unstable)


def _extent(each: Sequence[Known]) -> str:
    return max((known.extent for known in each), key=EXTENTS.index)


def _with_conjugates(each: Sequence[Known], count: int | None = None) -> Array:
    upper = np.concatenate([np.empty(0, complex), *(known.values[:count] for known in each)])
    return np.append(upper, upper[upper.imag > 0].conj())


def _frame_half_plane(axes: Axes, values: Array) -> None:
    left, right = values.real.min(initial=0), values.real.max(initial=0)
    margin = 0.08 * ((right - left) or 1.0)
    height = 1.15 * max(values.imag.max(initial=0), margin)
    axes.axvspan(0, right + margin, color=BAD_FILL, zorder=0)
    axes.axvline(0, color=RED, lw=0.8, zorder=1)
    axes.set(xlim=(left - margin, right + margin), ylim=(-height, height))


def _frame_circle(axes: Axes, values: Array, *, whole: bool) -> None:
    axes.set_facecolor(BAD_FILL)
    axes.add_artist(Circle((0, 0), 1, facecolor="white", edgecolor=RED, lw=0.8, zorder=0))
    points = np.append(values, [1, -1, 1j, -1j] if whole else np.exp(1j * np.angle(values[:1])))
    centre = (points.real.max() + points.real.min()) / 2
    height = 1.15 * max(np.abs(points.imag).max(), np.ptp(points.real) / 3) or 1.0
    axes.set(xlim=(centre - 1.5 * height, centre + 1.5 * height), ylim=(-height, height), aspect="equal")


def _by_rank(shot: Snapshot) -> Drawn:
    objective = shot.run.settings.objective
    kind = "singular value" if objective == "max-singular-value" else "eigenvalue"
    axes = new_axes("number, from the largest", kind)
    for x, name, style in (
        (shot.problem.start, "at the start", {"marker": "o", "mfc": "none", "color": ORANGE}),
        (shot.x, "at the design", {"marker": "x", "mew": 1.5, "color": BLUE}),
    ):
        values = models.symmetric_values(shot, x)
        axes.plot(
            1 + np.arange(values.size), values, ls="", ms=6 if values.size < 60 else 3, label=name, **style
        )
    axes.axhline(0 if objective == "cost" else values[0], color=GREY, ls="--", lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    remark = "None may lie above the dashed line at zero." if objective == "cost" else ""
    return axes, f"Every {kind} of F(x). {remark}"
