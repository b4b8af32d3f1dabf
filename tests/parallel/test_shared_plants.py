"""Plants of which each rank keeps only its rows. Here a plant counts as large from 100 states on."""

import shutil

import h5py
import numpy as np
import pytest
from running import on_ranks
from scipy import linalg, sparse
from support import abscissa

from lsopt import Controller, InputError, Plant, problems, resume, submit
from lsopt.model import deferred

pytestmark = [pytest.mark.mpi, pytest.mark.backend]

PRELUDE = """
import json
import numpy as np
from mpi4py import MPI
from scipy import sparse
import lsopt
from lsopt.eigen.group import Group
from lsopt.model import deferred, share
from lsopt.norms import margins

deferred.LARGE = margins.CHEAP_TO_FACTOR = 100
world, gathers, gather, whole = MPI.COMM_WORLD, [], Group.gather, share.Sources.whole
together = {"comm": world, "group_size": world.size}
Group.gather = lambda self, local, n: (n > 100 and gathers.append("vector")) or gather(self, local, n)
share.Sources.whole = lambda self: gathers.append("plant") or whole(self)

def answer(**facts):
    each = world.allgather(gathers)
    if world.rank == 0:
        print(json.dumps(facts | {"gathers": sorted(set(sum(each, [])))}))
"""


def write(path, plant):
    with h5py.File(path, "w") as file:
        file.update({f"A/{name}": getattr(plant.A, name) for name in ("data", "indices", "indptr")})
        file["A"].attrs.update(shape=plant.A.shape, format="csr")
        file.update(B=plant.B, C=plant.C)


def test_rows_give_the_products_levels_and_balancing_of_the_whole(tmp_path):
    program = """
from scipy.sparse import csgraph
from lsopt.eigen.balance import balanced
from lsopt.eigen.rows import RowMatrix, levels_of
from lsopt.eigen.share_balance import balanced_share
from lsopt.eigen.sharing import UnsuitedError, shared
from lsopt.model.plant import share_of, sources_of

group, errors, reasons = Group(world), [], []
for seed, n in enumerate((7, 50, 301)):
    random, rows = np.random.default_rng(seed), group.rows(n)
    M = sparse.csr_array(random.standard_normal((n, n)) * (random.random((n, n)) < 2 / n))
    x, own, graph = random.standard_normal(n) * (1 + 2j), RowMatrix(group, M[rows]), abs(M) + abs(M.T)
    levels = np.nan_to_num(csgraph.dijkstra(graph, indices=3, unweighted=True), posinf=-1)
    differences = (
        own @ x[rows] - (M @ x)[rows],
        own.T @ x[rows] - (M.T @ x)[rows],
        levels_of(group, graph[rows], 3) - levels[rows],
        group.quantile(abs(x[rows]), 0.1) - np.quantile(abs(x), 0.1, method="lower"),
    )
    errors.append(group.max(abs(np.hstack(differences))))

def in_rows(plant):
    return shared(sources_of(plant).rows(group.rows(plant.states)), 0, plant, group)

n, order = 120, np.random.default_rng(0).permutation(120)
line = sparse.csr_array(sparse.diags([3.0, -4.0, 1.0], [-1, 0, 1], shape=(n, n)))
units, ends = sparse.diags_array(2.0 ** (7 * (order % 5))), np.eye(n)[order][:, [20, 40]]
plant = lsopt.Plant(units @ line[order][:, order], units @ ends[:, :1], ends[:, 1:].T, E=units)
mine, expected = share_of(balanced_share(in_rows(plant))).rows, balanced(plant)
ratios = mine.A.data / expected.A[group.rows(n)].data
for A, E in (
    (sparse.tril(line), None),
    (line, sparse.diags_array(1.0 * (order > 0))),
    (sparse.block_array([[None, sparse.eye_array(n)], [line, line]]), None),
    (sparse.block_diag([line, [[-0.01]]]), None),
    (sparse.block_diag([[[-9.0]], line]), None),
):
    try:
        reasons.append(in_rows(lsopt.Plant(A, E=E)).states)
    except UnsuitedError as reason:
        reasons.append(str(reason))
answer(errors=errors, reasons=reasons, bits=group.max(abs(np.log2(ratios))))
"""
    found = on_ranks(3, PRELUDE + program, tmp_path)
    assert max(found["errors"]) < 1e-13
    assert found["bits"] <= 1  # Logarithms that are summed along another tree may round the other way.
    for reason, word in zip(
        found["reasons"], ("both ways", "zeros", "structure", "slow", "121"), strict=True
    ):
        assert word in str(reason)
    assert found["gathers"] == []


def test_distributed_petsc_matrices_are_not_gathered_unless_they_must_be(tmp_path):
    program = """
from petsc4py import PETSc
from lsopt.model import window

plant, n = lsopt.problems.load("convdiff2d:grid=23").plant, 529
rows = slice(*[0, 100, n][world.rank : world.rank + 2])
sizes = rows.stop - rows.start, n

def matrix(M):
    M = sparse.csr_array(M)[rows]
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(M.indptr, M.indices, M.data))

B, C = ([PETSc.Vec().createWithArray(v[rows].copy(), sizes) for v in M] for M in (plant.B.T, plant.C))
mass = sparse.diags([0.1, 1.0, 0.1], [-1, 0, 1], shape=(n, n))
given = lsopt.Plant(matrix(plant.A), B, C, E=matrix(mass))
closed = lsopt.spectrum(given, controller=[[-1, 0, 2], [0, 1, -3]], count=2, solver="iterative", **together)
before = list(gathers)
chain = lsopt.spectrum(matrix(sparse.diags([1.0, -np.arange(1.0, n + 1)], [-1, 0], shape=(n, n))), **together)
is_same = world.rank or ((given.C == plant.C).all() and not (given.A != plant.A).nnz)  # One rank alone.
for _ in range(3):
    lsopt.Plant(matrix(plant.A))
assert len(window._opened) < 7, "windows that no rank uses are freed"
answer(closed=[closed.abscissa, closed.check], before=before, chain=chain.abscissa, is_same=bool(is_same))
"""
    found, plant = on_ranks(2, PRELUDE + program, tmp_path), problems.load("convdiff2d:grid=23").plant
    loop = plant.A.toarray() + plant.B @ [[-1, 0, 2], [0, 1, -3]] @ plant.C
    mass = sparse.diags([0.1, 1.0, 0.1], [-1, 0, 1], shape=loop.shape).toarray()
    assert found["closed"] == [
        pytest.approx(linalg.eigvals(np.linalg.solve(mass, loop)).real.max()),
        "covered",
    ]
    assert (found["before"], found["gathers"], found["is_same"]) == ([], ["plant"], True)
    assert found["chain"] == pytest.approx(-1)


def test_a_group_stores_its_plant_once_and_any_ranks_resume(tmp_path, monkeypatch):
    plant = problems.load("convdiff2d:grid=23").plant
    write(tmp_path / "plant.h5", plant)
    program = """
import shutil
first = lsopt.stabilize("plant.h5", starts=1, max_evaluations=30, out="run", **together)
if world.rank == 0:
    shutil.copytree("run", "copy")
last = lsopt.resume("run", **together)
answer(status=first.status, last=[last.status, last.check, last.abscissa, last.controller.D.tolist()])
"""
    found = on_ranks(2, PRELUDE + program, tmp_path)
    status, check, value, gain = found["last"]
    assert (found["status"], status, check, found["gathers"]) == ("budget", "converged", "covered", [])
    assert value < 0 and value == pytest.approx(abscissa(plant, Controller(gain)), rel=2e-4)

    def holders(run):
        paths = sorted((tmp_path / run / "parts").iterdir())
        return [path for path in paths if "0/A.data" in h5py.File(path)]

    assert [path.name for path in holders("run")] == [path.name for path in holders("copy")]
    assert [len(h5py.File(path)["0/B"]) for path in holders("run")] == [264, 265]
    with h5py.File(tmp_path / "run" / "checkpoint.h5") as file:
        assert file.attrs["format_version"] == 2
        assert (
            max(array.size for array in file["arrays"].values() if 529 in array.shape or array.ndim == 1)
            < 529
        )

    monkeypatch.setattr(deferred, "LARGE", 100)
    shutil.copytree(tmp_path / "copy", tmp_path / "damaged")
    part = holders("damaged")[1]
    part.write_bytes(part.read_bytes()[:-900] + bytes(range(100)) * 9)
    with pytest.raises(InputError, match="damaged"):
        resume(tmp_path / "damaged")
    write(tmp_path / "plant.h5", Plant(plant.A, plant.B[::-1], plant.C))
    with pytest.raises(InputError, match="has changed"):
        resume(tmp_path / "copy")
    write(tmp_path / "plant.h5", plant)
    resume(tmp_path / "copy", max_evaluations=60)
    alone = resume(tmp_path / "copy")
    assert (alone.status, alone.stable) == ("converged", True)
    assert alone.abscissa == pytest.approx(abscissa(plant, alone.controller), rel=2e-4)
    assert sorted((tmp_path / "copy" / "parts").iterdir()) == holders("copy")


def test_a_submitted_plant_waits_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(deferred, "LARGE", 100)
    name, run = "convdiff2d:grid=11", tmp_path / "run"
    submit(["stabilize", name, "--starts", "1", "--out", str(run)], scheduler="local", ranks=3, dry_run=True)
    assert [len(h5py.File(path)["0/B"]) for path in sorted((run / "parts").iterdir())] == [40, 40, 41]
    result = resume(run)
    assert result.abscissa == pytest.approx(abscissa(problems.load(name).plant, result.controller), rel=2e-4)


def test_all_ranks_refuse_what_is_wrong_in_the_rows_of_one(tmp_path):
    plant = problems.load("convdiff2d:grid=12").plant
    write(tmp_path / "0.h5", plant)
    for name, value in (("1.h5", 7.0), ("nan.h5", np.nan)):
        write(tmp_path / name, plant)
        with h5py.File(tmp_path / name, "r+") as file:
            file["A/data"][-1] = value
    program = """
messages = []
for name in (f"{world.rank}.h5", "nan.h5"):
    try:
        lsopt.spectrum(name, solver="iterative", **together)
    except lsopt.InputError as error:
        messages.append(str(error))
answer(messages=world.allgather(messages))
"""
    first, second = on_ranks(2, PRELUDE + program, tmp_path)["messages"]
    assert first == second
    assert "different copies" in first[0] and "A holds NaN" in first[1]
