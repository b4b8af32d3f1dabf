"""Compare lsopt's methods with HANSO on the small plants of COMPleib, with gains bounded by 1000.

    LSOPT_DATA=/path/to/data python scripts/benchmark_compleib.py --methods auto slp bfgs --seeds 0 1 2

The plants are read from $LSOPT_DATA/compleib, and HANSO's figures from
$LSOPT_DATA/../reference/compleib-small.csv. Each abscissa is recomputed by NumPy from the final gain.
"""

import argparse
import csv
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from lsopt.methods.registry import METHODS
from lsopt.model.controller import Structure
from lsopt.model.gains import Gains
from lsopt.model.plant import Plant
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.objectives.scaling import gain_scales
from lsopt.search.race import run_race

MAX_GAIN = 1000.0

MARGIN = 0.01
"""The relative difference from HANSO that counts as better or worse."""


class Outcome(NamedTuple):
    abscissa: float
    evaluations: int
    seconds: float


def solve(path: Path, method: str, seed: int) -> Outcome:
    matrices = loadmat(path)
    plant = Plant(matrices["A"], matrices["B"], matrices["C"])
    began = time.perf_counter()
    gains = Gains(Structure(max_gain=MAX_GAIN), plant.inputs, plant.outputs)
    race = run_race(method, DenseAbscissa(plant, gains), gains.space(gain_scales(plant, 0)), seed)
    seconds = time.perf_counter() - began
    closed = plant.A + plant.B @ gains.matrix(race.leaders()[0].x) @ plant.C
    return Outcome(np.linalg.eigvals(closed).real.max(), race.evaluations, seconds)


def summary(label: str, outcomes: list[Outcome], hanso: list[Outcome]) -> str:
    ours, evaluations, seconds = np.array(outcomes).T
    theirs = np.array(hanso)[:, 0]
    margin = MARGIN * np.abs(theirs)
    counts = (ours < 0, ours < theirs - margin, ours > theirs + margin, evaluations, seconds)
    return f"{label:<16}" + "".join(f"{count.sum():>13,.0f}" for count in counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--plants", nargs="+", metavar="NAME", help="all of them by default")
    parser.add_argument("--each", action="store_true", help="print a line for each plant")
    options = parser.parse_args()
    if "LSOPT_DATA" not in os.environ:
        parser.error("set LSOPT_DATA to the folder that holds compleib/")
    data = Path(os.environ["LSOPT_DATA"]).resolve()
    table = data.parent / "reference" / "compleib-small.csv"
    if not table.is_file():
        parser.error(f"{table} does not exist")
    rows = {row["name"]: row for row in csv.DictReader(table.read_text().splitlines())}
    names = options.plants or list(rows)
    if unknown := [name for name in names if name not in rows]:
        parser.error(f"{table} does not list {', '.join(unknown)}")

    hanso = [
        Outcome(float(rows[name]["hanso"]), int(rows[name]["hanso_evaluations"]), np.nan) for name in names
    ]
    titles = ("stabilized", "better", "worse", "evaluations", "seconds")
    print(f"{'':<16}" + "".join(f"{title:>13}" for title in titles))
    print(summary("HANSO", hanso, hanso).removesuffix("nan").rstrip())
    for method in options.methods:
        for seed in options.seeds:
            outcomes = []
            for name, theirs in zip(names, hanso, strict=True):
                outcomes.append(ours := solve(data / "compleib" / f"{name}.mat", method, seed))
                if options.each:
                    print(
                        f"  {name:<10}{ours.abscissa:>13.6g}   HANSO{theirs.abscissa:>13.6g}"
                        f"{ours.evaluations:>25,}{ours.seconds:>13.2f}"
                    )
            print(summary(f"{method}, seed {seed}", outcomes, hanso), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
