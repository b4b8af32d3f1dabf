"""Rightmost eigenvalues and the verdict on stability, against closed forms and dense solves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from support import abscissa, closed_loop_eigenvalues, laplacian, laplacian_eigenvalues, random_plant, rod

from lsopt import Controller, InputError, Plant, spectrum
from lsopt.eigen import rightmost, system

seeds = st.integers(0, 2**32 - 1)


def plate(grid):
    return sparse.kronsum(laplacian(grid), laplacian(grid), format="csr")


def hidden(block, grid=71, seed=0):
    """A stable plate with a block coupled into it, and the states shuffled.

    The coupling back is too faint to move an eigenvalue, but keeps the plant from falling into parts.
    """
    random = np.random.default_rng(seed)
    coupling = sparse.random_array((grid**2, len(block)), density=0.002, random_state=random)
    A = sparse.block_array(
        [[plate(grid), coupling], [1e-40 * coupling.T, sparse.csr_array(block)]], format="csr"
    )
    order = random.permutation(A.shape[0])
    return Plant(A[order][:, order])


def chain(n, mass_damping, stiffness_damping):
    """Masses on springs, as x = (q, q')."""
    K, identity = -laplacian(n), sparse.eye_array(n)
    return sparse.block_array([[None, identity], [-K, -mass_damping * identity - stiffness_damping * K]])


def test_a_plate_lists_its_double_eigenvalues_twice(backend):
    line = laplacian_eigenvalues(30)
    expected = np.sort(np.add.outer(line, line).ravel())[::-1]
    found = spectrum(Plant(plate(30)), count=13, backend=backend)
    assert (found.check, found.stable, found.complete, found.backend) == ("covered", True, True, backend)
    np.testing.assert_allclose(found.eigenvalues, expected[:13], rtol=1e-10)
    right = spectrum(Plant(plate(30)), right_of=-900, backend=backend)
    np.testing.assert_allclose(right.eigenvalues, expected[expected > -900], rtol=1e-10)


def test_a_line_right_of_everything_lists_nothing_but_gives_the_abscissa(backend):
    found = spectrum(Plant(laplacian(400)), right_of=0, backend=backend)
    assert found.eigenvalues.size == 0
    assert found.abscissa == pytest.approx(laplacian_eigenvalues(400)[0], rel=1e-10)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ([[0.01, 3e3], [-3e3, 0.01]], 0.01 + 3e3j),
        ([[1e-3, 2e6], [-2e6, 1e-3]], 1e-3 + 2e6j),
        ([[0, 1], [-1e8, 0.2]], 0.1 + 1j * np.sqrt(1e8 - 0.01)),
        ([[-19.7, 500], [-500, -19.7]], -19.7 + 500j),
        ([[2e3]], 2e3),
        ([[1e9]], 1e9),
    ],
)
def test_a_mode_hidden_in_a_heat_plant_is_found(block, expected, backend):
    found = spectrum(hidden(np.array(block, float)), count=1, backend=backend)
    assert found.check == "covered"
    assert found.eigenvalues[0] == pytest.approx(expected, rel=1e-9)
    assert found.abscissa == pytest.approx(expected.real, rel=1e-5)
    assert found.stable == (expected.real < 0)


@given(seeds, st.floats(-4, 5), st.floats(0, 6))
@settings(max_examples=15)
def test_no_hidden_unstable_pair_escapes(seed, growth, frequency):
    a, w = 10.0**growth, 10.0**frequency
    found = spectrum(hidden(np.array([[a, w], [-w, a]]), 24, seed), count=1, backend="scipy")
    assert found.stable is False
    assert found.abscissa == pytest.approx(a, rel=1e-4)


@given(seeds)
@settings(max_examples=10)
def test_random_sparse_matrices_agree_with_lapack(seed):
    random = np.random.default_rng(seed)
    A = sparse.random_array(
        (300, 300), density=0.015, random_state=random, data_sampler=random.standard_normal
    )
    plant = Plant(A - sparse.diags_array(random.uniform(0, 10 ** random.uniform(0, 3), 300)))
    found = spectrum(plant, count=4, backend="scipy")
    expected = closed_loop_eigenvalues(plant)[: found.eigenvalues.size]
    np.testing.assert_allclose(found.eigenvalues.real, expected.real, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("descriptor", [False, True])
def test_closed_loops_agree_with_a_dense_pencil(order, descriptor, backend):
    random, base = np.random.default_rng(order), rod(160)
    mass = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(160, 160))
    plant = Plant(base.A, base.B, base.C, [[0.01], [-0.02]], E=mass) if descriptor else base
    controller = Controller.from_gain(20 * random.standard_normal((1 + order, 2 + order)), order)
    found = spectrum(plant, controller=controller, count=5, backend=backend)
    assert found.check == "covered"
    expected = closed_loop_eigenvalues(plant, controller)[: found.eigenvalues.size]
    np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-7)


def test_high_gain_throws_an_eigenvalue_far_to_the_right(backend):
    n = 400
    end = np.eye(n)[0]
    plant = Plant(laplacian(n), end * n**2, end)
    found = spectrum(plant, controller=[[50.0]], count=1, backend=backend)
    assert found.abscissa == pytest.approx(abscissa(plant, Controller([[50.0]])), rel=1e-10)
    assert found.abscissa > 1e6


def test_a_lightly_damped_chain(backend):
    n, a, b = 300, 0.02, 1e-3
    frequency = np.sqrt(-laplacian_eigenvalues(n)[0])
    decay = (a + b * frequency**2) / 2
    found = spectrum(Plant(chain(n, a, b)), count=2, backend=backend)
    assert (found.check, found.stable) == ("covered", True)
    assert found.eigenvalues[0] == pytest.approx(-decay + 1j * np.sqrt(frequency**2 - decay**2), rel=1e-9)


def test_a_mode_that_cannot_be_harvested_leaves_the_covering_open(monkeypatch):
    """A probe can pin an eigenvalue down to far less than a rounding error, and must not then lose it."""
    monkeypatch.setattr(rightmost.Finder, "_chase", lambda *_: False)
    monkeypatch.setattr(rightmost, "MAX_PROBES", 12)
    monkeypatch.setattr(system, "DENSE_POSSIBLE", 0)
    found = spectrum(hidden(np.array([[1.0, 700], [-700, 1]]), 20), count=1, backend="scipy")
    assert (found.check, found.stable) == ("none", None)


def test_a_lone_pair_among_real_eigenvalues_is_listed(backend):
    plant = Plant(sparse.block_diag([laplacian(520), [[-400, 3e3], [-3e3, -400]]]))
    expected = [*laplacian_eigenvalues(520)[:6], -400 + 3e3j, -400 - 3e3j]
    np.testing.assert_allclose(spectrum(plant, count=8, backend=backend).eigenvalues, expected, rtol=1e-9)


def test_a_covering_that_cannot_finish_never_claims_stability(monkeypatch):
    monkeypatch.setattr(rightmost, "MAX_PROBES", 6)
    plant = Plant(chain(200, 0.02, 0))
    assert spectrum(plant, backend="scipy").check == "dense"
    monkeypatch.setattr(system, "DENSE_POSSIBLE", 0)
    found = spectrum(plant, backend="scipy")
    assert (found.check, found.stable, found.complete) == ("none", None, False)
    assert found.abscissa == pytest.approx(-0.01)


@pytest.mark.parametrize("n", [6, 400])
def test_an_integrator_is_never_called_stable(n, backend):
    """Rounding may put the zero eigenvalue of an insulated rod on either side."""
    insulated = laplacian(n).tolil()
    insulated[0, 0] = insulated[-1, -1] = -((n + 1) ** 2)
    for seed in range(4):
        weights = sparse.diags_array(np.random.default_rng(seed).uniform(0.5, 2, n))
        found = spectrum(Plant(weights @ insulated.tocsr()), count=2, backend=backend)
        assert found.stable is False
        assert found.abscissa == pytest.approx(0, abs=1e-8)


def test_rigid_body_modes_and_a_stable_jordan_block(backend):
    for pole, stable in ((0.0, False), (-1.0, True)):
        found = spectrum(hidden(np.array([[pole, 1], [0, pole]]), 20), count=3, backend=backend)
        assert found.stable is stable
        np.testing.assert_allclose(found.eigenvalues[:2], pole, atol=1e-5)
    assert spectrum(Plant([[-1, 1, 0], [0, -1, 1], [0, 0, -1]])).stable is True


@given(seeds, st.integers(2, 8))
def test_an_undamped_oscillator_in_any_coordinates_is_not_stable(seed, n):
    random = np.random.default_rng(seed)
    T = random.standard_normal((n, n))
    A = linalg.block_diag([[0, 3], [-3, 0]], -np.eye(n - 2))
    assert spectrum(Plant(T @ A @ np.linalg.inv(T))).stable is False


@pytest.mark.parametrize("n", [12, 300])
def test_constraints_of_index_two_add_no_eigenvalue(n, backend):
    """u_t = u_xx + G p with Gᵀu = 0 is the heat equation on the null space of Gᵀ."""
    G = sparse.eye_array(n, n // 4, format="csr") - sparse.eye_array(n, n // 4, k=-n // 2)
    A = sparse.block_array([[laplacian(n), G], [G.T, None]])
    E = sparse.diags_array(np.append(np.ones(n), np.zeros(n // 4)))
    inside = linalg.null_space(G.T.toarray())
    expected = linalg.eigvalsh(inside.T @ laplacian(n) @ inside)[::-1]
    found = spectrum(Plant(A, E=E), count=4, backend=backend)
    assert (found.check, found.stable) == ("dense" if n == 12 else "covered", True)
    np.testing.assert_allclose(found.eigenvalues, expected[:4], rtol=1e-8)


@given(seeds, st.integers(1, 3))
def test_infinite_eigenvalues_are_dropped_in_any_coordinates(seed, index):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((index + 2,) * 2))[0] for _ in range(2))
    A = left @ linalg.block_diag(np.diag([-1.0, -2.0]), np.eye(index)) @ right
    E = left @ linalg.block_diag(np.eye(2), np.eye(index, k=1)) @ right
    found = spectrum(Plant(A, E=E))
    np.testing.assert_allclose(found.eigenvalues, [-1, -2], rtol=1e-8)
    assert found.stable is True


def test_a_large_pencil_with_few_finite_eigenvalues(backend):
    E = sparse.diags_array(np.append(np.ones(3), np.zeros(297)))
    plant = Plant(laplacian(300), E=E)
    found = spectrum(plant, backend=backend)
    np.testing.assert_allclose(found.eigenvalues, closed_loop_eigenvalues(plant), rtol=1e-8)


def test_a_tiny_mass_is_not_taken_for_none(backend):
    E = sparse.diags_array(np.append(np.ones(299), 1e-15))
    plant = Plant(sparse.block_diag([laplacian(299), [[1.0]]]), E=E)
    assert spectrum(plant, count=1, backend=backend).abscissa == pytest.approx(1e15)


@pytest.mark.parametrize("n", [4, 300])
def test_a_singular_pencil_is_refused(n, backend):
    keep = sparse.diags_array(np.append(np.ones(n - 1), 0))
    with pytest.raises(InputError, match="singular"):
        spectrum(Plant(keep @ laplacian(n), E=keep), backend=backend)


@pytest.mark.parametrize("time", [1e-9, 1e9])
def test_the_units_of_time_and_states_do_not_matter(time, backend):
    units = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-4, 4, 400))
    A = time * (units @ laplacian(400) @ units.power(-1))
    found = spectrum(Plant(A), count=3, backend=backend)
    assert (found.check, found.stable) == ("covered", True)
    np.testing.assert_allclose(found.eigenvalues, time * laplacian_eigenvalues(400)[:3], rtol=1e-8)


@pytest.mark.parametrize("n", [120, 600])
@pytest.mark.parametrize("peclet", [40, 100])
def test_strong_convection_does_not_blur_the_eigenvalues(n, peclet, backend):
    """Unscaled, their condition number is e^(Péclet/2)."""
    below, above = (n + 1) ** 2 + peclet * (n + 1), (n + 1) ** 2
    exact = (
        2 * np.sqrt(below * above) * (np.cos(np.arange(1, 4) * np.pi / (n + 1)) - np.cos(np.pi / (n + 1)))
        + 0.1
    )
    diagonal = 0.1 - 2 * np.sqrt(below * above) * np.cos(np.pi / (n + 1))
    A = sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(n, n))
    found = spectrum(Plant(A), count=3, backend=backend)
    assert found.check != "none" and found.stable is False
    np.testing.assert_allclose(found.eigenvalues, exact, atol=1e-7)


def test_an_abscissa_that_rounding_decides_is_not_called_checked():
    """A Jordan block of order 40 in other coordinates: its computed eigenvalues form a ring of radius 0.4."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0]
    found = spectrum(Plant(Q @ (np.eye(40, k=1) - 0.3 * np.eye(40)) @ Q.T))
    assert (found.check, found.stable) == ("none", None)


def test_a_nearly_singular_mass_in_a_large_plant_keeps_its_fast_mode():
    A, E = (
        linalg.block_diag(laplacian(200).toarray(), np.eye(2)),
        linalg.block_diag(np.eye(200), np.ones((2, 2))),
    )
    E[200:, 200:] += 1e-11 * np.eye(2)
    assert spectrum(Plant(A, E=E), count=1).abscissa == pytest.approx(1e11, rel=1e-3)


def test_a_stiff_beam_is_shown_to_be_stable(backend):
    n, damping = 300, 1e-3
    K = laplacian(n) @ laplacian(n)
    A = sparse.block_array([[None, sparse.eye_array(n)], [-K, -damping * K]])
    found = spectrum(Plant(A), count=1, backend=backend)
    assert (found.check, found.stable) == ("covered", True)
    assert found.abscissa == pytest.approx(-damping * laplacian_eigenvalues(n)[0] ** 2 / 2, rel=1e-5)


def test_a_multiple_of_the_identity(backend):
    found = spectrum(Plant(-2 * sparse.eye_array(300)), count=3, backend=backend)
    np.testing.assert_allclose(found.eigenvalues, [-2] * 3)
    assert found.stable is True


def test_bad_requests_name_their_cause():
    plant = random_plant(0)
    for options, cause in (
        ({"count": 0}, "count"),
        ({"count": 2, "right_of": 0}, "not both"),
        ({"right_of": np.nan}, "right_of"),
        ({"controller": np.ones((3, 2))}, "3×2"),
        ({"backend": "arpack"}, "backend"),
    ):
        with pytest.raises(InputError, match=cause):
            spectrum(plant, **options)
    with pytest.raises(InputError, match="ill-posed"):
        spectrum(Plant([[-1]], [[1]], [[1]], [[0.5]]), controller=[[2]])


@pytest.mark.parametrize(
    ("name", "expected", "digits"),
    [
        ("matrixmarket/tols1090.mtx", -0.156 + 155.999922j, 1e-6),
        ("matrixmarket/olm500.mtx", 4.5101834, 1e-7),
        ("matrixmarket/rdb800l.mtx", 0.1067855 + 1.9012762j, 1e-7),
        ("matrixmarket/pde900.mtx", 9.4428752 + 1.7290395j, 1e-7),
        ("rail/rail_1357.mat", -1.7966411e-5, 1e-12),
        ("rail/rail_5177.mat", -1.7968095e-5, 1e-12),
        ("power/bips98_606.mat", 0.00294466, 1e-8),
    ],
)
def test_published_rightmost_eigenvalues(name, expected, digits, data, backend):
    found = spectrum(data / name, count=1, backend=backend)
    assert found.check == ("dense" if "tols" in name else "covered")  # That one falls into small parts.
    assert found.eigenvalues[0] == pytest.approx(expected, abs=digits)
