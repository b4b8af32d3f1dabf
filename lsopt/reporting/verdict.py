"""What may be said of a run, in words. Only a check on the full problem makes a design stable here."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from lsopt.model.objective_table import OBJECTIVES
from lsopt.model.options import RESUMABLE
from lsopt.reporting import digits
from lsopt.reporting.markup import number, typeset
from lsopt.reporting.snapshot import Snapshot, has_plant, has_specs, is_symmetric, objective_of
from lsopt.reporting.wording import CHECKS, VALUE_CHECKS, stuck_mode

STATES = {
    "queued": "The job waits in the queue.",
    "running": "The run goes on. This page shows its last checkpoint, and does not update itself.",
    "failed": "The run failed.",
    "interrupted": "The run was killed, or was stopped before it had a result.",
}
ENDINGS = {
    "converged": "The search converged.",
    "target-reached": "The search reached its target.",
    "infeasible": "The search ended without a feasible design. It is local, so one may still exist.",
    "unbounded": "The value falls without limit.",
    "budget": "A limit on time or evaluations stopped the search before its end.",
    "interrupted": "The search was stopped before its end.",
}


class Headline(NamedTuple):
    tone: str
    """`good`, `doubt` or `bad`."""
    text: str


def is_shown_stable(shot: Snapshot) -> bool:
    return shot.is_confirmed and shot.facts.get("stable") is True and shot.facts.get("check") != "none"


def objective_name(shot: Snapshot) -> str:
    objective = objective_of(shot)
    name = OBJECTIVES[objective].label if objective in OBJECTIVES else objective
    if has_plant(shot) and shot.run.settings.method == "bmi":
        return f"bound on the {name}"
    return name + " with penalty" if has_plant(shot) and shot.problem.structure.gain_penalty else name


def objective_figure(shot: Snapshot, value: float | None) -> str:
    return typeset(digits.like_objective(shot.facts | {"objective": objective_of(shot)}, value, 6))


def is_lost_in_rounding(shot: Snapshot) -> bool:
    """Whether the design's abscissa, or radius, is noise. A loop with no eigenvalue has none either."""
    facts = shot.facts
    has_modes = bool(facts.get("eigenvalues")) or facts.get("check") == "none"
    is_absent = facts.get(digits.leading_name(facts)) is None
    return shot.is_confirmed and not is_symmetric(shot) and is_absent and has_modes


def penalty_remark(shot: Snapshot) -> str:
    if has_plant(shot) and shot.run.settings.margin and not has_specs(shot):
        return " A missed disk margin adds a penalty."
    is_ranked = has_specs(shot) and len({spec.role for spec in shot.problem.specs}) > 1
    return " A missed specification of an earlier class adds a penalty." if is_ranked else ""


def standing_of(spec: Mapping[str, Any]) -> str:
    if spec["role"] == "objective":
        return "objective"
    return "met" if spec["met"] else "missed" if (spec["normalized"] or 0) > 0 else "not shown to be met"


def headline(shot: Snapshot) -> Headline:
    if not shot.is_confirmed:
        return Headline("doubt", "No design yet" if shot.point is None else "Not checked yet")
    tone, text = _optimality(shot) if is_symmetric(shot) else _stability(shot)
    if tone == "good" and (shortfall := _shortfall(shot)):
        tone, text = "doubt", f"{text}, but {shortfall}"
    return Headline(tone, text if shot.status.state == "finished" else f"Best checked so far: {text.lower()}")


def check_sentence(shot: Snapshot) -> str:
    if not shot.is_confirmed:
        unchecked = "This page shows the search's best point, and every figure of it is only an estimate."
        return "The folder holds no point to check." if shot.point is None else unchecked
    check = shot.facts.get("check", "none")
    return f"Check ({check}): {CHECKS[check]}."


def state_sentence(shot: Snapshot) -> str:
    return ENDINGS.get(shot.result.get("status", "")) or STATES.get(shot.status.state, "The run has ended.")


def key_figures(shot: Snapshot) -> list[tuple[str, str, str]]:
    """The name, the value and a remark for each."""
    facts, found = shot.facts, []
    key = digits.leading_name(facts)
    if facts.get("value") is not None and objective_name(shot) != OBJECTIVES[key].label:
        first = _was("first stable design", facts.get("first_value"))
        found.append((objective_name(shot), objective_figure(shot, facts["value"]), first))
    if facts.get(key) is not None or is_lost_in_rounding(shot):
        value, remark = digits.like_leading(facts, facts.get(key), 6), digits.leading_remark(facts, 6)
        found.append((OBJECTIVES[key].label, typeset(value), typeset(remark)))
    if margins := facts.get("margins"):
        found.append(("disk margin", number(margins["disk"], 3), f"±{number(margins['phase'], 3)}° of phase"))
    if required := [own for own in facts.get("specs") or () if own["role"] != "objective"]:
        found.append(("specifications met", f"{sum(own['met'] for own in required)} of {len(required)}", ""))
    if not shot.result and shot.status.value not in (None, facts.get("value")):
        how = "checked since the checkpoint" if shot.status.checked else "an estimate, not checked"
        found.append((f"search's latest {objective_name(shot)}", number(shot.status.value), how))
    return found


def findings(shot: Snapshot) -> list[tuple[str, str]]:
    """What the headline and the key figures leave unsaid."""
    facts, status = shot.facts, shot.status
    how, proof = facts.get("value_check"), facts.get("bmi")
    obstacle, peak, chain = facts.get("obstacle"), facts.get("peak_frequency"), facts.get("chain_abscissa")
    goes_on = status.state == "interrupted" and shot.stored is not None
    warnings = dict.fromkeys([*(shot.stored.warnings if shot.stored else ()), *(facts.get("warnings") or ())])
    rows = [
        ("Error", status.error),
        *(("Checkpoint", fault) for fault in shot.faults),
        *(("Warning", warning) for warning in warnings),
        ("Value known by", how and f"{how}: {VALUE_CHECKS[how]}"),
        ("Peak", peak is not None and f"at the frequency {number(peak)}"),
        ("Proof", proof and f"a verified matrix P, from the {proof['source']}"),
        ("Each plant", ", ".join(objective_figure(shot, own) for own in facts.get("plant_values") or ())),
        ("Horizon", facts.get("horizon") and digits.horizon_remark(facts["horizon"])),
        ("Neutral", chain is not None and f"small changes of the delays put roots at {number(chain)}"),
        ("Multiplicity", " and ".join(map(str, facts.get("multiplicities") or ()))),
        ("Constraint", facts.get("violation") is not None and _violation(facts["violation"])),
        ("Obstacle", obstacle and _obstacle(facts)),
        ("Bound", facts.get("on_bound") and "a variable is on its bound, so a wider one may do better"),
        ("To go on", goes_on and f"lsopt resume {shlex.quote(status.run)}"),
    ]
    return [(name, text) for name, text in rows if text]


def _stability(shot: Snapshot) -> Headline:
    if is_shown_stable(shot):
        return Headline("good", "Stable")
    if shot.facts.get("stable") is False:
        return Headline("bad", "Not stable")
    return Headline("doubt", "Stability is not known")


def _optimality(shot: Snapshot) -> Headline:
    if shot.facts.get("value") is None:
        return Headline("bad", "Not feasible")
    if shot.facts.get("status") == "unbounded":
        return Headline("bad", "Unbounded")
    if shot.facts.get("check", "none") == "none":
        return Headline("doubt", "The value could not be checked")
    return Headline("good", "Feasible" if objective_of(shot) == "cost" else "Value confirmed")


def _shortfall(shot: Snapshot) -> str | None:
    facts, ending = shot.facts, shot.result.get("status")
    if unmet := sum(not own["met"] and own["role"] != "objective" for own in facts.get("specs") or ()):
        return f"{unmet} specification{'s are' if unmet > 1 else ' is'} not met"
    if ending == "infeasible" and facts.get("margin"):
        return f"the disk margin {number(facts['margin'])} is not met"
    if ending == "infeasible":
        return "the problem's constraints are not met"
    if facts.get("target") is not None and ending not in ("target-reached", *RESUMABLE):
        return f"the target {number(facts['target'])} is missed"
    return "its value is not checked" if facts.get("value_check") == "none" else None


def _was(when: str, value: float | None) -> str:
    return "" if value is None else f"{when}: {number(value)}"


def _violation(value: float) -> str:
    return f"the largest eigenvalue of F(x) is {number(value, 3)}"


def _obstacle(facts: Mapping[str, Any]) -> str:
    obstacle = facts["obstacle"]
    mode = digits.obstacle_mode(facts, obstacle["eigenvalue"] and complex(*obstacle["eigenvalue"]), 6)
    return stuck_mode(mode and typeset(mode), obstacle)
