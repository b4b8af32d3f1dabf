"""First-order actuators with limits on their position and their rate."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix, as_dense, as_limits, dense
from lsopt.model.plant import Delay, Performance, Plant
from lsopt.model.records import record


@record("actuators")
@dataclass(frozen=True, eq=False)
class Actuators:
    """a' = (u − a) / time_constant, with limits that only simulations see.

    Each argument is one number, or one for each input.

    Args:
        time_constant: Of the lag.
        lower: The least u, which is negative.
        upper: The largest u.
        rate: The largest |a'|.

    Examples:
        >>> Actuators(0.025, rate=10).driving(Plant([[0]], [[1]], [[1]]))
        Plant(states=2, inputs=1, outputs=1)
    """

    time_constant: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    rate: Any = None

    def __post_init__(self) -> None:
        given = {"time_constant": as_dense("the actuators' time_constant", self.time_constant)}
        for name, sign in (("lower", -1), ("upper", 1), ("rate", 1)):
            value = getattr(self, name)
            given[name] = np.asarray(
                as_limits(f"the actuators' {name}", sign * np.inf if value is None else value)
            )
        for name, values in given.items():
            if not ((-values if name == "lower" else values) > 0).all():
                raise InputError(
                    f"the actuators' {name} must be {'negative' if name == 'lower' else 'positive'}"
                )
            vars(self)[name] = values.ravel()

    def driving(self, plant: Plant) -> Plant:
        """The plant behind these actuators, whose positions become its last states.

        Args:
            plant: In continuous time, and without actuators.
        """
        n, m = plant.states, plant.inputs
        if plant.dt is not None or plant.actuators is not None or m == 0:
            raise InputError("actuators need a continuous-time plant that has inputs, and no actuators yet")
        for name, values in vars(self).items():
            if values.size not in (1, m):
                raise InputError(
                    f"the actuators' {name} has {values.size} numbers, but the plant has {m} inputs"
                )
        own = Actuators(**{name: values * np.ones(m) for name, values in vars(self).items()})
        lag = np.diag(1 / own.time_constant)

        def square(A: Matrix | None, B: Array | None, corner: Array = 0 * lag) -> Matrix | None:
            if A is None and B is None:
                return None
            blocks = [[sparse.csr_array((n, n) if A is None else A), B], [None, sparse.csr_array(corner)]]
            whole = sparse.block_array(blocks, format="csr")
            return whole if sparse.issparse(plant.A) else whole.toarray()

        def wide(C: Array | None, D: Array | None) -> Array | None:
            if C is None and D is None:
                return None
            p = plant.outputs
            return np.hstack([np.zeros((p, n)) if C is None else C, np.zeros((p, m)) if D is None else D])

        return Plant(
            square(plant.A, plant.B, -lag),
            np.vstack([np.zeros((n, m)), lag]),
            wide(plant.C, plant.D),
            E=square(plant.E, None, np.eye(m)),
            delays=[
                Delay(d.tau, square(d.A, d.B), C=wide(d.C, d.D), H=square(d.H, None)) for d in plant.delays
            ],
            input_delay=plant.input_delay,
            output_delay=plant.output_delay,
            performance=plant.performance and _channels_behind(plant.performance, m),
            actuators=own,
            distributed=[replace(term, A=square(term.A, term.B), B=None) for term in plant.distributed],
            zero_modes=plant.zero_modes,
        )


def without_actuators(plant: Plant) -> Plant:
    """Invert `Actuators.driving`, for a small plant: the inputs are the actuators' positions again."""
    n = plant.states - plant.inputs

    def split(M: Matrix | None, rows: int | None = None) -> list[Any]:
        return [None, None] if M is None else np.hsplit(dense(M)[:rows], [n])

    performance = plant.performance
    if performance is not None:
        C1, D12 = split(performance.C1)
        performance = replace(performance, B1=dense(performance.B1)[:n], C1=C1, D12=D12)
    return Plant(
        *split(plant.A, n),
        *split(plant.C),
        E=split(plant.E, n)[0],
        delays=[Delay(d.tau, *split(d.A, n), *split(d.C), H=split(d.H, n)[0]) for d in plant.delays],
        input_delay=plant.input_delay,
        output_delay=plant.output_delay,
        performance=performance,
    )


def _channels_behind(own: Performance, m: int) -> Performance:
    B1, C1 = sparse.csr_array(own.B1), sparse.csr_array(own.C1)
    D12 = sparse.csr_array((C1.shape[0], m) if own.D12 is None else own.D12)
    B1 = sparse.vstack([B1, sparse.csr_array((m, B1.shape[1]))], format="csr")
    return replace(own, B1=B1, C1=sparse.hstack([C1, D12], format="csr"), D12=None)
