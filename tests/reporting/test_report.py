"""The page: what it may claim in each state of a run, and that it is whole, closed and safe."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from running import held, wait_until_free
from support import ENVIRONMENT

from lsopt import (
    Command,
    Family,
    InputError,
    Plant,
    Problem,
    SmoothFamily,
    Spec,
    StorageError,
    plots,
    report,
    resume,
    solve,
    stabilize,
)
from lsopt.cli.main import main
from lsopt.cluster import jobs
from lsopt.reporting import plot_eigenvalues, verdict
from lsopt.reporting.snapshot import snapshot
from lsopt.store import journal
from lsopt.store.folder import RunFolder

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
PENDULUM = Plant([[0, 1], [1, -1]], [[0], [1]], [[1, 0]])
HOSTILE = "<script>alert(1)</script> $\\x{$ 高度 é"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(self.texts)
        self.tone, self.headline = re.search(r'class="verdict (\w+)"><h2>(.*?)<', self.source).groups()
        assert "it failed with" not in self.text or "planted" in self.text

    def handle_starttag(self, name, attributes):
        self.tags.append(name)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)

    def require_closed(self):
        """Nothing runs or loads, and each reference finds the one element that it means."""
        assert not {"script", "img", "link", "iframe", "image", "a"} & set(self.tags)
        assert not any(key.startswith("on") or "//" in (value or "") for key, value in self.attributes)
        ids = [value for key, value in self.attributes if key == "id"]
        targets = [re.fullmatch(r"(?:url\()?#([^)]*)\)?", value or "") for _, value in self.attributes]
        assert len(ids) == len(set(ids)) and {found[1] for found in targets if found} <= set(ids)


def stopped(run):
    return stabilize(PENDULUM, starts=2, max_evaluations=12, out=run)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    run = tmp_path / "run"
    solve("overton1", out=run)
    before = {path: path.read_bytes() for path in run.iterdir()}
    assert main(["report", str(run), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"format_version": 1, "report": str(run / "report.html")}
    assert Page(run / "report.html").headline == "Value confirmed"
    assert {path: path.read_bytes() for path in run.iterdir() if path.name != "report.html"} == before
    assert main(["report", str(tmp_path)]) == 2 and "holds no lsopt run" in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()


def test_plotting_loads_late_and_without_pyplot():
    code = (
        "import sys, lsopt; lsopt.report; assert 'matplotlib' not in sys.modules;"
        "import lsopt.reporting.page; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-P", "-c", code], env=ENVIRONMENT, check=True, timeout=100)


def test_a_result_without_a_folder_is_refused():
    with pytest.raises(InputError, match="out"):
        report(solve("overton1"))


def test_users_text_stays_text(tmp_path):
    command = Command(name='<img src=x> $a$ id="b', control=1, output=1)
    specs = [
        Spec(HOSTILE, "envelope", good=3, bad=4, output=1),
        Spec("_decay", "abscissa", good=-0.1, bad=0),
    ]
    run = tmp_path / os.fsdecode(b"<b onload=x>&amp;\xff\x01")
    solve(Problem(PENDULUM, specs=specs, commands=[command]), starts=1, target=0, out=run)
    settings = matplotlib.rcParams["svg.fonttype"]
    page = Page(report(resume(run, good={"_decay": -5}, bad={"_decay": -4}, max_evaluations=150)))
    page.require_closed()
    assert page.texts.count(HOSTILE) == 3  # In the table, in the chart, and above its response.
    assert f"{command.name}: frequency" in page.texts and "<b onload=x>&amp;��" in page.texts
    assert "Changes" in page.texts and (page.tone, "not met" in page.headline) == ("doubt", True)
    assert matplotlib.rcParams["svg.fonttype"] == settings


def test_an_unstable_design_is_called_so(tmp_path):
    stabilize(Plant(np.diag([1.0, -1.0]), [[0], [1]], [[1, 1]]), starts=1, out=tmp_path)
    shot = snapshot(tmp_path)
    assert verdict.headline(shot) == ("bad", "Not stable")
    assert "uncontrollable" in dict(verdict.findings(shot))["Obstacle"]
    unchecked = replace(shot, result=shot.result | {"stable": True, "check": "none"})
    assert verdict.headline(unchecked) == ("doubt", "Stability is not known")


def test_a_running_and_then_killed_job(tmp_path):
    run = tmp_path / "run"
    with held(run, "--checkpoint-every", 0) as process:
        shot = snapshot(run)
        assert shot.status.state == "running" and verdict.headline(shot).text == "Not checked yet"
        assert plots(run)["eigenvalues"].axes[0].lines[1].get_label() == "closed loop (not checked)"
        assert process.poll() is None
        os.killpg(process.pid, signal.SIGKILL)
    wait_until_free(run)
    shot = snapshot(run)
    assert verdict.headline(shot).text == "Not checked yet" and "killed" in verdict.state_sentence(shot)


def test_a_result_counts_only_until_the_run_goes_on(tmp_path):
    result, folder = stopped(tmp_path), RunFolder(tmp_path)
    assert result.stable and verdict.headline(snapshot(tmp_path)).text == "Best checked so far: stable"
    old = folder.result.read_bytes()

    folder.lock()
    assert verdict.headline(snapshot(tmp_path)).text == "Not checked yet"
    folder.note(state="running", status=None)
    folder.unlock()
    assert verdict.headline(snapshot(tmp_path)).text == "Not checked yet"

    resume(tmp_path, max_evaluations=40)
    folder.result.write_bytes(old)
    folder.progress.unlink()
    assert not snapshot(tmp_path).result


def test_a_failed_run_with_a_damaged_checkpoint(tmp_path):
    stopped(tmp_path)
    folder = RunFolder(tmp_path)
    journal.fail(folder, ValueError(HOSTILE))
    for path in (folder.checkpoint, folder.previous):
        path.write_bytes(path.read_bytes()[:500])
    page = Page(report(tmp_path))
    page.require_closed()
    assert page.headline == "No design yet" and HOSTILE in page.texts and "is damaged" in page.text


def test_a_queued_job(tmp_path, monkeypatch):
    class Waiting:
        name = "slurm"

        def state(self, folder, job):
            return "queued"

    monkeypatch.setitem(jobs.SCHEDULERS, "slurm", Waiting())
    job = {"run": str(tmp_path.resolve()), "scheduler": "slurm", "id": "17"}
    (tmp_path / "job.json").write_text(json.dumps(job))
    page = Page(report(tmp_path))
    assert page.headline == "No design yet" and {"queued", "17 (slurm)"} <= set(page.texts)


@pytest.mark.filterwarnings("error:the plot")
@pytest.mark.parametrize("name", ["delayed", "family", "projected"])
def test_the_first_stored_format(name, tmp_path):
    run = shutil.copytree(FIXTURES / name, tmp_path / name)
    assert {"eigenvalues", "sensitivity", "convergence"} <= plots(run).keys()
    assert "stable" not in verdict.headline(snapshot(run)).text.lower()


def test_a_run_of_python_functions(tmp_path):
    family = Family.affine([[0, 1], [-1, 0]], [[[0, 0], [0, -1]]])
    smooth = SmoothFamily(family.matrix, lambda x: [family.terms[0].matrix], start=[0.5])
    solve(smooth, starts=1, out=tmp_path / "family")
    effort = Spec("effort", "function", good=2, bad=4, function=lambda design: abs(design.controller.D))
    solve(Problem(PENDULUM, specs=[effort]), starts=1, out=tmp_path / "spec")
    for name in ("family", "spec"):
        with pytest.warns(UserWarning, match="'sensitivity' is left out: the run's Python functions") as seen:
            assert {"eigenvalues", "convergence"} <= plots(tmp_path / name).keys()
        assert sum("left out" in str(warning.message) for warning in seen) == 1


def test_a_fault_costs_neither_the_page_nor_the_last_one(tmp_path, monkeypatch):
    def fault(*arguments):
        raise OSError("<planted>")

    solve("overton1", out=tmp_path)
    monkeypatch.setattr(plot_eigenvalues, "_by_rank", fault)
    page = Page(path := report(tmp_path))
    assert "OSError('<planted>')" in page.text and page.tags.count("svg") == 2

    monkeypatch.setattr("lsopt.reporting.page.page_of", lambda shot: "new")
    monkeypatch.setattr(Path, "replace", fault)
    with pytest.raises(StorageError):
        report(tmp_path)
    assert path.read_text(encoding="utf-8") == page.source and not list(tmp_path.glob("*.tmp"))
