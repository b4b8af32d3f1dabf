"""The task of minimizing the strong spectral abscissa of a plant with delays.

The methods see a small plant without delays: the core, projected if it is large, with its delays collocated
on a disc. Each design is confirmed with the exact delays, and the disc grows where the two disagree.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lsopt.delay.chebyshev import Disc
from lsopt.delay.couplings import with_couplings
from lsopt.delay.system import DelaySolution, DelaySystem
from lsopt.delay.zero_roots import without_zero_modes
from lsopt.eigen.modes import Modes, Wanted
from lsopt.eigen.reduction import compressed
from lsopt.eigen.rightmost import Spread
from lsopt.eigen.system import SMALL, Solution
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, dense
from lsopt.model.objective import Objective
from lsopt.model.plant import Plant
from lsopt.model.records import record
from lsopt.objectives.abscissa import DenseAbscissa, GlancedAbscissa, StrongAbscissa
from lsopt.objectives.scaling import gain_scales
from lsopt.search.state import Design, Surrogate
from lsopt.tasks import stabilization
from lsopt.tasks.movable import Movable
from lsopt.tasks.projection import Knowledge, accuracy, first_projection, next_projection
from lsopt.tasks.reported import PlantSummary
from lsopt.tasks.stabilization import Line

FIRST_RADIUS, MAX_RADIUS = 3.0, 150.0
"""Of the disc on which the methods see the delays, times the longest delay."""

WORTH_COMPRESSING = 36
CHAIN_MARGINS = 0.002, 0.3
"""How far a design keeps its chains left of its abscissa, times the longest delay, so that the check can end:
for a small plant and for a large one."""


@record("delay-knowledge")
@dataclass(frozen=True, eq=False)
class DelayKnowledge:
    open_loop: Modes
    disc: Disc
    """On which the methods see the channels."""
    core: Knowledge | None = None
    """Of a large core, whose state delays are collocated on `core_disc`."""
    core_disc: Disc | None = None
    model: Plant | None = None
    refinements: int = 0


class DelayStabilization:
    def __init__(self, system: DelaySystem, gains: Gains, subspace: bool, line: Line | None = None) -> None:
        self.whole, self.gains, self.subspace, self.line = system, gains, subspace, line
        self.movable = Movable.of(system.plant, system.backend)
        self.system = DelaySystem(self.movable.plant, None) if self.movable else system
        """What the methods see: the part that feedback can move if that is small, or else the whole."""
        # With the history of a whole state, each further root makes the check much dearer.
        self.poles = 2 if self.system.network.core.delays else stabilization.open_loop_count(gains)

    def first_surrogate(self, spread: Spread) -> Surrogate:
        K = np.zeros(self.whole.plant.D.shape[::-1])
        solution = self._solve(K, Wanted(self.poles), spread=spread)
        modes, solution = solution.modes, self._with_span(solution, K, None, spread)
        leading = np.abs(modes.values[: (self.poles + 1) // 2].imag).max(initial=0)
        knowledge = DelayKnowledge(modes, self._disc(0.0, leading), core_disc=solution.disc)
        knowledge, bases = self._with_core(knowledge, solution, spread)
        knowledge = self._with_model(knowledge)
        assert knowledge.model is not None
        space = self.gains.space(gain_scales(knowledge.model, self.gains.order))
        surrogate = Surrogate(space, "projection", knowledge, bases, far=self.gains.order > 0)
        return surrogate if self.subspace else self.unprojected(surrogate)

    def baseline(self, surrogate: Surrogate) -> Design | None:
        return stabilization.open_loop_design(self.gains, surrogate)

    def objective(self, surrogate: Surrogate) -> Objective:
        knowledge, system = surrogate.knowledge, self.system
        roots: Objective
        if surrogate.kind == "glance":
            glance = partial(system.glance, shifts=knowledge.core.shifts, disc=knowledge.core_disc)
            roots = GlancedAbscissa(glance, self.gains)
        else:
            roots = DenseAbscissa(knowledge.model, self.gains)
        if system.may_be_neutral():
            margin = CHAIN_MARGINS[knowledge.core is not None] / system.longest
            roots = StrongAbscissa(roots, system, self.gains, margin)
        return self.movable.floored(roots) if self.movable else roots

    def tighten(self, surrogate: Surrogate, value: float) -> tuple[Surrogate, float]:
        return surrogate, 0.0  # Its first model is no sketch: the disc grows with each confirmation.

    def confirm(
        self, surrogate: Surrogate, x: Array, bar: float, spread: Spread
    ) -> tuple[Design, DelaySolution]:
        knowledge = surrogate.knowledge
        wanted = Wanted() if self.system.network.core.delays else stabilization.closed_loop_wanted(self.gains)
        shifts = knowledge.core.shifts if knowledge.core else ()
        solve = partial(
            self._solve, self.gains.matrix(x), shifts=shifts, spread=spread, disc=knowledge.core_disc
        )
        solution = stabilization.widened(
            solve(wanted, give_up_above=bar), solve, self.line, knowledge.open_loop
        )
        return stabilization.design_of(self.gains, x, solution.modes), solution

    def refine(
        self, surrogate: Surrogate, design: Design, solution: DelaySolution, spread: Spread
    ) -> Surrogate:
        knowledge, bases, modes = surrogate.knowledge, surrogate.bases, solution.modes
        leading = complex(modes.values[0]) if modes.values.size else 0j
        solution = self._with_span(solution, self.gains.matrix(design.x), knowledge.core_disc, spread)
        if surrogate.kind == "glance":
            knowledge = replace(knowledge, core=knowledge.core.watching(leading), core_disc=solution.disc)
            return replace(surrogate, knowledge=knowledge)
        centre = min(design.value, 0.0)
        disc = self._disc(
            centre,
            max((1.5 if knowledge.refinements else 1) * knowledge.disc.radius, 1.1 * abs(leading.imag)),
        )
        knowledge = replace(knowledge, disc=disc, refinements=knowledge.refinements + 1)
        if bases and solution.disc is not None:
            if solution.disc != knowledge.core_disc and self.system.network.core.delays:
                # The history has other nodes now, so the old subspace no longer fits.
                knowledge, bases = self._with_core(knowledge, solution, spread)
            long = bases[0].reshape(len(solution.span), -1, order="F")
            core = replace(knowledge.core, refinements=knowledge.refinements - 1)
            core, long = next_projection(
                self.system.core(solution.disc), self.poles, core, long, solution.span, design.value
            )
            knowledge, bases = replace(knowledge, core=core, core_disc=solution.disc), self._by_states(long)
        return replace(surrogate, knowledge=self._with_model(knowledge), bases=bases)

    def unprojected(self, surrogate: Surrogate) -> Surrogate:
        return surrogate if surrogate.knowledge.core is None else replace(surrogate, kind="glance", bases=())

    def summaries(self, surrogate: Surrogate, design: Design | None) -> list[PlantSummary]:
        known, closed = surrogate.knowledge, design.evidence if design else None
        return [
            PlantSummary(
                known.open_loop, closed, known.model, known.disc.radius, with_delays=self._with_delays(known)
            )
        ]

    def facts(self, surrogate: Surrogate, design: Design | None, finished: bool) -> dict[str, Any]:
        return stabilization.controller_facts(
            self.gains, self.whole.plant, self.whole.channel_sizes(), surrogate, design, finished
        )

    def _solve(self, K: Array, wanted: Wanted, **options: Any) -> DelaySolution:
        solution = self.whole.solve(K, wanted, **options)
        if solution.modes.inputs.shape[1]:
            return solution
        return replace(solution, modes=with_couplings(solution.modes, self.whole.plant, K))

    def _with_span(
        self, solution: DelaySolution, K: Array, disc: Disc | None, spread: Spread
    ) -> DelaySolution:
        """A large loop that was solved by parts still needs eigenvectors of the whole, for its projection."""
        if self.system.backend is None or solution.disc is not None:
            return solution
        return self.system.whole(K, Wanted(self.poles), solution.shifts, spread, -math.inf, disc)

    def _disc(self, centre: float, radius: float) -> Disc:
        return Disc(
            complex(centre),
            float(np.clip(radius * self.system.longest, FIRST_RADIUS, MAX_RADIUS)) / self.system.longest,
        )

    def _with_core(
        self, knowledge: DelayKnowledge, solution: DelaySolution, spread: Spread
    ) -> tuple[DelayKnowledge, tuple[Array, ...]]:
        """Project a large core, given the roots of the open loop."""
        if solution.disc is None:
            return knowledge, ()
        system = self.system.core(solution.disc)
        found: Solution = solution
        if self.system.network.channels.size or solution.modes is not knowledge.open_loop:
            wanted = Wanted(
                self.poles, radius=solution.disc.reach(self.system.longest) if system.plant.delays else None
            )
            found = system.solve(np.zeros(system.plant.D.shape[::-1]), wanted, solution.shifts, spread)
        core, basis = first_projection(system, self.poles, found, spread)
        assert basis is not None
        return replace(knowledge, core=core), self._by_states(basis)

    def _with_model(self, knowledge: DelayKnowledge) -> DelayKnowledge:
        network = self.system.network
        if knowledge.core is not None and knowledge.core.model is not None:
            network = replace(network, core=knowledge.core.model)
        model = network.collocated(knowledge.disc)
        if zeros := self.system.plant.zero_modes:
            model = without_zero_modes(model, zeros)
        # Compression is true near the abscissa only, and a line may ask for roots far left of it.
        if model.states > (SMALL if knowledge.refinements or self.line else WORTH_COMPRESSING):
            model = compressed(model, (self.poles + 1) // 2, *accuracy(knowledge.refinements))
        return replace(knowledge, model=model)

    def _with_delays(self, knowledge: DelayKnowledge) -> Plant | None:
        """The reduced core with its channels joined, and with the plant's delays outside it."""
        plant, m, p = self.system.plant, self.system.plant.inputs, self.system.plant.outputs
        if plant.delays or knowledge.core is None or (core := knowledge.core.model) is None:
            return None
        joined = np.linalg.inv(np.eye(core.inputs - m) - core.D[p:, m:])
        S = np.block([[dense(core.A), core.B], [core.C, core.D]])
        n, rows, columns = core.states, core.states + p, core.states + m
        S = S[:rows, :columns] + S[:rows, columns:] @ joined @ S[rows:, :columns]
        return Plant(
            S[:n, :n],
            S[:n, n:],
            S[n:, :n],
            S[n:, n:],
            E=core.E,
            input_delay=plant.input_delay,
            output_delay=plant.output_delay,
        )

    def _by_states(self, basis: Array) -> tuple[Array]:
        """One column for each layer of a vector's history, so that a checkpoint can split it by states."""
        rows = self.system.pencil.rows
        return (basis.reshape(rows.stop - rows.start, -1, order="F"),)
