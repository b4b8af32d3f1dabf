"""The floors of docs/architecture.md."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import lsopt

ROOT = Path(__file__).parents[1]
FLOORS = [
    ["model"],
    ["eigen", "methods"],
    ["delay", "parallel", "problems"],
    ["objectives", "norms"],
    ["bmi", "specs"],
    ["search"],
    ["tasks"],
    ["store"],
    ["formats", "cluster"],
    ["reporting"],
    ["run"],
    ["api"],
    ["cli"],
    ["__init__", "__main__"],
]
FLOOR_OF = {part: number for number, parts in enumerate(FLOORS) for part in parts}
SOURCES = sorted(path for folder in ("lsopt", "delay", "problems") for path in (ROOT / folder).rglob("*.py"))


def parts_of(path):
    return [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "lsopt"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_downwards():
    for path in SOURCES:
        own = parts_of(path)[0]
        for package, *inside in imports(path):
            if package == "lsopt" and inside[0] not in (own, "__version__"):
                assert FLOOR_OF[inside[0]] < FLOOR_OF[own], f"{path} imports {inside[0]}"
            assert package != "pickle"
            assert package not in ("petsc4py", "slepc4py") or path.name == "slepc_backend.py"


def test_no_modules_import_each_other():
    """Not even inside a function, or by way of others."""
    graph = {
        tuple(parts_of(path)): {tuple(name[1:3]) for name in imports(path) if name[0] == "lsopt"}
        for path in SOURCES
    }
    TopologicalSorter(graph).prepare()


def test_a_local_run_loads_nothing_of_the_cluster(tmp_path):
    program = (
        "import sys; from lsopt.cli.main import main;"
        " code = main(['stabilize', 'heat2d:grid=4', '--starts', '1', '--backend', 'scipy']);"
        " sys.exit(code or 'lsopt.cluster' in sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", program], cwd=tmp_path, check=True, capture_output=True)


def test_the_driver_and_the_report_read_no_record_of_a_task():
    for path in SOURCES:
        if parts_of(path)[0] in ("search", "reporting", "run"):
            nodes = ast.walk(ast.parse(path.read_text()))
            used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
            assert not used & {"knowledge", "evidence"}, path


def test_the_driver_is_small_and_knows_no_kind_of_problem():
    own = [path for path in SOURCES if parts_of(path)[0] == "search"]
    assert sum(len(path.read_text().splitlines()) for path in own) < 2000
    for path in own:
        for name in imports(path):
            assert not {"plant", "family", "problem", "spec", "objective_table"} & set(name), path
            assert not {"delay", "norms", "specs", "bmi"} & set(name), path


def test_the_folders_of_tests_mirror_the_packages():
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} <= set(FLOOR_OF)


def test_every_public_name_exists():
    assert all(getattr(lsopt, name) is not None for name in lsopt.__all__)
