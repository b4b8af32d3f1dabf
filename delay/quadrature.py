"""A distributed delay as a sum of point delays: the Gauss rule whose weight function is the kernel.

No state is added, so no false root appears at zero. The rule is as good for a rough kernel as for a smooth
one, and its weights add up in modulus to ∫ |kernel|, so one bound on the loop's gain holds for both.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from lsopt.eigen.modes import EPS
from lsopt.model.distributed import Distributed
from lsopt.model.matrices import Array
from lsopt.model.plant import Delay, Plant

EXACT, ROUGH = 1e-13, 1e-6
"""The relative errors of ∫ kernel(h) e^(−sh) dh where roots are listed, and where they are only ruled out."""

MAX_NODES = 60
"""For each sign of a kernel. It serves frequencies up to about 190 over the length of the interval."""

PIECES, POINTS = 64, 24
"""Of the composite rule that stands for the integral itself."""


@dataclass(frozen=True, eq=False)
class Rule:
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, term: Distributed) -> "Rule":
        """One with so many nodes that it is exact to rounding."""
        edges = np.union1d(
            term.kernel.edges.clip(term.start, term.end), np.linspace(term.start, term.end, PIECES + 1)
        )
        x, weights = np.polynomial.legendre.leggauss(POINTS)
        halves = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + halves * (x + 1)).ravel()
        return cls(nodes, (halves * weights).ravel() * term.kernel.at(nodes))

    def error(self, exact: "Rule", s: Array) -> Array:
        """Of Σ w e^(−sh) at each point, relative to the size of its terms."""
        origin = np.where(s.real < 0, exact.nodes[-1], exact.nodes[0])[:, None]
        own, true = (np.exp(-s[:, None] * (rule.nodes - origin)) * rule.weights for rule in (self, exact))
        return np.abs(own.sum(axis=1) - true.sum(axis=1)) / np.abs(true).sum(axis=1).clip(1e-300)

    def gauss(self, count: int) -> "Rule":
        """With `count` nodes for the positive weights, and as many for the negative."""
        nodes, weights, total = [np.empty(0)], [np.empty(0)], np.abs(self.weights).sum()
        for sign in (1, -1):
            chosen = sign * self.weights > 0
            if (mass := sign * self.weights[chosen].sum()) > EPS * total:
                x, shares = _golub_welsch(self.nodes[chosen], sign * self.weights[chosen] / mass, count)
                nodes.append(x)
                weights.append(sign * mass * shares)
        return Rule(np.concatenate(nodes), np.concatenate(weights))


@dataclass(frozen=True, eq=False)
class Lumped:
    """A plant whose distributed delays have become point delays, which follow its own."""

    plant: Plant
    given: Plant
    rules: tuple[Rule, ...]

    def error(self, s: Array) -> Array:
        """The largest relative error of a term at each point, with that of its kernel."""
        pairs = zip(self.given.distributed, self.rules, strict=True)
        return np.max([rule.error(Rule.of(term), s) + term.kernel.error for term, rule in pairs], axis=0)

    def serves(self, radius: float, reach: float) -> bool:
        pairs = zip(self.given.distributed, self.rules, strict=True)
        return reach < math.inf and all(_serves(rule, Rule.of(term), radius, reach) for term, rule in pairs)


def lumped(plant: Plant, radius: float = 0.0, reach: float = 0.0) -> Lumped:
    """With the fewest nodes that are exact up to the modulus `radius`, and roughly so up to `reach`."""
    rules, delays = [], list(plant.delays)
    for term in plant.distributed:
        exact = Rule.of(term)
        for count in range(3, MAX_NODES + 1):
            if _serves(rule := exact.gauss(count), exact, radius, reach):
                break
        rules.append(rule)
        delays += [_point(term, *own) for own in zip(rule.nodes, rule.weights, strict=True)]
    return Lumped(
        replace(plant, delays=tuple(delays), distributed=()) if rules else plant, plant, tuple(rules)
    )


def is_affordable(plant: Plant, reach: float) -> bool:
    """Whether the finest rules reach that frequency."""
    rules = [Rule.of(term) for term in plant.distributed]
    return reach < math.inf and all(_serves(exact.gauss(MAX_NODES), exact, 0.0, reach) for exact in rules)


def bounding(plant: Plant, line: float) -> Plant:
    """With one point delay for each distributed one, whose gain on the line is at least as large."""
    delays = list(plant.delays)
    for number, term in enumerate(plant.distributed, 1):
        exact, tau = Rule.of(term), term.end * (1 + number * 1e-6 / math.pi)  # Its phase is its own.
        delays.append(_point(term, tau, np.abs(exact.weights) @ np.exp(line * (tau - exact.nodes))))
    return replace(plant, delays=tuple(delays), distributed=())


def _point(term: Distributed, tau: float, weight: float) -> Delay:
    return Delay(tau, *(None if M is None else weight * M for M in (term.A, term.B)))


def _serves(rule: Rule, exact: Rule, radius: float, reach: float) -> bool:
    circle = np.exp(1j * np.pi * np.array([0, 0.3, 0.5, 0.7, 1]))
    axis = 1j * reach * np.array([0.7, 0.85, 1])
    return bool(
        (rule.error(exact, radius * circle) < EXACT).all() and (rule.error(exact, axis) < ROUGH).all()
    )


def _golub_welsch(nodes: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, from Lanczos's process on its nodes."""
    centre = shares @ nodes
    x: Array = nodes - centre
    Q = np.sqrt(shares)[None]
    for _ in range(min(count, nodes.size) - 1):
        q = x * Q[-1]
        for _ in range(2):
            q = q - (Q @ q) @ Q
        if not (length := np.linalg.norm(q)) > EPS * np.abs(x).max():
            break
        Q = np.vstack([Q, q / length])
    values, vectors = linalg.eigh((Q * x) @ Q.T)
    return (centre + values).clip(nodes[0], nodes[-1]), vectors[0] ** 2
