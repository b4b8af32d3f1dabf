"""The gallery's wake, plate and power grid, against published values and models of their own."""

import sys

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigs, splu

from lsopt import InputError, problems
from lsopt.problems import power


def shedding_mode(reynolds):
    plant, shift = problems.load(f"cylinder-wake:grid=20,reynolds={reynolds}").plant, 0.05 + 0.75j
    factors = splu((plant.A - shift * plant.E).tocsc())
    inverse = LinearOperator(plant.A.shape, lambda x: factors.solve(plant.E @ x), dtype=complex)
    return shift + 1 / eigs(inverse, 1, v0=np.ones(plant.states), tol=1e-8)[0][0]


def test_the_wake_sheds_from_the_known_reynolds_number():
    below, above = shedding_mode(44), shedding_mode(50)
    share = below.real / (below.real - above.real)
    assert 44 + 6 * share == pytest.approx(47, abs=1)
    assert (below + share * (above - below)).imag / (2 * np.pi) == pytest.approx(0.118, abs=0.004)


def test_the_wake_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(InputError, match="pip install scikit-fem"):
        problems.load("cylinder-wake")


def test_the_plate_has_the_textbook_frequencies():
    plant = problems.load("cantilever-plate:grid=5").plant
    values = linalg.eigvals(plant.A.toarray(), plant.E.toarray())
    lowest = values[np.argsort(abs(values))[:10:2]]
    unit = np.sqrt(2.1e11 * 0.0015**2 / (12 * (1 - 0.3**2) * 7850)) / 0.4**2
    assert abs(lowest) / unit == pytest.approx([3.471, 8.506, 21.28, 27.20, 30.95], rel=3e-3)
    assert lowest.real == pytest.approx(-(0.3 + 3e-6 * abs(lowest) ** 2) / 2, rel=1e-4)
    assert np.array_equal(plant.C, plant.B.T)


@pytest.mark.parametrize("areas", [2, 3])
def test_the_grid_is_the_linearization_of_its_phasor_model(areas):
    n, (V, Y) = 2 * areas, power.network(areas)
    impedance, x_d, x_t, x_q = np.linalg.inv(Y.toarray()), power.X_D, power.X_D_TRANSIENT, power.X_Q

    def rates(state):
        """With the network solved for the currents, in each machine's own frame."""
        angle, speed, e, f = state.reshape(4, n)
        turn = 1j * np.exp(-1j * angle)
        Z = turn[:, None] * impedance / turn
        stator = np.block([[Z.real, -Z.imag - x_q * np.eye(n)], [Z.imag + x_t * np.eye(n), Z.real]])
        i_d, i_q = np.linalg.solve(stator, np.append(0 * e, e)).reshape(2, n)
        torque, size = e * i_q + (x_q - x_t) * i_d * i_q, abs(Z @ (i_d + 1j * i_q))
        swing = power.GENERATION.real - torque - power.DAMPING * speed
        field, exciter = f - e - (x_d - x_t) * i_d, power.EXCITER_GAIN * (1 - size) - f
        return np.concatenate([100 * np.pi * speed, swing, field, exciter])

    behind = V + 1j * x_q * (Y @ V)
    i_d = (1j * (Y @ V) * abs(behind) / behind).real
    e = abs(behind) - (x_q - x_t) * i_d
    rest = np.concatenate([np.angle(behind), 0 * e, e, e + (x_d - x_t) * i_d])
    assert rates(rest)[: 3 * n] == pytest.approx(0, abs=1e-10)
    slopes = np.array([rates(rest + step) - rates(rest - step) for step in 1e-6 * np.eye(4 * n)]).T / 2e-6

    plant, own, rest = problems.load(f"power-grid:areas={areas}").plant, slice(4 * n), slice(4 * n, None)
    A, E = plant.A.toarray(), plant.E.toarray()
    assert A[own, own] - A[own, rest] @ np.linalg.solve(A[rest, rest], A[rest, own]) == pytest.approx(
        slopes, abs=1e-6
    )
    values = linalg.eigvals(slopes, E[own, own])
    assert np.sum(abs(values) < 1e-4) == plant.zero_modes == 1


@pytest.mark.parametrize(
    "text",
    [
        "cylinder-wake:grid=5",
        "cylinder-wake:reynolds=0",
        "cylinder-wake:reynolds=900",
        "cantilever-plate:grid=1",
        "power-grid:areas=1",
    ],
)
def test_a_parameter_out_of_range_is_refused(text):
    with pytest.raises(InputError, match="must be between"):
        problems.load(text)
