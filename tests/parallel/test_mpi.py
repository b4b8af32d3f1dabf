"""Real MPI ranks on shared memory: any layout gives the answer of one rank."""

from pathlib import Path

import numpy as np
import pytest
from running import on_ranks
from support import abscissa, lsopt_json

from lsopt import Controller, problems, spectrum
from lsopt.parallel import layout

pytestmark = pytest.mark.mpi

PLANT = "convdiff2d:grid=24"


def test_one_two_and_three_ranks_give_the_same_bits(tmp_path):
    results = [lsopt_json("stabilize", PLANT, "--starts", 4, "--ranks", n, cwd=tmp_path) for n in (1, 2, 3)]
    assert [result["ranks"] for result in results] == [1, 2, 3]
    for key in ("controller", "abscissa", "evaluations", "full_solves"):
        assert results[0][key] == results[1][key] == results[2][key]


@pytest.mark.backend
@pytest.mark.parametrize(("ranks", "options"), [(2, ["--order", 1]), (4, [])])
def test_groups_that_share_a_matrix_design_a_stable_loop(tmp_path, ranks, options):
    arguments = "--starts", 2, "--target", -20, "--ranks", ranks, "--group-size", 2, *options
    result = lsopt_json("stabilize", PLANT, *arguments, cwd=tmp_path)
    assert (result["stable"], result["check"], result["backend"]) == (True, "covered", "slepc")
    dense = abscissa(problems.load(PLANT).plant, Controller(**result["controller"]))
    assert result["abscissa"] == pytest.approx(dense, rel=2e-4)


@pytest.mark.backend
def test_a_group_covers_with_complex_shifts():
    name = "structure:grid=17"
    found = lsopt_json("spectrum", name, "--ranks", 2, "--group-size", 2)
    assert found["check"] == "covered"
    np.testing.assert_allclose(
        np.array(found["eigenvalues"]) @ [1, 1j], spectrum(name, backend="scipy").eigenvalues
    )


def test_the_api_takes_a_communicator(tmp_path):
    program = """
import json
from mpi4py import MPI
import lsopt

world = MPI.COMM_WORLD
part = world.Split(world.rank // 2)
result = lsopt.stabilize(lsopt.Plant([[0, 1], [-1, 0]], [0, 1], [0, 1]), starts=4, target=-0.9, comm=part)
answers = world.gather([result.ranks, result.status, result.abscissa])
if world.rank == 0:
    print(json.dumps(answers))
"""
    answers = on_ranks(3, program, tmp_path)
    value = answers[0][2]
    assert -1 <= value <= -0.9
    assert answers == [[ranks, "target-reached", value] for ranks in (2, 2, 1)]


def test_a_free_group_takes_the_work_that_a_busy_one_leaves(tmp_path):
    """The first item cannot end until the last has been done, so dealing them out in turn would hang."""
    program = """
import json, pathlib, time
from mpi4py import MPI
from lsopt.parallel.team import Team

team, flag = Team(MPI.COMM_WORLD), pathlib.Path("last")

def work(item):
    if item == 6:
        flag.touch()
    for _ in range(6000 * (item == 0)):
        if flag.exists():
            break
        time.sleep(0.01)
    return team.index

owners = team.spread(work, range(7))
if team.leads:
    print(json.dumps(owners))
team.close()
"""
    assert on_ranks(2, program, tmp_path) == [0, 1, 1, 1, 1, 1, 1]


def test_each_of_many_queues_hands_out_every_item_once(tmp_path):
    program = """
import json
from mpi4py import MPI
from lsopt.parallel.team import Team

team = Team(MPI.COMM_WORLD)
taken = [sorted(sum(team.share(tuple(team.queue(range(size)))), ())) for size in range(40)]
if team.leads:
    print(json.dumps(taken))
team.close()
"""
    assert on_ranks(3, program, tmp_path) == [list(range(size)) for size in range(40)]


@pytest.mark.backend
def test_a_group_factors_a_matrix_whose_pivots_must_be_delayed(tmp_path):
    """Undamped advection has next to nothing on its diagonal, so MUMPS outgrows its first workspace."""
    program = """
import json
import numpy as np
from mpi4py import MPI
from scipy import sparse
from lsopt import Plant
from lsopt.eigen.loading import open_backend
from lsopt.eigen.pencil import Pencil
from lsopt.parallel.team import Team

line = sparse.diags([-1.0, 1.0], [-1, 1], shape=(120, 120))
A, ones = sparse.csr_array(sparse.kronsum(line, line)), np.ones(120**2)
team = Team(MPI.COMM_WORLD, 2)
pencil = Pencil(Plant(A, ones, ones), open_backend("slepc", team.group))
x = team.group.gather(pencil.shifted(1e-4).solve(ones[pencil.rows], False), ones.size)
team.close()
if team.leads:
    print(json.dumps([abs(1e-4 * x - A @ x - 1).max(), team.group.comm == MPI.COMM_NULL]))
"""
    residual, freed = on_ranks(2, program, tmp_path)
    assert residual < 1e-6
    assert freed


@pytest.mark.parametrize(
    "granted", [{"MEM_PER_CPU": 50, "CPUS_PER_TASK": 2}, {"MEM_PER_NODE": 400, "JOB_NUM_NODES": 2}]
)
def test_the_default_group_fits_the_memory_that_slurm_grants(monkeypatch, granted):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert layout.default_group_size(40_000, 8, layout._granted_memory(8), 4) == 4


def test_the_default_group_grows_with_the_plant():
    sizes = [layout.default_group_size(10**power, 12, 2e9, 12) for power in range(3, 11)]
    assert sizes == sorted(sizes) and (sizes[0], sizes[-1]) == (1, 12)
    assert all(12 % size == 0 for size in sizes)


def test_the_default_group_lies_in_a_node_or_fills_whole_ones():
    states = np.geomspace(1e3, 1e8, 200).astype(int)
    assert {layout.default_group_size(n, 24, 2e9, 6) for n in states} == {1, 2, 3, 6, 12, 24}


def test_the_ranks_of_a_node_divide_its_memory(tmp_path):
    program = """
from mpi4py import MPI
from lsopt.parallel import layout, team

found = layout.nodes_of(team.Team(MPI.COMM_WORLD))
if MPI.COMM_WORLD.rank == 0:
    print(list(found))
"""
    memory = 1024 * int(Path("/proc/meminfo").read_text().split()[1])
    assert on_ranks(3, program, tmp_path) == [pytest.approx(memory / 3, rel=0.01), 3]
