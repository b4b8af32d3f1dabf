"""The strongly connected parts of a loop with delays, whose roots together are those of the whole.

In a cascade of like systems a root is repeated, and rounding scatters it. The zeros of a block-triangular
characteristic matrix are exact, so its diagonal blocks can be solved alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.delay.network import terms_of, without_zero_delays
from lsopt.eigen.parts import Part, cut, gain_among, matched_equations
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Delay, Plant


class Graph:
    """What acts on what under the gain K. Its nodes are the states, u, y and the controller's states."""

    def __init__(self, plant: Plant, K: Array) -> None:
        self.plant, self.K = without_zero_delays(plant), K
        self.ends = np.cumsum([plant.states, plant.inputs, plant.outputs, len(K) - plant.inputs])
        size, equations = int(self.ends[-1]), _equations(self.plant)
        self.labels = np.zeros(size, int)
        """The part of each node; −1 for a signal on no loop."""
        if equations is None:
            return
        self.equations = equations
        self.entries = self._entries()
        _, rows, columns, _ = self.entries
        edges = sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(size, size))
        labels = csgraph.connected_components(edges, connection="strong")[1]
        # A plant needs a state, so a loop through none joins the smallest part.
        states = np.bincount(labels[: plant.states], minlength=labels.max() + 1)
        is_loop = np.bincount(labels) > 1
        is_loop[labels[self.ends[2] :]] = True
        host = np.where(states > 0, states, size + 1).argmin()
        self.labels = np.where(states[labels] > 0, labels, np.where(is_loop[labels], host, -1))

    @property
    def is_connected(self) -> bool:
        return not np.ptp(self.labels[: self.plant.states])

    def parts(self) -> list[Part]:
        """Those that differ, the largest first."""
        kinds, rows, columns, values = self.entries
        inside = self.labels[rows] == self.labels[columns]
        kinds, rows, columns, values = kinds[inside], rows[inside], columns[inside], values[inside]
        # Within a part, order the nodes by their entries, so that shuffled copies look alike.
        sums = (np.bincount(ends, values * (kinds + 0.3), self.labels.size) for ends in (rows, columns))
        order = np.lexsort((*sums, self.labels))
        names, starts = np.unique(self.labels[order], return_index=True)
        place = np.argsort(order) - starts[np.searchsorted(names, self.labels)]
        table = np.column_stack([self.labels[rows], kinds, place[rows], place[columns], values])
        table = table[np.lexsort(table.T[::-1])]
        tables = np.split(table[:, 1:], np.searchsorted(table[:, 0], names[1:]))
        alike: dict[tuple[int, bytes], list[Array]] = {}
        for name, nodes, own in zip(names, np.split(order, starts[1:]), tables, strict=True):
            if name >= 0:
                alike.setdefault((nodes.size, own.tobytes()), []).append(nodes)
        parts = [Part(*self.restricted(np.sort(copies[0])), copies=len(copies)) for copies in alike.values()]
        return sorted(parts, key=lambda part: -part.plant.states * part.copies)

    def restricted(self, nodes: Array) -> tuple[Plant, Array]:
        """The plant and the gain among these nodes, which are sorted."""
        plant, pieces = self.plant, np.split(nodes, np.searchsorted(nodes, self.ends[:3]))
        x, u, y, z = (piece - first for piece, first in zip(pieces, [0, *self.ends[:3]], strict=True))
        rows = np.sort(self.equations[x])
        places = {"A": (rows, x), "H": (rows, x), "B": (rows, u), "C": (y, x), "D": (y, u)}
        delays = []
        for delay in plant.delays:
            terms = {
                name: cut(M, *at) for name, at in places.items() if (M := getattr(delay, name)) is not None
            }
            if terms := {name: M for name, M in terms.items() if abs(M).sum()}:
                delays.append(Delay(delay.tau, **terms))
        part = Plant(
            *(cut(getattr(plant, name), *places[name]) for name in "ABCD"),
            E=None if plant.E is None else cut(plant.E, rows, x),
            delays=delays,
            dt=plant.dt,
            input_delay=None if plant.input_delay is None or not u.size else plant.input_delay[u],
            output_delay=None if plant.output_delay is None or not y.size else plant.output_delay[y],
        )
        return part, gain_among(plant, self.K, u, y, z)

    def _entries(self) -> tuple[Array, ...]:
        """For each number in the loop: which matrix holds it, its two nodes, and its value."""
        found = []
        for kind, (M, rows, columns) in enumerate(self._matrices()):
            if M is not None:
                M = sparse.coo_array(M)
                found.append((np.full(M.nnz, kind), rows[M.row], columns[M.col], M.data))
        return tuple(np.concatenate(column) for column in zip(*found, strict=True))

    def _matrices(self) -> Iterator[tuple[Matrix | None, Array, Array]]:
        """Each matrix, with the nodes of its rows and of its columns."""
        plant, rows = self.plant, np.argsort(self.equations)
        x, u, y, z = np.split(np.arange(self.ends[-1]), self.ends[:3])
        for terms in terms_of(plant):
            yield from (
                (terms.H, rows, x),
                (terms.A, rows, x),
                (terms.B, rows, u),
                (terms.C, y, x),
                (terms.D, y, u),
            )
        for taus, signals in ((plant.input_delay, u), (plant.output_delay, y)):
            yield None if taus is None else np.diag(taus), signals, signals
        yield self.K, np.append(u, z), np.append(y, z)


def movable_and_fixed(plant: Plant) -> tuple[Plant, Plant] | None:
    """The states on a path from u to y, which alone feedback can move, and the others without any signal.

    None if either would have no state.
    """
    graph = Graph(plant, np.ones((plant.inputs, plant.outputs)))
    n, loop = plant.states, graph.labels[plant.states :].max(initial=-1)
    if graph.is_connected or loop < 0:
        return None
    is_movable = graph.labels[:n] == loop
    movable = np.append(np.flatnonzero(is_movable), np.arange(n, graph.labels.size))
    return graph.restricted(movable)[0], graph.restricted(np.flatnonzero(~is_movable))[0]


def _equations(plant: Plant) -> Array | None:
    """For each state an equation of its own that holds it undelayed; None if there is no such choice."""
    if plant.E is None:
        return np.arange(plant.states)
    return matched_equations(abs(sparse.csr_array(plant.A)) + abs(sparse.csr_array(plant.E)))
