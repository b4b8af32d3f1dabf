"""Design for a disk margin, and confirm it by a sweep of the full plant that shares no code with lsopt.

    LSOPT_DATA=/path/to/data benchmark_margins.py                HE1, AC7, REA1 and third-order
    benchmark_margins.py reactor.mat convdiff2d:grid=316         matrix files and gallery names
    benchmark_margins.py --cost HE1 reactor.mat                  what stating the margins adds to a design

The sweep solves with SciPy's `splu`, takes μ from SLICOT's AB13MD, and refines its highest peaks.
"""

import os
import time
from pathlib import Path
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command, complex_unit_seconds, parser_for, plant_file
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from slycot import ab13md

import lsopt
from lsopt.formats.source import load_problem
from lsopt.run import execution


def swept_margin(plant: lsopt.Plant, K: np.ndarray, around: float, per_decade: int) -> float:
    """Of a static gain, on a plant whose only delays are at its inputs, within 1000 times `around`."""
    A, ones = sparse.csc_array(plant.A), np.ones(plant.inputs, int)
    E = sparse.csc_array(sparse.eye_array(plant.states) if plant.E is None else plant.E)

    def margin(logarithm: float) -> float:
        s = 1j * 10**logarithm
        G = plant.C @ splu(sparse.csc_array(s * E - A), "MMD_AT_PLUS_A").solve(plant.B + 0j) + plant.D
        G = G if plant.input_delay is None else G * np.exp(-s * plant.input_delay)
        return 1 / ab13md(np.linalg.inv(np.diag(ones) - K @ G) - np.diag(ones) / 2, ones, 2 * ones)[0]

    grid = np.log10(around) + np.linspace(-3, 3, 6 * per_decade + 1)
    margins = np.array([margin(point) for point in grid])
    dips = [
        i for i in range(1, grid.size - 1) if margins[i] == margins[i - 1 : i + 2].min() < 1.1 * margins.min()
    ]
    refined = (
        optimize.minimize_scalar(margin, bounds=grid[[i - 1, i + 1]], options={"xatol": 2e-3}).fun
        for i in dips
    )
    return min(margins.min(), margin(grid[0] - 6), *refined)


def design(problem: Path | str, margin: float) -> str:
    plant, run = load_problem(problem)[0].plant, command("stabilize", problem, "--margin", margin)
    answer, is_large = run.answer, plant.states > 500
    if answer["margins"] is None:
        return f"{run}, no margins"
    around = answer["margins"]["frequency"] or abs(answer["abscissa"])
    per_decade = 4 if plant.states > 50_000 else 30 if is_large else 300
    swept = swept_margin(plant, np.array(answer["controller"]["D"]), around, per_decade)
    mass = sparse.eye_array(plant.states) if plant.E is None else plant.E
    units = f", {run.seconds / complex_unit_seconds(plant.A, mass):.0f} complex units" if is_large else ""
    stated = f"{answer['margins']['disk']:.5f} ({answer['margins']['check']})"
    return f"{answer['status']}, {run}{units}; disk margin {stated}, swept {swept:.5f}"


def cost(problem: Path | str) -> str:
    """In processor time, within one process."""
    spent, unwatched = [], execution.margin_facts

    def watched(*arguments: object) -> object:
        began = time.process_time()
        found = unwatched(*arguments)
        spent.append(time.process_time() - began)
        return found

    with mock.patch.object(execution, "margin_facts", watched):
        began = time.process_time()
        margins = lsopt.stabilize(problem).margins
        rest = time.process_time() - began - sum(spent)
    stated = f"disk margin {margins.disk:.5g} ({margins.check})" if margins else "no margins"
    return f"{stated}, {sum(spent):.3f} s, which adds {sum(spent) / rest:.1%} to {rest:.2f} s"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("plants", nargs="*", default=["HE1", "AC7", "REA1", "third-order"])
    parser.add_argument("--margin", type=float, default=0.5)
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    for name in options.plants:
        problem = Path(name) if Path(name).is_file() else plant_file(name) if name[0].isupper() else name
        print(
            f"{Path(name).name}: {cost(problem) if options.cost else design(problem, options.margin)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
