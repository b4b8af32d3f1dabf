"""Progress on standard error: one line that updates on a terminal, and now and then a new line in a log."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lsopt.search.driver import Watcher

LOG_SECONDS = 10.0


@contextmanager
def watching(enabled: bool) -> Iterator[Watcher | None]:
    if not enabled:
        yield None
    elif sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(bar_format="[{elapsed}] {desc}", leave=False, dynamic_ncols=True) as line:
            yield lambda activity, progress: line.set_description_str(_describe(activity, progress))
    else:
        yield _Log()


class _Log:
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
