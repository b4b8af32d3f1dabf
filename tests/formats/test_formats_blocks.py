"""Large plants whose matrices stay in their files. Here a plant counts as large from 10 states on."""

import h5py
import numpy as np
import pytest
from format_support import assert_holds, petsc_bytes, write_file
from scipy import sparse

from lsopt import InputError, Plant
from lsopt.formats import fingerprint, petsc_file, sparse_parts
from lsopt.formats.problem_file import read_problem
from lsopt.formats.reading import Reading
from lsopt.model import deferred
from lsopt.model.matrices import dense
from lsopt.model.plant import is_deferred, sources_of

N = 37
RANDOM = np.random.default_rng(0)
MATRICES = {
    name: RANDOM.standard_normal(shape) * (RANDOM.random(shape) < 0.3)
    for name, shape in {"A": (N, N), "E": (N, N), "B": (N, 2), "C": (3, N)}.items()
}
KINDS = ("csr", "csc", "dense", "matlab", "petsc", "petsc-64-complex", "petsc-dense")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(deferred, "LARGE", 10)
    monkeypatch.setattr(fingerprint, "BLOCK", 8)
    for module in (sparse_parts, petsc_file):
        monkeypatch.setattr(module, "LINES", 5)


def written(folder, kind):
    if kind == "matlab":
        return write_file(
            folder, "73.mat", MATRICES | {name: sparse.csc_array(MATRICES[name]) for name in "AC"}
        )
    if kind.startswith("petsc"):
        for name, M in MATRICES.items():
            types = (">i8", ">c16") if "64" in kind else ()
            (folder / name).write_bytes(petsc_bytes(M if "dense" in kind else sparse.csr_array(M), *types))
        return write_file(
            folder, "plant.toml", "[plant]\n" + "".join(f'{name} = "{name}"\n' for name in MATRICES)
        )
    if kind == "dense":
        return write_file(folder, "plant.h5", MATRICES)
    stored = {name: sparse.csr_array(M).asformat(kind) for name, M in MATRICES.items()}
    groups = {
        name: {"data": M.data, "indices": M.indices, "indptr": M.indptr, "shape": M.shape, "format": kind}
        for name, M in stored.items()
    }
    return write_file(folder, "plant.h5", groups)


@pytest.mark.parametrize("kind", KINDS)
def test_any_rows_are_those_of_the_whole(tmp_path, kind):
    plant = read_problem(written(tmp_path, kind), Reading(defers=True)).plant
    for rows in (slice(0, 1), slice(3, 19), slice(19, N)):
        for M, name in zip(sources_of(plant).rows(rows), "AEBC", strict=True):
            np.testing.assert_array_equal(
                dense(M), (MATRICES[name].T if name == "C" else MATRICES[name])[rows]
            )
    assert fingerprint.fingerprint_by_rows([plant]) == fingerprint.fingerprint_by_rows([Plant(**MATRICES)])
    assert is_deferred(plant) and (plant.states, plant.inputs, plant.outputs) == (N, 2, 3)
    assert_holds(plant, MATRICES)


def test_a_fingerprint_by_rows_notices_any_change():
    changes = [{name: M[::-1]} for name, M in MATRICES.items()] + [
        {},
        {"E": None},
        {"dt": 1},
        {"input_delay": 1},
    ]
    changes += [{"A": MATRICES["A"].T}, {"A": MATRICES["E"], "E": MATRICES["A"]}, {"D": np.ones((3, 2))}]
    changes += [{"A": -MATRICES["A"]}, {"A": np.nextafter(MATRICES["A"], 0)}]
    assert len({fingerprint.fingerprint_by_rows([Plant(**MATRICES | own)]) for own in changes}) == len(
        changes
    )


@pytest.mark.parametrize(
    ("key", "value"), [("indices", N), ("indices", -1), ("indptr", 10**6), ("indptr", 0)]
)
def test_damage_is_met_only_by_the_rows_that_hold_it(tmp_path, key, value):
    with h5py.File(path := written(tmp_path, "csr"), "r+") as file:
        file["A"][key][-2] = value
    sources = sources_of(read_problem(path, Reading(defers=True)).plant)
    np.testing.assert_array_equal(dense(sources.rows(slice(0, 20)).A), MATRICES["A"][:20])
    with pytest.raises(InputError, match=r"plant\.h5: the indices of A are damaged"):
        sources.rows(slice(20, N))
