"""A job solves the problem that was submitted, whatever becomes of its files."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ENVIRONMENT

from lsopt import InputError, resume, stabilize, submit

PLANT = 'A = "plant.npz:A"\nB = [[0], [1]]\nC = [[0, 1]]\n'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.toml").write_text(f"[plant]\n{PLANT}")
    save(2.0, -1.0)


def save(frequency, gain):
    """The best abscissa of this oscillator is minus its frequency."""
    np.savez("plant.npz", A=[[0, 1], [-(frequency**2), 0]])
    np.savez("start.npz", K=[[gain]])


def prepared(*arguments):
    words = ["stabilize", "problem.toml", "--starts", "1", "--out", "run", *arguments]
    return submit(words, scheduler="local", dry_run=True).script


def test_a_job_and_its_successor_read_none_of_the_files():
    script = prepared("--start", "start.npz", "--max-evaluations", "3")
    expected = stabilize("problem.toml", start="start.npz", starts=1)
    save(5.0, -3.0)
    assert [subprocess.run([script], env=ENVIRONMENT).returncode for _ in range(2)] == [75, 0]
    found = json.loads(Path("run/result.json").read_text())
    assert found["value"] == pytest.approx(-2.0, rel=1e-2)
    assert (found["value"], found["evaluations"]) == (pytest.approx(expected.value), expected.evaluations)
    assert not Path("run/submitted.h5").exists()


def test_by_hand_a_changed_plant_is_refused_unless_it_is_not_read():
    prepared()
    save(5.0, -1.0)
    with pytest.raises(InputError, match="--no-reread"):
        resume("run")
    assert resume("run", reread=False).value == pytest.approx(-2.0, rel=1e-2)
    with pytest.raises(InputError, match="--no-reread"):
        submit(["resume", "run"], scheduler="local", dry_run=True)
    submit(["resume", "run", "--no-reread"], scheduler="local", dry_run=True)


@pytest.mark.parametrize(
    ("plant", "flags", "options"),
    [
        ("A = [[0, 0], [0, 1]]\nB = [[0], [1]]\nC = [[0, 1]]", ["--zero-modes", "1"], {"zero_modes": 1}),
        (f"{PLANT}[[plant.distributed]]\nto = 0.5\nA = [[0, 0], [0.1, 0]]", [], {}),
        (PLANT, ["--controller-delay", "0.1", "0.2"], {"controller_delay": (0.1, 0.2)}),
    ],
    ids=["zero modes", "a distributed delay", "a designed delay"],
)
def test_what_is_left_to_the_job_is_done_as_in_a_run_begun_by_hand(plant, flags, options):
    Path("problem.toml").write_text(f"[plant]\n{plant}")
    prepared("--max-evaluations", "20", *flags)
    expected = stabilize("problem.toml", starts=1, max_evaluations=20, **options)
    Path("problem.toml").unlink()
    found = resume("run")
    assert (found.value, found.warnings) == (pytest.approx(expected.value), expected.warnings)


def test_a_damaged_copy_is_refused():
    prepared()
    Path("run/submitted.h5").write_bytes(b"")
    with pytest.raises(InputError, match=r"submitted\.h5 is damaged"):
        resume("run")
