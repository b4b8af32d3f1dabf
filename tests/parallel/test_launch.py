"""What lsopt says and exits with when ranks or their launcher fail, and which launcher it takes."""

import json
import os
import re
import signal
import socket
import sys
from pathlib import Path

import pytest
from running import DESIGN, MIDWAY, assert_as_unbroken, held, on_ranks, stored_result
from support import lsopt

from lsopt import InputError, resume
from lsopt.cluster import doctor
from lsopt.parallel import launch, libraries, rank

OPEN_MPI, MPICH = "mpiexec (OpenRTE) 4.1.4", "HYDRA build details:"
"""How the launchers begin to answer --version."""


def program(folder, name, body):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)
    return str(folder / name)


def family_of(pid):
    """The process and all its descendants."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [pid, *(member for child in children.split() for member in family_of(int(child)))]


@pytest.mark.mpi
def test_sigterm_to_every_process_leaves_time_for_a_checkpoint(tmp_path):
    run = tmp_path / "run"
    with held(run, "--ranks", 2, action="linger") as process:
        members = family_of(process.pid)
        assert len(members) >= 4
        for pid in reversed(members):
            os.kill(pid, signal.SIGTERM)
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 75, errors
    assert json.loads(output)["evaluations"] == stored_result(run)["evaluations"] >= MIDWAY - 1
    assert_as_unbroken(resume(run))


@pytest.mark.mpi
def test_a_message_in_the_middle_of_an_answer_leaves_it_whole(tmp_path):
    code = """
import os, time
for stream, text in ((1, b"[1, "), (2, b"a message\\n"), (1, b"2]\\n")):
    os.write(stream, text)
    time.sleep(0.2)
"""
    assert on_ranks(1, code, tmp_path) == [1, 2]


@pytest.mark.mpi
def test_a_rank_that_cannot_import_says_so(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif os.environ.get('PMIX_RANK') == '1':\n    sys.modules['numpy'] = None"
    )
    done = lsopt(*DESIGN, "--ranks", 2, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert done.returncode == 70
    assert re.search(rf"rank 1 on {socket.gethostname()} cannot start: .*numpy", done.stderr)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("exit 0", "mpiexec exited with 0 before"),
        ("echo no slots >&2; exit 1", "(?s)no slots.*mpiexec exited with 1 before"),
        ("exit 75", "exited with 75 before"),
        ("kill -SEGV $$", r"mpiexec ended early \(Segmentation fault"),
        (None, "mpiexec cannot start"),
    ],
)
def test_no_failure_of_the_launcher_passes_for_an_answer(tmp_path, body, words):
    path = Path(program(tmp_path, "mpiexec", body))
    if body is None:
        path.write_text("#!/no/such/shell\n")
    done = lsopt(*DESIGN, "--ranks", 2, cwd=tmp_path, PATH=str(tmp_path))
    assert (done.returncode, done.stdout) == (70, "")
    assert re.search(words, done.stderr)


@pytest.mark.parametrize(
    ("code", "last_words", "expected"),
    [
        (137, "srun: error: n2: tasks 4-7: Out Of Memory\n", r"rank 4-7 on n2 .*Out Of Memory.*--group-size"),
        (1, "srun: error: n1: task 0: Exited with exit code 1\n", r"rank 0 on n1 .*exit code 1\)$"),
        (1, "  Process name: [[5,1],3]\n  Exit code:    1\n", r"rank 3 ended early \(Exit code: 1\)$"),
        (9, "=   BAD TERMINATION OF ONE OF YOUR APPLICATION PROCESSES\n", r"a rank .*Killed.*memory"),
    ],
)
def test_each_launchers_report_of_a_lost_rank_is_understood(code, last_words, expected):
    assert re.match(expected, launch.explain("mpiexec", code, last_words))


@pytest.fixture
def mpich(tmp_path, monkeypatch):
    """mpi4py loads MPICH, as from PyPI, and the PATH holds only the mpiexec of Open MPI."""
    foreign = program(tmp_path / "system", "mpiexec", f"echo '{OPEN_MPI}'")
    monkeypatch.setattr(libraries, "library_version", lambda: "MPICH Version: 5.0.0")
    monkeypatch.setattr(rank, "require_mpi4py", lambda: None)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "venv" / "python"))
    monkeypatch.setattr(os, "environ", {"PATH": str(tmp_path / "system")})
    return foreign


def test_the_mpiexec_of_mpi4pys_library_is_preferred(tmp_path, mpich):
    own = program(tmp_path / "venv", "mpiexec", f"echo '{MPICH}'")
    assert launch.mpiexec_command(3)[0] == [own, "-n", "3"]


def test_doctor_names_an_mpiexec_of_another_library(mpich, monkeypatch):
    monkeypatch.setattr(
        doctor, "_ask", lambda code: ({"mpi": "MPICH", "mpi4py": "4"} if "mpi4py" in code else {}, "")
    )
    assert any(line.startswith(f"{mpich} belongs to another MPI") for line in doctor.doctor().advice)


def test_a_slurm_job_without_its_own_mpiexec_takes_srun(tmp_path, mpich, monkeypatch):
    with pytest.raises(InputError, match="only inside a Slurm job"):
        launch.srun_command(2)
    told = f"echo '{rank.MARK}{{\"code\": 1}}' >&2"
    body = f'[ "$1" = --mpi=list ] && echo none pmix pmi2 && exit; echo "$@" >{tmp_path}/call; {told}'
    program(tmp_path / "system", "srun", body)
    os.environ["SLURM_JOB_ID"] = "5"
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    assert launch.run_on_ranks(2, ["solve"]).code == 1
    assert {"--ntasks=2", "--mpi=pmi2", "solve"} <= set((tmp_path / "call").read_text().split())


@pytest.mark.mpi
def test_without_mumps_no_group_is_chosen(tmp_path):
    code = """
import json, warnings
from mpi4py import MPI
from lsopt.eigen import slepc_backend
from lsopt.parallel.layout import all_ranks, laid_out

found = []
with all_ranks(MPI.COMM_WORLD) as ranks:
    for slepc_backend._HAS_MUMPS in (True, False):
        with warnings.catch_warnings(record=True) as said, laid_out(ranks, 10**11, "auto", None) as layout:
            found.append([layout.team.group.size, any("MUMPS" in str(each.message) for each in said)])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
    assert on_ranks(2, code, tmp_path) == [[2, False], [1, True]]
