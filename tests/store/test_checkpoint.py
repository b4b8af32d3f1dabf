"""Checkpoints that are damaged, foreign, or cannot be written."""

import json
import os
import resource
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from conftest import require
from running import DESIGN, MIDWAY, assert_as_unbroken, design
from support import ENVIRONMENT, LSOPT, lsopt

from lsopt import InputError, resume, status
from lsopt.eigen.group import Group
from lsopt.model.records import flatten
from lsopt.store import checkpoint

DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "flipped": lambda data: data.replace(b'"seed": 0', b'"seed": 1', 1),
    "zeroed": lambda data: data[:512] + bytes(4096) + data[4608:],
    "foreign": lambda data: b"not a checkpoint\n",
}


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    design(out=folder, max_evaluations=MIDWAY)
    resume(folder, max_evaluations=2 * MIDWAY)
    return folder


@pytest.fixture
def run(stopped, tmp_path):
    """A stopped run with two checkpoints."""
    return shutil.copytree(stopped, tmp_path / "run")


def spoil(path, kind):
    path.write_bytes(DAMAGE[kind](path.read_bytes()))


def content(path):
    arrays = {}
    document = json.dumps(flatten(checkpoint.read(path, Group(None)), arrays))
    return document, {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_falls_back_to_the_previous_checkpoint(run, kind):
    spoil(run / "checkpoint.h5", kind)
    with pytest.warns(UserWarning, match="damaged.*previous checkpoint"):
        assert_as_unbroken(resume(run))
    assert checkpoint.read(run / "checkpoint.previous.h5").search.evaluations > 0


def test_a_missing_checkpoint_falls_back_with_one_warning(run):
    (run / "checkpoint.h5").unlink()
    done = lsopt("resume", run)
    assert done.returncode == 0
    assert done.stderr.count("lsopt: warning:") == 1


def test_two_damaged_checkpoints_are_refused(run):
    spoil(run / "checkpoint.h5", "truncated")
    spoil(run / "checkpoint.previous.h5", "flipped")
    with pytest.raises(InputError, match=r"checkpoint\.h5 is damaged.*previous\.h5 is damaged"):
        resume(run)


def test_no_damage_is_read_as_other_numbers(run):
    path, random = run / "whole.h5", np.random.default_rng(0)
    basis = random.standard_normal((4, 100))
    checkpoint.write(path, checkpoint.read(run / "checkpoint.h5"), [basis.T])
    assert (checkpoint.read(path, Group(None)).search.view.bases[0] == basis.T).all()
    data, expected, noticed = path.read_bytes(), content(path), 0
    for trial, place in enumerate(random.integers(len(data), size=120)):
        changed = bytearray(data)
        if trial % 2:
            changed[place] ^= 1 << int(random.integers(8))
        else:
            changed[place : place + 64] = bytes(64)
        path.write_bytes(changed)
        try:
            assert content(path) == expected  # The damage fell on padding.
        except checkpoint.DamagedError:
            noticed += 1
    assert noticed > 30


def test_a_checkpoint_comes_back_bit_for_bit(run):
    stored = checkpoint.read(run / "checkpoint.h5")
    checkpoint.write(run / "copy.h5", stored)
    assert content(run / "copy.h5") == content(run / "checkpoint.h5")


def test_a_newer_format_is_refused_and_left_alone(run):
    with h5py.File(run / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = checkpoint.FORMAT_VERSION + 1
    before = (run / "checkpoint.h5").read_bytes()
    with pytest.raises(InputError, match="upgrade lsopt"):
        resume(run)
    assert (run / "checkpoint.h5").read_bytes() == before


def test_a_failed_write_leaves_the_last_checkpoint_whole(run):
    before = (run / "checkpoint.h5").read_bytes()
    done = subprocess.run(
        [*LSOPT, "resume", run],
        env=ENVIRONMENT | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 70
    assert done.stderr.endswith("File too large; the last checkpoint is whole\n")
    assert (run / "checkpoint.h5").read_bytes() == before
    assert not list(run.glob("*.tmp"))
    assert (status(run).state, "File too large" in status(run).error) == ("failed", True)
    assert_as_unbroken(resume(run))


def on_own_disk(run, preparation, *arguments):
    """Run lsopt with a copy of the run on a small disk that only it sees, and copy the run back."""
    unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    require(shutil.which("unshare") and not subprocess.call([*unshare, "true"]), "a mount namespace")
    script = f"""mkdir disk && mount -t tmpfs -o size=2m none disk && cp -r run disk || exit 99
        {preparation}
        "$@"; code=$?
        rm -r run; cp -r disk/run .; exit $code"""
    command = [*unshare, "sh", "-c", script, "sh", *LSOPT, *map(str, arguments)]
    return subprocess.run(command, cwd=run.parent, env=ENVIRONMENT, capture_output=True, text=True)


FILL = "head -c 8192 /dev/zero >disk/spare; cat /dev/zero >disk/filler 2>/dev/null"
READ_ONLY = "mount -o remount,bind,ro disk"


@pytest.mark.parametrize(
    ("preparation", "arguments", "code", "complaint"),
    [
        (f"{FILL}; rm disk/spare", ("resume", "disk/run"), 70, "No space left on device; the last"),
        pytest.param(
            f"{FILL}; rm disk/spare",
            ("resume", "disk/run", "--ranks", 2),
            70,
            "No space",
            marks=pytest.mark.mpi,
        ),
        (FILL, ("resume", "disk/run"), 70, "No space left on device"),
        (READ_ONLY, ("resume", "disk/run"), 2, "Read-only file system"),
        (READ_ONLY, (*DESIGN, "--out", "disk/new"), 2, "Read-only file system"),
    ],
    ids=["nearly full", "on two ranks", "full", "read-only", "read-only for a new run"],
)
def test_a_full_or_unwritable_disk(run, preparation, arguments, code, complaint):
    before = (run / "checkpoint.h5").read_bytes()
    done = on_own_disk(run, preparation, *arguments)
    assert done.returncode == code, done.stderr
    assert done.stderr.count(complaint) == done.stderr.count("lsopt: error: cannot write") == 1
    assert "Traceback" not in done.stderr
    assert (run / "checkpoint.h5").read_bytes() == before
