"""Progress and the log, on standard error. On a terminal, progress is one line that updates."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lsopt.parallel.team import Team
from lsopt.search.driver import Watcher

LOG_SECONDS = 10.0
"""In a file, progress gets a new line when the activity changes, and otherwise after so long."""


@contextmanager
def logged(verbose: bool, ranks: Team) -> Iterator[None]:
    """Show the log if `verbose`, and leave the logger as it was.

    All ranks take the same decisions, so the first speaks for them. Others log only work marked `own`.
    """

    def is_news(record: logging.LogRecord) -> bool:
        record.rank = ranks.everyone.rank
        return ranks.leads or hasattr(record, "own")

    log, handler = logging.getLogger("lsopt"), _AboveProgress(logging.INFO)
    who = " rank %(rank)d" if ranks.ranks > 1 else ""
    handler.setFormatter(logging.Formatter(f"[%(asctime)s{who}] %(message)s\n", "%H:%M:%S"))
    with ExitStack() as undo:
        log.addFilter(is_news)
        undo.callback(log.removeFilter, is_news)
        if verbose:
            undo.callback(log.setLevel, log.level)
            log.setLevel(min(log.getEffectiveLevel() or logging.INFO, logging.INFO))
            log.addHandler(handler)
            undo.callback(log.removeHandler, handler)
        yield


class _AboveProgress(logging.Handler):
    """Writes each line in one piece, so that those of several ranks do not mix."""

    def emit(self, record: logging.LogRecord) -> None:
        if sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.write(self.format(record), sys.stderr, end="")
        else:
            print(self.format(record), end="", file=sys.stderr, flush=True)


@contextmanager
def watching(enabled: bool) -> Iterator[Watcher | None]:
    if not enabled:
        yield None
    elif sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(bar_format="[{elapsed}] {desc}", leave=False, dynamic_ncols=True) as line:
            yield lambda activity, progress: line.set_description_str(_describe(activity, progress))
    else:
        yield _Lines()


class _Lines:
    def __init__(self) -> None:
        self.activity, self.printed_at = "", -math.inf

    def __call__(self, activity: str, progress: dict[str, Any]) -> None:
        if activity != self.activity or time.monotonic() > self.printed_at + LOG_SECONDS:
            self.activity, self.printed_at = activity, time.monotonic()
            print(
                f"[{progress['seconds']:6.1f} s] {_describe(activity, progress)}", file=sys.stderr, flush=True
            )


def _describe(activity: str, progress: dict[str, Any]) -> str:
    if progress["value"] is None:
        return activity
    quality = "checked" if progress["checked"] else "not yet checked"
    return f"{activity}: best {progress['value']:.6g} ({quality}), {progress['evaluations']:,} evaluations"
