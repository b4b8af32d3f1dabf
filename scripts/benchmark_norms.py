"""H∞ designs on COMPleib's plants, against the best known values and SLICOT, and two large ones.

    LSOPT_DATA=/path/to/data python scripts/benchmark_norms.py [table | large] [--seed S]

The best known values are read from $LSOPT_DATA/../reference/compleib-hinf.csv.
"""

import os
import time
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import slycot
from measuring import command, parser_for, plant_file, reference
from scipy import optimize, sparse
from scipy.io import loadmat
from scipy.sparse import linalg


def closed_loop(path: Path, gain: list[list[float]]) -> list[Any]:
    """A, B, C and D from w to z, as sparse matrices."""
    given, K = loadmat(path), sparse.csr_array(gain)
    A, B1, B, C1, C, D11, D12, D21 = (
        sparse.csr_array(given[name], dtype=float)
        for name in ("A", "B1", "B", "C1", "C", "D11", "D12", "D21")
    )
    return [A + B @ K @ C, B1 + B @ K @ D21, C1 + D12 @ K @ C, D11 + D12 @ K @ D21]


def table(seed: int) -> None:
    print("plant           states        norm  of best known  SLICOT differs by  seconds  SLICOT evaluations")
    for row in reference("hinf").values():
        path = plant_file(row["name"])
        run = command(
            "stabilize", path, "--objective", "hinf", "--max-gain", 1000, "--seed", seed, "--tolerance", 0
        )
        A, B, C, D = (M.toarray() for M in closed_loop(path, run.answer["controller"]["D"]))
        began, found = time.perf_counter(), run.answer["value"]
        theirs = slycot.ab13dd("C", "I", "S", "D", len(A), B.shape[1], len(C), A, np.eye(len(A)), B, C, D)[0]
        units = f"{run.seconds / (time.perf_counter() - began):.1f}" if len(A) >= 256 else ""
        quality = f"{found:11.6g} {found / float(row['best_known']):14.4f} {abs(theirs / found - 1):18.0e}"
        print(f"{row['name']:15} {len(A):6} {quality} {run.seconds:8.1f} {units:>19}", flush=True)


def swept_norm(A: Any, B: Any, C: Any) -> float:
    """By SuperLU on the closed loop and ARPACK, at 120 frequencies and then around the highest."""

    def gain(frequency: float) -> float:
        factors = linalg.splu(sparse.csc_array(1j * frequency * sparse.eye_array(A.shape[0]) - A))
        T = linalg.LinearOperator(
            (C.shape[0], B.shape[1]),
            lambda v: C @ factors.solve(B @ v.astype(complex)),
            lambda u: B.T @ factors.solve(C.T @ u.astype(complex), "H"),
            dtype=complex,
        )
        return float(
            linalg.svds(T, 1, tol=1e-6, return_singular_vectors=False, v0=np.ones(min(T.shape), complex))[0]
        )

    grid = np.append(0, np.geomspace(1e-2, 1e3, 119))
    i = int(np.argmax(gains := [gain(frequency) for frequency in grid]))
    around = grid[max(i - 1, 0)], grid[min(i + 1, grid.size - 1)]
    return max(gains[i], -optimize.minimize_scalar(lambda at: -gain(at), bounds=around, method="bounded").fun)


def large(seed: int) -> None:
    for problem in (plant_file("HF2D_CD1"), "heat2d:grid=317"):
        run = command("stabilize", problem, "--objective", "hinf", "--seed", seed)
        found = run.answer
        lowered = f"{found['first_value']:.6g} to {found['value']:.8g} ({found['value_check']})"
        print(f"{Path(problem).stem}: {lowered}; {run}")
        if isinstance(problem, Path):
            print(f"  a sweep gives {swept_norm(*closed_loop(problem, found['controller']['D'])[:3]):.8g}")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("part", nargs="?", choices=("table", "large"), default="table")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    {"table": table, "large": large}[arguments.part](arguments.seed)
