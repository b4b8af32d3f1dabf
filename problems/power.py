"""A power grid: a chain of areas with two machines each, joined by weak ties. Quantities are per unit.

Each machine has a swing equation, a field winding and a fast exciter:

    δ' = ω₀ ω                                T_d e' = f − e − (x_d − x_d') i_d
    2H ω' = P_m − v_d i_d − v_q i_q − D ω    T_a f' = K_a (V_ref + u − |V|) − f

with  v_d + j v_q = j V exp(−jδ),  i_d = (e − v_q) / x_d'  and  i_q = v_d / x_q.  The network adds the
equations I = Y V, with loads of constant admittance. Turning all angles together changes nothing, so one
eigenvalue is zero.
"""

import numpy as np
from scipy import sparse

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array, Matrix
from lsopt.model.plant import Plant

SYNCHRONOUS_SPEED = 2 * np.pi * 50
X_D, X_D_TRANSIENT, X_Q, FIELD_TIME = 1.7, 0.3, 1.6, 7.0
EXCITER_GAIN, EXCITER_TIME = 120.0, 0.04
DAMPING = 1.5
GENERATION = 0.85 + 0.15j
"""The complex power of every machine."""

LINE, TIE = 0.03 + 0.35j, 0.12 + 1.4j
"""The impedances within an area and between two."""
LINE_ANGLE, TIE_ANGLE = 0.08, 0.5
"""Across them, in radians. Every other area exports."""

MAX_AREAS = 100_000
COMPLEX_STEP = 1e-30


def power_grid(areas: int) -> Plant:
    """The inputs add to the exciters' references, and the outputs are the machines' speeds ω.

    The state is all δ, all ω, all e, all f, and then the real and the imaginary parts of the buses' voltages.
    """
    if not 2 <= areas <= MAX_AREAS:
        raise InputError(f"areas must be between 2 and {MAX_AREAS}, not {areas}")
    n, (V, Y) = 2 * areas, network(areas)
    current = np.conj(GENERATION / V)
    angle = np.angle(V + 1j * X_Q * current)
    v, i = (1j * np.exp(-1j * angle) * phasor for phasor in (V, current))
    e = v.imag + X_D_TRANSIENT * i.real
    point = np.array([angle, np.zeros(n), e, e + (X_D - X_D_TRANSIENT) * i.real, V.real, V.imag])
    slopes = [_machines(point + 1j * COMPLEX_STEP * unit[:, None]).imag / COMPLEX_STEP for unit in np.eye(6)]
    A = sparse.block_array([[sparse.diags_array(slope[row]) for slope in slopes] for row in range(6)])
    lines = sparse.block_array([[Y.real, -Y.imag], [Y.imag, Y.real]])
    A = A - sparse.block_diag([sparse.csr_array((4 * n, 4 * n)), lines])
    inertia = 5 + 1.5 * np.cos(2.0 * np.arange(n))  # H, in seconds; no two machines are alike.
    times = np.concatenate([np.ones(n), 2 * inertia, np.repeat([FIELD_TIME, EXCITER_TIME, 0, 0], n)])
    B, C = EXCITER_GAIN * sparse.eye_array(6 * n, n, k=-3 * n), sparse.eye_array(n, 6 * n, k=n)
    return Plant(A, B, C, E=sparse.diags_array(times), zero_modes=1)


def network(areas: int) -> tuple[Array, Matrix]:
    """The buses' voltages and the admittance matrix, whose loads take what the lines do not."""
    n = 2 * areas
    is_tie = np.arange(n - 1) % 2 == 1
    drops = np.where(is_tie, TIE_ANGLE, LINE_ANGLE) * (-1.0) ** (np.arange(n - 1) // 2)
    V = np.exp(-1j * np.append(0, np.cumsum(drops)))
    incidence = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    Y = incidence.T @ sparse.diags_array(1 / np.where(is_tie, TIE, LINE)) @ incidence
    return V, sparse.csr_array(Y + sparse.diags_array((np.conj(GENERATION / V) - Y @ V) / V))


def _machines(state: Array) -> Array:
    """The right sides without their constants, and the injected currents; analytic, for the complex step."""
    angle, speed, e, f, real, imaginary = state
    sin, cos = np.sin(angle), np.cos(angle)
    v_d, v_q = real * sin - imaginary * cos, real * cos + imaginary * sin
    i_d, i_q = (e - v_q) / X_D_TRANSIENT, v_d / X_Q
    return np.array(
        [
            SYNCHRONOUS_SPEED * speed,
            -v_d * i_d - v_q * i_q - DAMPING * speed,
            f - e - (X_D - X_D_TRANSIENT) * i_d,
            -EXCITER_GAIN * np.sqrt(real**2 + imaginary**2) - f,
            i_d * sin + i_q * cos,
            i_q * sin - i_d * cos,
        ]
    )
