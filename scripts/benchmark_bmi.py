"""Solve the BMIs of Thevenet, Noll and Apkarian at their full size, and check each proof with NumPy alone.

    LSOPT_DATA=/path/to/data python scripts/benchmark_bmi.py [decay | zero | large | hinf] [PLANT ...]

`decay` is their Table 2, and `hinf` their Table 3. `zero` begins at K = 0, and stops at the published value
or before the last stage, which shows what ε-enlarged descent does unaided. `large` has over two million
variables. The published values are read from $LSOPT_DATA/../reference.
"""

import os
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command, parser_for, plant_file, reference
from scipy import sparse
from scipy.io import loadmat

from lsopt.tasks.bmi_task import DESCENT_EVALUATIONS

HEAT_FLOW = ["HF2D_CD1_M256", "HF2D_CD2_M256", "HF2D_IS3_M256", "HF2D_IS4_M256", "HF2D_CD3_M324"]
PLANTS = {
    "decay": ["CM1_IS", "AC10", "CM2_IS", "CM3_IS", *HEAT_FLOW],
    "zero": HEAT_FLOW,
    "large": ["HF2D6"],
    "hinf": ["CM1_IS", "AC10", "CM2_IS", "CM3_IS", *HEAT_FLOW],
}


def published(table: str) -> dict[str, str]:
    source, column = ("hinf", "published") if table == "hinf" else ("large", "thevenet")
    return {name: row[column] for name, row in reference(source).items()}


def holds(path: Path, K: np.ndarray, P: np.ndarray, alpha: float, gamma: float | None) -> bool:
    given = {name: M.toarray() if sparse.issparse(M) else M for name, M in loadmat(path).items()}
    half = P @ (given["A"] + given["B"] @ K @ given["C"])
    F = half + half.T - 2 * alpha * P
    if gamma is not None:
        (m, p), w, z = K.shape, given["B1"].shape[1], given["C1"].shape[0]
        D11, D12, D21 = (
            given.get(name, np.zeros(shape))
            for name, shape in (("D11", (z, w)), ("D12", (z, m)), ("D21", (p, w)))
        )
        PB = P @ (given["B1"] + given["B"] @ K @ D21)
        C, D = given["C1"] + D12 @ K @ given["C"], D11 + D12 @ K @ D21
        F = np.block([[F, PB, C.T], [PB.T, -gamma * np.eye(w), D.T], [C, D, -gamma * np.eye(z)]])
    return bool(np.linalg.eigvalsh(P)[0] > 0 and np.linalg.eigvalsh(F)[-1] <= 0)


def measure(path: Path, table: str, paper: str, folder: Path) -> str:
    options: list[object] = ["--objective", "hinf"] if table == "hinf" else []
    if table == "zero":
        plant = loadmat(path)
        np.savez(folder / "zero.npz", K=np.zeros((plant["B"].shape[1], plant["C"].shape[0])))
        options = ["--start", folder / "zero.npz", f"--target={paper}"]
        options += ["--max-evaluations", DESCENT_EVALUATIONS - 1]
    run = command("stabilize", path, "--method", "bmi", "--tolerance", 0, "--out", folder / "run", *options)
    answer, cost = run.answer, f"{run.seconds:8.1f} {run.megabytes:5.0f}"
    if (bmi := answer["bmi"]) is None:
        return f"{'none':>11} {paper:>10} {answer['abscissa']:11.5g} {cost}"
    K, P = np.array(answer["controller"]["D"]), np.load(folder / "run" / bmi["lyapunov"])
    verdict = "holds" if holds(path, K, P, bmi["alpha"], bmi["gamma"]) else "FAILS"
    return (
        f"{answer['value']:11.5g} {paper:>10} {answer['abscissa']:11.5g} {cost}  {bmi['source']:9} {verdict}"
    )


def main(table: str, names: list[str]) -> None:
    print("plant            certified  published    abscissa  seconds    MB  P from    in NumPy")
    papers = published(table)
    for name in names or PLANTS[table]:
        with tempfile.TemporaryDirectory() as folder:
            line = measure(plant_file(name), table, papers.get(name, ""), Path(folder))
        print(f"{name:14} {line}", flush=True)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("table", nargs="?", choices=PLANTS, default="decay")
    parser.add_argument("plants", nargs="*")
    arguments = parser.parse_args()
    main(arguments.table, arguments.plants)
