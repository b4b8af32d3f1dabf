"""SIGKILL runs at random moments, resume them, and compare their values with those of unbroken runs."""

import argparse
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

LSOPT = (sys.executable, "-P", "-m", "lsopt")
PLANTS = {"small": ("heat2d:grid=4", "--starts", "3"), "sparse": ("heat2d:grid=20", "--starts", "2")}
INTERVAL = 0.1
TOLERANCE = 1e-8
ATTEMPTS = 10
PATIENCE = 200.0


@dataclass(frozen=True)
class Kill:
    age: float
    """Seconds from the last checkpoint to the kill."""
    during_write: bool


def finish(*arguments: str | Path) -> dict:
    """Run lsopt to its end; the answer is empty if it fails."""
    done = subprocess.run([*LSOPT, *arguments, "--json"], capture_output=True, text=True, timeout=PATIENCE)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
    return {} if done.returncode else json.loads(done.stdout)


def kill(plant: str, ranks: int, run: Path, delay: float, during_write: bool) -> Kill | None:
    """Kill a new run `delay` seconds after its first checkpoint. None if it was over by then."""
    checkpoint, temporary = run / "checkpoint.h5", run / "checkpoint.h5.tmp"
    options = ("--out", str(run), "--ranks", str(ranks), "--checkpoint-every", str(INTERVAL))
    command = [*LSOPT, "stabilize", *PLANTS[plant], *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:

        def wait_for(condition: Callable[[], bool]) -> None:
            deadline = time.monotonic() + PATIENCE
            while not condition() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.001)

        wait_for(checkpoint.exists)
        time.sleep(delay)
        if during_write:
            wait_for(temporary.exists)
        process.kill()
        killed_at = time.time()
    if (run / "result.json").exists():
        return None
    return Kill(max(killed_at - checkpoint.stat().st_mtime, 0.0), temporary.exists())


def trial(plant: str, ranks: int, unbroken: dict, dice: random.Random, folder: Path) -> tuple[Kill, float]:
    """One kill, and the relative error of the resumed run."""
    for attempt in range(ATTEMPTS):
        run, delay = folder / str(attempt), dice.uniform(0, unbroken["seconds"] / 2**attempt)
        if killed := kill(plant, ranks, run, delay, during_write=dice.random() < 1 / 3):
            result = finish("resume", run, "--ranks", str(dice.choice((1, 2))), "--checkpoint-every", "30")
            return killed, abs(result.get("value", float("inf")) / unbroken["value"] - 1)
    raise SystemExit(f"{plant} ended {ATTEMPTS} times before it could be killed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=PLANTS)
    options = parser.parse_args()
    dice, plants = random.Random(options.seed), [options.only] if options.only else list(PLANTS)
    trials: dict[tuple[str, int], list[tuple[Kill, float]]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(OMPI_MCA_btl_vader_backing_directory=scratch)  # Killed ranks leave files there.
        unbroken = {
            plant: finish("stabilize", *PLANTS[plant], "--out", Path(scratch, plant)) for plant in plants
        }
        cases = itertools.cycle(itertools.product(plants, (1, 2)))
        for number, (plant, ranks) in enumerate(itertools.islice(cases, options.kills)):
            outcome = trial(plant, ranks, unbroken[plant], dice, Path(scratch, str(number)))
            trials.setdefault((plant, ranks), []).append(outcome)

    print(f"Age of the last checkpoint at the kill, with one every {INTERVAL} s")
    print("plant   ranks  kills  in a write  median age  largest age  largest error")
    for (plant, ranks), outcomes in trials.items():
        ages = sorted(killed.age for killed, _ in outcomes)
        print(
            f"{plant:<8}{ranks:>5}{len(ages):>7}{sum(killed.during_write for killed, _ in outcomes):>12}"
            f"{ages[len(ages) // 2]:>10.2f} s{ages[-1]:>11.2f} s{max(error for _, error in outcomes):>15.1e}"
        )
    good = sum(error <= TOLERANCE for outcomes in trials.values() for _, error in outcomes)
    print(
        f"{good} of {options.kills} killed runs resumed, and ended within {TOLERANCE:g} of the unbroken value"
    )
    return int(good < options.kills)


if __name__ == "__main__":
    sys.exit(main())
