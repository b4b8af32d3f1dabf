"""Symmetric families: the operator against dense algebra, and minima against Clarabel and closed forms."""

import json

import clarabel
import numpy as np
import pytest
from scipy import linalg, sparse

import lsopt
from lsopt import Family, Term, problems
from lsopt.bmi import blocks
from lsopt.bmi.bilinear_family import FamilyOperator
from lsopt.cli.main import main
from lsopt.model.symmetric import svec
from lsopt.tasks import symmetric_task

D = np.diag


def symmetric(random, *orders):
    M = linalg.block_diag(*(random.normal(size=(n, n)) for n in orders))
    return M + M.T


def sdp_minimum(cost, constant, matrices):
    """Of cost·x such that constant + Σ xᵢ matrices[i] ⪯ 0."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    P, A = sparse.csc_matrix((len(cost),) * 2), sparse.csc_matrix(svec(np.array(matrices)).T)
    cones = [clarabel.PSDTriangleConeT(len(constant))]
    return clarabel.DefaultSolver(P, cost, A, -svec(constant), cones, options).solve().obj_val


@pytest.mark.parametrize("pairs", [0, blocks.MAX_PAIRS])
def test_the_operator_agrees_with_dense_algebra(monkeypatch, pairs):
    monkeypatch.setattr(blocks, "MAX_PAIRS", pairs)
    random = np.random.default_rng(0)
    mixed = random.permutation(18)

    def draw():
        return symmetric(random, 1, 1, 3, 3, 10)[np.ix_(mixed, mixed)]

    def stacked(M):
        return [M[stack.rows[:, :, None], stack.rows[:, None]] for stack in operator.stacks]

    terms = tuple(Term(variables, draw()) for variables in (1, 2, (1, 2), (3, 3), (1, 2, 3)))
    family = Family(draw(), terms, objective="max-eigenvalue")
    operator, x, A, Z = FamilyOperator(family), random.normal(size=3), draw(), draw()
    assert [stack.rows.shape for stack in operator.stacks] == [(2, 1), (2, 3), (1, 10)]
    slopes = np.array([(family.matrix(x + h) - family.matrix(x - h)) / 2 for h in np.eye(3)])

    for found, expected in zip(operator.matrix(x), stacked(family.matrix(x)), strict=True):
        assert found == pytest.approx(expected)
    for found, expected in zip(operator.derivative(x, np.eye(3)[1]), stacked(slopes[1]), strict=True):
        assert found == pytest.approx(expected)
    assert operator.adjoint(x, stacked(Z)) == pytest.approx(np.einsum("iab,ab", slopes, Z))
    schur = np.einsum("iab,jba", slopes @ A, slopes @ Z)
    assert operator.schur(x, stacked(A), stacked(Z)) == pytest.approx(schur)
    bends = [
        (operator.adjoint(x + h, stacked(Z)) - operator.adjoint(x - h, stacked(Z))) / 2 for h in np.eye(3)
    ]
    assert operator.curvature(x, stacked(Z)) == pytest.approx(np.array(bends))


@pytest.mark.parametrize("method", ["auto", "overton", "bmi"])
@pytest.mark.parametrize("objective", ["max-eigenvalue", "max-abs-eigenvalue", "max-singular-value"])
def test_affine_minima_agree_with_clarabel(objective, method):
    random = np.random.default_rng(1)
    if objective == "max-singular-value":
        F = list(random.normal(size=(4, 3, 5)))
        B = [np.block([[np.zeros((3, 3)), M], [M.T, np.zeros((5, 5))]]) for M in F]
    else:
        F = [symmetric(random, 4, 3) for _ in range(4)]
        B = F if objective == "max-eigenvalue" else [linalg.block_diag(M, -M) for M in F]
    result = lsopt.solve(Family.affine(F[0], F[1:], objective=objective), method=method)
    assert result.value == pytest.approx(
        sdp_minimum(np.eye(4)[3], B[0], [*B[1:], -np.eye(len(B[0]))]), rel=1e-7
    )
    assert sum(np.trace(U) for U in result.lagrange) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_cost_agrees_with_clarabel_whatever_the_units(seed):
    random = np.random.default_rng(seed)
    F = np.array([symmetric(random, 1, 1, 2, 9) for _ in range(5)])
    constant, cost = -np.eye(13) - np.tensordot(random.normal(size=5), F, 1), -np.trace(F, axis1=1, axis2=2)
    rows, units = 10 ** random.uniform(-3, 3, 13), 10 ** random.uniform(-4, 4, 5)
    scaling = np.outer(rows, rows)
    result = lsopt.solve(
        Family.affine(constant * scaling, F * scaling * units[:, None, None], cost=cost * units)
    )
    assert result.value == pytest.approx(sdp_minimum(cost, constant, F), rel=1e-6)
    assert np.linalg.eigvalsh(constant + np.tensordot(result.x * units, F, 1)).max() < 1e-7


@pytest.mark.parametrize("method", ["auto", "overton"])
def test_a_huge_inactive_block_costs_no_accuracy(method):
    family = problems.load("overton2")
    constant = linalg.block_diag(family.constant, -family.constant, -1e12)
    matrices = [linalg.block_diag(term.matrix, -term.matrix, 1) for term in family.terms]
    result = lsopt.solve(Family.affine(constant, matrices, objective="max-eigenvalue"), method=method)
    assert result.value == pytest.approx(1.101520, abs=5e-7)


def test_a_bilinear_inequality_from_an_infeasible_start():
    """x + 4y on the branch xy ≥ 1, x ≥ 0 of a hyperbola."""
    family = Family(D([1, 0]), (Term((1, 2), D([-1, 0])), Term(1, D([0, -1]))), cost=[1, 4], start=[0.1, 0.1])
    result = lsopt.solve(family, starts=1)
    assert result.x == pytest.approx([2, 0.5], rel=1e-5)
    assert result.lagrange[0] == pytest.approx(np.array([[2.0]]), rel=1e-4)


def test_starts_find_the_lower_of_two_local_minima():
    """(x² − 1)² + 0.3 x, whose minimum near 1 is the higher."""
    terms = Term((1,) * 4, 1), Term((1, 1), -2), Term(1, 0.3)
    family = Family(1, terms, objective="max-eigenvalue", start=[1.0])
    assert lsopt.solve(family, starts=1).x[0] > 0
    assert lsopt.solve(family).x[0] == pytest.approx(np.roots([4, 0, -4, 0.3]).min())


@pytest.mark.parametrize(
    ("family", "status", "value"),
    [
        (Family.affine(D([1, -1, 0]), [D([-1, 1, 0]), D([1, -1, -1])], cost=[1, 1]), "converged", 1),
        (Family.affine([[0, 1], [1, 0]], [D([-1, 0]), D([0, -1])], cost=[1, 0]), "converged", 0),
        (Family.affine(D([-1e15, -1]), [D([1, -1])], cost=[-1]), "converged", -1e15),
        (Family.affine(1, [-1, -1], cost=[1, 1]), "converged", 1),
        (Family.affine(-1, [1], cost=[1], max_gain=5), "converged", -5),
        (Family.affine(-1, [1], cost=[1]), "unbounded", None),
        (Family.affine(1, [1], objective="max-eigenvalue"), "unbounded", None),
        (Family.affine(D([1, 1, 0]), [D([-1, 1, 0]), D([0, 0, 1])], cost=[0, 1]), "infeasible", None),
        (Family.affine(D([1e-6, 1e-6, -1e6]), [D([1, -1, 1])], cost=[1]), "infeasible", None),
        (Family(1, (Term((1, 1), 1),), cost=[1]), "infeasible", None),
    ],
)
def test_degenerate_problems(family, status, value):
    result = lsopt.solve(family, starts=1)
    assert result.status == status
    assert value is None or result.value == pytest.approx(value, abs=1e-7, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "overton", "bmi"])
def test_a_resumed_run_repeats_an_unbroken_one(tmp_path, method):
    assert lsopt.solve("overton2", method=method, out=tmp_path, max_evaluations=4).status == "budget"
    assert np.array_equal(lsopt.resume(tmp_path).x, lsopt.solve("overton2", method=method).x)


def test_a_large_block_is_solved_and_checked_by_the_back_end(monkeypatch, backend):
    """A path's Laplacian, shifted by x, beside the block −x."""
    monkeypatch.setattr(symmetric_task, "DENSE_ORDER", 100)
    n = 700
    path = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * n**2
    shift = sparse.diags_array(np.append(np.ones(n), -1))
    family = Family.affine(sparse.block_diag([path, [[0]]]), [shift], objective="max-eigenvalue")
    result = lsopt.solve(family, backend=backend)
    assert result.check == "covered"
    assert result.value == pytest.approx(-2 * (n * np.sin(np.pi / (2 * n + 2))) ** 2, rel=1e-6)


@pytest.mark.parametrize("target", [0, 0.5])
def test_a_point_that_meets_the_target_needs_no_lagrange_matrices(target):
    family = Family.affine(np.eye(2), [D([1.0, 2])], objective="max-eigenvalue")
    result = lsopt.solve(family, method="slp", target=target)
    assert result.status == "target-reached" and not result.lagrange and not result.warnings


@pytest.mark.parametrize(
    ("keys", "matrix", "code", "words"),
    [
        ("cost = [1]", "[[-1, 0], [0, -1]]", 0, "converged"),
        ("cost = [1]", "[[1, 0], [0, -1]]", 1, "does not show that no point is feasible"),
        ("cost = [-1]", "[[-1, 0], [0, -1]]", 1, "unbounded"),
        (
            "cost = [1]",
            "[[0, 2], [3, 0]]",
            2,
            "term 1 is not symmetric: entry (1, 2) is 2 and entry (2, 1) is 3",
        ),
        ("cost = [1, 2]", "[[1, 0], [0, 1]]", 2, "cost has 2 numbers"),
        ('cost = [1]\nobjective = "radius"', "[[1, 0], [0, 1]]", 2, "not both"),
        ('objective = "cost"', "[[1, 0], [0, 1]]", 2, "needs a cost"),
    ],
)
def test_exit_codes(tmp_path, capsys, keys, matrix, code, words):
    text = (
        f"[family]\n{keys}\nconstant = [[1, 0], [0, 1]]\n[[family.term]]\nvariables = [1]\nmatrix = {matrix}"
    )
    (tmp_path / "p.toml").write_text(text)
    assert main(["solve", str(tmp_path / "p.toml"), "--out", str(tmp_path / "run")]) == code
    assert words in "".join(capsys.readouterr())
    if code < 2:
        assert json.loads((tmp_path / "run" / "result.json").read_text())["violation"] is not None
