"""Each numerical command: call the API, print the answer, and choose the exit code."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from lsopt import api, problems
from lsopt.cli.output import Answer, Command
from lsopt.formats.result_file import as_json
from lsopt.model.options import DONE, FORMAT_VERSION, NOT_MET, RESUMABLE, STOPPED
from lsopt.model.results import DelayMargin, Evaluation, Result, Spectrum
from lsopt.parallel import rank
from lsopt.parallel.layout import all_ranks
from lsopt.reporting.delay_summary import summarize_delay_margin
from lsopt.reporting.plain_text import table
from lsopt.reporting.summary import summarize_evaluation, summarize_result, summarize_spectrum
from lsopt.store.folder import RunFolder


def _search(
    verb: Callable[..., Result], problem: str, comm: Any, out: str | None = None, **options: Any
) -> Answer:
    if out is not None:
        _name_run(out)
        return _design(verb(problem, comm=comm, out=out, progress=True, **options), options)
    with all_ranks(comm) as ranks:
        folder = Path(ranks.decide(lambda: str(RunFolder.numbered(problem).path)))
    try:
        return _search(verb, problem, comm, str(folder), **options)
    finally:
        with suppress(OSError):  # These are empty, and so go, only if the input was refused.
            folder.rmdir()
            folder.parent.rmdir()


def _resume(run: str, **options: Any) -> Answer:
    _name_run(run)
    return _design(api.resume(run, progress=True, **options), options)


def _name_run(folder: str) -> None:
    """If a rank is lost, the lsopt that started it says how to go on."""
    if rank.is_first():
        rank.tell(run=folder)


def _design(result: Result, options: dict[str, Any]) -> Answer:
    _mention_fallback(result, options)
    has_value = result.check != "none" and result.value is not None
    sound = has_value if result.controller is None else result.stable
    met = (
        sound
        and all(own.met or own.role == "objective" for own in result.specs or ())
        and result.status not in ("infeasible", "unbounded")
        and (result.target is None or result.status == "target-reached")
    )
    code = STOPPED if result.status in RESUMABLE else DONE if met else NOT_MET
    return as_json(result), summarize_result(result), code


def _spectrum(problem: str, **options: Any) -> Answer:
    spectrum = api.spectrum(problem, **options)
    _mention_fallback(spectrum, options)
    return as_json(spectrum), summarize_spectrum(spectrum), DONE


def _delay_margin(problem: str, **options: Any) -> Answer:
    margin = api.delay_margin(problem, **options)
    _mention_fallback(margin, options)
    return as_json(margin), summarize_delay_margin(margin), DONE


def _evaluate(problem: str, **options: Any) -> Answer:
    evaluation = api.evaluate(problem, **options)
    _mention_fallback(evaluation, options)
    return as_json(evaluation), summarize_evaluation(evaluation), DONE


def _export(run: str, file: str, **options: Any) -> Answer:
    api.export(run, file, **options)
    text = f"Wrote {file}. The feedback is positive: u = C z + D y."
    return {"format_version": FORMAT_VERSION, "file": file}, text, DONE


def _report(run: str) -> Answer:
    path = str(api.report(run))
    return {"format_version": FORMAT_VERSION, "report": path}, f"Wrote {path}", DONE


def _mention_fallback(answer: Evaluation | Spectrum | DelayMargin, options: dict[str, Any]) -> None:
    if answer.backend == "scipy" and options.get("backend") != "scipy" and rank.is_first():
        print("lsopt: this ran on SciPy, not SLEPc; `lsopt doctor` says what is installed", file=sys.stderr)


def _problems() -> Answer:
    entries, rows = [], []
    for entry in problems.catalog():
        entries.append({"name": entry.name, "summary": entry.summary, "parameters": dict(entry.parameters)})
        sizes = ",".join(f"{name}={value}" for name, value in entry.parameters.items())
        rows.append((f"{entry.name}:{sizes}" if sizes else entry.name, entry.summary))
    return {"problems": entries}, table(rows), DONE


def _doctor() -> Answer:
    from lsopt.cluster.doctor import doctor

    found = doctor()
    rows = [(name, text or "not found") for name, text in vars(found).items() if name != "advice"]
    return as_json(found), table([*rows, ("to fix", "\n".join(found.advice) or "nothing")]), DONE


COMMANDS: dict[str, Command] = {
    "stabilize": partial(_search, api.stabilize),
    "solve": partial(_search, api.solve),
    "resume": _resume,
    "spectrum": _spectrum,
    "delay-margin": _delay_margin,
    "evaluate": _evaluate,
    "export": _export,
    "report": _report,
    "problems": _problems,
    "doctor": _doctor,
}
