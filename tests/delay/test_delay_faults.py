"""Delay systems whose structure or scaling could mislead the solver, against Lambert's W."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.special import lambertw
from support import characteristic, laplacian, laplacian_eigenvalues

from lsopt import Controller, Delay, Plant, spectrum, stabilize
from lsopt.delay.couplings import with_couplings
from lsopt.delay.system import DelaySystem
from lsopt.eigen.modes import Wanted

PLATOON = lambertw(-1.4).real / 1.4


def band(n, below, middle, above):
    return sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n), dtype=float).tocsr()


def abscissa_of(poles, c, tau):
    """Of s = μ − c e^(−sτ) for each pole μ. The principal branch is the rightmost."""
    poles = np.asarray(poles, complex)
    return (poles + lambertw(-c * tau * np.exp(-poles * tau)) / tau).real.max()


def assert_right(found, abscissa, tolerance=1e-8):
    assert found.check != "none" and found.stable is bool(abscissa < 0)
    assert abs(found.abscissa - abscissa) <= found.abscissa_error + 1e-13 * abs(abscissa)
    assert found.abscissa_error <= tolerance * max(abs(abscissa), 1)


def shuffled(matrices, seed, equations=False):
    random, n = np.random.default_rng(seed), matrices[0].shape[0]
    columns = random.permutation(n)
    rows = random.permutation(n) if equations else columns
    return [sparse.csr_array(M)[rows][:, columns] for M in matrices]


@pytest.mark.parametrize("agents", [15, 50, 3000])
def test_a_platoon_has_the_roots_of_one_agent(agents):
    A, late = shuffled([sparse.csr_array((agents, agents)), band(agents, 1, -1, 0)], agents)
    found = spectrum(Plant(A, delays=[Delay(1.4, late)]), count=6)
    assert_right(found, PLATOON)
    np.testing.assert_allclose(found.eigenvalues.real, np.full(6, PLATOON))


def test_a_platoon_of_unlike_agents_lists_every_root_right_of_a_line():
    gains = np.linspace(0.5, 1, 40)
    plant = Plant(np.zeros((40, 40)), delays=[Delay(1.4, np.diag(gains[1:], -1) - np.diag(gains))])
    roots = np.concatenate([lambertw(-1.4 * gains, k) / 1.4 for k in range(-3, 3)])
    for found in spectrum(plant, right_of=-1.3), spectrum(plant, count=8):
        assert_right(found, PLATOON)
        assert found.complete and found.eigenvalues.size in (8, (roots.real > -1.3).sum())
        np.testing.assert_allclose(found.eigenvalues.real, -np.sort(-roots.real)[: found.eigenvalues.size])


def test_agents_with_several_states_and_shuffled_equations():
    agent, mass = np.array([[0, 1, 0], [-2, -3, 1], [1, 0, -1.0]]), np.diag([1, 2, 0.0])
    eye = sparse.eye_array(400)
    A = sparse.kron(eye, agent) + sparse.kron(sparse.eye_array(400, k=-1), np.ones((3, 3)))
    A, E = shuffled([A, sparse.kron(eye, mass)], 0, equations=True)
    found = spectrum(Plant(A, E=E, delays=[Delay(0.7, -0.9 * E)]))
    assert_right(found, abscissa_of([-0.5, -1], 0.9, 0.7))


def test_a_neutral_platoon_has_the_chain_of_one_agent():
    one = spectrum(Plant([[-1]], delays=[Delay(1, [[-0.9]], H=[[0.3]])]), count=2)
    late, H = band(500, 1, -0.9, 0), band(500, 2, 0.3, 0)
    found = spectrum(Plant(-sparse.eye_array(500), delays=[Delay(1, late, H=H)]), count=2)
    assert_right(found, one.abscissa)
    assert found.chain_abscissa == pytest.approx(np.log(0.3))


def test_a_closed_loop_splits_too():
    plant = Plant(np.zeros((30, 30)), np.eye(30), band(30, 1, -1, 0), input_delay=1.4)
    assert_right(spectrum(plant, controller=np.eye(30)), PLATOON)


@pytest.mark.parametrize("growth", [9.0, 9.85])
def test_a_platoon_behind_a_large_part_without_delays(growth, backend):
    A = sparse.block_diag([laplacian(600) + growth * sparse.eye_array(600), np.zeros((30, 30))], "lil")
    A[600, 300] = 1
    late = sparse.block_diag([sparse.csr_array((600, 600)), band(30, 1, -1, 0)])
    found = spectrum(Plant(A, delays=[Delay(1.4, late)]), count=2, backend=backend)
    assert_right(found, max(PLATOON, laplacian_eigenvalues(600)[0] + growth), 1e-6)


@pytest.mark.parametrize("agents", [4, 15])
def test_a_platoon_in_other_coordinates_is_not_called_unstable(agents):
    Q = linalg.qr(np.random.default_rng(0).standard_normal((agents, agents)))[0]
    found = spectrum(Plant(0 * Q, delays=[Delay(1.4, Q @ band(agents, 1, -1, 0) @ Q.T)]), count=1)
    assert found.stable is not False
    assert found.check == "none" or abs(found.abscissa - PLATOON) <= found.abscissa_error


def test_the_couplings_of_parts_are_those_of_the_whole():
    A, late, B, C = np.tril(np.random.default_rng(0).standard_normal((4, 3, 3)))
    plant = Plant(A, B, C, delays=[Delay(0.5, late, D=C / 9)], input_delay=0.2, output_delay=[0, 0.1, 0.3])
    K, system = np.diag([0.3, 0.2, -0.1, -0.4]), DelaySystem(plant, None)
    K[0, 3] = K[3, 0] = 0.5
    parts, whole = (
        with_couplings(system.solve(K, Wanted(3)).modes, plant, K),
        system.whole(K, Wanted(3)).modes,
    )
    for i in range(2):
        expected = np.outer(whole.inputs[i], whole.outputs[i])
        np.testing.assert_allclose(np.outer(parts.inputs[i], parts.outputs[i]), expected, atol=1e-8)


@pytest.mark.parametrize("agents", [15, 1000])
def test_a_design_for_the_leader_stops_at_the_roots_of_its_followers(agents):
    late, leader = band(agents, 1, -1, 0).tolil(), np.eye(1, agents)
    late[0, 0] = 0.3
    plant = Plant(sparse.csr_array((agents, agents)), leader.T, leader, delays=[Delay(1.4, late)])
    assert_right(stabilize(plant, starts=2), PLATOON)


def test_a_design_names_an_unstable_part_that_no_input_reaches():
    plant = Plant([[0.2, 0], [1, -1]], [0, 1], [[1, 1]], delays=[Delay(1, 0.1 * np.eye(2))])
    result = stabilize(plant, starts=1)
    assert_right(result, abscissa_of([0.2], -0.1, 1))
    assert (result.obstacle.controllable, result.obstacle.observable) == (False, True)


def held_rod(n, penalty=0.0, mass=1.0):
    """Heat by finite elements with its ends held by a penalty or freed of their mass, and its slow poles."""
    A, E = band(n, 1, -2, 1).tolil(), band(n, 1, 4, 1).tolil()
    if penalty:
        A[0, 0] = A[-1, -1] = -penalty
    else:
        E[0, 1] = E[1, 0] = E[-1, -2] = E[-2, -1] = A[0, 1] = A[-1, -2] = 0
        A[0, 1] = A[-1, -2] = 1e-20
        E[0, 0] = E[-1, -1] = mass
    cosines = np.cos(np.pi * np.arange(1, n - 1) / (n - 1))
    return sparse.csr_array(A) * n**2 / 4, sparse.csr_array(E), (cosines - 1) / (cosines + 2) * n**2 / 4


HOLDS = [{"penalty": 1e16}, {"penalty": 1e30}, {"mass": 1e-18}, {"mass": 2.3e-308}]


@pytest.mark.parametrize("hold", HOLDS, ids=str)
@pytest.mark.parametrize("c", [0.3, 5.0])
def test_boundary_rows_held_by_a_penalty_or_a_tiny_mass(hold, c):
    A, E, poles = held_rod(6, **hold)
    assert_right(spectrum(Plant(A, E=E, delays=[Delay(0.5, -c * E)]), count=2), abscissa_of(poles, c, 0.5))


def stage(stray):
    """A bare node between a capacitor and an active stage, whose common mode is near 0.01 / stray."""
    A = np.array([[-2, 1, 0, 0], [1, -2, 0.1, 0], [0, 0.1, 3, 0], [0, 0, 0, -1]]) / 100
    return A, linalg.block_diag(1e-3, 0, 1e-3 * np.array([[1, -1], [-1, 1]]) + stray * np.eye(2))


@pytest.mark.parametrize("stray", [1e-6, 1e-11, 1e-13])
def test_a_fast_pole_beside_a_singular_mass_is_not_taken_for_infinite(stray):
    A, E = stage(stray)
    plant = Plant(A, [1e-3, 0, 0, 0], [[1, 0, 0, 0]], E=E, input_delay=0.5)
    found = spectrum(plant, controller=[[-0.1]], count=1)
    assert found.stable is False and found.check == "counted"
    assert found.abscissa == pytest.approx(0.010025 / stray, rel=1e-2)


def test_a_fast_resonance_that_sustains_itself_through_the_delay_is_not_called_stable():
    """The fast pair has no static gain, but a peak of 5, so there are roots near Re s = log 5."""
    A = linalg.block_diag(-1, 1e13 * np.array([[0, 1], [-1, -0.1]]))
    found = spectrum(Plant(A, [0.1, 0, 0.5e13], [[1, 0, 1]], input_delay=1), controller=[[1]], count=1)
    assert found.stable is not True


def test_a_leaky_circuit():
    A = np.array([[-1e-8, 0, 0, -1], [0, -1.00001e-3, 1e-3, 0], [0, 1e-3, -1.00001e-3, 0], [1, 0, 0, -0.1]])
    E = linalg.block_diag(0, [[2, -2], [-2, 2]], 1e-9)
    found = spectrum(Plant(A, E=E, delays=[Delay(0.5, -0.3 * E)]), count=1)
    assert_right(found, abscissa_of([-5.000025e-4], 0.3, 0.5))


def test_a_rigid_bar_under_a_late_force():
    """Two unit masses on springs, joined by a bar, move as one."""
    A = np.zeros((5, 5))
    A[:2, 2:4], A[2:4, :4], A[2:4, 4], A[4, :2] = (
        np.eye(2),
        [[-1, 0, -0.2, 0], [0, -3, 0, 0]],
        [1, -1],
        [1, -1],
    )
    plant = Plant(A, np.eye(5)[2], np.eye(5)[1], E=np.diag([1, 1, 1, 1, 0]), input_delay=0.4)
    one = Plant([[0, 1], [-2, -0.1]], [0, 0.5], [[1, 0]], input_delay=0.4)
    found = spectrum(plant, controller=[[0.5]], count=1)
    assert abs(linalg.det(characteristic(one, Controller([[0.5]]), found.eigenvalues)[0])) < 1e-12
    assert_right(found, spectrum(one, controller=[[0.5]], count=1).abscissa)


@pytest.mark.parametrize("seed", range(30))
def test_cascades_of_descriptor_systems_in_bad_units(seed):
    """A delayed term −c E x(t − τ) turns each pole into roots that Lambert's W gives."""
    random = np.random.default_rng(seed)
    slow, algebraic, copies = random.integers([1, 0, 1], [4, 3, 5])
    core, n = random.standard_normal((slow, slow)) - np.eye(slow), slow + algebraic
    left, right = (linalg.qr(M)[0] for M in random.standard_normal((2, n, n)))
    A = left @ linalg.block_diag(core, np.eye(algebraic)) @ right
    E = left @ np.diag(np.arange(n) < slow) @ right
    A = np.kron(np.eye(copies), A) + np.kron(np.eye(copies, k=-1), random.standard_normal((n, n)))
    rows, columns = 10 ** random.uniform(-8, 8, (2, n * copies))
    matrices = [rows[:, None] * M * columns for M in (A, np.kron(np.eye(copies), E))]
    (A, E), c, tau = shuffled(matrices, seed, equations=True), random.uniform(-1, 2), random.uniform(0.1, 1)
    rate = 10 ** random.uniform(-6, 6)
    found = spectrum(Plant(rate * A, E=E, delays=[Delay(tau / rate, -c * rate * E)]), count=2)
    expected = rate * abscissa_of(linalg.eigvals(core), c, tau)
    assert_right(found, expected, 1e-8 * max(rate, 1))


def test_a_root_that_was_not_found_is_not_guessed():
    """All roots lie near Re s = −80, too many to count."""
    found = spectrum(Plant([[-1e17]], delays=[Delay(0.5, [[-0.3]])]), count=1)
    assert found.stable is not False
    assert found.abscissa is None or found.abscissa == pytest.approx(2 * np.log(3e-18), abs=0.1)


@pytest.mark.parametrize("c", [-0.5, 0.3, 4.0])
def test_a_large_structure_with_a_singular_mass_and_a_delayed_sink(c, backend):
    """A damped chain, and one algebraic state that carries the force of the first spring."""
    n, eye = 90, sparse.eye_array(90)
    K, first = band(n, -1, 2, -1) * 100, sparse.eye_array(n, 1)
    blocks = [
        [None, eye, None],
        [first @ first.T - K, -0.01 * K, -first],
        [first.T, None, -sparse.eye_array(1)],
    ]
    E = sparse.diags_array(np.append(np.ones(2 * n), 0))
    stiffness = 400 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    poles = -0.005 * stiffness + np.sqrt(2.5e-5 * stiffness**2 - stiffness + 0j)
    found = spectrum(
        Plant(sparse.block_array(blocks), E=E, delays=[Delay(0.5, -c * E)]), count=2, backend=backend
    )
    assert_right(found, abscissa_of(poles, c, 0.5))
