"""The set-up scripts, in a copy of the checkout whose Python is a stand-in that installs nothing."""

import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
TIMEOUT = 120

# It answers each call that the scripts make of an interpreter, and logs the calls of pip, ruff and pytest.
STAND_IN = r"""#!/usr/bin/env bash
case "$*" in
"-m venv "*) mkdir -p "${!#}"/{bin,lib} && cp "$0" "${!#}/bin/python" ;;
"-m pip "*--editable*)
    echo "install $*" >>"$LOG"
    echo "pip's chatter"
    case ${PIP_FATE:-} in fail) exit 1 ;; killed) kill -KILL $$ ;; slow) sleep 0.5 ;; esac
    [[ ${PIP_FATE:-} != conflict || $* != *--constraint* ]] || exit 1
    printf '#!/bin/sh\nprintf "%%s\\n" "$PWD" "$@"; cat; exit 7\n' >"${0%/*}/lsopt"
    chmod +x "${0%/*}/lsopt" ;;
"-m pip "*slycot*) ;;
"-m pip "*mpi4py) echo "mpi ${*:3}" >>"$LOG"; [[ $* != *${MPI_REFUSES:-nothing}* ]] ;;
*"import mpi4py"*) [[ ! ${LACKS_MPI4PY:-} ]] ;;
"-m pip "*) mkdir "${@: -2:1}" ;;
"-m pytest "*) echo "${LSOPT_PETSC} ${OPENBLAS_NUM_THREADS} ${*:2}" >>"$LOG"; exit "${PYTEST_STATUS:-0}" ;;
*find_petsc.py*) [[ ${HAS_SLEPC:-} ]] && echo "SLEPc 3 with ${LSOPT_PETSC:-real} scalars from here" ;;
*sysconfig*) echo "${0%/*/*}/lib" ;;
*base_prefix*) echo base ;;
*package-dir*) echo scripts ;;
esac
"""


class Checkout:
    def __init__(self, folder):
        self.folder, self.root, self.log = folder, folder / "a clone", folder / "log"
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        for name in ("pyproject.toml", "constraints.txt", "README.md"):
            shutil.copy(ROOT / name, self.root)
        self.log.touch()
        python = folder / "python"
        python.write_text(STAND_IN)
        python.chmod(0o755)
        self.environment = {"PATH": os.environ["PATH"], "LOG": str(self.log), "LSOPT_PYTHON": str(python)}

    def start(self, script, *arguments, **variables):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [self.root / "scripts" / script, *arguments]
        return subprocess.Popen(
            command, cwd=self.folder, env=self.environment | variables, text=True, **pipes
        )

    def run(self, script, *arguments, **variables):
        process = self.start(script, *arguments, **variables)
        output = process.communicate("typed", timeout=TIMEOUT)
        return subprocess.CompletedProcess(process.args, process.returncode, *output)

    def calls(self, word):
        return [line for line in self.log.read_text().splitlines() if word in line.split()]


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def test_lsopt_gets_the_folder_arguments_streams_and_exit_code(checkout):
    done = checkout.run("lsopt", "spectrum", "my plant.mat")
    assert done.stdout == f"{checkout.folder}\nspectrum\nmy plant.mat\ntyped"
    assert done.returncode == 7


def test_the_second_run_is_silent_even_through_a_link(checkout):
    checkout.run("lsopt")
    (checkout.folder / "link").symlink_to(checkout.root / "scripts" / "lsopt")
    done = checkout.run(checkout.folder / "link")
    assert (done.returncode, done.stderr, len(checkout.calls("install"))) == (7, "", 1)


@pytest.mark.parametrize(("has_slepc", "backend"), [("", "SciPy"), ("yes", "SLEPc")])
def test_set_up_names_the_back_end_and_keeps_its_numpy(checkout, has_slepc, backend):
    assert f"using {backend}" in checkout.run("lsopt", HAS_SLEPC=has_slepc).stderr
    assert bool(checkout.calls("numpy<2")) == bool(has_slepc)


@pytest.mark.parametrize(
    ("variables", "ways"),
    [
        ({"LACKS_MPI4PY": ""}, []),
        ({"MPICC": "true"}, ["--no-binary"]),
        ({"MPICC": "true", "MPI_REFUSES": "--no-binary"}, ["--no-binary", "--only-binary"]),
        ({"MPICC": "no-such-compiler"}, ["--only-binary"]),
    ],
)
def test_a_sites_petsc_gets_an_mpi4py_or_the_set_up_says_that_it_has_none(checkout, variables, ways):
    done = checkout.run("setup", **{"HAS_SLEPC": "yes", "LACKS_MPI4PY": "yes", **variables})
    assert [call.split()[-3] for call in checkout.calls("mpi4py")] == ways
    assert ("on one rank only" in done.stderr) == bool(ways)


def test_a_move_or_new_requirements_install_again(checkout):
    checkout.run("lsopt")
    checkout.root = checkout.root.rename(checkout.folder / "moved")
    checkout.run("lsopt")
    for name in ("pyproject.toml", "constraints.txt"):
        with (checkout.root / name).open("a") as file:
            file.write("# changed\n")
        checkout.run("lsopt")
    assert len(checkout.calls("install")) == len(checkout.calls("--constraint")) == 4


def test_where_the_tested_versions_do_not_install_the_ranges_serve(checkout):
    done = checkout.run("lsopt", PIP_FATE="conflict")
    assert done.returncode == 7 and "could not install the tested versions" in done.stderr
    assert ["--constraint" in call for call in checkout.calls("install")] == [True, False]


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_each_requirement_has_one_tested_version_within_its_range(python):
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if line and not line.startswith("#")]
    pins = [pin for pin in pins if not pin.marker or pin.marker.evaluate({"python_version": python})]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for wanted in map(Requirement, [*project["dependencies"], *project["optional-dependencies"]["test"]]):
        versions = [str(pin.specifier).removeprefix("==") for pin in pins if pin.name == wanted.name]
        assert len(versions) == 1 and versions[0] in wanted.specifier, wanted


@pytest.mark.parametrize(("fate", "kept"), [("fail", True), ("killed", False)])
def test_only_a_killed_install_costs_the_venv(checkout, fate, kept):
    assert checkout.run("lsopt", PIP_FATE=fate).returncode == 70
    package = checkout.root / ".venv" / "lib" / "package"
    package.touch()
    assert checkout.run("lsopt").returncode == 7
    assert package.exists() == kept


@pytest.mark.skipif(not shutil.which("flock"), reason="flock is not installed")
def test_copies_that_start_together_install_once(checkout):
    processes = [checkout.start("lsopt", PIP_FATE="slow") for _ in range(3)]
    for process in processes:
        process.communicate(timeout=TIMEOUT)
    assert [process.returncode for process in processes] == [7, 7, 7]
    assert len(checkout.calls("install")) == 1


def test_an_unusable_python_is_explained(checkout):
    done = checkout.run("lsopt", LSOPT_PYTHON="false")
    assert done.returncode == 70
    assert "Python 3.11" in done.stderr


def test_tests_run_on_both_builds(checkout):
    assert checkout.run("test", "-x", HAS_SLEPC="yes").returncode == 0
    assert checkout.calls("pytest") == ["real 1 pytest -n 2 -x", "complex 1 pytest -n 2 -x -m backend"]


def test_a_failing_test_fails_the_script(checkout):
    assert checkout.run("test", HAS_SLEPC="yes", PYTEST_STATUS="1").returncode == 1


def test_only_ci_requires_slepc(checkout):
    assert checkout.run("test").returncode == 0
    done = checkout.run("test", CI="true")
    assert done.returncode == 1
    assert "SLEPc is missing" in done.stderr
