"""What a user would write today: SciPy's BFGS, with a fresh factorization and two `eigs` at each evaluation.

baseline.py GALLERY_NAME STARTS    prints one JSON object
"""

import json
import sys

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from lsopt import Plant, problems

EIGENVALUES = 6


def abscissa_and_gradient(x: np.ndarray, plant: Plant) -> tuple[float, np.ndarray]:
    """Of the eigenvalues nearest to zero. Nothing checks that they are the rightmost."""
    A, B, C, K = plant.A, plant.B, plant.C, x.reshape(plant.inputs, plant.outputs)
    factors = linalg.splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A")

    def eigenpairs(side: str, into: np.ndarray, out_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        response = factors.solve(into, side)
        correction = np.linalg.solve(np.eye(len(out_of)) + out_of @ response, out_of)

        def solve(b: np.ndarray) -> np.ndarray:
            y = factors.solve(b, side)
            return y - response @ (correction @ y)

        values, vectors = linalg.eigs(linalg.LinearOperator(A.shape, solve, dtype=float), k=EIGENVALUES)
        return 1 / values, vectors

    (values, V), (partners, U) = eigenpairs("N", B, K @ C), eigenpairs("T", C.T, (B @ K).T)
    i = values.real.argmax()
    u, v = U[:, np.abs(partners - values[i]).argmin()], V[:, i]
    return values[i].real, (np.outer(u @ B, C @ v) / (u @ v)).real.ravel()


def main(name: str, starts: int) -> None:
    plant, random = problems.load(name).plant, np.random.default_rng(0)
    runs = [
        optimize.minimize(abscissa_and_gradient, x, (plant,), "BFGS", jac=True)
        for x in random.standard_normal((starts, plant.inputs * plant.outputs))
    ]
    best = min(run.fun for run in runs)
    print(json.dumps({"abscissa": best, "check": "none", "full_solves": sum(run.nfev for run in runs)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
