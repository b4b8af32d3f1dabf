"""What is installed, and what to fix."""

import json
import platform
import subprocess
import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_info

from lsopt import __version__
from lsopt.cluster.schedulers import SCHEDULERS, installed_scheduler
from lsopt.parallel.libraries import find_mpiexec, is_foreign

_PETSC = "import json; from lsopt.eigen.slepc_backend import describe; print(json.dumps(describe()))"
_MPI = """import json, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
name = MPI.Get_library_version().splitlines()[0].split(",")[0]
print(json.dumps({"mpi4py": mpi4py.__version__, "mpi": " ".join(name.split())}))"""


@dataclass(frozen=True, kw_only=True)
class Installation:
    """The version of each part, or None where it is missing.

    Attributes:
        lsopt: This package.
        python: The interpreter.
        numpy: NumPy.
        scipy: SciPy.
        hdf5: HDF5 and h5py.
        blas: The optimized BLAS libraries.
        petsc: PETSc, with its scalars and whether it has MUMPS.
        slepc: SLEPc.
        mpi: The MPI library and mpi4py.
        mpiexec: The path of its launcher.
        scheduler: The name of the batch system.
        backend: The sparse back end that `auto` chooses.
        advice: What to fix.
    """

    lsopt: str
    python: str
    numpy: str
    scipy: str
    hdf5: str
    blas: str | None
    petsc: str | None
    slepc: str | None
    mpi: str | None
    mpiexec: str | None
    scheduler: str | None
    backend: str
    advice: tuple[str, ...]


def doctor() -> Installation:
    """Examine the installation. PETSc and MPI are tried in other processes, since a broken one aborts."""
    numpy, scipy, h5py, _ = (import_module(name) for name in ("numpy", "scipy", "h5py", "scipy.linalg"))
    (petsc, petsc_fault), (mpi, mpi_fault) = _ask(_PETSC), _ask(_MPI)
    libraries = [entry for entry in threadpool_info() if entry["user_api"] == "blas"]
    blas = ", ".join(sorted({f"{entry['internal_api']} {entry['version']}" for entry in libraries}))
    mpiexec = find_mpiexec()
    advice = []
    if not petsc:
        advice.append(
            f"SLEPc does not load ({petsc_fault}), so SciPy serves. On Debian, scripts/lsopt installs it;"
            " elsewhere, load your site's petsc4py and slepc4py, or set PETSC_DIR and SLEPC_DIR."
        )
    elif not petsc["mumps"]:
        advice.append("This PETSc has no MUMPS, which --group-size needs.")
    if not mpi:
        advice.append(
            f"mpi4py does not load ({mpi_fault}), so lsopt runs on one rank. Load your MPI's module,"
            " then run scripts/setup or `pip install mpi4py`."
        )
    elif not mpiexec:
        advice.append("mpiexec is not on the PATH, which --ranks needs outside a Slurm job.")
    elif is_foreign(mpiexec):
        advice.append(
            f"{mpiexec} belongs to another MPI than mpi4py's {mpi['mpi']}, so --ranks cannot work: put that"
            " MPI's mpiexec on the PATH, or build mpi4py for this one: pip install --no-binary mpi4py mpi4py"
        )
    if (scheduler := installed_scheduler()) not in (None, *SCHEDULERS):
        advice.append(
            f"lsopt cannot submit to {scheduler}; `submit --scheduler local --dry-run` writes a script."
        )
    if not blas:
        advice.append("No optimized BLAS was found; OpenBLAS is many times faster than the reference one.")
    solver = " with MUMPS" if petsc.get("mumps") else ""
    return Installation(
        lsopt=__version__,
        python=platform.python_version(),
        numpy=numpy.__version__,
        scipy=scipy.__version__,
        hdf5=f"{h5py.version.hdf5_version} (h5py {h5py.__version__})",
        blas=blas or None,
        petsc=f"PETSc {petsc['petsc']}, {petsc['scalars']} scalars{solver}" if petsc else None,
        slepc=f"SLEPc {petsc['slepc']}" if petsc else None,
        mpi=f"{mpi['mpi']} (mpi4py {mpi['mpi4py']})" if mpi else None,
        mpiexec=mpiexec,
        scheduler=scheduler,
        backend="slepc" if petsc else "scipy",
        advice=tuple(advice),
    )


def _ask(program: str) -> tuple[dict[str, Any], str]:
    """The JSON object that a program prints, or else the last line of its complaint."""
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", program], capture_output=True, text=True, check=False, timeout=120
        )
    except subprocess.TimeoutExpired:
        return {}, "it hangs"
    if done.returncode:
        return {}, (done.stderr.strip().splitlines() or ["it crashes"])[-1]
    return json.loads(done.stdout.splitlines()[-1]), ""
