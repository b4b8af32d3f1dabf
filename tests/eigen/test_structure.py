"""The projection of a structure on shapes, against closed forms and dense solves."""

import numpy as np
import pytest
from hard_plants import eye, first_order, quadratic, springs
from scipy import sparse
from scipy.io import savemat
from support import lsopt_json

from lsopt import Plant, stabilize
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.structure import ModalForm
from lsopt.eigen.system import System

N, ALPHA, BETA = 260, 1e-3, 1e-4


def bar(kind, beta=BETA):
    """A lightly damped bar with two forces, and the squares of its frequencies."""
    S, mu = springs(N)
    M, squares = (eye(N) - S / 6, N**2 * mu / (1 - mu / 6)) if kind != "lumped" else (eye(N), N**2 * mu)
    A, E = first_order(M, ALPHA * M + beta * N**2 * S, N**2 * S)
    B = N**0.5 * np.eye(2 * N)[:, [N + 37, N + 221]]
    if kind == "lagging":  # Each force follows its command with a lag.
        A = sparse.block_array([[A, B], [None, -300 * eye(2)]])
        lagged = np.pad(300 * np.eye(2), ((2 * N, 0), (0, 0)))
        return Plant(A, lagged, np.pad(B.T, ((0, 0), (0, 2))), E=sparse.block_diag([E, eye(2)])), squares
    return Plant(A, B, B.T, E=E), squares


def in_bad_units(plant):
    left, right = map(sparse.diags_array, 10 ** np.random.default_rng(0).uniform(-3, 3, (2, plant.states)))
    return Plant(left @ plant.A @ right, left @ plant.B, plant.C @ right, E=left @ plant.E @ right)


KINDS = "consistent", "lumped", "lagging"


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncation_has_the_slow_modes_and_no_artefacts(kind):
    plant, squares = bar(kind)
    structure = System.of(in_bad_units(plant), open_backend("scipy", Group())).structure
    V = structure.krylov_shapes(0j)
    model = ModalForm(structure.projected(V), V.shape[1]).truncated(10, 2)
    poles, truth = np.linalg.eigvals(model.A), quadratic(ALPHA + BETA * squares[:10], squares[:10])
    poles = np.sort(1j * poles[poles.imag > 0])[::-1] / 1j
    np.testing.assert_allclose(poles[:10], truth.real[:10] + 1j * np.abs(truth.imag[:10]), rtol=1e-9)
    np.testing.assert_allclose(poles.real, -(ALPHA + BETA * np.abs(poles) ** 2) / 2, rtol=1e-6)
    s = 0.1 + 5j
    small = model.C @ np.linalg.solve(s * np.eye(model.states) - model.A, model.B)
    large = plant.C @ sparse.linalg.spsolve(sparse.csc_array(s * plant.E - plant.A), plant.B)
    np.testing.assert_allclose(small, large, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_design_for_a_bar_agrees_with_a_dense_solve(kind):
    plant, squares = bar(kind)
    design = stabilize(in_bad_units(plant), starts=2, max_gain=1)
    closed = plant.A + plant.B @ design.controller.D @ plant.C
    truth = np.linalg.eigvals(np.linalg.solve(plant.E.toarray(), closed)).real.max()
    assert design.stable and design.abscissa == pytest.approx(truth, rel=1e-4)
    assert design.abscissa < -10 * (ALPHA + BETA * squares[0]) / 2


@pytest.mark.mpi
def test_a_group_of_two_ranks_projects_as_one_does(tmp_path):
    plant = bar("lagging", 0.02)[0]
    savemat(path := tmp_path / "bar.mat", {name: getattr(plant, name) for name in "ABCE"})
    options = "stabilize", path, "--starts", 1, "--max-gain", 1
    one, two = (lsopt_json(*options, "--ranks", n, "--group-size", n, cwd=tmp_path) for n in (1, 2))
    assert two["check"] == "covered" and two["abscissa"] == pytest.approx(one["abscissa"], rel=1e-2)
