"""The examples in section 6 of Overton, "On minimizing the maximum eigenvalue of a symmetric matrix" (1988).

Each minimizes the largest eigenvalue in magnitude, from the paper's start.
"""

import numpy as np

from lsopt.model.family import Family

OBJECTIVE = "max-abs-eigenvalue"


def overton1(kappa: float = 3.0, start: tuple[float, float] = (1.0, 2.0)) -> Family:
    """His equation (5.1). The double eigenvalue 1 at x = 0 is the minimum just if |κ| ≥ 5/2."""
    matrices = [np.diag([1, -1]), [[1, kappa], [kappa, 4]]]
    return Family.affine(np.eye(2), matrices, start=start, objective=OBJECTIVE)


def overton_split() -> Family:
    """κ = 2.25, from the double eigenvalue at x = 0, which must be split."""
    return overton1(2.25, (0.0, 0.0))


def overton2() -> Family:
    """The minimum is 1.101520, with the multiplicities 1 and 2."""
    constant = [[0, 1.0, 1.1], [1.0, 0, 1.2], [1.1, 1.2, 0]]
    matrices = [
        [[1, 2, 0], [2, 1, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 1, 2], [0, 2, 1]],
        [[1, 0, 2], [0, 0, 0], [2, 0, 1]],
    ]
    return Family.affine(constant, matrices, start=[1.0, 0.9, 0.8], objective=OBJECTIVE)


def overton3() -> Family:
    """The variables are the diagonal. The minimum is 22.36612, with the multiplicities 1 and 2."""
    lower = np.tril(np.ones((10, 1)) * np.arange(1, 11), -1) + 0.1 * np.eye(10, k=-1)
    start = np.arange(10, 0, -1) / 10
    return Family.affine(lower + lower.T, map(np.diag, np.eye(10)), start=start, objective=OBJECTIVE)
