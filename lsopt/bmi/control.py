"""The bilinear matrix inequalities of output feedback, from section 2 of Thevenet, Noll and Apkarian."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from lsopt.eigen.balance import scaled
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Plant
from lsopt.norms.channels import augmented


@dataclass(frozen=True, eq=False)
class Inequality:
    """F(level, K, P) ⪯ 0 with P ≻ 0, where He X = X + Xᵀ and

        F = F0 + level · diag(F1) + He(Eᵀ P (A + B K C − shift · level · E) + D K C).

    A and E have a row for each state of the loop, and a column for each row of F: the states first, then any
    disturbances, then any performance outputs. The controller's states follow those of the plant.
    """

    A: Matrix
    E: Matrix
    B: Array
    C: Array
    D: Array
    F0: Matrix
    F1: Array
    shift: float
    disturbances: int = 0

    @property
    def states(self) -> int:
        return self.A.shape[0]

    def dynamics(self, level: float, K: Array) -> Array:
        """A + B K C − shift · level · E."""
        return self.B @ K @ self.C + (self.A - self.shift * level * self.E)

    def supply(self, level: float, K: Array) -> Array:
        """The terms of F that are free of P."""
        half = self.D @ K @ self.C
        return half + half.T + (self.F0 + sparse.diags_array(level * self.F1))

    def matrix(self, level: float, K: Array, P: Array) -> Array:
        half = self.E.T @ (P @ (self.A - self.shift * level * self.E))
        half += (self.E.T @ (P @ self.B) + self.D) @ K @ self.C
        return half + half.T + (self.F0 + sparse.diags_array(level * self.F1))

    def magnitudes(self) -> "Inequality":
        """The inequality whose matrix, at magnitudes, adds up the magnitudes of all the terms of F."""
        parts = {name: abs(getattr(self, name)) for name in ("A", "E", "B", "C", "D", "F0", "F1")}
        return replace(self, **parts, shift=-self.shift)


class Frame:
    """An inequality in states that suit computation: E is the identity, and a given loop is balanced."""

    def __init__(self, given: Inequality, K: Array | None) -> None:
        """Without a gain K, the states keep their units."""
        n, A, B = given.states, given.A, given.B
        identity = sparse.eye_array(*A.shape, format="csr")
        self._factors = None
        if (given.E - identity).count_nonzero():
            self._factors = linalg.lu_factor(dense(given.E[:, :n]))
            A = sparse.csr_array(linalg.lu_solve(self._factors, dense(A)))
            B = linalg.lu_solve(self._factors, B)
        self._scale = np.ones(n)
        if K is not None:
            loop = B @ K @ given.C[:, :n] + A[:, :n]
            self._scale = linalg.matrix_balance(loop, permute=False, separate=True)[1][0]
        d = np.pad(self._scale, (0, A.shape[1] - n), constant_values=1)
        self.inequality = replace(
            given,
            A=scaled(A, 1 / self._scale, d),
            E=identity,
            B=B / self._scale[:, None],
            C=given.C * d,
            D=d[:, None] * given.D,
            F0=scaled(given.F0, d, d),
        )

    def restored(self, P: Array) -> Array:
        """The P of the given inequality, whose F is congruent to that of this one."""
        P = P / np.outer(self._scale, self._scale)
        if self._factors is not None:
            P = linalg.lu_solve(self._factors, linalg.lu_solve(self._factors, P, trans=1).T, trans=1)
        return (P + P.T) / 2


def decay_rate(plant: Plant, order: int) -> Inequality:
    """Program (11):  He(Eᵀ P (A + B K C)) − 2α Eᵀ P E ⪯ 0  puts every eigenvalue left of the level α."""
    loop, n = augmented(plant, order), plant.states + order
    A, E = sparse.csr_array(loop.A), sparse.csr_array(sparse.eye_array(n) if loop.E is None else loop.E)
    return Inequality(A, E, loop.B, loop.C, 0 * loop.B, sparse.csr_array((n, n)), np.zeros(n), shift=1.0)


def pseudospectral(plant: Plant, order: int, epsilon: float) -> Inequality:
    """Lemma 2.3, normalized: with M = A + B K C − αI,

        [ MᵀP + P M + εI    εP ]
        [ εP               −εI ]  ⪯ 0

    puts every eigenvalue left of the level α under any perturbation of norm ε.
    """
    loop = decay_rate(plant, order)
    n, wide = loop.states, _widened(loop, loop.states)
    A = wide.A + epsilon * sparse.eye_array(n, 2 * n, k=n)
    F0 = sparse.diags_array(np.repeat([epsilon, -epsilon], n))
    return replace(wide, A=sparse.csr_array(A), F0=sparse.csr_array(F0), disturbances=n)


def bounded_real(plant: Plant, order: int) -> Inequality:
    """Inequality (8): with the closed loop (A, B, C, D) from w to z,

        [ He(EᵀP A)   EᵀP B    Cᵀ ]
        [ BᵀP E       −γI      Dᵀ ]  ⪯ 0
        [ C            D      −γI ]

    makes the loop stable, with an H∞ norm of at most the level γ.
    """
    channels, loop = plant.performance, decay_rate(plant, order)
    assert channels is not None
    n, w, z = loop.states, channels.B1.shape[1], channels.C1.shape[0]
    wide, square = _widened(loop, w + z), (n + w + z, n + w + z)
    half = _placed(channels.C1, square, n + w, 0) + _placed(channels.D11, square, n + w, n)
    return replace(
        wide,
        A=wide.A + _placed(channels.B1, wide.A.shape, 0, n),
        C=wide.C + _placed(channels.D21, wide.C.shape, 0, n),
        D=wide.D + _placed(channels.D12, wide.D.shape, n + w, 0),
        F0=sparse.csr_array(half + half.T),
        F1=np.repeat([0.0, -1.0], [n, w + z]),
        shift=0.0,
        disturbances=w,
    )


def _widened(loop: Inequality, more: int) -> Inequality:
    """With further rows and columns of zeros in F."""
    n, size = loop.states, loop.states + more
    A, E, F0 = _placed(loop.A, (n, size)), _placed(loop.E, (n, size)), sparse.csr_array((size, size))
    C, D = np.pad(loop.C, ((0, 0), (0, more))), np.pad(loop.D, ((0, more), (0, 0)))
    return replace(loop, A=A, E=E, C=C, D=D, F0=F0, F1=np.zeros(size))


def _placed(block: Matrix | None, shape: tuple[int, ...], row: int = 0, column: int = 0) -> Matrix:
    """A sparse matrix that is zero but for a block, whose first entry is at (row, column)."""
    entries = sparse.coo_array((1, 1) if block is None else block)
    return sparse.csr_array((entries.data, (entries.row + row, entries.col + column)), shape=shape)
