"""Time designs for `convdiff3d`, with each rank's peak memory. Run it with the project's Python, alone.

    benchmark_cube.py
    benchmark_cube.py --grids 47 --direct --shared 40 --groups 2

Each of `--grids` is designed on one rank, and each of `--direct` by the direct solver too. Each of `--shared`
is read from an HDF5 file, by one rank and by one group of each size. The interpreter's own memory is the peak
of the same command at grid 9.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import h5py
from measuring import FailedError, parser_for

from lsopt import problems
from lsopt.parallel.launch import mpiexec_command

_RANK = """import os, pathlib, re, sys, time
from lsopt.cli.main import main
main(sys.argv[1:])
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
pathlib.Path(f"{os.getpid()}.cost").write_text(f"{time.process_time()} {peak}")"""


class Design(NamedTuple):
    answer: dict[str, Any]
    seconds: float
    busiest: float
    """The processor seconds of one rank."""
    peaks: list[float]
    traffic: str
    """Of a group's iterative solves, from PETSc's log."""

    def __str__(self) -> str:
        found = "{solver}, {abscissa:.8g} ({check})".format(**self.answer)
        peaks = " ".join(f"{peak:.0f}" for peak in self.peaks)
        return f"{self.seconds:.1f} s ({self.busiest:.1f} CPU s), {peaks} MB; {found}{self.traffic}"


def design(problem: object, ranks: int = 1, *options: str) -> Design:
    launcher, variables = mpiexec_command(ranks)
    line = [sys.executable, "-P", "-c", _RANK, "stabilize", str(problem), "--json", *options]
    line = [*launcher, *line, "--group-size", str(ranks)] if ranks > 1 else line
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), variables | dict(os.environ)
        if ranks > 1:
            environment["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -log_view :petsc.log"
        done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - began
        costs = [tuple(map(float, path.read_text().split())) for path in Path(folder).glob("*.cost")]
        traffic = "".join(traffic_in(path.read_text(), ranks) for path in Path(folder).glob("petsc.log"))
    if not done.stdout:
        raise FailedError(f"{problem} failed: {done.stderr}")
    peaks = sorted(cost[1] / 1024 for cost in costs)
    return Design(json.loads(done.stdout), seconds, max(costs)[0], peaks, traffic)


def traffic_in(log: str, ranks: int) -> str:
    rows = [line.split() for line in log.splitlines() if line.startswith("KSPSolve ")]
    if not rows:
        return ""
    solves, messages, length, reductions = (float(rows[0][i]) for i in (1, 7, 8, 9))
    each = messages / solves / ranks
    return (
        f"\n  in each of {solves:.0f} solves a rank sends {each:.0f} messages with"
        f" {each * length / 1e6:.2f} MB, and joins {reductions / solves:.0f} reductions"
    )


def write_plant(grid: int, path: Path) -> Path:
    plant = problems.load(f"convdiff3d:grid={grid}").plant
    with h5py.File(path, "w") as file:
        file.update({f"A/{name}": getattr(plant.A, name) for name in ("data", "indices", "indptr")})
        file["A"].attrs.update(shape=plant.A.shape, format="csr")
        file.update(B=plant.B, C=plant.C)
    return path


def compare_groups(grid: int, sizes: list[int], options: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        large, tiny = (write_plant(own, Path(folder, f"{own}.h5")) for own in (grid, 9))
        alone = design(large, 1, *options)
        beyond = alone.peaks[0] - design(tiny, 1, *options, "--starts", "1").peaks[0]
        print(f"grid {grid} from a file, one rank: {alone}", flush=True)
        for size in sizes:
            run, own = design(large, size, *options), design(tiny, size, *options, "--starts", "1").peaks[-1]
            print(
                f"grid {grid}, a group of {size}: {run}\n  {alone.seconds / run.seconds:.2f} times as fast;"
                f" {run.peaks[-1] / alone.peaks[0]:.0%} of one rank's memory, and"
                f" {(run.peaks[-1] - own) / beyond:.0%} beyond the interpreter's {own:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    parser = parser_for(__doc__)
    for flag, usual in (("grids", [47, 50, 100]), ("direct", [47]), ("shared", [72]), ("groups", [2, 8])):
        parser.add_argument(f"--{flag}", type=int, nargs="*", default=usual, help=f"by default {usual}")
    parser.add_argument("--solver", default="auto")
    arguments = parser.parse_args()
    for grid in arguments.grids:
        run = design(f"convdiff3d:grid={grid}", 1, "--solver", arguments.solver)
        print(f"grid {grid}, {arguments.solver}: {run}", flush=True)
    for grid in arguments.direct:
        print(
            f"grid {grid}, direct: {design(f'convdiff3d:grid={grid}', 1, '--solver', 'direct')}", flush=True
        )
    for grid in arguments.shared:
        compare_groups(grid, arguments.groups, ["--solver", arguments.solver])
