"""Controllers, and the structure that a design must have."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.foreign import control_system, is_system, require_sign, state_space_of
from lsopt.model.matrices import Array, as_dense, as_limits, require_shape
from lsopt.model.options import DEFAULT_MAX_GAIN
from lsopt.model.records import record
from lsopt.model.settings import is_finite_number, require_number, require_whole


@record("controller")
@dataclass(frozen=True, eq=False, init=False)
class Controller:
    """The feedback  z' = A z + B y,  u = C z + D y.  A static one is u = D y, with empty A, B and C.

    Args:
        D: m × p, for a plant with m inputs and p outputs.
        A: k × k, for the order k.
        B: k × p.
        C: m × k.
        dt: The sampling time of a design for a discrete-time plant; 0 if it is known to be a continuous one.
            A dynamic controller must be of the plant's kind, and another sampling time draws a warning.
        Kd: An ideal PID adds Kd y' to u.
        delay: u reaches the plant so much later.

    Examples:
        >>> Controller([[-2.0]]).order
        0
    """

    D: Array
    A: Array
    B: Array
    C: Array
    dt: float | None
    Kd: Array | None
    delay: float

    def __init__(
        self,
        D: Any,
        *,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        dt: float | None = None,
        Kd: Any = None,
        delay: float = 0.0,
    ) -> None:
        if is_system(D):
            raise InputError("say which sign this controller's feedback has, with Controller.from_control")
        D = as_dense("the controller's D", D)
        m, p = D.shape
        if A is None and B is None and C is None:
            A, B, C = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0))
        elif A is None or B is None or C is None:
            raise InputError("a dynamic controller needs all of A, B and C beside D")
        A, B, C = (as_dense(f"the controller's {name}", M) for name, M in (("A", A), ("B", B), ("C", C)))
        k = A.shape[0]
        for name, matrix, shape in (("A", A, (k, k)), ("B", B, (k, p)), ("C", C, (m, k))):
            require_shape(f"the controller's {name}", matrix, shape, f"for order {k} with a {m}×{p} D")
        if Kd is not None:
            require_shape(
                "the controller's Kd", Kd := as_dense("the controller's Kd", Kd), D.shape, "like its D"
            )
        if not (is_finite_number(delay) and delay >= 0):
            raise InputError(
                f"the controller's delay is {delay!r}, but must be a number that is not negative"
            )
        vars(self).update(D=D, A=A, B=B, C=C, dt=dt, Kd=Kd, delay=float(delay))

    @classmethod
    def from_gain(cls, K: Array, order: int) -> "Controller":
        """Split a static gain from (y, z) to (u, z') into its blocks.

        Args:
            K: [[D, C], [B, A]].
            order: The number of rows of A.
        """
        m, p = K.shape[0] - order, K.shape[1] - order
        return cls(K[:m, :p], A=K[m:, p:], B=K[m:, :p], C=K[:m, p:])

    @classmethod
    def from_control(cls, system: Any, sign: int = -1) -> "Controller":
        """From the system that `control.feedback(plant, system, sign)` would take.

        Args:
            system: A StateSpace or a transfer function.
            sign: −1 for negative feedback, or 1.
        """
        require_sign(sign)
        A, B, C, D, dt = state_space_of(system)
        return cls(sign * D, A=A, B=B, C=sign * C, dt=dt)

    def to_control(self, sign: int = -1) -> Any:
        """The StateSpace for which `control.feedback(plant, it, sign)` is the designed loop.

        Args:
            sign: −1, as that function takes by default, or 1 for lsopt's own u = K y.
        """
        require_sign(sign)
        if self.delay or self.Kd is not None:
            raise InputError("a StateSpace of python-control has neither a delay nor a derivative")
        return control_system(self.A, self.B, sign * self.C, sign * self.D, self.dt)

    @property
    def order(self) -> int:
        return self.A.shape[0]

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of what it has beyond A, B, C and D."""
        return ("Kd",) * (self.Kd is not None) + ("delay",) * (self.delay > 0)

    @property
    def gain(self) -> Array:
        """K = [[D, C], [B, A]], the static gain from (y, z) to (u, z'). With Kd, y' follows y."""
        if self.Kd is not None:
            return np.block([[self.D, self.Kd, self.C], [self.B, np.zeros_like(self.B), self.A]])
        return np.block([[self.D, self.C], [self.B, self.A]])


@dataclass(frozen=True, eq=False)
class Pid:
    """u = (Kp + Ki / s + Kd s / (1 + filter s)) y.

    Attributes:
        Kp: The proportional gains, with a row for each of the plant's inputs.
        Ki: The integral gains.
        Kd: The derivative gains.
        filter: The time constant of the derivative's filter; 0 for an ideal PID.
    """

    Kp: Array
    Ki: Array
    Kd: Array
    filter: float

    @property
    def controller(self) -> Controller:
        """A realization with its states on the side that has fewer signals, so that none is idle."""
        (m, p), identity = self.Kp.shape, np.eye(min(self.Kp.shape))
        if self.filter == 0:
            B, C = (identity, self.Ki) if p <= m else (self.Ki, identity)
            return Controller(self.Kp, A=0 * identity, B=B, C=C, Kd=self.Kd)
        rate = 1 / self.filter
        A, D = np.kron(np.diag([0, -rate]), identity), self.Kp + rate * self.Kd
        if p <= m:
            return Controller(
                D, A=A, B=np.vstack([identity, rate * identity]), C=np.hstack([self.Ki, -rate * self.Kd])
            )
        return Controller(
            D, A=A, B=np.vstack([self.Ki, -rate * self.Kd]), C=np.hstack([identity, rate * identity])
        )


@record("structure")
@dataclass(frozen=True, eq=False)
class Structure:
    """Which controllers a design may choose from.

    `free`, `start`, `lower` and `upper` have the shape of K = [[D, C], [B, A]], or of [Kp Ki Kd] with a
    `pid_filter`.

    Args:
        order: The number of the controller's states.
        max_gain: No entry exceeds this in magnitude.
        free: Entries marked with 0 keep their value from `start`, as in decentralized control.
        start: The first gain to try, which is zero by default; or a Controller of this or a lower order.
        lower: Lower bounds: one number, or one for each entry.
        upper: Upper bounds, likewise.
        pid_filter: Asks for a PID, whose derivative has a filter of this time constant; 0 for an ideal PID.
        gain_penalty: The objective is raised by this times the sum of the squares of the free gains.
        delay: The least and the most of the controller's own delay, which is then designed too.
    """

    order: int = 0
    max_gain: float = DEFAULT_MAX_GAIN
    _: KW_ONLY
    free: Array | None = None
    start: Array | Controller | None = None
    lower: Array | None = None
    upper: Array | None = None
    pid_filter: float | None = None
    gain_penalty: float = 0.0
    delay: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        require_whole("order", self.order, 0)
        require_number("max_gain", self.max_gain, positive=True)
        if self.gain_penalty != 0:
            require_number("gain_penalty", self.gain_penalty, positive=True)
        if self.pid_filter is not None:
            if not (is_finite_number(self.pid_filter) and self.pid_filter >= 0):
                raise InputError(f"pid_filter must be a positive number, or 0, not {self.pid_filter!r}")
            if self.order:
                raise InputError(
                    "a PID controller has an order of its own, so give pid_filter or order, not both"
                )
        if self.delay is not None:
            ends = np.ravel(np.array(self.delay, dtype=object)).tolist()
            if not (len(ends) == 2 and all(map(is_finite_number, ends)) and 0 <= ends[0] < ends[1]):
                raise InputError(
                    f"the controller's delay is {self.delay!r}, but must be [least, most] with"
                    " 0 ≤ least < most; a fixed one is the plant's input_delay"
                )
            if self.gain_penalty:
                raise InputError("a designed delay takes no gain_penalty, which would count it as a gain")
            vars(self).update(delay=(float(ends[0]), float(ends[1])))
        vars(self).update(order=int(self.order), max_gain=float(self.max_gain))
        vars(self).update(lower=as_limits("lower", self.lower), upper=as_limits("upper", self.upper))
        if self.free is not None:
            free = as_dense("free", self.free)
            if not np.isin(free, (0, 1)).all():
                raise InputError("free must hold only 0 (fixed) and 1 (free)")
            vars(self).update(free=free)
        if self.start is not None and not isinstance(self.start, Controller):
            vars(self).update(start=as_dense("start", self.start))
