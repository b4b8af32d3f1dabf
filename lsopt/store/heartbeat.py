"""Touches a run's `lock` for as long as its owner lives. It is run as a script: PATH CLAIM SECONDS.

A thread could not do this, because a factorization holds the interpreter's lock for minutes.
"""

import os
import select
import signal
import sys


def beat(path: str, claim: bytes, seconds: float) -> None:
    """The owner holds the other end of the standard input, which so closes however the owner ends."""
    owner, descriptor = os.getppid(), os.open(path, os.O_RDONLY)
    while True:
        is_over = bool(select.select([0], [], [], seconds)[0]) or os.getppid() != owner
        try:
            if os.pread(descriptor, len(claim) + 1, 0) != claim:
                return
            os.utime(descriptor, (0, 0) if is_over else None)  # Nobody need wait for a dead owner.
        except OSError:  # The file server may be back for the next beat.
            pass
        if is_over:
            return


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # A scheduler signals every process.
        signal.signal(number, signal.SIG_IGN)
    beat(sys.argv[1], os.fsencode(sys.argv[2]), float(sys.argv[3]))
