"""Stabilize COMPleib's large heat-flow plants, and confirm each abscissa by a dense computation.

    LSOPT_DATA=/path/to/data python scripts/benchmark_heat_flow.py [--no-dense]

The best known values are read from $LSOPT_DATA/../reference/compleib-large.csv.
"""

import argparse
import csv
import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command
from scipy.io import loadmat


def main(data: Path, dense: bool) -> None:
    print(
        "plant           states   abscissa  of best known  published  solves  seconds   MB  dense differs by"
    )
    with (data.parent / "reference" / "compleib-large.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["name"].startswith("HF2D")]
    for row in rows:
        path = data / "compleib" / f"{row['name']}.mat"
        run = command("stabilize", path, "--max-gain", 1000)
        found, difference = run.answer["abscissa"], ""
        if dense:
            plant = loadmat(path)
            closed = plant["A"] + plant["B"] @ np.array(run.answer["controller"]["D"]) @ plant["C"]
            difference = f"{abs(np.linalg.eigvals(closed).real.max() / found - 1):.0e}"
        quality = f"{found:10.5f} {found / float(row['best_known']):14.1%} {row['thevenet']:>10}"
        cost = f"{run.answer['full_solves']:7} {run.seconds:8.1f} {run.megabytes:4.0f}"
        print(f"{row['name']:15} {row['states']:>6} {quality} {cost}  {difference}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dense", action=argparse.BooleanOptionalAction, default=True)
    main(Path(os.environ["LSOPT_DATA"]).resolve(), parser.parse_args().dense)
