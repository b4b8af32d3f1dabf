"""SIGKILL runs at random moments, resume them until they end, and compare them with unbroken runs.

Each job is the command, in a fork of this process, which spares one rank the loading of its libraries.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # A fork would lose the threads.

import json
import math
import multiprocessing
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from measuring import parser_for

from lsopt.cli import commands  # noqa: F401
from lsopt.cli.main import main as lsopt
from lsopt.model.errors import InputError
from lsopt.model.options import DONE
from lsopt.store import journal
from lsopt.store.claim import Claim
from lsopt.store.folder import RunFolder

RUNS = {
    "sparse": "heat2d:grid=23 --starts 1 --backend scipy",
    "delay": "third-order --starts 2",
    "norm": "heat2d:grid=4 --starts 1 --objective hinf",
    "bmi": "heat2d:grid=4 --starts 1 --method bmi",
    "tolerance": "heat2d:grid=4 --starts 1 --tolerance 0.2",
    "margin": "heat2d:grid=4 --starts 1 --margin 0.3",
}
COLUMNS = (
    "runs",
    "lost",
    "kills",
    "on two ranks",
    "in a write",
    "in an eigensolve",
    "in the tolerance stage",
)
TOLERANCE, PATIENCE = 1e-8, 600.0
CHECKPOINTS = 15
"""About so many are written in the time of an unbroken run."""
MOST_KILLS = 100


class LostError(Exception):
    pass


def _command(arguments: list[str], log: Path) -> None:
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    sys.exit(lsopt(arguments))


def wait_for(condition: Callable[[], object], seconds: float, pause: float = 0.01) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(pause)


def job(kind: str, run: RunFolder, ranks: int, interval: float, delay: float, dice: random.Random) -> bool:
    """Begin or resume a run, and kill it `delay` seconds after it has the folder. Whether it ended before.

    The kill strikes the command or its first rank. One in five waits for a checkpoint to be under way.
    """
    start = ["resume"] if run.holds_run() else ["stabilize", *RUNS[kind].split(), "--out"]
    arguments = [*start, str(run.path), f"--ranks={ranks}", f"--checkpoint-every={interval}"]
    claim, log = Claim(run.path / "lock", run.progress), run.path.with_suffix(".log")
    process = multiprocessing.get_context("fork").Process(target=_command, args=(arguments, log))
    before, torn = claim.owner(), written_at(run)
    process.start()
    wait_for(lambda: claim.owner() not in (None, before) or not process.is_alive(), PATIENCE)
    process.join(delay)
    if dice.random() < 0.2:
        wait_for(lambda: written_at(run) > torn or not process.is_alive(), delay, 0.001)
    if process.is_alive():
        owner = claim.owner()
        with suppress(ProcessLookupError):
            os.kill(
                process.pid if owner in (None, before) or dice.random() < 0.5 else owner.pid, signal.SIGKILL
            )
        process.join(PATIENCE)
        wait_for(lambda: not run.is_live(), PATIENCE)
    elif process.exitcode != DONE:
        raise LostError(f"exit code {process.exitcode} after {log.read_text()[-2000:]}")
    return process.exitcode == DONE


def written_at(run: RunFolder) -> int:
    """The time of the checkpoint that is being written, or was torn; 0 if there is none."""
    with suppress(FileNotFoundError):
        return (run.path / "checkpoint.h5.tmp").stat().st_mtime_ns
    return 0


def outcome(run: RunFolder) -> tuple[tuple[str, str], np.ndarray]:
    result = json.loads(run.result.read_text())
    return (result["status"], result["check"]), np.array([result["value"], *result["x"]])


def torment(
    kind: str,
    run: RunFolder,
    seconds: float,
    most: int,
    share: float,
    dice: random.Random,
    counts: Counter[str],
) -> None:
    """Kill a run that takes so many `seconds` at `most` so often. This `share` of its jobs has two ranks."""
    interval = seconds / CHECKPOINTS
    span = least = 2 * seconds / min(most, CHECKPOINTS)
    evaluations, saved_at = 0, 0
    for _ in range(most):
        ranks, torn = 1 + (dice.random() < share), written_at(run)
        if job(kind, run, ranks, interval, dice.uniform(0, span), dice):
            return
        counts.update({"kills": 1, "on two ranks": ranks - 1, "in a write": int(written_at(run) > torn)})
        path, stored, faults = journal.newest_checkpoint(run, InputError)
        if faults or (stored.search.evaluations if stored else 0) < evaluations:
            raise LostError(faults or "the checkpoint has gone back")
        if stored is not None:
            with h5py.File(path) as file:
                counts["in an eigensolve"] += "steps" in file
            counts["in the tolerance stage"] += (
                stored.search.retreat is not None and not stored.search.outcome
            )
            has_saved, saved_at = path.stat().st_mtime_ns > saved_at, path.stat().st_mtime_ns
            span, evaluations = max(span * (0.7 if has_saved else 1.4), least), stored.search.evaluations
    if not job(kind, run, 1, PATIENCE, PATIENCE, dice):
        raise LostError("it does not end")


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--two-ranks", type=float, default=0.5, help="the share of the jobs that have two")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=RUNS, nargs="+", default=list(RUNS))
    options = parser.parse_args()
    dice, counts = random.Random(options.seed), {kind: Counter[str]() for kind in options.only}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(OMPI_MCA_btl_vader_backing_directory=scratch)  # Killed ranks leave files there.
        seconds: dict[str, float] = {}
        for number in range(10 * options.kills):
            if not (left := options.kills - sum(own["kills"] for own in counts.values())):
                break
            kind = min(counts, key=lambda kind: counts[kind]["kills"])
            unbroken, run = RunFolder(Path(scratch, kind)), RunFolder(Path(scratch, str(number)))
            if kind not in seconds:
                job(kind, unbroken, 1, PATIENCE, PATIENCE, dice)
                seconds[kind] = json.loads(unbroken.result.read_text())["seconds"]
            most = min(left, MOST_KILLS, math.ceil(options.kills / len(counts)))
            counts[kind]["runs"] += 1
            try:
                torment(kind, run, seconds[kind], most, options.two_ranks, dice, counts[kind])
                (words, found), (expected_words, expected) = outcome(run), outcome(unbroken)
                if words != expected_words or not np.allclose(found, expected, TOLERANCE, 0):
                    raise LostError(
                        f"it ended {words} at {found}, and unbroken {expected_words} at {expected}"
                    )
            except LostError as error:
                counts[kind]["lost"] += 1
                print(f"Run {number} ({kind}) is lost: {error}", file=sys.stderr)
            print(kind, dict(counts[kind]), file=sys.stderr, flush=True)
    total = sum(counts.values(), Counter[str]())
    rows = [(kind, *(str(own[name]) for name in COLUMNS)) for kind, own in (counts | {"all": total}).items()]
    for kind, *cells in [("", *COLUMNS), *rows]:
        print(f"{kind:<10}", *(cell.rjust(len(name) + 1) for cell, name in zip(cells, COLUMNS, strict=True)))
    print(f"{total['kills']} kills lost {total['lost']} runs")
    return int(total["lost"] > 0 or total["kills"] < options.kills)


if __name__ == "__main__":
    sys.exit(main())
