"""Ordinary models on which eigensolvers go wrong, on the dense path and both sparse ones."""

import numpy as np
import pytest
from hard_plants import KINDS, band, eye, faults_of, first_order, hard_plant, quadratic, springs
from scipy import linalg, sparse

from lsopt import Plant, spectrum, stabilize


def assert_abscissa(plant, truth, accuracy, **options):
    found = spectrum(plant, count=1, **options)
    assert found.check != "none" and found.stable == (truth < 0)
    assert found.abscissa_error <= accuracy * abs(truth)
    assert abs(found.abscissa - truth) <= found.abscissa_error + 1e-8 * abs(truth)


def structure(M, D, K, **channels):
    A, E = first_order(M, D, K)
    return Plant(A, E=E, **channels)


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_small_plants_with_known_spectra(seed):
    found, faults = faults_of(hard_plant(seed, 8 + 3 * seed))
    assert (found.check, faults) == ("dense", [])


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_large_plants_with_known_spectra(seed):
    found, faults = faults_of(hard_plant(100 + seed, 200), backend="scipy")
    assert found.check != "none" and not faults


@pytest.mark.parametrize("nodes", [20, 520])
def test_a_fast_pole_beside_a_singular_mass_is_not_taken_for_infinite(nodes, backend):
    """An RC ladder with one bare node, and an active stage whose common mode is at 0.01 / stray."""
    stray = 1e-11
    A = sparse.block_diag([1e-2 * band(nodes, 1, -2, 1), np.diag([3e-2, -1e-2])], format="lil")
    A[nodes, 0] = A[0, nodes] = 1e-6
    stage = 1e-3 * np.array([[1, -1], [-1, 1]]) + stray * np.eye(2)
    E = sparse.block_diag([sparse.diags_array(np.where(np.arange(nodes) == 5, 0, 1e-3)), stage])
    found = spectrum(Plant(A.tocsr(), E=E), count=1, backend=backend)
    assert found.stable is False and found.abscissa == pytest.approx(0.01 / stray, rel=1e-5)


@pytest.mark.parametrize("cars", [100, 2000])
def test_a_platoon_has_the_roots_of_one_car(cars):
    L = band(cars, -2, 2, 0)
    assert_abscissa(structure(None, 0.67 * L, L), -0.67, 1e-12)


def test_a_design_for_a_platoon_is_judged_by_its_parts():
    """Only the leader is unstable, and it alone has feedback."""
    L, leader = band(40, -2, 2, 0), np.eye(1, 80, 40)
    plant = structure(None, 0.67 * L - 2 * eye(40)[:, :1] @ eye(40)[:1], L, B=leader.T, C=leader)
    design = stabilize(plant, starts=1)
    own = quadratic(2 * 0.67 - 2 - design.controller.D[0, 0], 2.0).real.max()
    assert design.stable and design.abscissa == pytest.approx(max(own, -0.67), rel=1e-9)
    assert design.abscissa == pytest.approx(-0.67)


def test_a_rod_held_by_a_penalty():
    A, E = band(5, 1, -2, 1).toarray(), band(5, 1, 4, 1).toarray()
    truth = linalg.eigh(A[1:-1, 1:-1], E[1:-1, 1:-1])[0][-1]
    A[0, 0] = A[-1, -1] = -1e30
    assert_abscissa(Plant(A, E=E), truth, 1e-9)


def held_string(n, penalty, own_damping=1.0):
    """M, D and K with both ends held in K alone, and the abscissa."""
    K, M = band(n, -1, 2, -1) * n**2, band(n, 1, 4, 1) / 6
    D, ends, mu = M + 1e-3 * K, np.isin(np.arange(n), (0, n - 1)), springs(n - 2)[1][0]
    D = D + sparse.diags_array((own_damping - 1) * D.diagonal() * ends)
    return M, D, K + sparse.diags_array(penalty * ends), -(1 + 1e-3 * n**2 * mu / (1 - mu / 6)) / 2


@pytest.mark.parametrize(("n", "penalty"), [(40, 1e20), (40, 1e36), (600, 1e30)])
def test_a_structure_with_a_penalty_in_its_stiffness_alone(n, penalty):
    M, D, K, truth = held_string(n, penalty)
    assert_abscissa(structure(M, D, K), truth, 1e-7)


@pytest.mark.parametrize("penalty", [1e25, 1e30, 1e36])
def test_a_penalty_hides_no_instability_and_proves_none(penalty):
    M, D, K, _ = held_string(40, penalty, own_damping=-1.0)
    assert spectrum(structure(M, D, K)).stable is not True
    M, D, K, _ = held_string(40, penalty)
    driven = structure(M, D, K, B=np.ones((80, 1)), C=np.ones((1, 80)))
    assert spectrum(driven).stable is not False


def held_plate(grid, growth=0.0):
    """Heat on the unit square in bilinear elements, and its abscissa."""
    K, M = band(grid, -1, 2, -1) * (grid - 1), band(grid, 1, 4, 1) / (6 * (grid - 1))
    edge, mu = np.pad(np.zeros((grid - 2, grid - 2)), 1, constant_values=1).ravel(), springs(grid - 2)[1][0]
    E = sparse.kron(M, M)
    A = growth * E - sparse.kron(K, M) - sparse.kron(M, K) - sparse.diags_array(1e30 * edge)
    return A, E, growth - 2 * (grid - 1) ** 2 * mu / (1 - mu / 6)


def test_a_plate_held_by_a_penalty(backend):
    A, E, truth = held_plate(80)
    assert_abscissa(Plant(A, E=E), truth, 1e-8, backend=backend)


def test_a_plate_held_by_a_penalty_is_stabilized():
    A, E, truth = held_plate(26, growth=25.0)
    shape = np.outer(*2 * [np.sin(np.linspace(0, np.pi, 26))]).ravel()
    design = stabilize(Plant(A, E @ shape, E @ shape, E=E), starts=1)
    mu = springs(24)[1][:2]
    assert truth > 0 and design.stable
    assert design.abscissa == pytest.approx(25 - 625 * (mu / (1 - mu / 6)).sum(), rel=1e-6)


def test_a_row_held_by_a_tiny_mass():
    A, E = [[-1, 0, 0], [0, -2, 1], [0, 1, -2]], [[np.finfo(float).tiny, 0, 0], [0, 4, 1], [0, 1, 4]]
    assert_abscissa(Plant(A, E=E), -0.2, 1e-12)


def test_balancing_spares_a_travelling_string(backend):
    n, speed = 260, 0.05
    K = band(n, -1, 2, -1) * (n + 1) ** 2
    plant = structure(None, 1e-3 * K + speed * (n + 1) * band(n, -1, 0, 1), (1 - speed**2) * K)
    assert_abscissa(plant, np.linalg.eigvals(plant.A.toarray()).real.max(), 1e-6, backend=backend)


def test_a_circuit_with_leaks_is_not_singular():
    A = [[-1e-8, 0, 0, -1], [0, -1.00001e-3, 1e-3, 0], [0, 1e-3, -1.00001e-3, 0], [1, 0, 0, -0.1]]
    E = [[0, 0, 0, 0], [0, 2, -2, 0], [0, -2, 2, 0], [0, 0, 0, 1e-9]]
    assert_abscissa(Plant(A, E=E), -(1.00001e-3 + 1e-3) / 4, 1e-6)


def test_a_fine_beam_is_stable_to_the_digits_that_its_stiffness_leaves(backend):
    """A steel cantilever of 1,300 Hermite elements, with 1% damping in its first mode."""
    n, h, rigidity, density = 1300, 1 / 1300, 175.0, 0.785
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    at = 2 * np.arange(n)[:, None] + np.arange(4)
    places = np.repeat(at, 4, 1).ravel(), np.tile(at, 4).ravel()
    K, M = (
        sparse.csr_array((np.tile((size * lengths * own).ravel(), n), places))[2:, 2:]
        for size, own in ((rigidity / h**3, k), (density * h / 420, m))
    )
    first = 1.8751040687119611**2 * np.sqrt(rigidity / density)
    assert_abscissa(structure(M, 0.02 / first * K, K), -0.01 * first, 0.1, backend=backend)


def test_a_chain_on_a_bed_whose_frequencies_crowd(backend):
    S, mu = springs(3000)
    truth = quadratic(0.02 + 0.05 * mu, mu + 2).real.max()
    plant = structure(None, 0.02 * eye(3000) + 0.05 * S, S + 2 * eye(3000))
    assert_abscissa(plant, truth, 1e-8, backend=backend)


def test_masses_that_are_joined_by_rigid_bars(backend):
    n, K = 260, 1e4 * band(260, -1, 2, -1)
    G = eye(n)[8 * np.arange(5)] - eye(n)[8 * np.arange(5) + 3]
    A = sparse.block_array([[None, eye(n), None], [-K, -1e-3 * K, G.T], [G, None, None]])
    free = linalg.null_space(G.toarray())
    truth = -1e-3 / 2 * np.linalg.eigvalsh(free.T @ K @ free)[0]
    plant = Plant(A, E=sparse.diags_array(np.append(np.ones(2 * n), np.zeros(5))))
    assert_abscissa(plant, truth, 1e-6, backend=backend)
