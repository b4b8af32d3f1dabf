"""The response of a closed loop's state at one frequency, for a plant of any size.

One factorization of Δ(s) = sE − A − Σ Aᵢ e^(−sτᵢ) serves the loop and its transpose. The channels stay
implicit: a wide transfer function is only ever applied to vectors.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from lsopt.eigen.group import Group
from lsopt.eigen.pencil import Pencil, Shifted, SingularShiftError
from lsopt.eigen.scipy_backend import SEEDED
from lsopt.model.errors import SolverError
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.plant import Plant
from lsopt.norms.channels import channels_of

FEW = 8
"""Up to this many channels on one side, the transfer function is formed."""

DIRECTIONS = 2
"""Of a wider one, this many singular vectors are followed."""

POWER_STEPS, MAX_RESTARTS = 3, 20

ATTEMPTS = ((12, 1e-7), (40, 1e-7), (40, 1e-3))
"""ARPACK's vectors and tolerance. Clustered singular values need more, and at last a rough answer will do."""


@dataclass(frozen=True, eq=False)
class Terms:
    """A plant's matrices at a point s, delays included. `delayed` is Σ (Aᵢ − sHᵢ) e^(−sτᵢ)."""

    delayed: Matrix | None
    B: Array
    C: Array
    D: Array
    into: Array
    out_of: Array
    """The factors of the input delays and of the output delays."""

    @classmethod
    def at(cls, plant: Plant, s: complex) -> "Terms":
        def total(name: str, undelayed: Any) -> Any:
            terms = [
                M * np.exp(-s * delay.tau)
                for delay in plant.delays
                if (M := getattr(delay, name)) is not None
            ]
            terms += [] if undelayed is None else [undelayed]
            return sum(terms[1:], terms[0]) if terms else None

        into, out_of = (
            np.ones(size) if taus is None else np.exp(-s * taus)
            for taus, size in ((plant.input_delay, plant.inputs), (plant.output_delay, plant.outputs))
        )
        B, C, D = total("B", plant.B) * into, out_of[:, None] * total("C", plant.C), total("D", plant.D)
        H = total("H", None)
        return cls(total("A", None if H is None else -s * H), B, C, out_of[:, None] * D * into, into, out_of)


def characteristic_matrix(plant: Plant, s: complex, terms: Terms) -> Array:
    """Δ(s) of a small plant."""
    delta = s * (np.eye(plant.states) if plant.E is None else dense(plant.E)) - dense(plant.A)
    return delta if terms.delayed is None else delta - dense(terms.delayed)


class Driven:
    """The loop at one point, or its transpose. States are this rank's rows, and all else is whole."""

    def __init__(
        self,
        solve: Callable[[Array], Array],
        matrices: tuple[Matrix, ...],
        K: Array,
        group: Group,
        rows: slice,
    ) -> None:
        B, C, self.D, B1, C1, self.D11, self.D12, self.D21 = matrices
        self.solve, self.K, self.group = solve, K, group
        self.B1, self.C, self.C1 = (B1, C, C1) if group.size == 1 else (B1[rows], C[:, rows], C1[:, rows])
        self.moved = solve(B[rows])
        G = group.sum(self.C @ self.moved) + self.D
        self.inverse = np.linalg.inv(np.eye(len(K)) - K @ G)

    def injected(self) -> tuple[Array, Array]:
        """The states and the performance outputs that follow a unit input at each port of the controller."""
        x = self.moved @ self.inverse
        return x, self.group.sum(self.C1 @ x) + self.D12 @ self.inverse

    def forced(self, f: Array) -> Array:
        """The closed loop's resolvent, applied to f."""
        x = self.solve(f)
        return x + self.moved @ (self.inverse @ self.K @ self.group.sum(self.C @ x))

    def disturbed(self, w: Array) -> tuple[Array, Array, Array]:
        """The states, the performance outputs and the controls that follow each column of w."""
        x = self.solve(self.B1 @ w)
        u = self.inverse @ self.K @ (self.group.sum(self.C @ x) + self.D21 @ w)
        x = x + self.moved @ u
        return x, self.group.sum(self.C1 @ x) + self.D11 @ w + self.D12 @ u, u


def driven(plant: Plant, pencil: Pencil | None, K: Array, s: complex, nudge: float) -> tuple[Driven, Driven]:
    """The loop and its transpose at s, or a little right of it if the open loop has a pole there."""
    for step in range(6):
        with suppress(np.linalg.LinAlgError):
            return _sides(plant, pencil, K, s + nudge * 30**step)
    raise SolverError(f"sE − A cannot be factored near s = {s:.4g}")


def leading_directions(sides: tuple[Driven, Driven], exact: bool) -> tuple[Array, Array, bool]:
    """Inputs w and z that drive the loop and its transpose hardest, and whether they are accurate.

    They are singular vectors of the transfer function T, each scaled by its share of the largest value.
    """
    forward, backward = sides
    z, w = forward.D11.shape
    if z < w and z <= FEW:
        outputs, inputs, _ = leading_directions((backward, forward), exact)
        return inputs, outputs, True
    is_accurate = w <= FEW
    V = np.eye(w) if is_accurate else np.random.default_rng(0).standard_normal((w, DIRECTIONS))

    def gram(V: Array) -> Array:
        return backward.disturbed(forward.disturbed(V)[1].conj())[1].conj()

    for _ in range(0 if is_accurate else POWER_STEPS):
        V = np.linalg.qr(gram(V))[0]
    if exact and not is_accurate:
        V, is_accurate = _with_leader(gram, V)
    U, values, Vh = np.linalg.svd(forward.disturbed(V)[1], full_matrices=False)
    shares = values / (values[0] or 1.0)
    count = None if w <= FEW else DIRECTIONS
    return (V @ Vh.conj().T * shares)[:, :count], (U.conj() * shares)[:, :count], is_accurate


def _with_leader(gram: Callable[[Array], Array], V: Array) -> tuple[Array, bool]:
    """Extend V by the leading eigenvector of a Hermitian operator, and say whether that is accurate."""
    w, start = len(V), V.sum(axis=1).astype(complex)
    operator = LinearOperator((w, w), lambda v: gram(v.reshape(w, 1)), dtype=complex)
    for size, tolerance in ATTEMPTS:
        with suppress(ArpackNoConvergence, ArpackError):
            top = eigs(
                operator, 1, v0=start, ncv=min(size, w), tol=tolerance, maxiter=MAX_RESTARTS, **SEEDED
            )[1]
            return np.linalg.qr(np.hstack([top, V]))[0], tolerance == ATTEMPTS[0][1]
    return V, False


def _sides(plant: Plant, pencil: Pencil | None, K: Array, s: complex) -> tuple[Driven, Driven]:
    terms, (B1, C1, D11, D12, D21) = Terms.at(plant, s), channels_of(plant)
    D12, D21 = dense(D12) * terms.into, terms.out_of[:, None] * dense(D21)
    solve: Callable[[Array, bool], Array]
    if pencil is None:
        group, rows = Group(), slice(None)
        *factors, info = linalg.lapack.zgetrf(characteristic_matrix(plant, s, terms))
        if info:
            raise SingularShiftError("sE − A is singular")
        solve = partial(linalg.lu_solve, factors, check_finite=False)
    else:
        group, rows, extra = pencil.group, pencil.rows, terms.delayed
        if extra is not None:
            extra = pencil.mine(sparse.csr_array(extra if s.imag else extra.real))
        solve = Shifted(pencil, pencil.factor(s, extra), s.imag == 0).solve
    B, C, D = terms.B, terms.C, terms.D
    return (
        Driven(lambda b: solve(b, False), (B, C, D, B1, C1, D11, D12, D21), K, group, rows),
        Driven(lambda b: solve(b, True), (C.T, B.T, D.T, C1.T, B1.T, D11.T, D21.T, D12.T), K.T, group, rows),
    )
