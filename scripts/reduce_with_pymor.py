"""The small model on which a user would design today. It needs the extra `benchmark`.

    reduce_with_pymor.py PROBLEM ORDER FILE.mat    writes it, and prints one JSON object

A structure is projected on its lowest undamped modes and on its static deflections, which keeps its form. Any
other plant is reduced by IRKA, which, unlike balanced truncation, admits unstable modes and a singular E.
"""

import json
import sys

import numpy as np
from confirmation import mass_of
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.reductors.basic import SOLTIPGReductor
from pymor.reductors.h2 import IRKAReductor
from scipy import io, sparse
from scipy.sparse.linalg import eigsh, splu

from lsopt import Plant
from lsopt.formats.source import load_problem

IRKA_STEPS, IRKA_TOLERANCE = 20, 1e-3
SHIFT = 1.0
"""K + SHIFT · M is regular for a free structure too."""


def second_order_form(plant: Plant) -> tuple | None:
    """M, D and K, if the state is (q, q')."""
    n, A, E = plant.states // 2, sparse.csc_array(plant.A), sparse.csc_array(mass_of(plant))
    if plant.states % 2 or plant.B[:n].any():
        return None
    if any(abs(block).sum() for block in (A[:n, :n], A[:n, n:] - E[:n, :n], E[:n, n:], E[n:, :n])):
        return None
    return E[n:, n:], -A[n:, n:], -A[n:, :n]


def modal_model(
    plant: Plant, M: sparse.csc_array, D: sparse.csc_array, K: sparse.csc_array, order: int
) -> LTIModel:
    n = M.shape[0]
    full = SecondOrderModel.from_matrices(M, D, K, plant.B[n:], plant.C[:, :n], plant.C[:, n:], plant.D)
    elastic = (K + K.T) / 2
    modes = eigsh(elastic, max(order // 2 - plant.inputs, 1), M, sigma=-SHIFT)[1]
    deflections = splu(sparse.csc_array(elastic + SHIFT * M)).solve(plant.B[n:])
    basis = gram_schmidt(full.solution_space.from_numpy(np.hstack([modes, deflections])), product=full.M)
    return SOLTIPGReductor(full, basis, basis).reduce().to_lti()


def main(problem: str, order: int, file: str) -> None:
    set_log_levels({"pymor": "ERROR"})
    plant = load_problem(problem)[0].plant
    E = sparse.csc_array(mass_of(plant))
    order = min(order, np.count_nonzero(E.diagonal()) - 1)
    if form := second_order_form(plant):
        method, small = "modes", modal_model(plant, *form, order)
    else:
        full = LTIModel.from_matrices(sparse.csc_array(plant.A), plant.B, plant.C, plant.D, E)
        method, small = "IRKA", IRKAReductor(full).reduce(int(order), IRKA_TOLERANCE, IRKA_STEPS)
    A, B, C, D, E = (to_matrix(getattr(small, name), format="dense") for name in "ABCDE")
    io.savemat(file, {"A": np.linalg.solve(E, A), "B": np.linalg.solve(E, B), "C": C, "D": D})
    print(json.dumps({"method": method, "order": len(A)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
