"""Slurm, PBS and the local background: how each takes a job, reports on it and removes it."""

import fcntl
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from lsopt.cluster.resources import Resources
from lsopt.model.errors import InputError, LsoptError
from lsopt.store.folder import RunFolder

PATIENCE = 120.0
"""Seconds to wait for a scheduler's answer."""

_PACKAGED_SBATCH = Path("/usr/bin/sbatch")
_SLURM_FILES = ("/etc/slurm/slurm.conf", "/etc/slurm-llnl/slurm.conf", "/run/slurm/conf/slurm.conf")

_UNWANTED = ("SQUEUE_", "SINFO_", "SACCT_", "SCANCEL_", "SBATCH_WAIT", "SBATCH_ARRAY_INX")
"""A user's defaults that would hide a job from squeue and scancel, hold up sbatch, or multiply the job."""


class Scheduler(Protocol):
    name: str

    def directives(self, folder: RunFolder, resources: Resources) -> list[str]:
        """The script's header."""

    def require_directives(self, directives: Sequence[str]) -> None:
        """Refuse those that would multiply or replace the job, hold up `submit` or lose the warning."""

    def node_memory(self, resources: Resources) -> int | None:
        """The bytes of the largest node that the job may get, if the scheduler tells."""

    def enqueue(self, folder: RunFolder) -> str:
        """Hand over the folder's script, and return the job's identifier."""

    def state(self, folder: RunFolder, job: str) -> str | None:
        """`queued` or `running`; None once the job has ended."""

    def ending(self, job: str) -> str | None:
        """The scheduler's own words for how a job ended, if it still knows."""

    def remove(self, job: str) -> None:
        """Take the job from the queue, or send it SIGTERM. It may have ended already."""


class Slurm:
    """A job is named NUMBER, or NUMBER;CLUSTER if sbatch sent it to a cluster of its choice."""

    name = "slurm"

    _ACTIVE = "RUNNING|COMPLETING|SIGNALING|RESIZING|STOPPED|STAGE_OUT"
    _ENDED = "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|REVOKED|TIMEOUT"

    def directives(self, folder: RunFolder, resources: Resources) -> list[str]:
        # Slurm reads % and \ in the path as patterns. The script redirects its own output in any case.
        plain = re.fullmatch(r"[\w./+-]+", str(folder.log))
        values = {
            "job-name": _job_name(folder),
            "nodes": resources.nodes,
            "ntasks": resources.ranks,
            "ntasks-per-node": resources.nodes > 1 and resources.ranks_per_node,
            "time": resources.wall_time,
            "account": resources.account,
            "partition": resources.partition,
            "mem": resources.memory and resources.memory.upper().removesuffix("B"),
            "output": folder.log if plain else os.devnull,
            "open-mode": "append",
            "signal": f"B:USR1@{resources.warning}",
        }
        own = [f"--{key}={value}" for key, value in values.items() if value]
        return [f"#SBATCH {text}" for text in (*own, "--requeue", *resources.directives)]

    def require_directives(self, directives: Sequence[str]) -> None:
        _refuse(directives, "--wrap|--array|-a.*|--wait|-W|--signal|--no-requeue")

    def node_memory(self, resources: Resources) -> int | None:
        partition = [f"--partition={resources.partition}"] if resources.partition else []
        sizes = re.findall(r"(?m)^\d+", _recall("sinfo", "--noheader", "--exact", "--format=%m", *partition))
        largest = max(map(int, sizes), default=0)
        return largest << 20 if largest > 1 else None  # In MiB. A site that counts no memory leaves it at 1.

    def enqueue(self, folder: RunFolder) -> str:
        # Variables such as SBATCH_ACCOUNT override a script's directives, but not the command line.
        options: list[str] = []
        for line in re.findall(r"(?m)^#SBATCH (.+)", os.fsdecode(folder.script.read_bytes())):
            for word in shlex.split(line):
                if word.startswith("-"):
                    options.append(word)
                else:  # A value is joined to its option, or sbatch might take it for the script.
                    options[-1] += f"={word}" if options[-1].startswith("--") else word
        return _hand_over(folder, "sbatch", "--parsable", *options)

    def state(self, folder: RunFolder, job: str) -> str | None:
        number, *cluster = self._address(job)
        answer = _ask("squeue", "-h", "--format=%T", *cluster, f"--jobs={number}", gone="Invalid job id")
        word = re.search(r"(?m)^[A-Z_]+$", answer)  # A line that names the cluster may come first.
        if word is None or re.fullmatch(self._ENDED, word[0]):
            return None
        # Releases add states of waiting, and a job that was taken for ended could be queued twice.
        return "running" if re.fullmatch(self._ACTIVE, word[0]) else "queued"

    def ending(self, job: str) -> str | None:
        number, *cluster = self._address(job)
        asked = f"--jobs={number}", "--noheader", *cluster
        # The first line is the job's, and the others its steps', where alone a lack of memory may show.
        states = _recall("sacct", *asked, "--parsable2", "--format=State").splitlines()
        if not states:  # Without accounting, the controller remembers a job for some minutes.
            states = _recall("squeue", *asked, "--states=all", "--format=%T").splitlines()[-1:]
        if "OUT_OF_MEMORY" in states:
            return "OUT_OF_MEMORY"
        return states[0] if states and re.match(self._ENDED, states[0]) else None

    def remove(self, job: str) -> None:
        number, *cluster = self._address(job)
        _ask("scancel", *cluster, number, gone="Invalid job id|already complet")

    @staticmethod
    def _address(job: str) -> list[str]:
        """The number, and the option that names its cluster: elsewhere it is another job's number."""
        number, _, cluster = job.partition(";")
        return [number, f"--clusters={cluster}"] if cluster else [number]


class Pbs:
    """OpenPBS and PBS Professional."""

    name = "pbs"

    _GONE = "Unknown Job Id|Job has finished"

    def directives(self, folder: RunFolder, resources: Resources) -> list[str]:
        each = resources.ranks_per_node
        memory = f":mem={resources.memory.lower().removesuffix('b')}b" if resources.memory else ""
        values = {
            "-N ": _job_name(folder),
            "-S ": "/bin/bash",
            "-l select=": f"{resources.nodes}:ncpus={each}:mpiprocs={each}{memory}",
            "-l place=": "scatter" if resources.nodes > 1 else None,  # Chunks may otherwise share a host.
            "-l walltime=": resources.wall_time,
            "-A ": resources.account,
            "-q ": resources.partition,
            "-j ": "oe",
            "-o ": "pbs.log",
        }
        own = [f"{key}{value}" for key, value in values.items() if value]
        return [f"#PBS {text}" for text in (*own, "-V", *resources.directives)]

    def require_directives(self, directives: Sequence[str]) -> None:
        _refuse(directives, "-J.*|-I|-Wblock|block")

    def node_memory(self, resources: Resources) -> int | None:
        return None

    def enqueue(self, folder: RunFolder) -> str:
        return _hand_over(folder, "qsub")

    def state(self, folder: RunFolder, job: str) -> str | None:
        match = re.search(r"job_state = (\w)", _ask("qstat", "-f", job, gone=self._GONE))
        if match is None or match[1] in "CFX":
            return None
        return "running" if match[1] in "RE" else "queued"

    def ending(self, job: str) -> str | None:
        answer = _recall("qstat", "-x", "-f", job).replace("\n\t", "")  # A long value is folded.
        return "; ".join(re.findall(r"(?m)^ *((?:Exit_status|comment) = .+)", answer)) or None

    def remove(self, job: str) -> None:
        _ask("qdel", job, gone=self._GONE)


class Local:
    """A process in the background, named PID@HOST.

    Its output is the locked log, so the lock lasts as long as the job, whoever gets its process number next.
    Without locks, the job is known by having that log open.
    """

    name = "local"

    def directives(self, folder: RunFolder, resources: Resources) -> list[str]:
        return []

    def require_directives(self, directives: Sequence[str]) -> None:
        _refuse(directives, ".*")

    def node_memory(self, resources: Resources) -> int | None:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

    def enqueue(self, folder: RunFolder) -> str:
        with folder.log.open("ab") as log:
            with suppress(OSError):
                fcntl.flock(log, fcntl.LOCK_EX)
            # Standard input holds the lock too, because the script opens its output anew.
            job = subprocess.Popen(
                ["bash", folder.script],
                stdin=log,
                stdout=log,
                stderr=log,
                env=os.environ,
                start_new_session=True,
            )
        threading.Thread(target=job.wait, daemon=True).start()
        return f"{job.pid}@{socket.gethostname()}"

    def state(self, folder: RunFolder, job: str) -> str | None:
        with suppress(OSError), folder.log.open("rb") as log:
            try:
                fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return "running"
        pid, _, host = job.partition("@")
        with suppress(OSError):
            if host == socket.gethostname() and folder.log.samefile(f"/proc/{pid}/fd/0"):
                return "running"
        return None

    def ending(self, job: str) -> str | None:
        return None

    def remove(self, job: str) -> None:
        pid, _, host = job.partition("@")
        if host == socket.gethostname():
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGTERM)


SCHEDULERS: dict[str, Scheduler] = {"slurm": Slurm(), "pbs": Pbs(), "local": Local()}


def installed_scheduler() -> str | None:
    """`slurm`, `pbs`, or the name of one that lsopt cannot submit to.

    It is judged by files alone: without a configuration even `sbatch --version` asks DNS.
    """
    if sbatch := shutil.which("sbatch"):
        named = os.environ.get("SLURM_CONF") or os.environ.get("SLURM_CONF_SERVER")
        # A site's own build may keep its configuration anywhere.
        if named or Path(sbatch).resolve() != _PACKAGED_SBATCH or any(map(os.path.exists, _SLURM_FILES)):
            return "slurm"
    if shutil.which("qsub") and shutil.which("pbsnodes"):
        return "pbs"
    # Grid Engine's qsub, and the one that comes with LSF, are not that of PBS.
    if shutil.which("bsub"):
        return "LSF"
    if shutil.which("qsub"):
        return "Grid Engine" if os.environ.get("SGE_ROOT") or shutil.which("qconf") else "pbs"
    return None


def find_scheduler(name: str | None) -> Scheduler:
    """The scheduler of that name, or by default the one that this machine has."""
    if name is None:
        name = installed_scheduler() or "local"
        if name not in SCHEDULERS:
            raise InputError(
                f"this machine has {name}, to which lsopt cannot submit: `--scheduler local --dry-run`"
                " writes a script that you can queue yourself, and `--scheduler local` runs the job here"
            )
        if name == "local" and shutil.which("sbatch"):
            advice = "if the cluster is found through DNS, use --scheduler slurm"
            warnings.warn(f"Slurm has no configuration here, so the job is local; {advice}", stacklevel=2)
    if name not in SCHEDULERS:
        raise InputError(f"scheduler must be one of {', '.join(SCHEDULERS)}, not {name!r}")
    return SCHEDULERS[name]


def _refuse(directives: Sequence[str], options: str) -> None:
    for text in directives:
        if any(re.fullmatch(options, word.partition("=")[0]) for word in shlex.split(text)):
            raise InputError(f"the directive {text!r} does not go with one job that lsopt stops and requeues")


def _job_name(folder: RunFolder) -> str:
    return "lsopt-" + re.sub(r"[^\w-]", "_", folder.path.name, flags=re.ASCII)[:60]


def _hand_over(folder: RunFolder, program: str, *options: str) -> str:
    if shutil.which(program) is None:
        raise InputError(f"{program} is not on the PATH: choose another --scheduler, or use --dry-run")
    done = _run(program, *options, folder.script.name, folder=folder)
    if done.returncode or not done.stdout.strip():
        raise InputError(f"{program} refused the job: {' '.join(done.stderr.split())}")
    return done.stdout.split()[-1]  # A site's wrapper may print a greeting first.


def _ask(program: str, *arguments: str, gone: str) -> str:
    """A scheduler's answer about a job; empty if its complaint matches `gone`, or it is not installed."""
    if shutil.which(program) is None:
        return ""
    done = _run(program, *arguments)
    if done.returncode and not re.search(gone, done.stderr):
        raise LsoptError(f"{program} failed: {' '.join(done.stderr.split())}")
    return done.stdout.strip()


def _recall(program: str, *arguments: str) -> str:
    """What a scheduler remembers of a job. Many keep no history, so a complaint is no error."""
    with suppress(LsoptError):
        return _ask(program, *arguments, gone="")
    return ""


def _run(*command: str, folder: RunFolder | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=None if folder is None else folder.path,
            env={name: value for name, value in os.environ.items() if not name.startswith(_UNWANTED)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=PATIENCE,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise LsoptError(f"{command[0]} gave no answer in {PATIENCE:g} seconds") from None
