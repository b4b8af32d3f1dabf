"""Iterative solves: the same answers as direct ones, and never a verdict from a solve that has failed."""

import math

import numpy as np
import pytest
from conftest import require
from hard_plants import KINDS, faults_of, hard_plant
from scipy import sparse
from support import laplacian, laplacian_eigenvalues, lsopt, lsopt_json

from lsopt import InputError, LsoptError, Plant, spectrum, stabilize
from lsopt.eigen import pencil
from lsopt.eigen.fill import HEAVY, SLOWER, fill_of
from lsopt.eigen.group import Group
from lsopt.eigen.loading import has_slepc
from lsopt.eigen.probe import probe

pytestmark = pytest.mark.backend

STALLING = "-lsopt_iterative_ksp_max_it 2 -lsopt_iterative_pc_type none"


@pytest.fixture(autouse=True)
def _slepc():
    require(has_slepc(), "SLEPc")


def cube(grid):
    return sparse.kronsum(sparse.kronsum(laplacian(grid), laplacian(grid)), laplacian(grid), format="csr")


@pytest.mark.parametrize("with_mass", [False, True])
def test_a_cube_has_its_triple_eigenvalues(with_mass):
    line = laplacian_eigenvalues(9)
    expected = np.sort(np.add.outer(np.add.outer(line, line), line).ravel())[::-1][:7]
    E = sparse.eye_array(729) - 1e-4 * cube(9) if with_mass else None
    found = spectrum(Plant(cube(9), E=E), count=7, solver="iterative")
    assert (found.check, found.solver, found.complete) == ("covered", "iterative", True)
    np.testing.assert_allclose(found.eigenvalues, expected / (1 - 1e-4 * with_mass * expected), rtol=1e-8)


def test_a_design_by_iterative_solves_is_confirmed_by_direct_ones():
    design = stabilize("convdiff3d:grid=9", solver="iterative", starts=1)
    direct = spectrum("convdiff3d:grid=9", controller=design, solver="direct")
    assert (design.solver, direct.solver, design.stable) == ("iterative", "direct", True)
    assert abs(design.abscissa - direct.abscissa) <= design.abscissa_error + direct.abscissa_error


@pytest.mark.parametrize("seed", [8, 9, 14, 16, 17])
def test_hard_plants_get_no_false_verdict(seed):
    assert faults_of(hard_plant(3 * len(KINDS) + seed, 180), solver="iterative")[1] == []


@pytest.mark.parametrize("seed", range(5))
def test_a_probe_never_rules_out_an_eigenvalue_that_its_errors_hide(seed):
    """The solves err so as to keep the eigenvalue 5 out of the Krylov space, by residuals that are small."""
    values, errors = np.append(5.0, -np.arange(1.0, 400)), []
    g = np.random.default_rng(seed).standard_normal((400, 2)) @ [1, 1j] / math.sqrt(2)
    g[0] = 1e-3

    def erring(x):
        errors.append(abs(x[0]))
        return np.append(0, x[1:] / -values[1:])

    look = probe(erring, 0j, np.empty((400, 0)), g, 30, Group(), errors)
    assert look.margin(np.array([5 + 0j])) < 0
    exact = probe(erring, 0j, np.empty((400, 0)), g, 30, Group())
    assert exact.margin(np.array([5 + 0j])) > 0


def test_a_solver_that_stalls_gives_way_to_the_direct_one():
    found = lsopt_json("spectrum", "convdiff3d:grid=9", "--solver", "iterative", PETSC_OPTIONS=STALLING)
    assert (found["solver"], found["check"]) == ("direct", "covered")
    assert found["abscissa"] == pytest.approx(spectrum("convdiff3d:grid=9").abscissa, rel=1e-10)


def test_a_solver_that_stalls_without_memory_for_another_says_so(monkeypatch):
    monkeypatch.setattr(pencil, "FITTING", 0.0)
    monkeypatch.setattr(pencil, "SOLVE_TOLERANCES", (1e-30, 1e-30))
    with pytest.raises(LsoptError, match="iterative solver stalls"):
        spectrum(Plant(cube(18)), solver="iterative")


def test_an_unknown_preconditioner_is_refused():
    options = "spectrum", "convdiff3d:grid=9", "--solver", "iterative"
    done = lsopt(*options, PETSC_OPTIONS="-lsopt_iterative_pc_type nonesuch")
    assert done.returncode == 2 and "lsopt_iterative_" in done.stderr


def test_scipy_has_no_iterative_solver():
    with pytest.raises(InputError, match="needs the slepc"):
        spectrum("convdiff3d:grid=9", backend="scipy", solver="iterative")


def test_only_a_large_cube_is_too_dear_to_factor():
    tree = sparse.csr_array(
        (np.ones(99_999), (np.arange(1, 100_000), np.arange(99_999) // 3)), (100_000,) * 2
    )
    square = sparse.kronsum(laplacian(500), laplacian(500))
    assert fill_of(square).work < HEAVY < fill_of(cube(47)).work < SLOWER < fill_of(cube(64)).work
    assert fill_of(tree).work <= SLOWER and fill_of(tree).nbytes == 0
