"""The public benchmark files, as they are."""

import csv

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import lsopt
from lsopt.formats.problem_file import read_problem
from lsopt.model.matrices import dense


def test_compleib_has_its_published_sizes_and_abscissas(data):
    with (data / "compleib" / "index.csv").open() as index:
        for row in csv.DictReader(index):
            plant = read_problem(data / "compleib" / f"{row['name']}.mat").plant
            assert [plant.states, plant.inputs, plant.outputs] == [int(row[k]) for k in ("nx", "nu", "ny")]
            if plant.states <= 60:
                abscissa = np.linalg.eigvals(dense(plant.A)).real.max()
                assert abscissa == pytest.approx(float(row["alpha_open_loop"]), rel=1e-5, abs=1e-5)


@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")
@pytest.mark.parametrize("folder", ["rail", "power", "slicot", "matrixmarket"])
def test_benchmarks_match_scipy(data, folder):
    paths = sorted((data / folder).glob("*.m[at][tx]"))
    assert paths
    for path in paths:
        stored = scipy.io.loadmat(path) if path.suffix == ".mat" else {"A": scipy.io.mmread(path)}
        plant = read_problem(path).plant
        for name in stored.keys() & set("ABCEbcd"):
            assert (sparse.csr_array(stored[name]) != sparse.csr_array(getattr(plant, name.upper()))).nnz == 0


@pytest.mark.parametrize(("name", "order"), [("bfw62a", 62), ("bfw62b", 62), ("rdb200", 200)])
def test_petsc_files_have_the_order_in_their_names(data, name, order):
    assert read_problem(data / "petsc" / f"{name}.petsc").plant.states == order


def test_sdplib_loads(data):
    families = [read_problem(path) for path in (data / "sdplib").glob("*.dat-s")]
    assert families
    assert all(family.objective == "cost" for family in families)


@pytest.mark.parametrize(
    ("name", "abscissa"), [("matrixmarket/olm500.mtx", 4.5101834), ("rail/rail_1357.mat", -1.7966411e-5)]
)
def test_reference_abscissas(data, name, abscissa):
    assert lsopt.spectrum(data / name).abscissa == pytest.approx(abscissa, rel=1e-7)
