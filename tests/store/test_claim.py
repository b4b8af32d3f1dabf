"""The claim on a run's folder, on file systems whose locks are missing or local to a node."""

import errno
import fcntl
import json
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from running import DESIGN, MIDWAY, assert_as_unbroken, design, held, wait_for

from lsopt import InputError, cancel, resume, status, submit
from lsopt.cluster import script
from lsopt.model.errors import StorageError
from lsopt.store import claim
from lsopt.store.folder import RunFolder

FILE_SYSTEMS = {"local to a node": None, "ENOSYS": errno.ENOSYS, "ENOLCK": errno.ENOLCK, "DVS": 524}


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(claim, "PATIENCE", 0.0)
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.05)


def mount(monkeypatch, number=None):
    def flock(*_):
        if number:
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def move_to_another_node(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")


def leave_claim(run, **changes):
    """As a process would that went down with its node."""
    run.mkdir(exist_ok=True)
    (run / "lock").write_text(json.dumps(claim.Owner.this_process()._replace(**changes)))


@pytest.mark.parametrize("number", FILE_SYSTEMS.values(), ids=FILE_SYSTEMS)
@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_live_owner_keeps_the_folder_until_it_lets_go(run, monkeypatch, number, elsewhere):
    mount(monkeypatch, number)
    first, second = RunFolder(run), RunFolder(run)
    first.create(False)
    if elsewhere:
        move_to_another_node(monkeypatch)
    assert status(run).state == "running"
    with pytest.raises(InputError, match=f"in use .*process {os.getpid()} "):
        second.lock()
    first.unlock()
    assert not second.is_live()
    second.lock()
    second.unlock()


@pytest.mark.skipif(claim._started(os.getpid()) is None, reason="there is no /proc")
def test_a_local_job_is_seen_and_cancelled_before_it_has_the_claim(run, monkeypatch):
    mount(monkeypatch, 524)
    monkeypatch.setattr(script, "compose", lambda *_: "exec sleep 200")
    submit([*DESIGN, "--out", run], scheduler="local")
    try:
        assert status(run).state == "queued"
        with pytest.raises(InputError, match="already has the job"):
            submit(["resume", run], scheduler="local")
    finally:
        assert cancel(run).state == "interrupted"


@pytest.mark.parametrize("number", [None, 524])
def test_cancel_reaches_a_run_on_another_node(run, monkeypatch, number):
    with held(run) as process:
        mount(monkeypatch, number)
        move_to_another_node(monkeypatch)
        assert cancel(run).state == "interrupted"
        assert process.wait(120) == 75
    assert_as_unbroken(resume(run))


def test_the_heartbeat_goes_on_while_its_owner_cannot_and_reports_its_death(run, monkeypatch):
    with held(run) as process:
        mount(monkeypatch, 524)
        move_to_another_node(monkeypatch)
        monkeypatch.setattr(claim, "SILENT_SECONDS", 1e6)
        process.send_signal(signal.SIGSTOP)
        os.utime(run / "lock", (0, 0))
        wait_for(RunFolder(run).is_live, "a beat")
        process.kill()
        wait_for(lambda: status(run).state == "interrupted", "the last beat")


@pytest.mark.parametrize("number", [None, 524])
def test_a_run_goes_on_when_its_node_has_fallen_silent(run, monkeypatch, number):
    mount(monkeypatch, number)
    design(out=run, max_evaluations=MIDWAY)
    leave_claim(run, host="lost-node")
    monkeypatch.setattr(claim, "SILENT_SECONDS", 0.2)
    assert_as_unbroken(resume(run))


def test_a_fast_clock_does_not_make_a_live_owner_dead(run, monkeypatch):
    mount(monkeypatch)
    first = RunFolder(run)
    first.create(False)
    move_to_another_node(monkeypatch)
    monkeypatch.setattr(time, "time", lambda: 1e11)
    with pytest.raises(InputError, match="in use"):
        RunFolder(run).lock()
    first.unlock()


def test_a_requeued_job_does_not_wait_for_its_former_self(run, monkeypatch):
    mount(monkeypatch)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    leave_claim(run, host="lost-node")
    assert RunFolder(run).is_live()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert not RunFolder(run).is_live()


@pytest.mark.skipif(claim._started(os.getpid()) is None, reason="there is no /proc")
def test_a_later_process_with_the_owners_number_is_not_the_owner(run, monkeypatch):
    mount(monkeypatch, errno.ENOLCK)
    leave_claim(run, started="0")
    assert not RunFolder(run).is_live()


@pytest.mark.parametrize("text", [b"[", b"[1]", b'["a", 1e99]', b'["a", null]', b"\xff\xfe 1", b"a -1"])
def test_a_torn_claim_and_a_gate_left_behind_are_no_obstacle(run, text):
    run.mkdir()
    (run / "lock").write_bytes(text)
    (run / "lock.new").touch()
    folder = RunFolder(run)
    folder.lock()
    folder.unlock()
    assert [path.name for path in run.iterdir()] == ["lock"]


def test_one_of_many_claimants_wins(run, monkeypatch):
    mount(monkeypatch)
    monkeypatch.setattr(claim, "BEAT_SECONDS", 60.0)
    leave_claim(run, host="lost-node")
    os.utime(run / "lock", (0, 0))
    start = threading.Barrier(8)

    def attempt(_):
        folder = RunFolder(run)
        start.wait()
        with suppress(InputError):
            folder.lock()
            return folder

    with ThreadPoolExecutor(8) as pool:
        [winner] = filter(None, list(pool.map(attempt, range(8))))
    winner.unlock()


def test_an_owner_that_was_taken_for_dead_writes_nothing_more(run):
    folder = RunFolder(run)
    folder.create(False)
    leave_claim(run, host="successor")
    with pytest.raises(StorageError, match="taken over"):
        folder.write_json(folder.result, {})
    folder.note(state="failed")
    folder.unlock()
    assert [path.name for path in run.iterdir()] == ["lock"]
    assert "successor" in (run / "lock").read_text()
