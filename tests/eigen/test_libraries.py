"""How the numerical libraries fail, and the state that they keep between calls."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
from conftest import require
from scipy import sparse
from support import ENVIRONMENT

from lsopt.eigen import scipy_backend
from lsopt.eigen.group import Group
from lsopt.eigen.loading import has_slepc, open_backend
from lsopt.methods import slp
from lsopt.model.errors import SolverError


@pytest.fixture
def slepc():
    require(has_slepc(), "SLEPc")
    return sys.modules[open_backend("slepc", Group()).__module__]


def lowest_point(corner):
    """Where |x − corner| is least, by HiGHS."""
    rows, bound = np.array([[1.0, -1], [-1, -1]]), np.array([1, np.inf])
    return slp._minimize_last(rows, np.array([corner, -corner]), -bound, bound)[0]


def test_highs_serves_after_the_caller_has_run_it_on_more_threads():
    def after_the_caller():
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", 2)
        own.run()
        return lowest_point(0.5)

    slp._highs.cache_clear()
    with ThreadPoolExecutor(1) as pool:  # HiGHS fixes the number for each calling thread.
        assert pool.submit(after_the_caller).result() == pytest.approx(0.5)


def test_threads_do_not_share_a_linear_program():
    corners = np.linspace(-1, 1, 400)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lowest_point, corners)) == pytest.approx(corners)


@pytest.mark.skipif(not scipy_backend.SEEDED, reason="this SciPy's ARPACK takes no seed")
def test_arpack_repeats_itself_when_its_krylov_space_closes():
    backend, diagonal = open_backend("scipy", Group()), np.append(2.0, np.ones(59))
    first, second = (backend.dominant(lambda x: diagonal * x, np.ones(60), 4, 1e-10) for _ in range(2))
    assert np.array_equal(first, second)


def test_superlu_without_memory_is_not_taken_for_a_singular_matrix(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(scipy_backend.linalg, "splu", fail)
    with pytest.raises(MemoryError):
        open_backend("scipy", Group()).factorizers(False)[0](sparse.eye_array(3, format="csr"))


@pytest.mark.backend
@pytest.mark.parametrize("failure", [MemoryError, KeyboardInterrupt])
def test_a_failure_inside_slepc_comes_out_as_itself(slepc, failure):
    def fail(_):
        raise failure

    with pytest.raises(failure):
        slepc.SlepcBackend(Group()).dominant(fail, np.ones(60), 4, 1e-10)


@pytest.mark.backend
def test_arpack_takes_over_where_slepc_itself_fails(slepc):
    values, calls = np.arange(1.0, 61), []

    def fails_at_first(x):
        calls.append(x)
        return (np.nan if len(calls) == 1 else values) * x

    X = slepc.SlepcBackend(Group()).dominant(fails_at_first, np.ones(60), 4, 1e-10)
    np.testing.assert_allclose(np.linalg.eigvalsh(X.conj().T @ (values[:, None] * X))[-4:], values[-4:])


@pytest.mark.backend
def test_petsc_is_given_no_index_that_it_cannot_hold(slepc, monkeypatch):
    monkeypatch.setattr(slepc, "_MAX_INDEX", 8)
    with pytest.raises(SolverError, match="indices"):
        slepc.SlepcBackend(Group()).factorizers(False)[0](sparse.csr_array(np.ones((3, 3))))


@pytest.mark.backend
def test_options_under_the_prefix_reach_mumps(slepc):
    require(slepc.describe()["mumps"], "MUMPS")
    options = slepc.PETSc.Options("lsopt_")
    options["mat_mumps_icntl_14"] = 77
    try:
        factors = slepc.SlepcBackend(Group()).factorizers(True)[0](sparse.eye_array(3, format="csr"))
    finally:
        del options["mat_mumps_icntl_14"]
    assert factors.pc.getFactorMatrix().getMumpsIcntl(14) == 77


def test_mumps_counts_large_factors_in_millions(slepc):
    assert slepc._mumps_entries(SimpleNamespace(getMumpsInfog={1: 0, 29: -3000}.get)) == 3 * 10**9


@pytest.mark.backend
def test_petsc_does_not_abort_on_a_signal_that_is_ignored_by_default(slepc):
    program = (
        "import signal; from lsopt.eigen.loading import Group, open_backend;"
        " open_backend('slepc', Group()); signal.raise_signal(signal.SIGURG)"
    )
    subprocess.run([sys.executable, "-c", program], env=ENVIRONMENT, check=True, timeout=120)
