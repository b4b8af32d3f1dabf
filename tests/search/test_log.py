"""The log of a search's decisions, and the progress line beside it."""

import io
import json
import logging
import re
import subprocess
import sys

import pytest
from support import lsopt, rod

from lsopt import Plant, evaluate, resume, spectrum, stabilize, submit
from lsopt.reporting import terminal
from lsopt.search import driver
from lsopt.tasks import projection

LARGE = "heat2d:grid=23"
"""Just too large for a dense check."""

QUICK = {"starts": 1, "backend": "scipy", "target": -1}
SCALAR = Plant([[1]], [[1]], [[1]])
LOG = logging.getLogger("lsopt")


@pytest.fixture
def poor_first_models(monkeypatch):
    """They promise that more gain is always better, so the first check refutes them."""
    reduced, wrong = projection.reduced, [Plant([[1]], [[1]], [[1]])] * 2
    monkeypatch.setattr(projection, "reduced", lambda *given: wrong.pop() if wrong else reduced(*given))
    monkeypatch.setattr(projection, "krylov_vectors", lambda *_: [])
    plant = rod(200)
    return Plant(plant.A, plant.B, -plant.C[:1])


def test_the_log_says_which_shifts_a_check_used_and_why_a_round_ended(caplog, capsys):
    with caplog.at_level(logging.INFO, "lsopt"):
        result = stabilize(LARGE, **QUICK)
    assert {(record.name, record.levelno) for record in caplog.records} == {("lsopt", logging.INFO)}
    assert re.search(r"shift \S+: [\d.]+ s for a probe", caplog.text)
    assert sum(message.startswith("check:") for message in caplog.messages) == result.full_solves
    assert "a start has reached the target" in caplog.text
    assert f"gives {result.value:.6g} (checked); target-reached, since" in caplog.messages[-1]
    assert capsys.readouterr() == ("", "")


def test_the_log_says_why_a_model_grew(poor_first_models, caplog):
    with caplog.at_level(logging.INFO, "lsopt"):
        stabilize(poor_first_models, starts=1, backend="scipy")
    assert "restart, since the surrogate has misled the search" in caplog.text
    before, after = re.search(r"(\d+) vectors grows to \D+(\d+)", caplog.text).groups()
    assert int(before) < int(after)


def test_progress_never_returns_to_the_open_loop(poor_first_models, monkeypatch):
    shown = []
    monkeypatch.setattr(driver, "SLICE_SECONDS", 0)
    monkeypatch.setattr(driver, "STEPS_PER_SLICE", 0)
    monkeypatch.setattr(terminal._Lines, "__call__", lambda _, *seen: shown.append(seen))
    result = stabilize(poor_first_models, starts=1, backend="scipy", progress=True)
    activities = [activity for activity, _ in shown]
    later = shown[activities.index("checking") :]
    assert "optimizing" in dict(later)
    assert all(progress["value"] < 0.999 * result.open_loop_abscissa for _, progress in later)
    assert all(progress["value"] >= result.value for _, progress in later if progress["checked"])


def test_verbose_shows_the_log_of_one_call_only(capsys, tmp_path):
    before = LOG.level, [*LOG.handlers], [*LOG.filters]
    stabilize(SCALAR, verbose=True, out=tmp_path, max_evaluations=2)
    assert "stopped by max_evaluations" in capsys.readouterr().err
    resume(tmp_path, verbose=True)
    assert capsys.readouterr().err.count("converged, since") == 1
    spectrum(LARGE, backend="scipy", verbose=True)
    assert "check:" in capsys.readouterr().err
    with pytest.raises(ValueError, match="objective"):
        evaluate(SCALAR, objective="none", verbose=True)
    stabilize(SCALAR, starts=1)
    assert capsys.readouterr() == ("", "") and before == (LOG.level, LOG.handlers, LOG.filters)


def test_on_a_terminal_the_log_clears_the_progress_line(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    stabilize(SCALAR, starts=1, verbose=True, progress=True)
    *lines, _ = (line.rpartition("\r")[2] for line in screen.getvalue().split("\n"))
    assert "optimizing" in screen.getvalue() and lines
    assert all(re.match(r"\[\d\d:\d\d:\d\d\] (the|round)", line) for line in lines)


def test_importing_configures_no_logging():
    program = (
        "import logging, lsopt.api, lsopt.cli.main; log = logging.getLogger('lsopt');"
        " assert not (log.handlers or log.level or logging.root.handlers)"
    )
    subprocess.run([sys.executable, "-P", "-c", program], check=True)


def test_a_job_stays_verbose_when_it_resumes(tmp_path):
    arguments = ["stabilize", "heat2d:grid=4", "--verbose", "--out", tmp_path]
    submit(arguments, scheduler="local", dry_run=True)
    assert re.search(r"resume.*--verbose", (tmp_path / "job.sh").read_text())


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_the_flag_leaves_json_alone_and_logs_each_decision_once(ranks, tmp_path):
    options = "--starts", 1, "--target", -1, "--backend", "scipy", "--ranks", ranks
    done = lsopt("stabilize", LARGE, *options, "--verbose", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["status"] == "target-reached"
    assert done.stderr.count("target-reached, since") == 1
    assert set(re.findall(r" rank (\d)\] shift", done.stderr)) == ({"0", "1"} if ranks > 1 else set())
