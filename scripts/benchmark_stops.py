"""Stop a large run again and again, by a signal and by its time limit in turn, and resume it until it ends.

All times are processor times, lsopt's own clock included, so that the stops fall alike on a busy machine.
This needs Linux.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from measuring import parser_for

MOST_JOBS, MOST_SECONDS, TOLERANCE = 50, 36_000, 1e-8

# The command, followed by the times of its factorizations and the time at which its time limit began.
_JOB = """import sys, time
time.monotonic = time.process_time
from lsopt.cli.main import main
from lsopt.eigen.pencil import Pencil
from lsopt.run import runs
factor, carry_out, times, began = Pencil.factor, runs.carry_out, [], []
def timed(*arguments):
    start = time.process_time()
    factors = factor(*arguments)
    times.append(time.process_time() - start)
    return factors
Pencil.factor, runs.carry_out = timed, lambda *arguments: began.append(arguments[-1]) or carry_out(*arguments)
main(sys.argv[1:])
print([times, *began])"""


@dataclass(frozen=True)
class Job:
    result: dict[str, Any]
    seconds: float
    delay: float
    """From the signal or the time limit to the end of the process."""
    factorizations: list[float]


def seconds_of(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def job(arguments: list[str], stop: float = MOST_SECONDS, by_signal: bool = True) -> Job:
    limit = MOST_SECONDS if by_signal else stop
    command = [sys.executable, "-P", "-c", _JOB, *arguments, f"--time-limit={limit}", "--json"]
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | os.environ
    with tempfile.TemporaryFile() as output:
        process, is_due = subprocess.Popen(command, stdout=output, env=environment), by_signal
        while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if is_due and seconds_of(process.pid) >= stop:
                os.kill(process.pid, signal.SIGUSR1)
                is_due = False
            time.sleep(0.05)
        seconds = seconds_of(process.pid)
        process.wait()
        output.seek(0)
        *result, (times, *began) = map(json.loads, output)
    if not result:
        sys.exit(f"lsopt {' '.join(arguments)} failed")
    return Job(result[0], seconds, max(seconds - stop - (0 if by_signal else began[0]), 0.0), times)


def show(name: str, done: Job) -> None:
    size = f"{len(done.factorizations):>16}{max(done.factorizations, default=0):>9.2f}"
    print(f"{name:<12}{done.seconds:>8.1f}{done.delay:>7.2f}{size}  {done.result['status']}", flush=True)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--every", type=float, default=20.0, help="seconds from a job's start to its stop")
    parser.add_argument("--plant", default="convdiff3d:grid=47")
    options, others = parser.parse_known_args()
    print("job          seconds  delay  factorizations  longest  status")
    with tempfile.TemporaryDirectory() as scratch:
        start, run, jobs = ["stabilize", options.plant, *others, "--out"], f"{scratch}/stopped", []
        show("unbroken", unbroken := job([*start, f"{scratch}/unbroken"]))
        for number in range(MOST_JOBS):
            arguments = ["resume", run, *{"--verbose"}.intersection(others)] if jobs else [*start, run]
            jobs.append(last := job(arguments, options.every, by_signal=number % 2 == 0))
            show("time limit" if number % 2 else "signal", last)
            if last.result["status"] not in ("interrupted", "budget"):
                break
    work = sum(own.seconds for own in jobs) / unbroken.seconds
    value, expected = last.result["value"], unbroken.result["value"]
    print(f"{len(jobs)} jobs took {work:.2f} times the unbroken work, and reached {value} against {expected}")
    is_over = last.result["status"] == unbroken.result["status"]
    return int(not is_over or abs(value - expected) > TOLERANCE * abs(expected))


if __name__ == "__main__":
    sys.exit(main())
