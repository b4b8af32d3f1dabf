"""What `delay-margin` prints."""

import math

from lsopt.model.results import DelayMargin
from lsopt.reporting.plain_text import table
from lsopt.reporting.summary import effort_of

CHECKS = {
    "swept": "the frequency response gives every crossing of the axis, and spectra confirm each window",
    "sampled": "checked spectra at samples of the delay, and at each edge",
    "none": "a spectrum is unchecked or contradicts the crossings, so a window may be missing or wrong",
}


def summarize_delay_margin(margin: DelayMargin) -> str:
    edges = {edge.delay: f"{edge.delay:.9g} (frequency {edge.frequency:.6g})" for edge in margin.edges}
    lines = []
    for start, end in margin.windows:
        far = "any longer delay" if end == math.inf else edges.get(end, f"{end:.9g}, the end of the search")
        lines.append(f"{edges.get(start, '0')} to {far}")
    scope = "all delays" if margin.up_to == math.inf else f"delays up to {margin.up_to:.9g}"
    rows = [
        ("delay", f"{margin.parameter}, now {margin.nominal:.9g}"),
        ("stable from", "\n".join(lines) or "no window was found"),
        ("searched", scope),
    ]
    if margin.margin is not None:
        least = "" if any(math.isclose(end, margin.nominal + margin.margin) for end in edges) else "at least "
        rows.append(
            ("margin", "unlimited" if margin.margin == math.inf else f"{least}{margin.margin:.9g} more")
        )
    elif margin.stable is False:
        rows.append(("margin", "none: the loop is not stable as given"))
    rows.append(("check", f"{margin.check}: {CHECKS[margin.check]}"))
    rows += [("warning", warning) for warning in margin.warnings]
    return table([*rows, ("effort", f"{len(margin.samples)} spectra, {effort_of(margin)}")])
