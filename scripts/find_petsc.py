"""Find the petsc4py and slepc4py that this interpreter can load. Exit with 1 if there are none.

hook      print the line of a .pth file that puts them on a virtual environment's path
describe  print the version, the scalar type and the folder of the build that imports
"""

import json
import os
import subprocess
import sys
from pathlib import Path

PROBE_SECONDS = 300

# Importing petsc4py.PETSc would initialize MPI, and under mpiexec use up the rank that lsopt is to have.
PROBE = """
import json, os, petsc4py.lib, slepc4py.lib
PETSc, SLEPc = petsc4py.lib.ImportPETSc(), slepc4py.lib.ImportSLEPc()
print(json.dumps({
    "version": slepc4py.__version__,
    "scalars": "complex" if "complex" in PETSc.ScalarType.__name__ else "real",
    "folders": [os.path.realpath(os.path.dirname(m.__path__[0])) for m in (petsc4py, slepc4py)],
}))
"""


def probe(folders: list[str]) -> dict | None:
    """Load the libraries with `folders` first on the path, in a process of their own: they may crash."""
    path = os.pathsep.join(filter(None, [*folders, os.environ.get("PYTHONPATH")]))
    command, environment = [sys.executable, "-P", "-c", PROBE], os.environ | {"PYTHONPATH": path}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, timeout=PROBE_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def debian_build(scalars: str) -> list[str]:
    """The folders of Debian's newest real or complex build, if it loads."""
    if sys.base_prefix != "/usr":  # Another Python might load it, but would not see Debian's mpi4py.
        return []
    folders = []
    for name in ("petsc", "slepc"):
        pattern = f"{name}3.*/*-{scalars}/lib/python3/dist-packages/{name}4py"
        folders += [str(package.parent) for package in sorted(Path(f"/usr/lib/{name}dir").glob(pattern))[-1:]]
    return folders if len(folders) == 2 and probe(folders) else []


def hook() -> str | None:
    """A site's own build is kept as it is. Of Debian's two, LSOPT_PETSC chooses when Python starts."""
    build = probe([])
    if build and not build["folders"][0].startswith("/usr/lib/petscdir/"):
        return f"import sys; sys.path.extend({build['folders']!a})"
    real, complex_ = debian_build("real"), debian_build("complex")
    if not real and not complex_:
        return None
    choice = f"{complex_ or real!a} if os.environ.get('LSOPT_PETSC') == 'complex' else {real or complex_!a}"
    return f"import os, sys; sys.path.extend({choice})"


def describe() -> str | None:
    build = probe([])
    return build and f"SLEPc {build['version']} with {build['scalars']} scalars from {build['folders'][1]}"


if __name__ == "__main__":
    answer = {"hook": hook, "describe": describe}[sys.argv[1]]()
    if answer is None:
        sys.exit(1)
    print(answer)
