"""Show from x alone, whichever method found it, that a family is stationary there."""

import numpy as np

from lsopt.bmi.bilinear_family import FamilyOperator
from lsopt.methods.overton_lagrange import Conditions, multiplicities
from lsopt.model.matrices import Array

TOLERANCES = (1e-10, 1e-8, 1e-6)
"""The relative distances from the top within which eigenvalues are taken to be active, in turn."""

MOST = 50
"""The largest multiplicity, over all blocks, for which a proof is sought."""


def optimality(operator: FamilyOperator, x: Array) -> list[tuple[int, Array]] | None:
    """The first row and the Lagrange matrix of each active block; None if no such matrices are found."""
    spectra = operator.leading(x, MOST)
    top = max(values[0] for values, _ in spectra) if operator.cost is None else 0.0
    levels = (top - tolerance * (operator.unit + abs(top)) for tolerance in TOLERANCES)
    for counts in dict.fromkeys(multiplicities(spectra, level) for level in levels):
        if sum(counts) > MOST:
            break
        bases = [vectors[:, :r] for (_, vectors), r in zip(spectra, counts, strict=True)]
        if (matrices := Conditions(operator, operator.space, x, bases, operator.unit).proof()) is None:
            continue
        active = [(stack.rows[i], Q) for (stack, i), Q in zip(operator.blocks, bases, strict=True) if Q.size]
        # The columns of D Q = Q̃ R span the null space of F itself, in whose basis Q̃ the matrix is R U Rᵀ.
        factors = [np.linalg.qr(operator.D[rows, None] * Q).R for rows, Q in active]
        return [(rows[0], R @ U @ R.T) for (rows, _), R, U in zip(active, factors, matrices, strict=True)]
    return None
