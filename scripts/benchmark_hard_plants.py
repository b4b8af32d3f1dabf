"""Count wrong and unchecked answers on the tests' generator of plants with known spectra.

    benchmark_hard_plants.py --plants 3000

Half of the plants have 8 to 500 states, and half 520 to 1,500. The large ones take the back ends in turn.
"""

import os
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from hard_plants import KINDS, faults_of, hard_plant
from measuring import parser_for

from lsopt import LsoptError

COLUMNS = (
    "plants",
    "dense",
    "covered",
    "iterated",
    "none",
    "not known",
    "false verdict",
    "outside its error",
    "error exit",
)


def outcomes(seed: int, is_verbose: bool, solver: str) -> tuple[str, list[str]]:
    turn = seed // len(KINDS)
    limits = (520, 1500) if turn % 2 else (8, 500)
    states = int(np.exp(np.random.default_rng([seed, 1]).uniform(*np.log(limits))))
    case, began = hard_plant(seed, states), time.perf_counter()
    backend = "scipy" if turn % 4 == 3 and solver != "iterative" else "auto"
    try:
        found, faults = faults_of(case, backend=backend, solver=solver)
        marks = [found.check, *["not known"] * (found.stable is None), *faults]
        marks += ["iterated"] * (found.solver == "iterative")
        said = f"{found.abscissa if found.radius is None else found.radius} ± {found.abscissa_error}"
    except LsoptError as error:
        marks, said = ["error exit"], str(error)
    if is_verbose or set(marks) - {"dense", "covered", "iterated"}:
        took = f"{case.plant.states} states, {time.perf_counter() - began:.1f} s"
        print(f"{seed} {case.name} ({took}): {', '.join(marks)}; {said}, true {case.leader:.16g}", flush=True)
    return case.group, marks


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--plants", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--verbose", action="store_true", help="list every plant")
    parser.add_argument("--solver", default="auto")
    arguments = parser.parse_args()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in range(arguments.first, arguments.first + arguments.plants):
        group, marks = outcomes(seed, arguments.verbose, arguments.solver)
        counts[group].update(["plants", *marks])
    counts["all"] = sum(counts.values(), Counter())
    print(f"{'':12}", *COLUMNS, sep="  ")
    for group, count in counts.items():
        print(f"{group:12}", *(f"{count[name]:{len(name)}}" for name in COLUMNS), sep="  ")
