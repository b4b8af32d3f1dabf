"""Stabilize COMPleib's large heat-flow plants, and confirm each abscissa by a dense computation.

    LSOPT_DATA=/path/to/data python scripts/benchmark_heat_flow.py [--no-dense]

The best known values are read from $LSOPT_DATA/../reference/compleib-large.csv.
"""

import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command, parser_for, plant_file, reference
from scipy.io import loadmat


def main(dense: bool) -> None:
    print(
        "plant           states   abscissa  of best known  published  solves  seconds   MB  dense differs by"
    )
    for row in (row for name, row in reference("large").items() if name.startswith("HF2D")):
        path = plant_file(row["name"])
        run = command("stabilize", path, "--max-gain", 1000, "--tolerance", 0)
        found, difference = run.answer["abscissa"], ""
        if dense:
            plant = loadmat(path)
            closed = plant["A"] + plant["B"] @ np.array(run.answer["controller"]["D"]) @ plant["C"]
            difference = f"{abs(np.linalg.eigvals(closed).real.max() / found - 1):.0e}"
        quality = f"{found:10.5f} {found / float(row['best_known']):14.1%} {row['thevenet']:>10}"
        cost = f"{run.answer['full_solves']:7} {run.seconds:8.1f} {run.megabytes:4.0f}"
        print(f"{row['name']:15} {row['states']:>6} {quality} {cost}  {difference}", flush=True)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--dense", action=argparse.BooleanOptionalAction, default=True)
    main(parser.parse_args().dense)
