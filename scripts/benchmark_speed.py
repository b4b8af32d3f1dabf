"""Time whole default commands beside the unit and a baseline. Run it with the project's Python, alone.

    benchmark_speed.py convdiff2d:grid=100 convdiff2d:grid=316
    benchmark_speed.py convdiff2d:grid=200 --baseline 2
    benchmark_speed.py convdiff2d:grid=500 --only slepc ranks group

The unit is one SuperLU factorization plus one shift-invert ARPACK run for 10 eigenvalues of the same A.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import Run, command, parser_for, unit_seconds, watched

from lsopt.formats.source import load_problem
from lsopt.search.multistart import DEFAULT_STARTS

VARIANTS = {
    "slepc": ("lsopt on SLEPc", ("--backend", "slepc")),
    "scipy": ("lsopt on SciPy", ("--backend", "scipy")),
    "ranks": ("lsopt --ranks 2", ("--ranks", "2")),
    "group": ("lsopt --ranks 2 --group-size 2", ("--ranks", "2", "--group-size", "2")),
}


def show(label: str, run: Run, unit: float, scale: float = 1.0) -> None:
    seconds, answer = scale * run.seconds, run.answer
    figures = (
        f"{seconds:9.2f} {seconds / unit:8.1f} {run.megabytes:8.0f} {scale * answer['full_solves']:7.0f}"
    )
    print(f"  {label:34}{figures}  {answer['abscissa']:.7g} ({answer['check']})", flush=True)


def compare(name: str, variants: list[str], baseline: int, dense: bool) -> None:
    problem = Path(name) if Path(name).is_file() else name
    plant = load_problem(problem)[0].plant
    print(f"{Path(name).name}, {plant.states:,} states")
    print(f"  {'':34}{'seconds':>9} {'units':>8} {'MB/rank':>8} {'solves':>7}  abscissa")
    unit = unit_seconds(plant.A, plant.E)
    print(f"  {'the unit':34}{unit:9.2f}", flush=True)
    if dense:
        A, began = plant.A.toarray(), time.perf_counter()
        np.linalg.eigvals(A)
        print(f"  {'dense eigvals':34}{time.perf_counter() - began:9.2f}")
    for variant in variants:
        label, options = VARIANTS[variant]
        show(label, command("stabilize", problem, *options), unit)
    if baseline:
        run = watched(sys.executable, Path(__file__).with_name("baseline.py"), name, baseline)
        show(f"baseline, {baseline} starts scaled to {DEFAULT_STARTS}", run, unit, DEFAULT_STARTS / baseline)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("problems", nargs="+", help="gallery names or files")
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=["slepc", "scipy"])
    parser.add_argument(
        "--baseline", type=int, default=0, metavar="STARTS", help="time the baseline on so many"
    )
    parser.add_argument("--dense", action="store_true", help="time numpy.linalg.eigvals too")
    arguments = parser.parse_args()
    for name in arguments.problems:
        compare(name, arguments.only, arguments.baseline, arguments.dense)
