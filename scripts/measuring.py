"""What the benchmarks share: their data, whole commands with their time and memory, and the unit of cost."""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

# Runs a command, and prints the largest resident set of any process under it. A child of the benchmark
# itself would begin with the benchmark's own peak.
_WATCHER = """import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:])
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


class FailedError(SystemExit):
    """A command gave no answer. Unless it is caught, the benchmark ends with its message."""


@dataclass(frozen=True)
class Run:
    answer: dict[str, Any]
    seconds: float
    megabytes: float
    """The peak of the largest process."""

    def __str__(self) -> str:
        found = f"abscissa {self.answer['abscissa']:.6g} ({self.answer['check']})"
        return f"{found}, {self.seconds:.2f} s, {self.megabytes:.0f} MB"


def parser_for(text: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=text, formatter_class=argparse.RawDescriptionHelpFormatter)


def plant_file(name: str) -> Path:
    """That of a plant of COMPleib."""
    return data_folder() / "compleib" / f"{name}.mat"


def reference(table: str) -> dict[str, dict[str, str]]:
    """The rows of a table of published figures, by the names of their plants."""
    path = data_folder().parent / "reference" / f"compleib-{table}.csv"
    if not path.is_file():
        sys.exit(f"{path} does not exist")
    return {row["name"]: row for row in csv.DictReader(path.read_text().splitlines())}


def command(*arguments: object) -> Run:
    """Run `lsopt ARGUMENTS --json` in a scratch folder."""
    return watched(sys.executable, "-P", "-m", "lsopt", *arguments, "--json")


def watched(*arguments: object) -> Run:
    """Run a program that prints one JSON object."""
    words = [str(word.resolve() if isinstance(word, Path) else word) for word in arguments]
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-S", "-c", _WATCHER, *words]
        done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True)
    *answer, cost = done.stdout.splitlines()
    if not answer:
        reason = (done.stderr.splitlines() or ["no message"])[-1]
        raise FailedError(f"{' '.join(words)} failed: {reason}")
    seconds, kilobytes = map(float, cost.split())
    return Run(json.loads(answer[0]), seconds, kilobytes / 1024)


def unit_seconds(A: Any, E: Any = None, clock: Callable[[], float] = time.perf_counter) -> float:
    """One SuperLU factorization and one shift-invert run of ARPACK for 10 eigenvalues; the best of a few."""
    A, times = sparse.csc_array(A), [0.0]
    while sum(times) < 3 and len(times) <= 5:
        began = clock()
        factors = linalg.splu(A, permc_spec="MMD_AT_PLUS_A")
        linalg.eigs(A, k=10, M=E, sigma=0, OPinv=linalg.LinearOperator(A.shape, factors.solve, dtype=float))
        times.append(clock() - began)
    return min(times[1:])


def complex_unit_seconds(A: Any, E: Any) -> float:
    """One `splu` of (1 + i) E − A, with its default ordering, and 100 solves; the best of a few."""
    shifted, times = sparse.csc_array((1 + 1j) * E - A), [0.0]
    right_side = np.ones(shifted.shape[0], complex)
    while sum(times) < 3 and len(times) <= 5:
        began = time.perf_counter()
        factors = linalg.splu(shifted)
        for _ in range(100):
            factors.solve(right_side)
        times.append(time.perf_counter() - began)
    return min(times[1:])


def data_folder() -> Path:
    if "LSOPT_DATA" not in os.environ:
        sys.exit("set LSOPT_DATA to the folder that holds compleib/ and power/")
    return Path(os.environ["LSOPT_DATA"]).resolve()
