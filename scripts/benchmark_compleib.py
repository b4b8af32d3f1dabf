"""Compare lsopt's methods with HANSO on the small plants of COMPleib, with gains bounded by 1000.

    LSOPT_DATA=/path/to/data python scripts/benchmark_compleib.py --methods auto slp --seeds 0 1 2 --jobs 2

The plants are read from $LSOPT_DATA/compleib, and HANSO's figures from
$LSOPT_DATA/../reference/compleib-small.csv. Each run is one call of lsopt.stabilize with tolerance=0, on one
thread, and each abscissa is recomputed by NumPy from the gain that it returns. Seconds are summed over runs.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import parser_for, plant_file, reference
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

import lsopt
from lsopt.methods.registry import METHODS

MAX_GAIN = 1000.0

MARGIN = 0.01
"""The relative difference from HANSO that counts as better or worse."""

LABEL, COLUMN = 28, 13


class Outcome(NamedTuple):
    abscissa: float
    evaluations: int
    seconds: float


def solve(path: Path, method: str, seed: int) -> Outcome:
    A, B, C = map(loadmat(path).get, "ABC")
    plant = lsopt.Plant(A, B, C)
    with threadpool_limits(1):
        began = time.perf_counter()
        result = lsopt.stabilize(plant, max_gain=MAX_GAIN, method=method, seed=seed, tolerance=0)
        seconds = time.perf_counter() - began
    if result.controller is None or result.status == "interrupted":
        raise KeyboardInterrupt  # lsopt has caught the signal, but a run cut short must not be counted.
    closed = plant.A + plant.B @ result.controller.D @ plant.C
    return Outcome(np.linalg.eigvals(closed).real.max(), result.evaluations, seconds)


def summary(label: str, outcomes: list[Outcome], hanso: list[Outcome]) -> str:
    ours, evaluations, seconds = np.array(outcomes).T
    theirs = np.array(hanso)[:, 0]
    margin = MARGIN * np.abs(theirs)
    counts = (ours < 0, ours < theirs - margin, ours > theirs + margin, evaluations)
    cells = "".join(f"{count.sum():>{COLUMN},.0f}" for count in counts)
    return f"{label:<{LABEL}}{cells}" + ("" if np.isnan(seconds).any() else f"{seconds.sum():>{COLUMN}.1f}")


def compare(hanso: dict[str, Outcome], options: argparse.Namespace) -> None:
    paths, theirs = [plant_file(name) for name in hanso], list(hanso.values())
    titles = ("stabilized", "better", "worse", "evaluations", "seconds")
    print(f"{f'{len(paths)} plants':<{LABEL}}" + "".join(f"{title:>{COLUMN}}" for title in titles))
    print(summary("HANSO", theirs, theirs), flush=True)
    with ProcessPoolExecutor(options.jobs) as pool:
        for method in options.methods:
            for seed in options.seeds:
                outcomes = []
                runs = pool.map(partial(solve, method=method, seed=seed), paths)
                for name, ours in zip(hanso, runs, strict=True):
                    outcomes.append(ours)
                    if options.each:
                        values = f"  {name:<12}{ours.abscissa:>14.6g}   HANSO{hanso[name].abscissa:>14.6g}"
                        print(f"{values}{ours.evaluations:>30,}{ours.seconds:>{COLUMN}.2f}", flush=True)
                print(summary(f"{method}, seed {seed}", outcomes, theirs), flush=True)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "bmi"], default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--plants", nargs="+", metavar="NAME", help="all of them by default")
    parser.add_argument(
        "--every", type=int, default=1, metavar="N", help="take every Nth plant, from the first"
    )
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="solve N plants at a time")
    parser.add_argument("--each", action="store_true", help="print a line for each plant")
    options = parser.parse_args()
    if min(options.every, options.jobs) < 1 or min(options.seeds) < 0:
        parser.error("--every and --jobs must be positive, and --seeds not negative")
    hanso = {
        name: Outcome(float(row["hanso"]), int(row["hanso_evaluations"]), np.nan)
        for name, row in reference("small").items()
    }
    names = options.plants or list(hanso)
    if unknown := [name for name in names if name not in hanso]:
        parser.error(f"HANSO's table does not list {', '.join(unknown)}")
    compare({name: hanso[name] for name in names[:: options.every]}, options)


if __name__ == "__main__":
    main()
