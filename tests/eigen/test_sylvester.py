"""The recursive solvers of Sylvester and Lyapunov equations, against SciPy's."""

import numpy as np
import pytest
from scipy import linalg

from lsopt.eigen.sylvester import adjoint_lyapunov, lyapunov, sylvester


def schur_form(n):
    return linalg.schur(np.random.default_rng(n).standard_normal((n, n)) - 15 * np.eye(n))[0]


def test_both_lyapunov_equations():
    T, half = schur_form(131), np.random.default_rng(0).standard_normal((131, 131))
    C = half + half.T
    assert np.allclose(lyapunov(T, C), linalg.solve_continuous_lyapunov(T.T, C), atol=1e-12)
    assert np.allclose(adjoint_lyapunov(T, C), linalg.solve_continuous_lyapunov(T, C), atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 110), (110, 61)])
def test_a_sylvester_equation(shape):
    (S, T), C = map(schur_form, shape), np.random.default_rng(0).standard_normal(shape)
    assert np.allclose(sylvester(S, T, C), linalg.solve_sylvester(S, T, C), atol=1e-12)


def test_a_singular_equation_is_refused_only_if_strict():
    T = np.diag([-1.0, 0.0])
    assert abs(lyapunov(T, np.eye(2))[1, 1]) > 1e12
    with pytest.raises(np.linalg.LinAlgError):
        lyapunov(T, np.eye(2), strict=True)
