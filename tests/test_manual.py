"""The examples in the manual and in the docstrings."""

import doctest
import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from scipy.io import savemat
from support import has_mpi, lsopt
from test_layout import ROOT, SOURCES, parts_of

import lsopt as package
from lsopt.cli.arguments import build_parser
from lsopt.formats.problem_file import read_problem

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}

PLANT = {
    "A": [[0, 1], [1, -1]],
    "B": [[0], [1]],
    "C": [[1, 0]],
    "B1": [[0], [1]],
    "C1": [[1, 0], [0, 0]],
    "D12": [[0], [1]],
}
"""What the manual calls plant.mat."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = (shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines())
    return [words[1:] for words in lines if words[:1] in (["lsopt"], ["scripts/lsopt"])]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if "```" in page.read_text()])
def test_the_examples_in_the_manual(name, tmp_path, monkeypatch):
    """A TOML block is saved under the name in its first line. One that names other files is only parsed."""
    monkeypatch.chdir(tmp_path)
    savemat("plant.mat", PLANT)
    for text in blocks(PAGES[name], "toml"):
        path = Path(named[1] if (named := re.match(r"# (\S+\.toml)", text)) else "example.toml")
        path.write_text(text)
        assert tomllib.loads(text) if re.search(r'"\w+\.(mat|mtx)', text) else read_problem(path)
    for code in blocks(PAGES[name], "python"):
        exec(code, {})
    is_queued = False
    for arguments in commands(PAGES[name]):
        assert build_parser().parse_args(arguments)
        is_queued = is_queued or arguments[0] == "submit"  # The tests of batch jobs have a scheduler.
        if "--ranks" in arguments and not has_mpi():
            arguments[arguments.index("--ranks") + 1] = "1"
        if not is_queued:
            done = lsopt(*arguments)
            assert done.returncode == 0 or (done.returncode == 1 and "missed" in done.stdout), done.stderr


def test_the_examples_in_docstrings():
    for path in SOURCES:
        if ">>>" in path.read_text():
            name = ".".join(["lsopt", *parts_of(path)]).removesuffix(".__init__")
            assert doctest.testmod(importlib.import_module(name)).failed == 0


def test_links_between_pages():
    for page in PAGES.values():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists() and (not anchor or anchor in anchors(linked)), (
                f"{page.name}: {target}#{anchor}"
            )
    assert all(f"docs/{name}" in PAGES["README.md"].read_text() for name in PAGES if name != "README.md")


def test_every_public_function_is_in_the_manual():
    functions = [name for name in package.__all__ if name.islower()]
    assert [name for name in functions if f"`{name}" not in PAGES["api.md"].read_text()] == []
