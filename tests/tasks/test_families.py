"""`solve` on affine, polynomial, sparse and smooth matrix families."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import laplacian, laplacian_eigenvalues, lsopt, lsopt_json

from lsopt import Family, InputError, Plant, SmoothFamily, Term, resume, solve, stabilize
from lsopt.objectives.family import FamilySpectrum

OSCILLATOR = """[family]
objective = "abscissa"
constant = [[0, 1], [-1, 0]]
start = [0.5]

[[family.term]]
variables = [1, 1]
matrix = [[0, 0], [0, -1]]
"""


@given(st.integers(0, 2**32 - 1), st.sampled_from(["abscissa", "radius"]))
def test_polynomial_derivatives_agree_with_finite_differences(seed, objective):
    random = np.random.default_rng(seed)
    terms = [
        Term(variables, random.standard_normal((4, 4))) for variables in ([1], [2, 2], [1, 2, 3], [3, 3, 3])
    ]
    spectrum = FamilySpectrum(Family(random.standard_normal((4, 4)), terms, objective=objective))
    (x, d), (u, v) = random.standard_normal((2, 3)), random.standard_normal((2, 4))
    change = spectrum.evaluate(x + 1e-7 * d).value - spectrum.evaluate(x - 1e-7 * d).value
    assert spectrum.evaluate(x).gradients[0] @ d == pytest.approx(change / 2e-7, rel=1e-4, abs=1e-6)
    bend = (spectrum.jet(x + 1e-6 * d).first - spectrum.jet(x - 1e-6 * d).first) / 2e-6
    np.testing.assert_allclose(spectrum.jet(x).second(u, v) @ d, bend @ v @ u, rtol=1e-5, atol=1e-7)


def test_a_polynomial_family_from_a_file(tmp_path):
    (tmp_path / "damped.toml").write_text(OSCILLATOR)
    result = lsopt_json("solve", "damped.toml", cwd=tmp_path)
    assert (result["status"], result["check"], result["controller"]) == ("converged", "dense", None)
    assert result["value"] == pytest.approx(-1, abs=1e-4)
    assert abs(result["x"][0]) == pytest.approx(np.sqrt(2), abs=1e-4)
    assert "at the start: -0.125" in lsopt("solve", "damped.toml", "--starts", 1, cwd=tmp_path).stdout


def test_the_radius_of_a_family_within_bounds():
    """max(|2 − x|, |1 + x|/2) is least at x = 1, and at the bound if x ≤ 0.5."""
    parts = np.diag([2, 0.5]), [np.diag([-1, 0.5])]
    assert solve(Family.affine(*parts), objective="radius").value == pytest.approx(1)
    result = solve(Family.affine(*parts, objective="radius", upper=0.5))
    assert (result.value, result.radius, result.on_bound) == (pytest.approx(1.5), pytest.approx(1.5), True)


def test_a_sparse_family(backend):
    """Two rods, one heated by x and one by 6 − x², whose abscissas meet at x = 2 between the bounds."""
    n, zero = 150, sparse.csr_array((150, 150))
    first, second = (
        sparse.block_diag(pair) for pair in ((sparse.eye_array(n), zero), (zero, sparse.eye_array(n)))
    )
    constant = sparse.block_diag([laplacian(n)] * 2) + 6 * second
    family = Family(constant, [Term([1], first), Term([1, 1], -second)], start=[0.5], lower=0)
    result = solve(family, starts=1, backend=backend)
    assert result.backend == backend and result.full_solves > result.evaluations
    assert result.value == pytest.approx(2 + laplacian_eigenvalues(n)[0], abs=1e-6)


def test_a_smooth_family_can_be_resumed_with_its_code(tmp_path):
    family = SmoothFamily(
        lambda x: np.array([[0, 1], [-1, -np.exp(x[0])]]),
        lambda x: [np.diag([0, -np.exp(x[0])])],
        start=[0.0],
    )
    assert solve(family, max_evaluations=5, out=tmp_path).status == "budget"
    with pytest.raises(InputError, match="pass it again"):
        resume(tmp_path)
    result = resume(tmp_path, problem=family)
    assert result.x[0] == pytest.approx(np.log(2), abs=1e-5) and result.value == solve(family).value


def test_bad_families_name_their_cause():
    square = np.eye(2)
    for build, cause in (
        (lambda: Family(square, []), "at least one"),
        (lambda: Family(square, [Term([0], square)]), "variable"),
        (lambda: Family(square, [Term([1], np.eye(3))]), "term 1 is 3×3"),
        (lambda: Family(square, [Term([3], square)], start=[1]), "3 variables"),
        (lambda: Family.affine(square, [square], objective="trace"), "objective"),
        (lambda: solve(SmoothFamily(lambda x: square, lambda x: [], start=[1])), "0 matrices"),
        (lambda: solve(Plant([[1]], [[1]], [[1]])), "use stabilize"),
        (lambda: stabilize(Family.affine(square, [square])), "use solve"),
    ):
        with pytest.raises(InputError, match=cause):
            build()
    with pytest.raises(TypeError, match="sead"):
        solve(Family.affine(square, [square]), sead=1)
