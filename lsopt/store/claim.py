"""The claim of one process on a run's folder, which holds with or without the file system's locks.

The file `lock` names its owner. A refused `flock` proves that the owner lives, but a granted one proves
nothing, since it may be local to a node. So an owner on this machine is looked up among its processes, and
one elsewhere is known by its heartbeat: it touches the file every few seconds.
"""

import fcntl
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lsopt.model.errors import InputError

PATIENCE = 3.0
"""Seconds to wait for a live owner, since the ranks of a job that was just killed take a moment to end."""

BEAT_SECONDS, SILENT_SECONDS = 3.0, 30.0
"""An owner on another machine counts as dead after ten missed beats. If it was only suspended, it finds that
it has lost the claim before it writes again."""

BEATLESS_SECONDS = 900.0
"""Version 0.1 has no heartbeat. Without locks, it counts as dead after this long without progress."""


class Owner(NamedTuple):
    host: str
    pid: int
    machine: str | None = None
    """Among which processes `pid` has its meaning. None in a claim of version 0.1."""
    started: str | None = None
    """Tells the process from a later one with its number."""
    job: str | None = None
    restarts: int = 0
    """How often Slurm had requeued that job."""

    @classmethod
    def this_process(cls) -> "Owner":
        job, restarts = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT", "")
        pid, count = os.getpid(), int(restarts) if restarts.isdecimal() else 0
        return cls(socket.gethostname(), pid, _machine(), _started(pid), job, count)

    @classmethod
    def named_in(cls, text: bytes) -> "Owner | None":
        with suppress(ValueError, TypeError, OverflowError):
            words = json.loads(text) if text.startswith(b"[") else text.decode().split()
            owner = cls(*words[: len(cls._fields)])
            owner = owner._replace(pid=int(owner.pid), restarts=int(owner.restarts))
            return owner if 0 < owner.pid < 2**31 else None
        return None

    def is_alive(self) -> bool | None:
        """None if this machine cannot tell."""
        me = self.this_process()
        if self.job and self.job == me.job and self.restarts < me.restarts:
            return False  # Slurm starts a job again only when all its processes have ended.
        if self.host != me.host or self.machine not in (None, me.machine):
            return None
        try:
            os.kill(self.pid, 0)
        except OSError as error:
            if not isinstance(error, PermissionError):
                return False
        return self.started is None or _started(self.pid) in (None, self.started)


class Claim:
    def __init__(self, path: Path, progress: Path) -> None:
        self.path, self.progress = path, progress
        self._gate = path.with_name(path.name + ".new")
        self._text = b""
        self._descriptor: int | None = None
        self._heartbeat: subprocess.Popen[bytes] | None = None

    def owner(self) -> Owner | None:
        """The process that holds the claim, or died with it."""
        try:
            return Owner.named_in(self._read()[0])
        except OSError:
            return None

    def is_live(self) -> bool:
        try:
            with self.path.open("rb") as stream:
                locked = _flock(stream.fileno(), fcntl.LOCK_SH)
            return locked is False or self._is_alive(*self._read(), time.time(), locked) is not False
        except OSError:
            return False

    def is_lost(self) -> bool:
        """Whether this process was taken for dead, and another has claimed the folder."""
        try:
            return self._descriptor is not None and self._read()[0] != self._text
        except OSError:
            return False

    def take(self) -> None:
        """Raises InputError if a live process has the claim, and OSError if it cannot be written."""
        descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._wait_and_write(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        self._descriptor = descriptor
        script = Path(__file__).with_name("heartbeat.py")
        command = [
            sys.executable,
            "-I",
            "-S",
            *map(str, (script, self.path, self._text.decode(), BEAT_SECONDS)),
        ]
        with suppress(OSError):  # `is_lost` still keeps two runs apart.
            quiet = subprocess.DEVNULL
            self._heartbeat = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
            )

    def release(self) -> None:
        if self._heartbeat is not None:
            with self._heartbeat as process:
                process.kill()
            self._heartbeat = None
        if self._descriptor is not None:
            if not self.is_lost():
                with suppress(OSError):
                    os.ftruncate(self._descriptor, 0)
            os.close(self._descriptor)
            self._descriptor = None

    def _wait_and_write(self, descriptor: int) -> None:
        """An owner elsewhere is watched until it beats, or has been silent for long enough."""
        began, first = time.monotonic(), self._read()
        while True:
            locked = _flock(descriptor, fcntl.LOCK_EX)
            alive = locked is False or self._replace_dead_owner(descriptor, locked)
            if alive is False:
                return
            waited, now = time.monotonic() - began, self._read()
            if waited >= PATIENCE and (alive or now != first or waited > 2 * SILENT_SECONDS):
                owner = Owner.named_in(now[0])
                who = f" (process {owner.pid} on {owner.host})" if owner else ""
                raise InputError(f"{self.path.parent} is in use by a running lsopt{who}")
            time.sleep(0.05 if waited < PATIENCE else BEAT_SECONDS / 6)

    def _replace_dead_owner(self, descriptor: int, locked: bool | None) -> bool | None:
        """Returns whether the owner lives, as `_is_alive` does.

        Creating a file is atomic where nothing else is, so one claimant at a time gets past the gate. The
        gate's time is that of the file server, like the heartbeat's.
        """
        if (now := self._enter()) is None:
            return None
        try:
            if (alive := self._is_alive(*self._read(), now, locked)) is False:
                self._text = json.dumps(Owner.this_process()).encode()
                os.ftruncate(descriptor, 0)
                os.pwrite(descriptor, self._text, 0)
                with suppress(OSError):
                    os.fsync(descriptor)  # Other nodes must see it before the gate opens.
            return alive
        finally:
            self._gate.unlink(missing_ok=True)

    def _enter(self) -> float | None:
        """The time at which this process has made the gate; None if it had to clear one away."""
        deadline, seen = 0.0, None
        for _ in range(round(2 * SILENT_SECONDS / 0.05) + 2):
            with suppress(FileExistsError), self._gate.open("xb") as stream:
                return os.fstat(stream.fileno()).st_mtime
            with suppress(FileNotFoundError):
                if seen != (seen := self._gate.stat().st_mtime_ns):
                    deadline = time.monotonic() + BEAT_SECONDS
                elif time.monotonic() > deadline:  # Its maker was killed.
                    self._gate.unlink()
                    return None
            time.sleep(0.05)
        return None

    def _is_alive(self, text: bytes, touched: float, now: float, locked: bool | None) -> bool | None:
        """None if the owner is elsewhere, and has not yet been silent for long enough."""
        owner = Owner.named_in(text)
        if owner is None or (owner.machine is None and locked):
            return False
        if (alive := owner.is_alive()) is not None:
            return alive
        if owner.machine is not None:
            return None if now - touched < SILENT_SECONDS else False
        with suppress(OSError):
            touched = max(touched, self.progress.stat().st_mtime)
        return now - touched < BEATLESS_SECONDS

    def _read(self) -> tuple[bytes, float]:
        """The claim, and its last beat. Opening the file makes NFS ask its server for both."""
        with self.path.open("rb") as stream:
            return stream.read(4096), os.fstat(stream.fileno()).st_mtime


def _flock(descriptor: int, kind: int) -> bool | None:
    """None where there are no locks. File systems say so in many ways, Cray's DVS by the error 524."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _machine() -> str:
    """Containers, and machines before and after a boot, may share a host name but not their processes."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return ""


def _started(pid: int) -> str | None:
    """When a process started, in ticks since the boot; empty once it has ended, and None if unknown."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return "" if fields[0] in (b"Z", b"X") else fields[19].decode()
    except (OSError, IndexError):
        return None
