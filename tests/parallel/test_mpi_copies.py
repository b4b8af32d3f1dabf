"""Ranks in different folders, which read different files under one name."""

import subprocess

import numpy as np
import pytest
from format_support import write_file
from running import on_ranks
from support import ENVIRONMENT, LSOPT

from lsopt import stabilize
from lsopt.parallel.launch import mpiexec_command

pytestmark = pytest.mark.mpi


@pytest.fixture
def folders(tmp_path):
    """Only in the last of three do the files differ, but for same.npz."""
    for rank, damping in enumerate([-1.0, -1.0, 1.0]):
        (folder := tmp_path / str(rank)).mkdir()
        plant = {"A": np.array([[0, 1], [-1, damping]]), "B": np.array([[0], [1]]), "C": np.eye(2)[1:]}
        write_file(folder, "plant.npz", plant)
        write_file(folder, "same.npz", plant | {"A": -np.eye(2)})
        write_file(folder, "gain.txt", f"{damping}\n")
        family = f"[family]\nconstant = [[{damping}]]\n[[family.term]]\nvariables = [1]\nmatrix = [[1]]\n"
        write_file(folder, "family.toml", family)
        for name, problem, limit in (("run", "plant.npz", 1), ("later", "same.npz", 1 + rank)):
            stabilize(folder / problem, max_evaluations=limit, out=folder / name)
    return tmp_path


def test_every_call_names_the_ranks_that_differ(folders):
    program = """
import json, os
from mpi4py import MPI
import lsopt

comm = MPI.COMM_WORLD
os.chdir(str(comm.rank))
messages = []
for verb, problem, options in [
    (lsopt.spectrum, "plant.npz", {}),
    (lsopt.spectrum, "same.npz", {"controller": "gain.txt"}),
    (lsopt.evaluate, "plant.npz", {"objective": "abscissa"}),
    (lsopt.evaluate, "same.npz", {"objective": "abscissa", "controller": "gain.txt"}),
    (lsopt.stabilize, "plant.npz", {"out": "new"}),
    (lsopt.stabilize, "same.npz", {"start": "gain.txt"}),
    (lsopt.solve, "family.toml", {}),
    (lsopt.resume, "run", {}),
    (lsopt.resume, "later", {}),
]:
    try:
        verb(problem, comm=comm, **options)
    except lsopt.InputError as error:
        messages.append(str(error))
everyone = comm.gather([messages, lsopt.spectrum("same.npz", comm=comm).stable])
if comm.rank == 0:
    print(json.dumps(everyone))
"""
    first, *others = on_ranks(3, program, folders)
    (*messages, last), stable = first
    assert others == [first, first] and stable and not (folders / "0" / "new").exists()
    parts = ["plant", "controller", "plant", "controller", "plant", "start", "family", "plant"]
    for part, message in zip(parts, messages, strict=True):
        assert f"{part}: that of ranks 0 and 1 differs from that of rank 2;" in message
    assert "checkpoint: that of rank 0 differs" in last


def test_the_command_exits_2(folders):
    launcher, variables = mpiexec_command(2)
    in_own_folder = 'cd $((2 * ${OMPI_COMM_WORLD_RANK:-$PMI_RANK})) && exec "$@"'
    command = [*launcher, "sh", "-c", in_own_folder, "sh", *LSOPT, "spectrum", "plant.npz"]
    done = subprocess.run(
        command, cwd=folders, env=variables | ENVIRONMENT, capture_output=True, text=True, timeout=240
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("that of rank 0 differs from that of rank 1") == 1
