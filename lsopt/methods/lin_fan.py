"""Newton's method on the manifold where the leading eigenvalues have equal real parts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lsopt.methods.auto import Auto, AutoState
from lsopt.methods.curvature import surface_hessians
from lsopt.methods.metric import sizes
from lsopt.methods.subproblem import HUGE, open_directions, solve_normalized
from lsopt.model.matrices import Array
from lsopt.model.objective import Objective, Space, Surfaces, jet_of

RANK = 1e-10
"""Singular values and curvatures below this share of the largest count as zero."""


@dataclass(frozen=True)
class LinFan:
    """Algorithm 4.1 of Lin and Fan, "Stabilization via smooth optimization: continuous-time case" (Appendix C
    of the report of Levine and Barlow, 1993). With the q active surfaces fᵢ it applies Newton's method to

        min  (f₁ + … + f_q) / q   such that   f₁ = … = f_q,

    and converges quadratically to a regular minimizer at which the active eigenvalues are simple.

    The paper is given q and a start nearby. Here the active surfaces are those with a multiplier in the
    subproblem of the first-order method `safeguard`. Every iteration takes that method's step too, and keeps
    Newton's only if it ends lower. If the full step does not, a second one is taken from its end, since a
    step along a curved ridge can rise however near the minimizer it is (the Maratos effect). After that a
    step that rises is halved as in the paper, at most `halvings` times.
    """

    safeguard: Auto = field(default_factory=Auto)
    halvings: int = 2

    def start(self, objective: Objective, space: Space, x: Array, seed: int) -> AutoState:
        return self.safeguard.start(objective, space, x, seed)

    def step(self, objective: Objective, space: Space, state: AutoState) -> AutoState:
        safe = self.safeguard.step(objective, space, state)
        for point, there in self._trials(objective, space, state):
            if there.value < safe.value:
                return replace(safe, x=point, surfaces=there, done=False)
        return safe

    def _trials(
        self, objective: Objective, space: Space, state: AutoState
    ) -> Iterator[tuple[Array, Surfaces]]:
        """The points that Newton's method proposes, each evaluated only when it is asked for."""

        def evaluated(point: Array) -> tuple[Array, Surfaces]:
            point = space.clip(point)
            return point, objective.evaluate(point)

        h = _newton_step(objective, space, state.x, state.surfaces, state.J)
        if h is None:
            return
        point, there = evaluated(state.x + h)
        yield point, there
        onward = _newton_step(objective, space, point, there, state.J) if there.value < np.inf else None
        if onward is not None:
            yield evaluated(point + onward)
        if there.value >= state.value:
            for halving in range(1, self.halvings + 1):
                yield evaluated(state.x + h / 2**halving)


def _newton_step(objective: Objective, space: Space, x: Array, here: Surfaces, J: Array) -> Array | None:
    """Fan's step in the variables that no bound holds, cut to the size of x; None if there is none."""
    jet = jet_of(objective, x)
    multipliers = None if jet is None else _multipliers(space, x, here, J)
    if jet is None or multipliers is None:
        return None
    active, lengths = np.flatnonzero(multipliers > 0), sizes(space, x)
    descent = -multipliers @ here.gradients
    free = np.clip(descent, *open_directions(space, x)) == descent
    hessians = surface_hessians(jet, here, active, lengths) if active.size and free.any() else None
    if hessians is None:
        return None
    basis = np.diag(lengths)[:, free]
    h = fan_step(here.values[active], here.gradients[active] @ basis, basis.T @ hessians @ basis)
    return None if h is None else basis @ h / max(np.abs(h).max(), 1)


def _multipliers(space: Space, x: Array, here: Surfaces, J: Array) -> Array | None:
    """The weight of each surface in the first-order step in the metric J; zero unless it is active."""
    slopes = here.gradients @ J
    unit = np.linalg.norm(slopes[0])
    if not 1 / HUGE < unit < HUGE:
        return None
    gaps, lower, upper = here.value - here.values, space.lower - x, space.upper - x
    solution = solve_normalized(gaps / unit**2, slopes / unit, J, lower / unit, upper / unit)
    return None if solution is None else solution[1]


def fan_step(values: Array, gradients: Array, hessians: Array) -> Array | None:
    """h = φ₂ − N (NᵀQ N)⁻¹ Nᵀ(Q φ₂ + g₁), or None unless NᵀQ N is definite, so that h aims at a minimum.

    g₁ is the mean gradient, and the rows of C are the gradients less g₁. The paper's H₂₁ is a multiple of
    CᵀC, so N spans the null space of C, and φ₂ is the shortest step that makes the planes meet. On that null
    space its Q is Σ yᵢ ∇²fᵢ, where the yᵢ sum to one and make Σ yᵢ ∇fᵢ shortest. Working with C and not with
    H₂₁ avoids squaring the condition number.
    """
    g = gradients.mean(axis=0)
    U, singular, Vt = np.linalg.svd(gradients - g)
    rank = int((singular > RANK * np.abs(gradients).max()).sum())
    inverse, N = Vt[:rank].T / singular[:rank] @ U[:, :rank].T, Vt[rank:].T
    meeting = inverse @ (values.mean() - values)
    Q = np.tensordot(1 / len(values) - g @ inverse, hessians, 1)
    curvatures, V = np.linalg.eigh(N.T @ Q @ N)
    if (curvatures <= RANK * np.abs(curvatures).max(initial=0)).any():
        return None
    return meeting - N @ V @ ((Q @ meeting + g) @ N @ V / curvatures)
