"""A large design as a batch job, killed and resumed. See docs/batch-job.md.

An argument sets the grid, whose square is the number of states.
"""

import os
import signal
import sys
import time

import numpy as np
from matplotlib.figure import Figure

import lsopt

GRID = sys.argv[1] if sys.argv[1:] else 316
RUN = "runs/flow"
PATIENCE = 3600  # Seconds.
began, history = time.monotonic(), []


def wait_until(condition):
    """Watch the run until the condition holds, or the job has ended."""
    while time.monotonic() < began + PATIENCE:
        status = lsopt.status(RUN)
        history.append((time.monotonic() - began, status.evaluations))
        if condition(status) or status.state not in ("queued", "running"):
            return status
        time.sleep(0.05)
    sys.exit(f"still running; stop it with: lsopt cancel {RUN}")


command = ["stabilize", f"convdiff2d:grid={GRID}", "--out", RUN, "--overwrite", "--checkpoint-every", "0.2"]
job = lsopt.submit(command, scheduler="local", time="1h")
status = wait_until(lambda status: status.state == "running" and status.evaluations > 1000)

# A node fails: the job's processes end without warning. A local job is named PID@HOST.
os.killpg(int(job.job_id.split("@")[0]), signal.SIGKILL)
status = wait_until(lambda status: False)
killed_at = history[-1][0]
print(f"{status.state} after {status.evaluations} evaluations")

lsopt.submit(["resume", RUN], scheduler="local", time="1h")
status = wait_until(lambda status: False)
print(f"{status.state} after {status.evaluations} evaluations")

design = lsopt.resume(RUN)  # A finished run just gives its result.
print(f"stable {design.stable}, abscissa {design.open_loop_abscissa:.1f} to {design.abscissa:.1f}")

times, evaluations = np.transpose(history)
axes = Figure((7, 3), layout="constrained").add_subplot()
axes.plot(100 * times / times[-1], evaluations, label="as status reports it")
axes.axvline(100 * killed_at / times[-1], color="C3", linestyle="--", label="killed, and submitted again")
axes.set(
    xlabel="time (% of the whole)", ylabel="evaluations", title="The work survives the kill", xlim=(0, 101)
)
axes.legend()
axes.figure.savefig("runs/batch-job.png", dpi=120)
