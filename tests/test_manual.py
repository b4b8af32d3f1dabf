"""The examples in the manual and in the docstrings."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import subprocess
import sys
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

TUTORIALS = {"footbridge.md": (), "dead-time.md": (), "batch-job.md": (24,)}
"""With the arguments that make each one's script cheap."""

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


@pytest.mark.parametrize(
    "name", [name for name, page in PAGES.items() if "```" in page.read_text() and name not in TUTORIALS]
)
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


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_runs_as_printed(name, tmp_path):
    page = PAGES[name]
    script = ROOT / shlex.split(blocks(page, "sh")[0])[1]
    assert set("".join(blocks(page, "python")).splitlines()) <= set(script.read_text().splitlines())
    command = [sys.executable, script, *map(str, TUTORIALS[name])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    printed, number = blocks(page, "text")[0], re.compile(r"-?\d+(?:\.\d+)?")
    assert number.split(done.stdout) == number.split(printed)
    if not TUTORIALS[name]:
        found, shown = ([float(own) for own in number.findall(text)] for text in (done.stdout, printed))
        assert found == pytest.approx(shown, rel=0.2)
    drawn = [path.name for path in (tmp_path / "runs").glob("*.png")]
    assert drawn == re.findall(r"\]\(figures/(.*)\)", page.read_text())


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


def test_the_reference_lists_every_public_name_and_parameter():
    reference = runpy.run_path(ROOT / "scripts" / "site_hooks.py")["reference"]()
    entries = dict(re.findall(r"^### (\S+)\n(.*?)(?=^##+ |\Z)", reference, re.MULTILINE | re.DOTALL))
    assert set(package.__all__) - set(entries) == {"problems"} and "problems.load" in entries
    for name in ("stabilize", "delay_margin", "Plant", "Result"):
        listed = re.findall(r"^- `(\w+)`: \S", entries[name], re.MULTILINE)
        assert listed == list(inspect.signature(getattr(package, name)).parameters)
