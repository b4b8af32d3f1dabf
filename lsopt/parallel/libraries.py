"""Which MPI library mpi4py loads, and which launcher goes with it."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

OPEN_MPI, MPICH = "Open MPI", "MPICH"
"""The two families. Intel MPI, MVAPICH and Cray's MPI are of the second."""

_PATIENCE = 60.0
_VERSION = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
)


@cache
def library_version() -> str:
    """What the library says of itself, in another process, since a broken one aborts."""
    return _output(sys.executable, "-P", "-c", _VERSION)


@cache
def launcher_version(program: str) -> str:
    return _output(program, "--version")


def family(version: str) -> str | None:
    if re.search(r"(?i)open[ -]?(mpi|rte)|prte|spectrum mpi", version):
        return OPEN_MPI
    return MPICH if re.search(r"(?i)mpich|hydra|intel|mvapich", version) else None


def find_mpiexec() -> str | None:
    """The first on the PATH or beside Python that belongs to mpi4py's library; failing that, the first.

    pip and conda put a library's mpiexec beside Python, which is on the PATH only once it is activated.
    """
    found: dict[str, str] = {}
    for folder in (*os.get_exec_path(), str(Path(sys.executable).parent)):
        if program := shutil.which("mpiexec", path=folder) or shutil.which("mpirun", path=folder):
            found.setdefault(os.path.realpath(program), program)
    programs = list(found.values())
    if len(programs) > 1:
        return next((program for program in programs if not is_foreign(program)), programs[0])
    return programs[0] if programs else None


def is_foreign(mpiexec: str) -> bool:
    """Whether it is known to belong to another family than mpi4py's library."""
    families = {family(launcher_version(mpiexec)), family(library_version())}
    return families == {OPEN_MPI, MPICH}


def srun_plugin() -> str | None:
    """The value of srun's --mpi for mpi4py's library, or None to leave it to the user or the site."""
    if "SLURM_MPI_TYPE" in os.environ or "CRAY" in library_version().upper():
        return None
    offered = re.findall(r"\w+", _output("srun", "--mpi=list"))
    wanted = ("pmix", "pmi2") if family(library_version()) == OPEN_MPI else ("pmi2", "pmix")
    return next((name for name in wanted if name in offered), None)


def _output(*command: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if done.returncode else done.stdout + done.stderr
