"""The leading modes of A + B K C for many K, at little more than the cost of the eigenvalues alone.

Half of LAPACK's work goes into eigenvectors. In the coordinates in which A is diagonal the loop is diagonal
plus low rank, so a step of inverse iteration gives each vector in O(n), by the formula of Woodbury.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsopt.model.matrices import Array

FEWEST_STATES = 40
"""Below this, LAPACK's vectors cost less than the calls to NumPy that would replace them."""

WORST_BASIS = 1e6
"""The largest condition number of A's eigenvectors. Beyond it most results would be refused."""

OFFSET = 1e-12
"""The relative distance of a shift from its eigenvalue, which may be a pole that feedback does not move."""

SEPARATION = 1e-3
"""A shift must be this much nearer to its eigenvalue than to the next. It is about the gradient's error."""


@dataclass(frozen=True, eq=False)
class ModalForm:
    """The plant (diag(poles), B, C). The last column of B and the last row of C start the iteration."""

    poles: Array
    B: Array
    C: Array
    residues: Array
    """Row j holds C[:, j] B[j, :]."""
    rate: float
    """The modulus of a slow pole."""

    @classmethod
    def of(cls, A: Array, B: Array, C: Array) -> "ModalForm | None":
        """None if it would not pay, or if A is too nearly defective."""
        n = len(A)
        if n < FEWEST_STATES or B.shape[1] * len(C) > n:
            return None
        balanced, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
        poles, V = np.linalg.eig(balanced)
        if not np.linalg.cond(V) < WORST_BASIS:
            return None
        start = np.exp(2j * np.pi * np.random.default_rng(0).random(n))
        B = np.column_stack([np.linalg.solve(V, B / scales[:, None]), start])
        C = np.vstack([C * scales @ V, start.conj()])
        residues = (C.T[:, :, None] * B[:, None, :]).reshape(n, -1)
        return cls(poles, B, C, residues, float(np.quantile(np.abs(poles), 0.1)))

    def modes(self, closed: Array, K: Array, count: int, discrete: bool) -> tuple[Array, Array, Array] | None:
        """Up to `count` leading eigenvalues of `closed` = A + B K C with Im λ ≥ 0, and the rows uᴴB and (Cv)ᵀ
        for uᴴv = 1. None if these cannot be trusted, as beside a defective eigenvalue."""
        if not np.isfinite(closed).all():
            return None
        real, imaginary, _, _, info = lapack.dgeev(closed, compute_vl=0, compute_vr=0)
        spectrum, upper = real + 1j * imaginary, np.flatnonzero(imaginary >= 0)
        leads = np.abs(spectrum) if discrete else real
        chosen = upper[np.argsort(-leads[upper], kind="stable")[:count]]
        values = spectrum[chosen]
        offsets = OFFSET * (np.abs(values) + self.rate)
        with np.errstate(all="ignore"):
            try:
                inputs, outputs, misses = self._iterate(values + offsets, K)
            except np.linalg.LinAlgError:
                return None
        gaps = np.abs(values[:, None] - spectrum)
        gaps[np.arange(chosen.size), chosen] = np.inf
        # Equal eigenvalues have no gap, but any vector of theirs will do.
        is_sound = misses <= np.maximum(SEPARATION * gaps.min(axis=1), 100 * offsets)
        return (values, inputs, outputs) if not info and is_sound.all() else None

    def _iterate(self, shifts: Array, K: Array) -> tuple[Array, Array, Array]:
        """The rows uᴴB and (Cv)ᵀ after one step, and how far each shift is from its Rayleigh quotient."""
        (m, p), B, C = K.shape, self.B, self.C
        resolvents = 1 / (shifts[:, None] - self.poles)
        transfer = (resolvents @ self.residues).reshape(-1, p + 1, m + 1)
        looped = transfer[:, :, :m] @ K
        inverse = np.linalg.inv(np.eye(p) - looped[:, :p])
        outputs = (inverse @ transfer[:, :p, m:])[:, :, 0]
        returned = (looped[:, p:] @ inverse)[:, 0]
        right = resolvents * (B[:, m] + outputs @ K.T @ B[:, :m].T)
        left = resolvents * (C[p] + returned @ C[:p])
        left /= (left * right).sum(axis=1, keepdims=True)
        driven = left @ B
        return driven[:, :m], outputs, np.abs(driven[:, m])
