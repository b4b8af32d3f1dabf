"""Makes a run meet a fault at a chosen point of its work, however loaded the machine is.

With this folder on PYTHONPATH, every rank loads it, under any launcher. FAULT is ACTION:RANK:COUNT, and
strikes once: at the rank's COUNT-th evaluation, or for `tear` in the middle of the COUNT-th checkpoint.
The file FAULT_MARK then appears, with the process's number in it.
"""

import itertools
import os
import re
import signal
import sys
import time
from pathlib import Path

COMMANDS = (["lsopt", "stabilize"], ["lsopt", "solve"], ["lsopt", "resume"])


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fail():
    raise ZeroDivisionError("the planted fault")


def hold():
    """Stay in the middle of the run until it is asked to stop."""
    from lsopt.parallel.signals import stop_requested

    stop, deadline = Path(os.environ["FAULT_STOP"]), time.monotonic() + 200
    while not (stop_requested() or stop.exists() or time.monotonic() > deadline):
        time.sleep(0.01)


def linger():
    """Then take longer to stop than any launcher waits before it kills."""
    hold()
    time.sleep(1.5)


def plant(owner, name, count, action, mark):
    original, calls = getattr(owner, name), itertools.count(1)

    def faulty(*arguments):
        if next(calls) == count:
            mark.with_suffix(".tmp").write_text(str(os.getpid()))
            mark.with_suffix(".tmp").replace(mark)
            action(*arguments)
        return original(*arguments)

    setattr(owner, name, faulty)


def tear(stream):
    stream.truncate(os.fstat(stream.fileno()).st_size // 2)
    kill()


def install():
    action, rank, count = os.environ["FAULT"].split(":")
    mark = Path(os.environ["FAULT_MARK"])
    only_launches = re.search("--ranks[= ][2-9]", " ".join(sys.orig_argv))
    own_rank = os.environ.get("PMIX_RANK", None if only_launches else "0")
    if own_rank != rank or mark.exists() or sys.orig_argv[3:5] not in COMMANDS:
        return
    from lsopt.search import driver
    from lsopt.store import datasets

    if action == "tear":
        plant(datasets._PatientFile, "commit", int(count), tear, mark)
    else:
        strike = {"kill": kill, "fail": fail, "hold": hold, "linger": linger}[action]
        plant(driver._Meter, "evaluate", int(count), lambda *_: strike(), mark)


if "FAULT" in os.environ:
    install()
