"""The operators, equations and verification of the control BMIs, and ε-enlarged descent."""

import numpy as np
import pytest
from scipy import sparse

from lsopt import Performance, Plant, Structure
from lsopt.bmi import blocks, leading
from lsopt.bmi.certificate import is_proof
from lsopt.bmi.control import bounded_real, decay_rate, pseudospectral
from lsopt.bmi.control_levels import DecayLevel, RiccatiLevel
from lsopt.bmi.control_operator import ControlOperator, joined, split
from lsopt.eigen.group import Group
from lsopt.eigen.loading import open_backend
from lsopt.eigen.scipy_backend import ScipyBackend
from lsopt.methods.descent import Descent
from lsopt.model.gains import Gains
from lsopt.model.objective import Space, Surfaces
from lsopt.model.symmetric import Eigenpairs, Jacobian, smat, svec

BUILDERS = [decay_rate, bounded_real, lambda plant, order: pseudospectral(plant, order, 0.1)]
ONE = Gains(Structure(), 1, 1)


def stable_plant(n=5):
    draw = np.random.default_rng(0).standard_normal
    channels = Performance(draw((n, 2)), draw((3, n)), 0.1 * draw((3, 2)), draw((3, 2)), draw((2, 2)))
    return Plant(draw((n, n)) - 4 * np.eye(n), draw((n, 2)), draw((2, n)), performance=channels)


def symmetric(random, n):
    X = random.standard_normal((n, n))
    return X + X.T


def test_svec_keeps_the_inner_product():
    X, Y = (symmetric(np.random.default_rng(seed), 4) for seed in (0, 1))
    assert svec(X) @ svec(Y) == pytest.approx(np.trace(X @ Y))
    assert smat(svec(X)) == pytest.approx(X)


@pytest.mark.parametrize("build", BUILDERS)
def test_the_compressed_derivative_its_adjoint_and_its_gram_matrix(build):
    random, gains = np.random.default_rng(1), Gains(Structure(1, free=np.tri(3)), 2, 2)
    bmi = build(stable_plant(), 1)
    operator = ControlOperator(bmi, gains, 0.01, 3.0)
    x = joined(0.7, random.standard_normal(gains.size), symmetric(random, 6))
    bases = [vectors[:, : 3 - i] for i, (_, vectors) in enumerate(operator.leading(x, 3))]

    def seen(x):
        level, free, P = split(x, gains)
        blocks = bmi.matrix(level, gains.matrix(free), P) / 3, -P, P
        return np.concatenate([svec(Q.T @ F @ Q) for Q, F in zip(bases, blocks, strict=False)])

    exact = np.column_stack([(seen(x + unit) - seen(x - unit)) / 2 for unit in np.eye(x.size)])
    J, scale = operator.compressed(x, bases), np.r_[1 + random.random(7), np.full(21, 0.3)]
    d, y = random.standard_normal(x.size), random.standard_normal(len(exact))
    assert J.apply(d) == pytest.approx(exact @ d)
    assert J.adjoint(y) == pytest.approx(y @ exact)
    assert J.gram(scale) == pytest.approx(exact * scale**2 @ exact.T, abs=1e-9)


@pytest.mark.parametrize("build", BUILDERS)
def test_the_gradient_of_each_level(build):
    gains, x = Gains(Structure(), 2, 2), np.array([0.1, -0.2, 0.05, 0.1])
    bmi = build(stable_plant(), 0)
    level = RiccatiLevel(bmi, gains) if bmi.disturbances else DecayLevel(bmi, gains, 0.1, x)
    steps = 1e-3 * np.eye(4)
    slopes = [(level.evaluate(x + h).value - level.evaluate(x - h).value) / 2e-3 for h in steps]
    assert level.evaluate(x).gradients[0] == pytest.approx(slopes, abs=3e-3 * np.abs(slopes).max())


def test_the_norm_of_a_sharp_resonance():
    zeta, channels = 1e-3, Performance([[0], [1]], [[1, 0]])
    plant = Plant([[0, 1], [-1, -2 * zeta]], [[0], [1]], [[1, 0]], performance=channels)
    norm = RiccatiLevel(bounded_real(plant, 0), ONE).evaluate(np.zeros(1)).value
    assert norm == pytest.approx(1 / (2 * zeta * np.sqrt(1 - zeta**2)), rel=1e-6)


def test_the_pseudospectrum_of_a_jordan_block_is_a_disc():
    plant, epsilon = Plant([[-1, 1], [0, -1]], [[0], [1]], [[1, 0]]), 0.01
    reach = RiccatiLevel(pseudospectral(plant, 0, epsilon), ONE).evaluate(np.zeros(1)).value
    assert reach == pytest.approx(-1 + np.sqrt(epsilon + epsilon**2))


def test_verification_refuses_what_is_false_or_left_to_rounding():
    bmi, K = decay_rate(Plant(-np.diag([1.0, 2.0]), [[1], [0]], [[1, 0]]), 0), np.zeros((1, 1))
    assert is_proof(bmi, -1 + 1e-12, K, np.eye(2))
    assert not is_proof(bmi, -1 + 2e-16, K, np.eye(2))
    assert not is_proof(bmi, -3, K, -np.eye(2))
    assert not is_proof(bmi, 0, K, np.diag([1, 0.1]), delta=0.2)
    assert not is_proof(bmi, 0, K, np.diag([1, np.nan]))


@pytest.mark.parametrize("shift", [-40, 0])
def test_the_back_end_finds_the_leading_eigenvalues(backend, shift, monkeypatch):
    monkeypatch.setattr(leading, "LARGE", 10)
    F = symmetric(np.random.default_rng(3), 80) + shift * np.eye(80)
    values, vectors = leading.leading_pairs(F, 4, open_backend(backend, Group()))
    assert values == pytest.approx(np.linalg.eigvalsh(F)[:-5:-1])
    assert F @ vectors == pytest.approx(vectors * values, abs=1e-6)
    assert np.isrealobj(vectors)


def test_the_phases_of_a_complex_back_end_do_not_reach_the_eigenvalues(monkeypatch):
    class Turning(ScipyBackend):
        def dominant(self, operator, start, count, tolerance):
            return super().dominant(operator, np.exp(1j) * start, count, tolerance)

    monkeypatch.setattr(leading, "LARGE", 10)
    F = symmetric(np.random.default_rng(3), 80) - 40 * np.eye(80)
    exact = np.linalg.eigvalsh(F)[:-5:-1]
    assert leading.leading_pairs(F, 4, Turning(Group())).values == pytest.approx(exact)
    assert blocks._sparse_leading(sparse.csr_array(F), 4, Turning(Group())).values == pytest.approx(exact)


class Affine:
    def __init__(self, constant, terms, cost):
        self.constant, self.terms, self.cost, self.operator = constant, terms, cost, self

    def leading(self, x, count):
        values, vectors = np.linalg.eigh(self.constant + np.tensordot(x, self.terms, 1))
        return [Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count])]

    def compressed(self, x, bases):
        return Jacobian(svec(bases[0].T @ self.terms @ bases[0]).T)

    def evaluate(self, x):
        return Surfaces(self.leading(x, 1)[0].values, np.zeros((1, x.size)))


def descended(objective, start, lower=-100.0):
    space = Space(np.full(start.size, lower), np.full(start.size, 100.0), start, np.ones(start.size))
    state = Descent().start(objective, space, start, 0)
    while not state.done:
        state = Descent().step(objective, space, state)
    return state


@pytest.mark.parametrize("form", ["eigenvalue", "feasible", "infeasible"])
def test_descent_finds_the_max_cut_bound_of_a_pentagon(form):
    cycle = np.roll(np.eye(5), 1, axis=0)
    laplacian, units = 2 * np.eye(5) - cycle - cycle.T, np.array([np.diag(unit) for unit in np.eye(5)])
    if form == "eigenvalue":
        state = descended(Affine(laplacian, units - np.eye(5) / 5, None), np.arange(5.0))
    else:
        state = descended(
            Affine(laplacian, -units, np.ones(5) / 5), np.arange(5.0) + 9 * (form == "feasible")
        )
        assert state.violation <= 0
    assert state.value == pytest.approx(2 + 2 * np.cos(np.pi / 5), rel=1e-6)


def test_descent_stops_on_a_bound_and_at_an_infeasible_minimum():
    terms = np.array([np.eye(2), np.diag([1.0, -1.0])])
    assert descended(Affine(np.zeros((2, 2)), terms, None), np.ones(2), -1.0).x == pytest.approx(
        [-1, 0], abs=1e-6
    )
    state = descended(Affine(np.eye(2), terms[1:], np.ones(1)), np.ones(1))
    assert (state.value, state.violation) == (np.inf, pytest.approx(1))
