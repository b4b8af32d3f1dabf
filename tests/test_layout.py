"""The floors of docs/architecture.md."""

import ast
from pathlib import Path

import lsopt

ROOT = Path(__file__).parents[1]
FLOORS = [
    ["model"],
    ["eigen", "methods"],
    ["delay"],
    ["objectives", "bmi", "norms", "specs"],
    ["search"],
    ["cluster", "reporting", "formats", "problems"],
    ["cli", "api", "__init__", "__main__"],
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
        for package, *inside in imports(path):
            if package == "lsopt" and inside[0] != "__version__":
                assert FLOOR_OF[inside[0]] <= FLOOR_OF[parts_of(path)[0]], f"{path} imports {inside[0]}"
            assert package != "pickle"
            assert package not in ("petsc4py", "slepc4py") or path.name == "slepc_backend.py"


def test_every_public_name_exists():
    assert all(getattr(lsopt, name) is not None for name in lsopt.__all__)
