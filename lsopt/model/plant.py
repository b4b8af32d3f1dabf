"""The system to be controlled."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lsopt.model import deferred
from lsopt.model.deferred import Deferred
from lsopt.model.distributed import Distributed
from lsopt.model.errors import InputError
from lsopt.model.foreign import control_system, state_space_of
from lsopt.model.matrices import (
    Array,
    Matrix,
    as_columns,
    as_dense,
    as_matrix,
    imported,
    require_shape,
    shape_of,
)
from lsopt.model.mechanics import FirstOrder, sensors
from lsopt.model.performance import Performance as Performance
from lsopt.model.records import record
from lsopt.model.settings import is_finite_number, require_number, require_whole
from lsopt.model.share import Share, Sources


@record("delay")
@dataclass(frozen=True, eq=False, init=False)
class Delay:
    """The terms of a plant that act after the time `tau`.

    H x'(t − τ) joins the left side of the state equation, A x(t − τ) + B u(t − τ) its right side, and
    C x(t − τ) + D u(t − τ) the output. None stands for zero.

    Args:
        tau: The delay.
        A: n × n, dense or sparse.
        B: n × m.
        C: p × n.
        D: p × m.
        H: n × n. It makes the system a neutral one.
    """

    tau: float
    A: Matrix | None
    B: Array | None
    C: Array | None
    D: Array | None
    H: Matrix | None

    def __init__(
        self, tau: float, A: Any = None, B: Any = None, C: Any = None, D: Any = None, *, H: Any = None
    ) -> None:
        tau = _duration("tau", tau)
        given = {"A": A, "B": B, "C": C, "D": D, "H": H}
        if all(value is None for value in given.values()):
            raise InputError(f"the delay with tau = {tau:g} needs at least one of A, B, C, D and H")
        for name, value in given.items():
            convert = as_matrix if name in "AH" else as_columns if name == "B" else as_dense
            given[name] = None if value is None else convert(f"{name} at tau = {tau:g}", value)
        vars(self).update(given, tau=tau)


@record("plant")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant:
    """The linear plant  E x' = A x + B u,  y = C x + D u,  with any `delays` and `distributed` ones added.

    A matrix is a list of rows, a NumPy array, a SciPy sparse matrix or a petsc4py matrix. It is copied, and a
    sparse A or E stays sparse. B and C may also be lists of petsc4py vectors. All ranks of a distributed
    matrix must make the call. Beyond 20,000 states it stays on them, so all must use the plant too.

    Args:
        A: n × n, for n states.
        B: n × m, for m inputs. A plant without B and C has a spectrum, but cannot be controlled.
        C: p × n, for p outputs.
        D: p × m; by default zero.
        E: n × n, and possibly singular; by default the identity.
        delays: Terms that act after a fixed time.
        input_delay: One time, or one for each input.
        output_delay: One time, or one for each output.
        dt: The sampling time, with which x' stands for the next state.
        performance: The channels whose norm can be minimized.
        actuators: Set by `Actuators.driving`, which makes their positions the last states.
        zero_modes: The number of eigenvalues that lie at zero by design (at 1 with `dt`), and that objectives
            and verdicts leave out.
        distributed: Terms that act over a range of delays.

    Examples:
        >>> Plant([[0, 1], [-1, 0]], [[0], [1]], [[0, 1]])
        Plant(states=2, inputs=1, outputs=1)
        >>> Plant([[0]], delays=[Delay(1.5, A=[[-1]])]).is_delayed
        True
    """

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix | None
    delays: tuple[Delay, ...]
    input_delay: Array | None
    output_delay: Array | None
    dt: float | None
    performance: Performance | None
    actuators: Any
    zero_modes: int
    distributed: tuple[Distributed, ...]

    if TYPE_CHECKING:
        _sources: Sources | None
        _share: Share | None
    else:
        _sources = _share = None

        def __getattr__(self, name: str) -> Any:
            """Deferred matrices are read, or gathered, when one of them is first wanted whole."""
            if name not in Sources._fields or self._sources is None:
                raise AttributeError(f"'Plant' object has no attribute {name!r}")
            vars(self).update(self._sources.whole())
            return vars(self)[name]

    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        E: Any = None,
        delays: Iterable[Delay] = (),
        input_delay: Any = None,
        output_delay: Any = None,
        dt: float | None = None,
        performance: Performance | None = None,
        actuators: Any = None,
        zero_modes: int = 0,
        distributed: Iterable[Distributed] = (),
    ) -> None:
        A, E, B, C = (imported(name, M) for name, M in zip("AEBC", (A, E, B, C), strict=True))
        waits = isinstance(A, Deferred) and A.shape[0] > deferred.LARGE and actuators is None

        def converted(convert: Any, name: str, value: Any) -> Any:
            return value if waits and isinstance(value, Deferred) else convert(name, value)

        A = converted(as_matrix, "A", A)
        n = A.shape[0]
        if n == 0 or A.shape != (n, n):
            raise InputError(f"A is {shape_of(A)}, but must be square and not empty")
        delays = (delays,) if isinstance(delays, Delay) else tuple(delays)
        if not all(isinstance(delay, Delay) for delay in delays):
            raise InputError("delays must be a list of Delay objects")
        distributed = (distributed,) if isinstance(distributed, Distributed) else tuple(distributed)
        if not all(isinstance(term, Distributed) for term in distributed):
            raise InputError("distributed must be a list of Distributed objects")
        # A plant may have its inputs or outputs in delayed terms alone.
        late = [delay.B for delay in delays] + [term.B for term in distributed]
        m = next((M.shape[1] for M in late if M is not None), 0)
        p = next((delay.C.shape[0] for delay in delays if delay.C is not None), 0)
        B = np.zeros((n, m)) if B is None else converted(as_columns, "B", B)
        C = np.zeros((p, n)) if C is None else converted(as_dense, "C", C)
        m, p = B.shape[1], C.shape[0]
        require_shape("B", B, (n, m), f"because A has {n} rows")
        require_shape("C", C, (p, n), f"because A has {n} columns")
        D = np.zeros((p, m)) if D is None else as_dense("D", D)
        if D.shape == (1, 1) and not D.any():  # MATLAB's D = 0 stands for zeros of any shape.
            D = np.zeros((p, m))
        require_shape("D", D, (p, m), "to match the rows of C and the columns of B")
        if E is not None:
            E = converted(as_matrix, "E", E)
            require_shape("E", E, (n, n), "like A")
        for delay in delays:
            for name, shape in (("A", (n, n)), ("H", (n, n)), ("B", (n, m)), ("C", (p, n)), ("D", (p, m))):
                if (matrix := getattr(delay, name)) is not None:
                    require_shape(f"{name} at tau = {delay.tau:g}", matrix, shape, "to fit the plant")
        for term in distributed:
            for name, shape in (("A", (n, n)), ("B", (n, m))):
                if (matrix := getattr(term, name)) is not None:
                    require_shape(f"the distributed {name}", matrix, shape, "to fit the plant")
        require_whole("zero_modes", zero_modes, 0, n)
        vars(self).update({"_sources": Sources.of(A, E, B, C)} if waits else {"A": A, "B": B, "C": C, "E": E})
        vars(self).update(D=D, delays=delays, zero_modes=int(zero_modes))
        vars(self).update(
            input_delay=_durations("input_delay", input_delay, m),
            output_delay=_durations("output_delay", output_delay, p),
            dt=dt,
            performance=performance,
            actuators=actuators,
            distributed=distributed,
        )
        if performance is not None:
            if not isinstance(performance, Performance):
                raise InputError("performance must be a Performance(B1, C1)")
            performance.require_fit(n, m, p)
        if actuators is not None and (
            n <= m or not np.array_equal(B[-m:], np.diag(1 / actuators.time_constant)) or B[:-m].any()
        ):
            raise InputError("give a plant its actuators with Actuators(…).driving(plant)")
        if dt is not None:
            require_number("dt", dt, positive=True)
            if self.is_delayed:
                raise InputError(
                    "a discrete-time plant cannot have delays: give it a state for each step of them"
                )

    @classmethod
    def second_order(
        cls,
        M: Any,
        D: Any,
        K: Any,
        B: Any = None,
        *,
        Cp: Any = None,
        Cv: Any = None,
        position: Any = None,
        velocity: Any = None,
        rayleigh: Any = None,
        delays: Iterable[Delay] = (),
        distributed: Iterable[Distributed] = (),
        input_delay: Any = None,
        output_delay: Any = None,
        dt: float | None = None,
        performance: Performance | None = None,
        actuators: Any = None,
        zero_modes: int = 0,
    ) -> "Plant":
        """The structure  M q'' + D q' + K q = B u,  y = Cp q + Cv q',  with the state (q, q').

        The matrices of `delays`, `distributed` and `performance` may have a row or a column for each degree
        of freedom: such rows are forces, and such columns read the positions.

        Args:
            M: The mass matrix, which may be singular. A vector stands for its diagonal.
            D: The damping matrix, its diagonal, or None or 0.
            K: The stiffness matrix.
            B: A column of forces for each input.
            Cp: How the outputs depend on the positions.
            Cv: How they depend on the velocities.
            position: In place of Cp and Cv: the first outputs are `position` · q.
            velocity: The next outputs are then `velocity` · q'.
            rayleigh: A pair (α, β), which adds α M + β K to D.
            delays: As for Plant.
            distributed: As for Plant.
            input_delay: As for Plant.
            output_delay: As for Plant.
            dt: As for Plant.
            performance: As for Plant.
            actuators: As for Plant.
            zero_modes: As for Plant.

        Examples:
            >>> Plant.second_order([[2]], [[0.1]], [[8]], [[1]], Cv=[[1]])
            Plant(states=2, inputs=1, outputs=1)
        """
        form = FirstOrder.of(M, D, K, rayleigh)
        if B is not None:
            B = as_columns("B", B)
            require_shape("B", B, (form.freedoms, B.shape[1]), f"because K has {form.freedoms} rows")
        C = sensors(form.freedoms, Cp, Cv, position, velocity)
        delays = [delays] if isinstance(delays, Delay) else delays
        delays = [_on_states(delay, form) if isinstance(delay, Delay) else delay for delay in delays]
        terms = [distributed] if isinstance(distributed, Distributed) else distributed
        terms = [_on_forces(own, form) if isinstance(own, Distributed) else own for own in terms]
        if isinstance(performance, Performance):
            B1, C1 = form.rows("B1", performance.B1), form.columns("C1", performance.C1)
            performance = replace(performance, B1=B1, C1=C1)
        return cls(
            form.A,
            form.rows("B", B),
            C,
            E=form.E,
            delays=delays,
            distributed=terms,
            input_delay=input_delay,
            output_delay=output_delay,
            dt=dt,
            performance=performance,
            actuators=actuators,
            zero_modes=zero_modes,
        )

    @classmethod
    def from_control(
        cls, system: Any, *, controls: int | None = None, measurements: int | None = None
    ) -> "Plant":
        """From a StateSpace or a transfer function of python-control or scipy.signal, which has a state.

        With slycot, python-control drops any pole of a transfer function that a zero cancels. lsopt warns if
        that pole is unstable, since the verdict then leaves it out: pass a StateSpace to keep it.

        Args:
            system: The plant, or a generalized plant as `control.hinfsyn` takes it. Close the latter with
                `system.lft(controller.to_control(sign=1))`.
            controls: The number of its last inputs that are u. The others are the disturbances w.
            measurements: The number of its last outputs that are y. The others are z.
        """
        A, B, C, D, dt = state_space_of(system)
        if not len(A):
            raise InputError("this system is a static gain, but a plant needs at least one state")
        if controls is None and measurements is None:
            return cls(A, B, C, D, dt=dt or None)
        if min(D.shape) < 2:
            raise InputError("performance channels need a second input and a second output")
        require_whole("controls", controls, 1, D.shape[1] - 1)
        require_whole("measurements", measurements, 1, len(D) - 1)
        w, z = D.shape[1] - controls, len(D) - (measurements or 0)
        performance = Performance(B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w])
        return cls(A, B[:, w:], C[z:], D[z:, w:], dt=dt or None, performance=performance)

    def to_control(self) -> Any:
        """The StateSpace of python-control from u to y, which is dense."""
        A, B = as_dense("A", self.A), self.B
        E = None if self.E is None else as_dense("E", self.E)
        if self.is_delayed or (E is not None and np.linalg.matrix_rank(E) < len(E)):
            raise InputError("python-control has neither delays nor a singular E")
        if E is not None:
            A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
        return control_system(A, B, self.C, self.D, self.dt)

    @property
    def states(self) -> int:
        return (self._sources or self).A.shape[0]

    @property
    def inputs(self) -> int:
        return self.D.shape[1]

    @property
    def outputs(self) -> int:
        return self.D.shape[0]

    @property
    def is_delayed(self) -> bool:
        has_terms = bool(self.delays or self.distributed)
        return has_terms or self.input_delay is not None or self.output_delay is not None

    def __repr__(self) -> str:
        delayed = ", delayed" if self.is_delayed else ""
        return f"Plant(states={self.states}, inputs={self.inputs}, outputs={self.outputs}{delayed})"


def sources_of(plant: Plant) -> Sources:
    """Where the large matrices lie, which is in memory unless they are deferred."""
    return (
        plant._sources
        if is_deferred(plant) and plant._sources
        else Sources.of(plant.A, plant.E, plant.B, plant.C)
    )


def is_deferred(plant: Plant) -> bool:
    return "A" not in vars(plant)


def share_of(plant: Plant) -> Share | None:
    """This rank's rows, if a group shares the plant."""
    return plant._share


def _on_states(delay: Delay, form: FirstOrder) -> Delay:
    """A structure's delayed terms. H keeps its columns: a square one could act on q' as well as on q''."""
    at = f"at tau = {delay.tau:g}"
    return replace(
        delay,
        A=form.columns(f"A {at}", form.rows(f"A {at}", delay.A)),
        B=form.rows(f"B {at}", delay.B),
        C=form.columns(f"C {at}", delay.C),
        H=form.rows(f"H {at}", delay.H),
    )


def _on_forces(term: Distributed, form: FirstOrder) -> Distributed:
    A = form.columns("the distributed A", form.rows("the distributed A", term.A))
    return replace(term, A=A, B=form.rows("the distributed B", term.B))


def _duration(name: str, value: Any) -> float:
    if not is_finite_number(value) or value < 0:
        raise InputError(f"{name} is {value!r}, but a delay must be a finite number that is not negative")
    return float(value)


def _durations(name: str, value: Any, count: int) -> Array | None:
    """One delay for each of `count` signals, or None if all are zero."""
    if value is None:
        return None
    listed = np.ravel(np.array(value, dtype=object)).tolist()
    if len(listed) not in (1, count):
        raise InputError(f"{name} has {len(listed)} numbers, but must have one, or one for each of {count}")
    times = np.array([_duration(name, entry) for entry in listed]) * np.ones(count)
    return times if times.any() else None
