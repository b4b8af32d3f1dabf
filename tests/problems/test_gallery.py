"""The gallery against closed forms and dense eigenvalues."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import spsolve

from lsopt import problems
from lsopt.model.errors import InputError

# The sides, the velocity and the reaction.
DIFFUSION = {
    "heat2d": ((1.5, 1), (0, 0), 30),
    "convdiff2d": ((1, 1), (6, 3), 40),
    "convdiff3d": ((1, 1, 1), (6, 3, 2), 50),
}

# One gain for every grid, and an abscissa that it attains on all of them.
STABILIZING = {
    "heat2d": ([[-5, 1, 5], [-2, -11, -6]], -7),
    "convdiff2d": ([[-2, -2, -1], [-1, -2, -1]], -10),
    "convdiff3d": ([[-2, -2, -1], [-1, -2, -1]], -10),
    "structure": ([[0, 0, -1, 0], [0, 0, 0, -1]], -0.2),
}
NAMES = ["heat2d", "convdiff2d", "convdiff3d", "structure"]


def plant_of(name, grid):
    return problems.load(f"{name}:grid={grid}").plant


def toeplitz_spectrum(grid, sides, velocity, reaction):
    """Sums of the eigenvalues of one tridiagonal Toeplitz matrix for each axis."""
    cosines = np.cos(np.pi * np.arange(1, grid + 1) / (grid + 1))
    spacings = np.array(sides) / (grid + 1)
    axes = [
        2 / h**2 * (np.sqrt(1 - (v * h / 2) ** 2) * cosines - 1)
        for h, v in zip(spacings, velocity, strict=True)
    ]
    return reaction + np.array([sum(terms) for terms in itertools.product(*axes)])


def assert_same_spectrum(plant, expected):
    distances = np.abs(np.linalg.eigvals(plant.A.toarray())[:, None] - expected)
    assert distances.shape == (plant.states, plant.states)
    assert distances[linear_sum_assignment(distances)].max() < 1e-8


def transfer(plant, s):
    return plant.C @ spsolve((s * sparse.eye_array(plant.states) - plant.A).tocsc(), plant.B)


@pytest.mark.parametrize("grid", [4, 7])
@pytest.mark.parametrize("name", DIFFUSION)
def test_diffusion_has_the_closed_form_spectrum(name, grid):
    assert_same_spectrum(plant_of(name, grid), toeplitz_spectrum(grid, *DIFFUSION[name]))


@pytest.mark.parametrize("grid", [4, 9])
def test_structure_has_the_closed_form_spectrum(grid):
    squares = -100 * toeplitz_spectrum(grid, (1.5, 1), (0, 0), 0)
    roots = np.concatenate([np.roots([1, -1 + 3e-4 * square, square]) for square in squares])
    assert_same_spectrum(plant_of("structure", grid), roots)


@pytest.mark.parametrize("name", NAMES)
def test_one_gain_stabilizes_every_grid(name):
    K, attained = STABILIZING[name]
    for grid in (4, 5, 6, 7) if name == "convdiff3d" else (4, 5, 8, 15):
        plant = plant_of(name, grid)
        A = plant.A.toarray()
        assert np.linalg.eigvals(A).real.max() > 0.2
        assert np.linalg.eigvals(A + plant.B @ K @ plant.C).real.max() < attained


@pytest.mark.parametrize("name", NAMES)
def test_transfer_function_converges(name):
    grids = (4, 9, 19) if name == "convdiff3d" else (19, 39, 79)
    coarse, middle, fine = (transfer(plant_of(name, grid), 30.0) for grid in grids)
    assert np.linalg.norm(fine - middle) < np.linalg.norm(middle - coarse) / 3


def test_heat_input_matches_the_fourier_series():
    """At s = c the plate is Laplace's problem, with  w = Σ bₖ sin(kπy) sinh(kπ(L − x)) / sinh(kπL)."""
    k = np.pi * np.arange(1, 60)
    b = 2 * (np.cos(0.1 * k) - np.cos(0.7 * k)) / k
    along_y = (np.cos(0.3 * k) - np.cos(0.5 * k)) / (0.2 * k)
    along_x = (np.cosh(1.3 * k) - np.cosh(1.1 * k)) / (0.2 * k * np.sinh(1.5 * k))
    assert transfer(plant_of("heat2d", 64), 30.0)[0, 0] == pytest.approx(b @ (along_x * along_y), rel=5e-3)


@pytest.mark.parametrize("entry", [entry for entry in problems.catalog() if entry.name in NAMES], ids=NAMES)
def test_defaults_are_sparse_with_thousands_of_states(entry):
    plant = problems.load(entry.name).plant
    assert 3000 < plant.states < 5000
    assert plant.A.nnz < 7 * plant.states
    assert plant.states == plant_of(entry.name, entry.parameters["grid"]).states


def test_names_are_told_from_files():
    assert all(map(problems.is_gallery_name, ["heat2d", "heat2d:grid=9", "heat2d:nonsense"]))
    assert not any(map(problems.is_gallery_name, ["heat2d.mat", "./heat2d", "heat", ""]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("heat2", "did you mean 'heat2d'"),
        ("xyz", "use one of heat2d, convdiff2d"),
        ("heat2d:gird=9", "did you mean 'grid'"),
        ("heat2d:9", "written like heat2d:grid=64"),
        ("heat2d:grid=9,grid=9", "twice"),
        ("heat2d:grid=", "whole number"),
        ("heat2d:grid=-9", "whole number"),
        ("heat2d:grid=9.5", "whole number"),
        ("heat2d:grid=3", "between 4 and"),
        ("heat2d:grid=1000000", "between 4 and"),
        ("convdiff3d:grid=1000", "between 4 and 368"),
    ],
)
def test_bad_names_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        problems.load(text)
