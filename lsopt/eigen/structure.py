"""The projection of a structure on shapes, which keeps the form M q'' + D q' + K q = B u.

Positions and velocities share one basis, so that symmetric and definite matrices stay so. Every pole of the
small plant is then damped as a mode of its frequency would be. A projection that ignores the form errs in the
damping by more than a lightly damped structure has.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from lsopt.eigen.balance import symmetrizing_logs
from lsopt.eigen.group import Group, real_parts
from lsopt.eigen.pencil import Pencil
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Plant

MAX_OTHERS = 24
"""States that are neither positions nor velocities, such as those of actuators. They are all kept."""

SHAPES, LEAST_STEPS = 120, 6
"""The first subspace has about so many shapes, of which the slower half are modes, from so many Krylov steps
at least."""

NEGLIGIBLE = 1e-7
"""A unit shape that is this close to the subspace changes no eigenvalue, which errs by its square."""

NOISE = 1e-8
"""An entry this much smaller than the diagonal may be what is left of a cancellation."""

MASSLESS = 1e-12
"""The share of the largest mass below which a shape follows the others at once."""


class Structure:
    """A large plant whose states are positions, their velocities, and a few others.

    A shape is a vector that is zero but at the velocities.
    """

    def __init__(self, pencil: Pencil) -> None:
        (positions, velocities, factors), n, plant = pencil.kinematics, pencil.n, pencil.plant
        self.pencil, self.group, self.rate = pencil, pencil.group, float(np.median(np.abs(factors)))
        self.others = np.setdiff1d(np.arange(n), np.append(positions, velocities))
        lift = sparse.csr_array((factors / self.rate, (positions, velocities)), shape=(n, n))
        self.lift, self.lift_transposed = pencil.mine(lift), pencil.mine(lift.T)
        self.lower = pencil.mine(
            sparse.csr_array((self.rate / factors, (velocities, positions)), shape=(n, n))
        )
        mass = sparse.eye_array(n, format="csr") if plant.E is None else sparse.csr_array(plant.E)
        stiffness = sparse.csr_array(plant.A) @ lift
        weights = np.zeros(n)
        weights[velocities] = _symmetrizer(*(M[velocities][:, velocities] for M in (mass, stiffness)))
        self.weights = weights[pencil.rows, None]
        """Of the equations. They make the mass and the stiffness symmetric again after balancing."""

    @classmethod
    def of(cls, pencil: Pencil) -> "Structure | None":
        plant = pencil.plant
        if plant.dt is not None or pencil.n != plant.states or pencil.share:
            return None
        positions, velocities, _ = pencil.kinematics
        if pencil.n - 2 * positions.size > min(MAX_OTHERS, positions.size) or plant.B[positions].any():
            return None
        has_mass = np.full(pencil.n, True) if plant.E is None else plant.E.diagonal() != 0
        # An algebraic state is a constraint, which every shape satisfies already.
        return cls(pencil) if np.delete(has_mass, velocities).all() and has_mass[velocities].any() else None

    def shapes(self, right: Array, left: Array) -> Array:
        """Those of right and of left eigenvectors, or of invariant subspaces."""
        own = self.pencil.times(self.lower, real_parts(right)), self._unweighted(real_parts(left))
        return self.group.normalized(np.hstack(own))

    def krylov_shapes(self, shift: complex) -> Array:
        """Ritz vectors of the loads, and of a random load, which finds the modes that feedback misses."""
        pencil, side, into = self.pencil, self.pencil.sides[0], self._identity_of_others()
        seen = np.hstack([side.Ct, pencil.times(pencil.sides[1].A, into)])
        seen = self._unweighted(np.hstack([seen, pencil.times(self.lift_transposed, seen)]))
        loads = np.column_stack([side.B, pencil.times(side.A, into), pencil.times(side.E, into), seen])
        loads = self._new(into[:, :0], np.column_stack([loads, pencil.gaussian(7)]) * (self.weights != 0))
        V, shifted = into[:, :0], pencil.shifted(shift)
        for _ in range(max(SHAPES // loads.shape[1], LEAST_STEPS)):
            block = self._new(V, pencil.times(self.lower, shifted.solve(loads, False)))
            V, loads = np.hstack([V, block]), pencil.times(side.E, block) * (self.weights != 0)
        return V

    def grown(self, basis: Array, shapes: Array) -> Array:
        return np.hstack([basis, self._new(basis, shapes)])

    def projected(self, V: Array) -> Plant:
        """With the states (a, b, others), where the velocities are V b and a' = rate · b."""
        pencil, side, k, into = self.pencil, self.pencil.sides[0], V.shape[1], self._identity_of_others()
        trial, test = [pencil.times(self.lift, V), V, into], np.hstack([self.weights * V, into])
        A, E = (
            np.hstack([self.group.inner(test, pencil.times(M, X)) for X in trial]) for M in (side.A, side.E)
        )
        return Plant(
            np.vstack([self.rate * np.eye(k, A.shape[1], k), A]),
            np.pad(self.group.inner(test, side.B), ((k, 0), (0, 0))),
            np.hstack([self.group.inner(side.Ct, X) for X in trial]),
            pencil.plant.D,
            E=np.vstack([np.eye(k, A.shape[1]), E]),
        )

    def _new(self, V: Array, X: Array) -> Array:
        return self.group.complement(V, self.group.normalized(X), NEGLIGIBLE)

    def _unweighted(self, X: Array) -> Array:
        return np.divide(X, self.weights, out=np.zeros_like(X), where=self.weights != 0)

    def _identity_of_others(self) -> Array:
        rows = self.pencil.rows
        return (np.arange(rows.start, rows.stop)[:, None] == self.others).astype(float)


class ModalForm:
    """A projected structure in the coordinates of its undamped modes, the slowest first."""

    def __init__(self, projection: Plant, k: int) -> None:
        self.plant, self.k, self.A, self.E = projection, k, dense(projection.A), dense(projection.E)
        a, b = slice(k), slice(k, 2 * k)
        self.mass, self.rate = _symmetric(self.E[b, b]), self.A[0, k]
        masses, Z = linalg.eigh(self.mass)
        Z = Z[:, masses > MASSLESS * masses[-1]] / np.sqrt(masses[masses > MASSLESS * masses[-1]])
        self.squares, Y = linalg.eigh(-self.rate * Z.T @ _symmetric(self.A[b, a]) @ Z)
        self.modes = Z @ Y
        halves = -np.einsum("ij,ij->j", self.modes, self.A[b, b] @ self.modes) / 2
        self.leads = np.sqrt((halves**2 - self.squares).clip(0)) - halves
        """The real part of each mode's slower pole, were the damping proportional."""

    def count_right_of(self, line: float) -> int:
        """How many modes it takes to have all that decay more slowly."""
        return int(np.flatnonzero(self.leads > line).max(initial=-1)) + 1

    def truncated(
        self, count: int, steps: int, shapes: Sequence[Array] = (), tolerance: float = 0.0
    ) -> Plant:
        """The first modes, the static response of the rest to each load, and what `shapes` add to these.

        Further `steps` add the response to its own inertia. The small plant has E = I.
        """
        k, group, count = self.k, Group(), min(count, self.squares.size)
        S = np.eye(self.squares.size)[:, :count]
        seen = np.vstack([self.plant.C, self.A[2 * k :]]).T
        driven = np.hstack([self.plant.B, self.A[:, 2 * k :], self.E[:, 2 * k :]])
        block = group.normalized(self.modes.T @ np.hstack([driven[k : 2 * k], seen[:k], seen[k : 2 * k]]))
        compliances = np.append(np.zeros(count), 1 / np.abs(self.squares[count:]).clip(1e-300))
        for _ in range(steps):
            block = group.complement(S, group.normalized(compliances[:, None] * block), 1e-6)
            S = np.hstack([S, block])
        for X in shapes:
            X = self.modes.T @ self.mass @ np.pad(X, ((0, k - len(X)), (0, 0)))
            S = np.hstack([S, group.complement(S, group.normalized(X), tolerance)])
        squares, Y = linalg.eigh(S.T @ (self.squares[:, None] * S))
        frequencies = np.sqrt(np.abs(squares).clip(1e-6 * np.abs(squares[: max(count, 1)]).max() or 1.0))
        V, identity = self.modes @ S @ Y, np.eye(len(self.A) - 2 * k)
        trial = linalg.block_diag(V * (self.rate / frequencies), V, identity)
        test = linalg.block_diag(linalg.pinv(trial[:k, : len(Y)]), V.T, identity)
        E = test @ self.E @ trial
        A, B = np.linalg.solve(E, test @ self.A @ trial), np.linalg.solve(E, test @ self.plant.B)
        return Plant(A, B, self.plant.C @ trial, self.plant.D)


def _symmetrizer(mass: Matrix, stiffness: Matrix) -> Array:
    """Weights w for which diag(w) M is symmetric; by the stiffness where the mass leaves them open."""
    mass, stiffness = _without_noise(mass), _without_noise(stiffness)
    is_connected = csgraph.connected_components(mass, directed=False)[0] == 1
    signs = np.sign(np.where(mass.diagonal() != 0, mass.diagonal(), -stiffness.diagonal()))
    return np.where(signs == 0, 1, signs) * np.exp(
        -2 * symmetrizing_logs(mass if is_connected else stiffness)
    )


def _without_noise(M: Matrix) -> Matrix:
    entries, roots = M.tocoo(), np.sqrt(np.abs(M.diagonal()))
    kept = np.abs(entries.data) > NOISE * roots[entries.row] * roots[entries.col]
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=M.shape)


def _symmetric(M: Array) -> Array:
    return (M + M.T) / 2
