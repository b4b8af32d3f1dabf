"""The floors of docs/architecture.md, and the examples in the manual and the docstrings."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import pytest

import lsopt
from lsopt.formats.problem_file import read_problem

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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def parts_of(path):
    return [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "lsopt"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_imports_run_downwards():
    for path in SOURCES:
        for package, *inside in imports(path):
            if package == "lsopt" and inside[0] != "__version__":
                assert FLOOR_OF[inside[0]] <= FLOOR_OF[parts_of(path)[0]], f"{path} imports {inside[0]}"
            assert package != "pickle"
            assert package not in ("petsc4py", "slepc4py") or path.name == "slepc_backend.py"


def test_every_public_name_exists():
    assert all(getattr(lsopt, name) is not None for name in lsopt.__all__)


def test_the_examples_in_docstrings():
    for path in SOURCES:
        if ">>>" in path.read_text():
            name = ".".join(["lsopt", *parts_of(path)]).removesuffix(".__init__")
            assert doctest.testmod(importlib.import_module(name)).failed == 0


@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "design.md",
        "delays.md",
        "norms.md",
        "specifications.md",
        "gallery.md",
        "bmi.md",
        "symmetric.md",
    ],
)
def test_the_examples_in_the_manual(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = next(page for page in PAGES if page.name == name)
    assert blocks(page, "python")
    for code in blocks(page, "python"):
        exec(code, {})
    for text in blocks(page, "toml"):
        Path("example.toml").write_text(text)
        read_problem("example.toml")


def test_links_between_pages():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
