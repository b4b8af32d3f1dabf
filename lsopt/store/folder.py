"""A run's folder: its files, its lock, and what another shell can learn from it."""

import errno
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lsopt.model.errors import InputError, StorageError
from lsopt.store.claim import Claim

PROGRESS_VERSION = 1


class RunFolder:
    """Only the first rank of a run touches it, but for the checkpoints and to report a crash."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoint.h5"
        self.previous = self.path / "checkpoint.previous.h5"
        self.submitted = self.path / "submitted.h5"
        """The problem as `submit` read it, until the first checkpoint takes its place."""
        self.result = self.path / "result.json"
        self.report = self.path / "report.html"
        self.progress = self.path / "progress.json"
        self.script = self.path / "job.sh"
        self.job = self.path / "job.json"
        self.log = self.path / "job.log"
        self.stop = self.path / "stop"
        """A running search stops, as on a signal, when this file appears."""
        self._claim = Claim(self.path / "lock", self.progress)

    @classmethod
    def numbered(cls, problem: str) -> "RunFolder":
        """Create the first free folder runs/NAME-1, runs/NAME-2, …, named after the problem."""
        name = re.sub(r"[^\w-]", "_", Path(problem.partition(":")[0]).stem)[:60] or "run"
        for number in range(1, 100_000):
            path = Path("runs", f"{name}-{number}")
            with suppress(FileExistsError), _usable(path):
                path.mkdir(parents=True)
                return cls(path)
        raise InputError("there is no free folder under runs/: choose one with --out")

    def holds_run(self) -> bool:
        return any(path.exists() for path in (self.checkpoint, self.previous, self.result))

    def awaits_beginning(self) -> bool:
        return self.submitted.exists() and not self.holds_run()

    def was_claimed(self) -> bool:
        """Whether a process holds the lock, or died with it."""
        return self._claim.owner() is not None

    def nothing_to_resume(self) -> InputError:
        advice = "; submit its command again" if self.job.exists() else ""
        return InputError(f"{self.path} holds no checkpoint of an lsopt run{advice}")

    def create(self, overwrite: bool) -> None:
        """Make the folder and lock it for a new run."""
        with _usable(self.path):
            if os.path.lexists(self.path) and not self.path.is_dir():
                raise InputError(f"{self.path} is a file, so it cannot be the run's folder")
            self.path.mkdir(parents=True, exist_ok=True)
        self.lock()  # First, or a run that came and went during the wait for it would be overwritten.
        try:
            if self.holds_run() and not overwrite:
                raise InputError(
                    f"{self.path} already holds a run: go on with `lsopt resume`, choose another --out,"
                    " or replace it with --overwrite"
                )
            old = self.report, self.result, self.progress, self.previous, self.checkpoint
            with _usable(self.path):
                for path in (*old, *self.path.glob("result-[0-9]*.json")) if overwrite else ():
                    path.unlink(missing_ok=True)
                self.submitted.unlink(missing_ok=True)
        except BaseException:
            self.unlock()
            raise

    def lock(self) -> None:
        """Claim the run, until `unlock` or the end of this process."""
        with _usable(self.path):
            self._claim.take()
            try:
                self.stop.unlink(missing_ok=True)
            except OSError:
                self.unlock()
                raise

    def retire_result(self) -> None:
        """Keep the result under the first free name result-1.json, result-2.json, …, since it is outdated."""
        names = (self.path / f"result-{number}.json" for number in range(1, 100_000))
        with _usable(self.path), suppress(FileNotFoundError):
            self.result.rename(next(name for name in names if not name.exists()))

    def ask_to_stop(self) -> None:
        with _usable(self.path):
            self.stop.touch()

    def unlock(self) -> None:
        self._claim.release()

    def is_live(self) -> bool:
        """Whether a process is working on the run."""
        return self._claim.is_live()

    @contextmanager
    def replacing(self, path: Path, keep_as: Path | None = None) -> Iterator[Path]:
        """Yield a temporary name, which becomes `path` in one step if all goes well."""
        temporary = path.with_name(path.name + ".tmp")
        self._require_claim()
        try:
            yield temporary
            self._require_claim()
            if keep_as is not None and path.exists():
                _keep(path, keep_as)
            temporary.replace(path)
        except OSError as error:
            self._require_claim()  # Or the temporary file is the successor's.
            with suppress(OSError):
                temporary.unlink()
            raise StorageError(f"cannot write {path}: {error.strerror or error}") from None

    def sync(self) -> None:
        """Make the renames so far survive a power cut, where the file system can."""
        with suppress(OSError):
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def write_json(self, path: Path, content: dict[str, Any], *, durable: bool = False) -> None:
        with self.replacing(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
            stream.write(json.dumps(content, allow_nan=False) + "\n")
            if durable:
                stream.flush()
                os.fsync(stream.fileno())

    def note(self, **facts: Any) -> None:
        """Update what `lsopt status` shows. The search does not depend on it, so a failure is ignored."""
        facts.update(format_version=PROGRESS_VERSION, updated=time.time())
        with suppress(StorageError):
            self.write_json(self.progress, self.read_json(self.progress) | facts)

    def read_json(self, path: Path) -> dict[str, Any]:
        """The object in one of the run's JSON files; empty if there is none."""
        try:
            content = json.loads(path.read_bytes())
        except (OSError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}

    def _require_claim(self) -> None:
        if self._claim.is_lost():
            raise StorageError(f"another lsopt has taken over {self.path} while this one was silent")


def _keep(path: Path, name: Path) -> None:
    """Give the file a second name, so that at no moment is the first one missing."""
    name.unlink(missing_ok=True)
    try:
        name.hardlink_to(path)
    except OSError:
        path.replace(name)


@contextmanager
def _usable(path: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        kind = StorageError if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else InputError
        raise kind(f"cannot write to the folder {path}: {error.strerror or error}") from None
