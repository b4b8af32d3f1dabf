"""A controller's delay and derivative, moved into the plant so that a static gain closes the loop."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsopt.model.controller import Controller
from lsopt.model.errors import InputError
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, Matrix, dense
from lsopt.model.objective_table import OBJECTIVES, require_taken
from lsopt.model.plant import Delay, Performance, Plant
from lsopt.model.problem import Problem

FILTER = "give the derivative a filter, with pid_filter above 0"


def for_design(problem: Problem, objective: str) -> Problem:
    """Its plants get the rates of their outputs for an ideal PID, and the longest of a designed delay."""
    structure, plants = problem.structure, problem.plants
    if structure.pid_filter == 0:
        gains = Gains(structure, problem.plant.inputs, 2 * problem.plant.outputs)
        pid = gains.pid(np.ones(gains.size))
        assert pid is not None
        plants = tuple(with_rates(plant, pid.Kd.any(axis=0), objective) for plant in plants)
    if structure.delay is not None:
        require_taken(objective, "designed-delay")
        plants = tuple(delayed_by(plant, structure.delay[1]) for plant in plants)
    return replace(problem, plants=plants)


def closed_by(
    problem: Problem, controller: Controller, objective: str = "abscissa"
) -> tuple[Problem, Controller]:
    """The same loops, from a controller that has neither a delay nor a derivative."""
    plants = problem.plants
    if controller.Kd is not None:
        plants = tuple(with_rates(plant, controller.Kd.any(axis=0), objective) for plant in plants)
    if controller.delay:
        plants = tuple(delayed_by(plant, controller.delay) for plant in plants)
    if plants is problem.plants:
        return problem, controller
    return replace(problem, plants=plants), Controller.from_gain(controller.gain, controller.order)


def delayed_by(plant: Plant, time: float, inputs: int | None = None) -> Plant:
    """With so much more delay on all inputs, or on the first so many."""
    if plant.dt is not None:
        raise InputError(
            "a discrete-time plant takes no controller with a delay: give it a state for each step"
        )
    delays = np.zeros(plant.inputs) if plant.input_delay is None else plant.input_delay.copy()
    delays[:inputs] += time
    return replace(plant, input_delay=delays)


def at_design(plant: Plant, gains: Gains, x: Array) -> Plant:
    """A plant from `for_design`, with the controller's delay at x in place of the longest."""
    return (
        plant if gains.delays is None else delayed_by(plant, gains.delay(x) - gains.delays[1], gains.inputs)
    )


def with_rates(plant: Plant, used: Array, objective: str) -> Plant:
    """With the outputs (y, y'). The rates that are not `used` are zero."""
    require_taken(objective, "ideal-pid")
    if plant.distributed:
        raise InputError(f"an ideal PID would make the quadrature of a distributed delay neutral; {FILTER}")
    if any(D is not None and D[used].any() for D in (plant.D, *(delay.D for delay in plant.delays))):
        kind = (
            "is of advanced type" if plant.is_delayed else "is ill-posed: the least delay makes it unstable"
        )
        raise InputError(f"with D ≠ 0 an ideal PID feeds u' back into u, so the loop {kind}; {FILTER}")
    own = plant.performance
    if own is not None and own.D21 is not None and abs(own.D21[np.flatnonzero(used)]).sum():
        if "channels" in OBJECTIVES[objective].needs:
            raise InputError(
                f"an ideal PID differentiates the w that D21 puts into y, so the norm is infinite; {FILTER}"
            )
        plant = replace(plant, performance=None)
    if plant.output_delay is not None:
        late = np.tile(plant.output_delay, 2)
        return replace(with_rates(replace(plant, output_delay=None), used, objective), output_delay=late)
    is_plain = all(delay.H is None and delay.C is None for delay in plant.delays)
    W = _through_mass(plant.C * used[:, None], plant.E) if is_plain else None
    return _with_rate_states(plant, used) if W is None else _with_rate_outputs(plant, W)


def _through_mass(C: Array, E: Matrix | None) -> Array | None:
    """W with W E = C, so that y' = W E x'; None unless y reads only states that have a derivative."""
    if E is None:
        return C
    E = sparse.csr_array(E)
    rows, columns = (np.ravel(abs(E).sum(axis=axis)) > 0 for axis in (1, 0))
    if rows.sum() != columns.sum() or not rows.any() or C[:, ~columns].any():
        return None
    W = np.zeros_like(C)
    try:
        W[:, rows] = splu(sparse.csc_matrix(E[rows][:, columns])).solve(C[:, columns].T, "T").T
    except RuntimeError:
        return None
    # A solution that rounding has blown up leaves a residual of the size of C.
    return W if np.abs(W @ E - C).max() <= 1e-9 * np.abs(C).max() else None


def _with_rate_outputs(plant: Plant, W: Array) -> Plant:
    def outputs(direct: Matrix | None, driven: Matrix | None) -> Matrix:
        """The matrix of a signal in (y, y'), given those in y and in E x'."""
        if driven is None:
            return None if direct is None else np.vstack([direct, 0 * direct])
        rate = W @ driven
        return np.vstack([0 * rate if direct is None else dense(direct), rate])

    delays = [replace(own, C=outputs(None, own.A), D=outputs(own.D, own.B)) for own in plant.delays]
    own = plant.performance
    return replace(
        plant,
        C=outputs(plant.C, plant.A),
        D=outputs(plant.D, plant.B),
        delays=tuple(delays),
        performance=own and replace(own, D21=outputs(own.D21, own.B1)),
    )


def _with_rate_states(plant: Plant, used: Array) -> Plant:
    """The descriptor system in (x, v), with x' = v and the plant's equation as a constraint on v."""
    n, unit = plant.states, sparse.eye_array(plant.states)

    def square(A: Matrix | None, H: Matrix | None, top: Matrix | None = None) -> Matrix:
        blocks = [[None, top], [A, None if H is None else -H]]
        return sparse.block_array(
            [[sparse.csr_array((n, n) if M is None else M) for M in row] for row in blocks]
        )

    def signals(part: Plant | Delay) -> tuple[Array | None, ...]:
        B, C, D = part.B, part.C, part.D
        return (
            None if B is None else np.vstack([0 * B, B]),
            None if C is None else np.block([[C, 0 * C], [0 * C, C * used[:, None]]]),
            None if D is None else np.vstack([D, 0 * D]),
        )

    if (own := plant.performance) is not None:
        B1, C1 = sparse.csr_array(own.B1), sparse.csr_array(own.C1)
        D21 = None if own.D21 is None else np.pad(dense(own.D21), ((0, plant.outputs), (0, 0)))
        own = Performance(sparse.vstack([0 * B1, B1]), sparse.hstack([C1, 0 * C1]), own.D11, own.D12, D21)
    return Plant(
        square(plant.A, unit if plant.E is None else plant.E, unit),
        *signals(plant),
        E=sparse.diags_array(np.repeat([1.0, 0.0], n)),
        delays=[Delay(delay.tau, square(delay.A, delay.H), *signals(delay)) for delay in plant.delays],
        input_delay=plant.input_delay,
        performance=own,
        zero_modes=plant.zero_modes,
    )
