"""Keep SIGTERM from a launcher's own processes. As a program, this runs its arguments so.

A scheduler sends SIGTERM to every process of a job. The ranks answer theirs with a checkpoint, but a launcher
or its daemon on another node would kill them first. Those end with their ranks in any case.
"""

import os
import signal
import sys


def block() -> None:
    """Unlike an ignored signal, a blocked one stays so when the next program installs its handler."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


if __name__ == "__main__":
    block()
    os.execv(sys.argv[1], sys.argv[1:])
