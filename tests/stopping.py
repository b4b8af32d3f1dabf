"""Stop a run after every so many solves, and resume it until it ends."""

import signal
from unittest import mock

from lsopt import resume, stabilize
from lsopt.eigen import memo
from lsopt.eigen.pencil import Shifted


def counted(call, limit=None):
    """The result of `call` and its number of solves, all of which count as dear. One of them signals."""
    solve, count = Shifted._solve, 0

    def counting(*arguments):
        nonlocal count
        count += 1
        if count == limit:
            signal.raise_signal(signal.SIGUSR1)
        return solve(*arguments)

    with mock.patch.object(Shifted, "_solve", counting), mock.patch.multiple(memo, DEAR=0, PAUSE_SECONDS=0):
        return call(), count


def in_short_jobs(problem, run, limit, places=({},), **options):
    """The result, and the solves of each job. The jobs take the options in `places` in turn."""
    result, count = counted(lambda: stabilize(problem, out=run, **options, **places[0]), limit)
    counts = [count]
    while result.status == "interrupted" and len(counts) < 100:
        result, count = counted(lambda: resume(run, **places[len(counts) % len(places)]), limit)
        counts.append(count)
    return result, counts
