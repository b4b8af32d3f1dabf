"""Several experiments on one loop side by side, and the gradients of their samples by the adjoint method."""

import math

import numpy as np
from scipy import sparse

from lsopt.model.matrices import Array, Matrix
from lsopt.specs.stepping import Wiring
from lsopt.specs.variables import STEP

DENSE = 150
"""Beyond so many states, most of them in registers, the step is a sparse product."""


class Simulation:
    """From rest, but for the sources, whose `amplitudes` have one column for each experiment."""

    def __init__(
        self, wiring: Wiring, x: Array, amplitudes: Array, h: float, steps: int, *, gradients: bool
    ) -> None:
        K, parameters = wiring.variables.stepped(x)
        if not gradients:
            K, parameters = K[:1].real, parameters[:1].real
        self.wiring, stepper = wiring, wiring.stepper(K, parameters, h)
        # Nothing leaves a register that is longer than the simulation.
        lags = np.minimum(wiring.taus / h, steps + 3)
        self.expand, self.shift, entries = _registers(wiring.states + wiring.limited, lags)
        self.order = self.expand.shape[1]
        # Rows on (x, a, d, d⁺): the next state, what enters the registers, the commands, and the probes.
        self.stack = np.concatenate([stepper.M, stepper.sent, stepper.P, stepper.probes], axis=1)
        others = self.stack.shape[1] - stepper.M.shape[1] - entries.size
        self.places = np.concatenate([np.arange(stepper.M.shape[1]), entries, self.order + np.arange(others)])
        scatter = sparse.eye_array(self.order + others, format="csc")[:, self.places]
        W = scatter @ sparse.csr_array(self.stack[0].real) @ self.expand
        W = sparse.csr_array(W + sparse.vstack([self.shift, sparse.csr_array((others, self.order))]))
        self.W, self.G = W.toarray() if self.order <= DENSE else W, stepper.G
        self.mix, self.limits, self.moves = _actuation(wiring, h)
        start = np.zeros((self.order, amplitudes.shape[1]))
        start[[wiring.source_state(i) for i in range(len(amplitudes))]] = amplitudes
        self._run(start, entries, steps, gradients)

    def _run(self, z: Array, entries: Array, steps: int, keep: bool) -> None:
        W, G, mix, order, a = self.W, self.G[0].real.copy(), self.mix, self.order, self.wiring.limited
        (lower, upper), (down, up) = self.limits, self.moves
        self.entries, self.states = entries, np.empty((steps + 1 if keep else 0, *z.shape))
        self.rest = np.empty((steps + 1, W.shape[0] - order, z.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(steps + 1):
                if keep:
                    self.states[k] = z
                product = W @ z
                z, self.rest[k] = product[:order], product[order:]
                if k == 0:  # A straight line through half of a jump has the area of the jump itself.
                    z[entries] /= 2
                if a:
                    move = mix @ np.minimum(np.maximum(product[order : order + 3 * a], lower), upper)
                    z[: len(G)] += G @ np.minimum(np.maximum(move, down), up)
        if not np.abs(self.samples).max() < 1e100:
            raise np.linalg.LinAlgError("the simulation diverges")

    @property
    def samples(self) -> Array:
        """By instant, probe and experiment."""
        return self.rest[:, 3 * self.wiring.limited :]

    def gradients(self, experiments: Array, probes: Array, instants: Array, weights: Array) -> Array:
        """Of sums of weighted samples: one row of `instants` and `weights` for each probe and experiment."""
        found, ends = np.empty((experiments.size, len(self.stack))), instants.max(axis=1)
        # An adjoint is zero after its samples, so the early ones go back by themselves, on a shorter way.
        is_late = ends > ends.max(initial=0) / 2
        for own in (is_late, ~is_late):
            if own.any():
                found[own] = self._by_adjoint(experiments[own], probes[own], instants[own], weights[own])
        return found

    def _by_adjoint(self, experiments: Array, probes: Array, instants: Array, weights: Array) -> Array:
        order, a, count, last = self.order, self.wiring.limited, experiments.size, int(instants.max()) + 1
        commands = self.rest[:last, : 3 * a][:, :, experiments]
        moves = self.mix @ np.clip(commands, *self.limits)
        passes = (commands > self.limits[0]) & (commands < self.limits[1])
        free = (moves > self.moves[0]) & (moves < self.moves[1])
        # The adjoint of each step's product W z.
        adjoint = np.zeros((last, self.W.shape[0], count))
        np.add.at(adjoint, (instants, order + 3 * a + probes[:, None], np.arange(count)[:, None]), weights)
        Wt, Gt, mix = self.W.T.copy(), self.G[0].real.T.copy(), self.mix.T.copy()
        for k in range(last - 2, -1, -1):
            adjoint[k, :order] = later = Wt @ adjoint[k + 1]
            if a:
                adjoint[k, order : order + 3 * a] = passes[k] * (
                    mix @ (free[k] * (Gt @ later[: Gt.shape[1]]))
                )
        adjoint[0, self.entries] /= 2
        trials, own = np.unique(experiments, return_inverse=True)
        states = self.states[:last, :, trials].transpose(1, 2, 0).reshape(order, -1)
        inputs = (self.expand @ states).reshape(-1, trials.size, last).transpose(1, 0, 2)[own]
        moved = np.clip(moves, *self.moves).transpose(2, 1, 0)
        pairs = (self.stack, inputs), (self.G, moved)
        return np.add(*(_contracted(stack, adjoint, self.places, taken) for stack, taken in pairs))


def _contracted(stack: Array, adjoint: Array, places: Array, inputs: Array) -> Array:
    """Σₖ adjointₖᵀ (∂stack/∂x) inputsₖ, over the few rows that depend on the variables."""
    rows = np.flatnonzero(stack.imag.any(axis=(0, 2)))
    left, right = map(np.ascontiguousarray, (adjoint[:, places[rows]].transpose(2, 1, 0), inputs))
    outer = left @ right.transpose(0, 2, 1)
    return outer.reshape(len(outer), -1) @ stack[:, rows].imag.reshape(len(stack), -1).T / STEP


def _registers(states: int, lags: Array) -> tuple[Matrix, Matrix, Array]:
    """For z with registers: the map to (x, a, d, d⁺), the registers' own step, and their first cells.

    Cell j of a register holds its signal of j + 1 steps ago. Every lag is at least two steps.
    """
    whole = np.floor(lags + 1e-9).astype(int)
    shares, q = np.maximum(lags - whole, 0), lags.size
    lengths = whole + (shares > 1e-9)
    entries = states + np.cumsum(lengths) - lengths
    order = states + int(lengths.sum())
    expand = sparse.lil_array(sparse.eye_array(states + 2 * q, order) * (np.arange(order) < states))
    for i, (cell, share) in enumerate(zip(entries + whole - 1, shares, strict=True)):
        for ahead in (0, 1):
            expand[states + ahead * q + i, cell - ahead] = 1 - share
            if share > 1e-9:
                expand[states + ahead * q + i, cell - ahead + 1] = share
    cells = np.setdiff1d(np.arange(states, order), entries)
    shift = sparse.csr_array((np.ones(cells.size), (cells, cells - 1)), shape=(order, order))
    return sparse.csr_array(expand), shift, entries


def _actuation(wiring: Wiring, h: float) -> tuple[Array, tuple[Array, Array], tuple[Array, Array]]:
    """The exact step of a lag, on (command, next command, position), and the limits of those and of it."""
    own = wiring.actuators
    if own is None:
        nothing = np.empty((0, 1))
        return np.empty((0, 0)), (nothing, nothing), (nothing, nothing)
    ratio = h / own.time_constant
    closed = -np.expm1(-ratio)
    late, far = 1 - closed / ratio, np.full(ratio.size, math.inf)
    mix = np.hstack([np.diag(closed - late), np.diag(late), -np.diag(closed)])
    limits = (
        np.concatenate([own.lower, own.lower, -far])[:, None],
        np.concatenate([own.upper, own.upper, far])[:, None],
    )
    with np.errstate(over="ignore"):
        return mix, limits, (-h * own.rate[:, None], h * own.rate[:, None])
